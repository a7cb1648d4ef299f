"""The risk under each treatment, standardized to the exposed, the unexposed or everyone.

With R_a(X) the outcome model's risk in level a, π_a(X) the propensity, and π*(X) the chance of
being in the target population:

    regression   the mean of R_a(X) over the target
    ipw          the Kaplan-Meier risk (or mean) in level a, weighted by π*/π_a
    dr           ipw + regression - the mean of R_a(X) in level a, weighted by π*/π_a

Without censoring, the last term is divided by the size of the target rather than by the sum of
the weights, as in section 1 of the paper's supplement.
"""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq.estimators import common
from eeq.estimators.standardization.observed import expect_fine_times
from eeq.extend import ByRow, Coded


@dataclasses.dataclass(frozen=True)
class RiskEquations:
    method: str
    population: int | None
    breslow: tuple[str, str] | None  # under that rule for ties, the columns of time and event

    def risk(
        self,
        treatment: Coded,
        data: Mapping[str, ByRow],
        weights: ByRow,
        observed: Mapping[Hashable, Any],
        horizons: Float[Array, " times"] | None = None,  # None for a binary outcome
        outcome: Any = common.NOT_FITTED,
        standardizing: Float[Array, "levels n"] = common.NOT_FITTED,
    ) -> Float[Array, "levels times"]:
        everyone = self.population is None
        target = common.target_weights(self.population, treatment, weights)

        def under(a: int, level: Hashable) -> Float[Array, " times"]:
            if a == self.population or self.method == "ipw":
                return observed[level].risk(horizons)
            model = outcome[level] if everyone else outcome
            predicted = model.predict()[:, None] if horizons is None else model.risk(horizons)
            if self.breslow:
                time, event = self.breslow
                expect_fine_times(data[time], data[event], weights * treatment.indicators[a])
            regression = target @ predicted / target.sum()
            if self.method == "regression":
                return regression
            reweighted = weights * standardizing[a]
            residual = observed[level].risk(horizons) - reweighted @ predicted / reweighted.sum()
            if horizons is None:
                residual = residual * reweighted.sum() / target.sum()
            return regression + residual

        return jnp.stack([under(a, level) for a, level in enumerate(treatment.levels)])
