"""The risk of one cause had everyone been given each treatment (Ozenne et al. 2020).

Let S be survival and F the risk by the causes' Cox models, G the chance of staying uncensored and M
its martingale, N the count of the cause, and W = 1{A = a}/π_a(X). The risk under a is the mean of

    g-formula     F(τ)                                          eq. 3
    iptw-ipcw     W ∫ dN/G(t-)                                  eq. 6
    aiptw-ipcw    W ∫ dN/G(t-)       + (1 - W) F(τ)             eq. 7
    iptw-aipcw    W ∫ dN/G(t-) + W I                            eq. 8
    aiptw-aipcw   W ∫ dN/G(t-) + W I + (1 - W) F(τ)             eq. 9

where I = ∫ [F(τ) - F(t)] dM(t) / [S(t) G(t)]. The terms in F are together ∫ V(t-) dΛ₁(t), where V
is the weight that a subject hands to the outcome models. It starts at 1, 0 or 1 - W, gains W dM/G,
and decays as S does. In that form nothing is divided by S, and one pass serves every horizon τ.
"""

import dataclasses
import functools
import operator
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq.estimators import common
from eeq.estimators.competing import positivity
from eeq.estimators.competing.timeline import Exits
from eeq.extend import ByRow, Coded
from eeq.models import average_at, counting_process, integral, product_integral


class CurveMethod(NamedTuple):
    standardizes: bool  # it averages the outcome models' risk over everyone
    weights: bool  # it weights observed events by 1/(πG)
    augments: bool  # it adds the censoring martingale

    @property
    def uses_outcome(self) -> bool:
        return self.standardizes or self.augments


METHODS = {
    "g-formula": CurveMethod(standardizes=True, weights=False, augments=False),
    "iptw-ipcw": CurveMethod(standardizes=False, weights=True, augments=False),
    "aiptw-ipcw": CurveMethod(standardizes=True, weights=True, augments=False),
    "iptw-aipcw": CurveMethod(standardizes=False, weights=True, augments=True),
    "aiptw-aipcw": CurveMethod(standardizes=True, weights=True, augments=True),
}


@dataclasses.dataclass(frozen=True)
class CurveEquations:
    method: CurveMethod
    cause: int
    product_limit: bool
    ties: str
    # If so, a tie is its events and then its censorings, as small jumps in succession. In
    # riskRegression's convention it is one jump. The two agree where nothing is tied.
    events_first: bool
    area: bool = False  # whether to give the time lost, which is the area under the risk

    def value(
        self,
        treatment: Coded,
        grid: Exits,
        horizons: Float[Array, " times"],
        weights: ByRow,
        outcome: Mapping[int, Any] = common.NOT_FITTED,
        propensity: common.Chances = common.NOT_FITTED,
        censoring: Any = common.NOT_FITTED,
    ) -> Float[Array, "levels times"]:
        standardizes, weighs, augments = self.method
        guard = positivity.Guard(grid, treatment, weights, horizons)
        split, W = self.events_first and grid.tied, jnp.zeros_like(treatment.indicators)

        def process(model: Any, **settings: Hashable) -> Any:
            whole = counting_process(model, **settings)
            return whole if split else whole.unsplit

        def loss(p: Any) -> Any:
            """Its jumps are the shares of survival that are lost."""
            return p.Lambda if self.product_limit else p.exponential

        guard.require_followed(weighs)
        if weighs:
            W, C = guard.inverse_propensity(propensity), process(censoring)
            G = product_integral(-loss(C))
            # Under dM, G is read just before the last censoring of a tie.
            G_dM = G.before * (1 - C.tied * loss(C).jump) if split else G.before
            is_model = not self.product_limit and (self.ties == "efron" or not split)
            inverse = guard.inverse_censoring(censoring, C, None if is_model else loss(C))
            N = C.count(self.cause)
            seen = N * inverse if is_model else integral(1 / G.before, N)

        risks, losses = [], []
        for a, level in enumerate(treatment.levels):
            risk: Any = W[a] * seen if weighs else 0
            if self.method.uses_outcome:
                settings = {treatment.name: level} if standardizes else {}
                causes = {k: process(model, **settings) for k, model in outcome.items()}
                either = operator.add if split or self.product_limit or not grid.tied else _either
                lost = functools.reduce(either, map(loss, causes.values()))
                handed: Any = (1 - W[a]) * standardizes
                if augments:
                    kept = 1 if self.events_first else 1 - lost.jump
                    handed = handed + W[a] * integral(kept / G_dM, C.M)
                V = product_integral(-lost, forcing=handed)
                risk = risk + integral(V.before, causes[self.cause].Lambda)
                losses.append(positivity.Handed(V, lost, settings))
            time = C.time if weighs else causes[self.cause].time
            risks.append(time * risk - integral(time, risk) if self.area else risk)

        if losses and (split or self.product_limit):
            guard.expect_probabilities(outcome.values(), losses, self.product_limit)
        found = average_at(risks, horizons, weights)
        return found if self.area else positivity.expect_at_most_1(found)


def _either(one: Any, other: Any) -> Any:
    """The loss from two causes whose survivals multiply."""
    return one + other - integral(one.jump, other)
