"""The mean outcome under each treatment (Hernán and Robins, "What If", chapters 12 and 13).

With m_a(X) the outcome model's mean under level a, π_a(X) the propensity, π*(X) the chance of
being in the target population, and W_a = 1(A = a) π*/π_a:

    g-formula   the mean of m_a(X) over the target
    ipw         Σ W_a Y / Σ W_a
    aipw        g-formula + Σ W_a (Y - m_a(X)) / the size of the target
"""

from collections.abc import Hashable, Mapping
from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq.estimators import common
from eeq.extend import ByRow, Coded, Frozen


class Predicts(Protocol):
    def predict(self, **settings: object) -> ByRow: ...


Outcome = Predicts | Mapping[Hashable, Predicts]


class Equations(Frozen):
    method: str
    population: int | None

    def predicted(self, treatment: Coded, outcome: Outcome) -> Float[Array, "levels n"]:
        if isinstance(outcome, Mapping):
            return jnp.stack([outcome[a].predict() for a in treatment.levels])
        return jnp.stack([outcome.predict(**{treatment.name: a}) for a in treatment.levels])

    def mean(
        self,
        treatment: Coded,
        response: ByRow,
        weights: ByRow,
        outcome: Outcome = common.NOT_FITTED,
        standardizing: Float[Array, "levels n"] = common.NOT_FITTED,
    ) -> Float[Array, " levels"]:
        target = common.target_weights(self.population, treatment, weights)
        if self.method == "g-formula":
            return self.predicted(treatment, outcome) @ target / target.sum()
        if self.method == "ipw":
            return standardizing @ (weights * response) / (standardizing @ weights)
        predicted = self.predicted(treatment, outcome)
        correction = (standardizing * (response[None, :] - predicted)) @ weights
        return (predicted @ target + correction) / target.sum()
