"""Whether the data can speak about a horizon: follow-up, censoring and the size of hazards."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq.estimators import common
from eeq.estimators.competing.timeline import CENSORED, Exits, Stratified
from eeq.extend import ByRow, Coded, Codes, Mask, Scalar, expect, listing, require
from eeq.models import average_at, integral, product_integral

# A warning is drawn if more than this share of subjects have less than that chance of staying
# uncensored. Such subjects are seldom seen at the horizon, so no weight need look extreme.
MANY = 0.1
SLIM_CHANCE = 0.01
# In a large tie, the causes' separate models can give an outlying subject chances that sum to a
# little over 1. A warning is drawn if that could move a risk by this much.
MOST_EXCESS = 1e-3
# Looking for that takes rows × times. On more rows than this, a bound first tries to rule it out.
MANY_ROWS = 10_000
# In a tie a chance can be a little more than its hazard, so the bound keeps well under 1.
SAFE_HAZARD = 0.5

_PAST = "The time {} is past the end of follow-up, {}"
_EARLIER = "Choose an earlier time, in the data's unit"


class Handed(NamedTuple):
    """The outcome models' part in one level's risk."""

    weight: Any  # the process V
    lost: Any  # the process whose jumps are the shares of survival that are lost
    settings: Mapping[str, Hashable]


@dataclasses.dataclass(frozen=True)
class Guard:
    exits: Exits
    treatment: Coded
    weights: ByRow
    horizons: Float[Array, " times"]

    @property
    def horizon(self) -> Scalar:
        return self.horizons.max()

    def require_followed(self, in_each_level: bool) -> None:
        horizon, treatment = self.horizon, self.treatment
        end = jnp.where(self.weights > 0, self.exits.time, -jnp.inf).max()
        require(horizon <= end, f"{_PAST}, so the risk is unknown. {_EARLIER}.", horizon, end)
        for strata in self.exits.outcome:
            self._require_strata(strata, "outcome")
        if not in_each_level:
            return
        ends = self._ends(treatment.index, len(treatment.levels))
        for level, end in zip(treatment.levels, ends, strict=True):
            require(
                horizon <= end,
                f"{_PAST}, where {treatment.name} is {level!r}: there the chance of staying "
                f"uncensored reaches 0. {_EARLIER}.",
                horizon,
                end,
            )
        for strata in self.exits.censoring:
            self._require_strata(strata, "censoring")

    def _ends(self, group: Codes, groups: int) -> Float[Array, " groups"]:
        """When each group's follow-up ends: never if its last rows have events, -inf if empty."""

        def last(rows: Mask) -> Array:
            times = jnp.where(rows & (self.weights > 0), self.exits.time, -jnp.inf)
            return jnp.full(groups, -jnp.inf).at[group].max(times)

        end = last(jnp.asarray(True)[None])
        return jnp.where(last(self.exits.code == CENSORED) == end, end, jnp.inf)

    def _require_strata(self, strata: Stratified, model: str) -> None:
        ends, columns = self._ends(strata.own, strata.count), listing(strata.columns)
        ends = jnp.where((self.weights > 0)[None, :], ends[strata.needed], jnp.inf)
        require(
            ends > -jnp.inf,
            f"The {model} model's strata, by {columns}, include one that lacks a level of "
            "treatment, so its risk under that level is unknown. Merge sparse strata.",
        )
        require(
            self.horizon <= ends,
            f"{_PAST}, in one of the {model} model's strata, by {columns}: there the chance of "
            f"staying uncensored reaches 0. {_EARLIER}, or merge sparse strata.",
            self.horizon,
            ends,
        )

    def inverse_propensity(self, propensity: common.Chances) -> Float[Array, "levels n"]:
        own = self.treatment.indicators * (self.weights > 0)[None, :]
        inverse = own / jnp.where(own > 0, propensity.probabilities(), 1)
        common.expect_moderate(inverse, self.weights, "propensity")
        return inverse

    def inverse_censoring(self, model: Any, C: Any, loss: Any) -> ByRow:
        """Each row's 1/G(T-), with T cut at the horizon. Without a `loss`, G is the model's own."""
        time, horizon, present = self.exits.time, self.horizon, self.weights > 0
        if loss is None:
            chance = model.survival_at(jnp.where(present, time.clip(max=horizon), 0), before=True)
            inverse = 1 / jnp.where(present, chance, 1)
        else:
            G = product_integral(-integral((C.Y - C.N.jump) / _overshoot(loss), loss))
            within_tie = (1 - C.tied * loss.jump).apply(_positive_part)
            whole = (1 / G).apply(jnp.abs) + integral((1 / within_tie - 1) / G.before, C.N)
            inverse = jnp.where(present, whole.before.at(horizon), 1)
        require(
            inverse < 1e15,
            "By the censoring model, the chance of staying uncensored reaches 0 before the time "
            f"{{}} for a subject who is followed until {{}}. {_EARLIER}, or simplify that model.",
            horizon,
            time,
        )
        known = (self.exits.code != CENSORED) | (time >= horizon)
        weighted = self.treatment.indicators * (known * inverse)[None, :]
        common.expect_moderate(weighted, self.weights, "censoring")
        slim = model.survival_at(horizon, before=True) < SLIM_CHANCE
        share = self.weights @ slim / self.weights.sum()
        expect(
            share <= MANY,
            f"The censoring model gives {{}}% of subjects less than a {SLIM_CHANCE:.0%} chance of "
            f"staying uncensored until {{}}, so the weights cannot stand in for them. {_EARLIER}, "
            "or restrict the population.",
            jnp.round(100 * share),
            horizon,
        )
        return inverse

    def _greatest_hazard(self, model: Any, settings: Sequence[Mapping[str, Hashable]]) -> Scalar:
        """A bound on any row's hazard at one time: the greatest jump, for the frailest row."""
        time, present = self.exits.time, self.weights > 0
        own = jnp.log(model.survival_at(time, before=True) / model.survival_at(time))
        frailest = jnp.stack([model.linear_predictor(**each) for each in settings])
        frailest = frailest.max(where=present[None, :], initial=-jnp.inf)
        hazards = own * jnp.exp(frailest - model.linear_predictor())
        return hazards.max(where=present & (time <= self.horizon), initial=0)

    def expect_probabilities(
        self, models: Iterable[Any], levels: Sequence[Handed], product_limit: bool
    ) -> None:
        beyond = [
            integral(V.before.apply(jnp.abs) * (1 - 1 / _overshoot(lost)), lost)
            for V, lost, _ in levels
        ]
        # On few rows it is read at the risks' own times, so that the two share their grid.
        until = self.horizons
        if len(self.weights) > MANY_ROWS:
            settings = [each.settings for each in levels]
            bound = sum(self._greatest_hazard(model, settings) for model in models)
            # A scan that ends at time 0 takes no steps.
            until = jnp.where(bound < SAFE_HAZARD, 0, self.horizon)[None]
        excess = average_at(beyond, until, self.weights).max(axis=1)
        expect(
            excess <= (1e-12 if product_limit else MOST_EXCESS),
            "At one time the outcome models give some subjects a chance above 1 of an event, so "
            "their survival is negative, and a risk may be off by about {}. Look for outlying "
            "covariates, "
            + ("use product_limit=False, " if product_limit else "record times more finely, ")
            + "or choose an earlier time.",
            excess,
        )


def _overshoot(loss: Any) -> Any:
    """A loss's jump where that is above 1, and else 1."""
    return 1 + (loss.jump - 1).apply(_positive_part)


def _positive_part(x: Scalar) -> Scalar:
    return jnp.maximum(x, 0)


def expect_at_most_1(risk: Float[Array, "levels times"]) -> Float[Array, "levels times"]:
    expect(
        risk <= 1 + 1e-9,
        "A risk is {}, above 1: neither the weights nor the risks are bounded. Look for extreme "
        "weights or outlying covariates, or choose an earlier time.",
        risk,
    )
    return risk
