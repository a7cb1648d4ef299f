"""A fitted hazard's jumps on a grid of times, and the chance of an event at each.

A Cox model gives a row the hazard h at a time. For a lone event, h is also the chance of the event.
Tied events are many small jumps in succession, for which the chance is nearer 1 - exp(-h). So

    chance = c h + (1 - c) (1 - exp(-h)),

where c is set, time by time, so that the chance is the observed share of the risk set in a model
without covariates. That makes c = 1 for a lone event, about 1/d for d events under Efron's rule,
and 1 under Breslow's, whose jumps are chances already.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eeq.base.arrays import ByRow, Codes
from eeq.base.errors import DataError
from eeq.graph.evaluation import gated
from eeq.models.cox import FittedCox
from eeq.models.curves import FittedKaplanMeier
from eeq.models.follow_up import FollowUp
from eeq.models.ties import ByItem

# Jumps are held as times × strata; this many numbers take 0.5 GB.
MOST_JUMPS = 1 << 26
# Below this hazard the two forms of the chance agree to rounding, and c would be 0/0.
TINY = 1e-7


class Jumps(NamedTuple):
    """Each field is shaped (times, strata), or has been read from there for some rows."""

    size: Array  # for a row whose relative hazard is 1
    linear: Array | None = None  # c; None where it is 1 throughout
    small: Array | None = None  # about 1/d, the share that one event makes; None if that is c

    def of_rows(self, stratum: Codes | None) -> "Jumps":
        """From one time's jumps, with the strata on the first axis, where the rows then are."""

        def read(values: Array) -> Array:
            if stratum is None:
                return values
            return jnp.take_along_axis(values, stratum, 0, mode="promise_in_bounds")

        return jax.tree.map(read, self)

    def chance(self, ratio: ByRow) -> ByRow:
        """The chance of the event, for rows at risk with these relative hazards."""
        hazard = ratio * self.size
        if self.linear is None:
            return hazard
        return self.linear * hazard + (1 - self.linear) * (1 - jnp.exp(-hazard))

    def exponential_loss(self, ratio: ByRow) -> ByRow:
        """The share of survival that is lost, if each small jump h leaves exp(-h) of it."""
        hazard = ratio * self.size
        if self.small is None:
            return 1 - jnp.exp(-hazard)
        return hazard - self.small * (hazard - 1 + jnp.exp(-hazard))


def count_strata(follow_up: FollowUp) -> int:
    return math.prod(len(levels) for _, levels in follow_up.strata)


def by_time(follow_up: FollowUp, slot: Codes, times: int, *values: ByItem) -> list[Array]:
    """Sums of each of the values, as times × strata. `slot` is each row's place among the times."""
    sets, shape = follow_up.sets, (times, count_strata(follow_up))
    if math.prod(shape) > MOST_JUMPS:
        raise DataError(
            f"{shape[1]:,} strata are too many for this number of times. Merge strata, or fit a "
            "model in each."
        )
    place = sets.items(slot), 0 if sets.stratum is None else sets.stratum
    sums = jnp.zeros((*shape, len(values))).at[place].add(jnp.stack(values, 1), mode="drop")
    return list(jnp.unstack(sums, axis=2))


def cox_jumps(model: FittedCox, slot: Codes, times: int, *, split: bool = True) -> Jumps:
    """Without `split`, a jump's hazard is taken as its chance however many events it has."""
    sets, steps = model.sets, model.increments()
    summed = functools.partial(by_time, model.arrays.follow_up, slot, times)
    if split and model.baseline == "product-limit":
        (size,) = summed(steps)
        return Jumps(size, jnp.zeros_like(size))
    if model.arrays.untied or not split:
        return Jumps(*summed(steps))
    weights = sets.items(model.weights)
    ratio = jnp.where(jax.lax.stop_gradient(weights) > 0, sets.items(model.relative_hazard()), 0)
    deaths = weights * sets.exits(sets.items(model.arrays.event))
    shares = _divide(deaths * ratio, sets.at_risk(weights * ratio))
    efrons = [] if model.ties == "efron" else [model.replace(ties="efron").increments()]
    share, ratios, count, *sizes = summed(shares, deaths * ratio, deaths, steps, *efrons)
    # Tied events are as alike as if each had their mean relative hazard.
    size, hazard = sizes[0], _divide(ratios, count) * sizes[-1]
    sizeable = jax.lax.stop_gradient(hazard) > TINY
    excess = jnp.where(sizeable, hazard + jnp.expm1(-hazard), 1)
    small = 1 - jnp.where(sizeable, hazard - share, 0) / excess
    if model.baseline_gate is not None:
        small = gated(small, model.baseline_gate)
    return Jumps(size, small) if model.ties == "efron" else Jumps(size, None, small)


def curve_jumps(model: FittedKaplanMeier, slot: Codes, times: int) -> Jumps:
    """The share of the risk set that has the event."""
    sets = model.follow_up.sets
    weights = sets.items(model.weights)
    deaths = sets.exits(sets.items(model.weights * model.event))
    return Jumps(*by_time(model.follow_up, slot, times, _divide(deaths, sets.at_risk(weights))))


def _divide(top: Array, bottom: Array) -> Array:
    """0 where the top is 0, whatever the bottom."""
    return top / jnp.where(jax.lax.stop_gradient(top) > 0, bottom, 1)
