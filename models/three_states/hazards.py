"""The three risks, from the transitions' hazards.

Given the frailty b, level a has the cumulative hazards Λ_k(t) exp(β_ka + b), and is free of both
events with probability S(t) = exp(-Λ₁(t) - Λ₂(t)) in those terms:

    illness               Σ S(u-) dΛ₁(u) over u ≤ t
    death                 Σ S(u-) dΛ₂(u) over u ≤ t
    death_after_illness   1 - exp(-Λ₃(t) + Λ₃(s)), for a subject ill and alive at the landmark s

Those forms hold for small jumps. Events that share a time are as many small jumps in succession,
so on coarse times the risks take the product-limit form of Aalen and Johansen.
"""

from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from eeq.base.arrays import ByRow, Either, Scalar
from eeq.base.checks import Check, checked, emit, require
from eeq.base.errors import ModelError, check_choice
from eeq.base.pytree import Frozen, by_row
from eeq.blocks.levels import Coded
from eeq.models.base import result
from eeq.models.follow_up import FollowUp, as_times
from eeq.models.three_states.frailty_integrals import deviation, laplace
from eeq.models.three_states.histories import TRANSITIONS, Observed
from eeq.numerics.permutation import take
from eeq.numerics.risk_sets import RiskSets

# An even grid of b/σ resolves a risk's steep rise in b at any time. It reaches further to the
# right, where the factor exp(b) of the earliest hazards moves their mass.
_GRID = np.arange(-7.0, 11.0, 0.125)

Times: TypeAlias = Sequence[float] | Float[Either, " times"]
Risks: TypeAlias = Float[Array, "levels times"]
Multipliers: TypeAlias = Float[Array, " frailties"]
ByLevel: TypeAlias = Float[Array, "items levels"]
Steps: TypeAlias = Float[Array, "items levels frailties"]


class Hazards(Frozen):
    """A fitted illness-death model. A transition is "illness", "death" or "death_after_illness".

    Attributes:
        variance: That of the frailty; None without one.
    """

    observed: Observed
    weights: ByRow = by_row()
    jumps: Float[Array, "3 n"] = by_row(axis=1)  # of each baseline hazard, at each subject's event
    beta: Float[Array, "3 others"]
    variance: Scalar | None
    ties: str = eqx.field(static=True)

    @property
    def group(self) -> Coded:
        """The column whose levels are compared."""
        return self.observed.group

    def steps(self) -> pd.DataFrame:
        """The baseline hazards at each event time: `transition`, `time`, `jump`, `cumulative`."""
        parts = []
        for k, name in enumerate(TRANSITIONS):
            columns = {"transition": name, "time": self._follow_up(k).time, "jump": self.jumps[k]}
            steps = pd.DataFrame(columns).query("jump > 0")
            steps = steps.groupby(["transition", "time"], as_index=False).sum()
            parts.append(steps.assign(cumulative=steps["jump"].cumsum()))
        return pd.concat(parts, ignore_index=True)

    def baseline(self, transition: str, times: ArrayLike) -> Float[Array, " times"]:
        """The cumulative hazard in the reference level, at a frailty of 0."""
        k, at = _position(transition), jnp.atleast_1d(as_times(times))
        sets = self._follow_up(k).sets
        return result(sets.read(sets.accumulate(sets.items(self.jumps[k])), sets.locate(at)))

    def risk(
        self,
        transition: str,
        times: ArrayLike,
        *,
        frailty: ArrayLike | None = None,
        landmark: float | None = None,
        population: str = "ill",
    ) -> Risks:
        """The risk of a transition, with a row for each level and a column for each time.

        Args:
            transition: Which one.
            times: When.
            frailty: The frailty b at which to give it; by default it averages over b.
            landmark: For death after illness, the time at which a subject is ill and alive.
            population: Whose frailties that risk averages over: those "ill" and alive at the
                landmark in each level, or "all".
        """
        check_choice("population", population, ("ill", "all"))
        k = _position(transition)
        if (k == 2) != (landmark is not None):
            raise ModelError('Give landmark= for "death_after_illness", and for no other risk.')
        if frailty is not None and (self.variance is None or np.ndim(frailty)):
            raise ModelError("frailty= is one number, and needs a model with frailty=True.")
        b = frailty if frailty is None or isinstance(frailty, Array) else np.asarray(frailty, float)
        asked = k, as_times(times).reshape(-1), b, landmark, population
        if isinstance(self.jumps, jax.core.Tracer):
            return self.followed_risk(*asked)
        risks, checks = _compiled_risk(self, *asked)
        emit(checks)
        return result(risks)

    def followed_risk(
        self, k: int, times: Times, b: Either | None, landmark: float | None, population: str
    ) -> Risks:
        follow_up = self._follow_up(k)
        weights = self.weights * (self.observed.eligible if k == 2 else 1)
        follow_up.require_followed(jnp.asarray(times), weights)
        if landmark is not None:
            return self._death_after_illness(times, b, landmark, population)
        sets, (multipliers, mass) = follow_up.sets, self._frailties(b)
        if self.observed.untied:
            steps, before = self._untied(k)
            steps *= laplace(before.ravel(), multipliers, mass * multipliers).reshape(steps.shape)
        else:
            steps = self._entering(k, multipliers) @ mass
        return sets.read(sets.accumulate(steps), sets.locate(jnp.asarray(times))).T

    def _follow_up(self, transition: int) -> FollowUp:
        return self.observed.healthy if transition < 2 else self.observed.alive

    def _death_after_illness(
        self, times: Times, b: Scalar | None, landmark: float, population: str
    ) -> Risks:
        sets, (multipliers, mass) = self.observed.alive.sets, self._frailties(b)
        start = self._dying(sets.locate(np.array([landmark])), multipliers)
        mass = jnp.broadcast_to(mass, start.shape[1:])
        if len(multipliers) > 1 and population == "ill":
            mass = mass * self._ill_at(landmark, multipliers, start)
            require(
                mass.sum(axis=1) > 0,
                f"No subject is ill by landmark={landmark:g}. Choose a later one.",
            )
        hazard = self._dying(sets.locate(jnp.asarray(times)), multipliers) - start
        risks = -jnp.expm1(-jnp.maximum(hazard, 0))
        return (risks * mass[None]).sum(axis=2).T / mass.sum(axis=1, keepdims=True)

    def _ratios(self, transition: int) -> Array:
        return jnp.exp(jnp.pad(self.beta[transition], (1, 0)))

    def _frailties(self, b: Scalar | None) -> tuple[Multipliers, Multipliers]:
        """The values of exp(b) to average over, and their probabilities."""
        if b is not None or self.variance is None:
            return jnp.exp(jnp.full(1, 0.0 if b is None else b)), jnp.ones(1)
        density = np.exp(-(_GRID**2) / 2)
        return jnp.exp(deviation(self.variance) * _GRID), jnp.asarray(density / density.sum())

    def _rates(
        self, transition: int, multipliers: Multipliers
    ) -> Float[Array, "1 levels frailties"]:
        return self._ratios(transition)[None, :, None] * multipliers[None, None, :]

    def _tie(
        self, sets: RiskSets, transition: int, multipliers: Multipliers
    ) -> tuple[Steps, Steps]:
        """At the first item of each time, the transition's jump, and how many made it."""
        jumps, copies = sets.items(self.jumps[transition]), self.observed.copies
        each = 1.0 if copies is None else sets.items(copies.left(self.weights).count)
        count = sets.tied((jax.lax.stop_gradient(jumps) > 0) * each)[:, None, None]
        jump = jnp.where(sets.opens_tie, sets.tied(jumps), 0)[:, None, None]
        return jump * self._rates(transition, multipliers), count

    def _untied(self, transition: int) -> tuple[ByLevel, ByLevel]:
        """dΛ(u) and -log S(u-) at a frailty of 0. Without ties, exp(b) just multiplies both."""
        sets = self.observed.healthy.sets
        steps = [sets.items(self.jumps[k])[:, None] * self._ratios(k)[None, :] for k in (0, 1)]
        before = sets.read(sets.accumulate(steps[0] + steps[1]), sets.tie_start - 1)
        return steps[transition], before

    def _entering(self, transition: int, multipliers: Multipliers) -> Steps:
        """S(u-) dΛ(u), with ties."""
        sets = self.observed.healthy.sets
        jumps, counts = zip(*(self._tie(sets, k, multipliers) for k in (0, 1)), strict=True)
        count = counts[0] + counts[1]
        if self.ties == "efron" and self.variance is not None:
            # The frailty model has taken the two ways out together already.
            hazard = jumps[0] + jumps[1]
            some = jax.lax.stop_gradient(hazard) > 0
            entering = _chance(hazard, count) * (jumps[transition] / jnp.where(some, hazard, 1))
        else:
            # Breslow's jumps are chances. Efron's are hazards, each as if there were no other.
            chances = jumps if self.ties == "breslow" else tuple(map(_chance, jumps, counts))
            hazard, factor = _hazard(chances[0] + chances[1], count)
            entering = factor * chances[transition]
        return jnp.exp(-jnp.pad(sets.accumulate(hazard)[:-1], ((1, 0), (0, 0), (0, 0)))) * entering

    def _dying(
        self, located: Int[Array, " k"], multipliers: Multipliers
    ) -> Float[Array, "k levels frailties"]:
        """Λ₃ at some items."""
        sets = self.observed.alive.sets
        if self.observed.untied or self.ties == "efron":
            baseline = sets.read(sets.accumulate(sets.items(self.jumps[2])), located)
            return baseline[:, None, None] * self._rates(2, multipliers)
        return sets.read(sets.accumulate(_hazard(*self._tie(sets, 2, multipliers))[0]), located)

    def _ill_at(
        self, landmark: float, multipliers: Multipliers, start: Float[Array, "1 levels frailties"]
    ) -> Float[Array, "levels frailties"]:
        """The chance of being ill and alive then."""
        sets = self.observed.healthy.sets
        last = sets.locate(jnp.asarray(landmark))
        early = (jnp.arange(len(sets.row)) <= last)[:, None, None]
        onset = take(self.observed.onset, sets.row)
        if self.observed.untied:
            (steps, before), one = self._untied(0), jnp.ones(1)
            until = self._dying(self.observed.alive.sets.locate(np.array([landmark])), one)
            since = jnp.where(early, until - self._dying(onset, one), 0)[..., 0]
            by_level = jax.vmap(laplace, (None, 1, 1))
            ill = by_level(multipliers, before + since, early[..., 0] * steps)
            return multipliers[None, :] * ill
        survives = early * jnp.exp(-jnp.where(early, start - self._dying(onset, multipliers), 0))
        return (self._entering(0, multipliers) * survives).sum(axis=0)

    def __repr__(self) -> str:
        return "Fitted illness-death hazards; see .risk(), .baseline(), .steps()"


def _position(transition: str) -> int:
    check_choice("transition", transition, TRANSITIONS)
    return TRANSITIONS.index(transition)


@eqx.filter_jit
def _compiled_risk(hazards: Hazards, *asked: object) -> tuple[Risks, list[Check]]:
    return checked(hazards.followed_risk, *asked)


def _depletion(count: Steps) -> Steps:
    """(d - 1)/d: the share of d tied events that precede the last. Forms in it have limits at 0."""
    return jnp.maximum(1 - 1 / jnp.maximum(count, 1), 1e-30)


def _chance(hazard: Steps, count: Steps) -> Steps:
    """The inverse of `_hazard`."""
    return -jnp.expm1(-hazard * _depletion(count)) / _depletion(count)


def _hazard(chance: Steps, count: Steps) -> tuple[Steps, Steps]:
    """The hazard of `count` successive jumps: `chance` for one, and -log(1 - chance) for many.

    At a large frailty the chances pass 1. The second result is the factor that takes them back.
    """
    depletion = _depletion(count)
    factor = 1 / jnp.maximum(depletion * chance / (1 - 1e-12), 1)
    return -jnp.log1p(-depletion * chance * factor) / depletion, factor
