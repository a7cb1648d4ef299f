"""Cox models for several transitions of a subject, joined by one normal frailty.

Transition k has hazard λ_k(t) exp(β_ka + b) in level a, with b ~ N(0, σ²). The weighted
nonparametric maximum likelihood is a fixed point in β, σ² and each subject's z, the mean of exp(b)
given their history:

    λ_k    the jumps of a Cox baseline in which a subject's relative hazard is z exp(β_ka)
    β_ka   makes the events expected in level a equal those observed
    σ²     makes the likelihood's slope in it 0
"""

from collections.abc import Hashable, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eeq.base.arrays import ByRow, Either, Scalar
from eeq.base.checks import expect, require
from eeq.base.errors import ModelError, check_choice
from eeq.base.pytree import Frozen, by_row
from eeq.blocks.levels import Coded
from eeq.graph.context import Context
from eeq.models.base import Model, result
from eeq.models.three_states.frailty_integrals import Posterior, posterior
from eeq.models.ties import Copies, Ties
from eeq.numerics.risk_sets import RiskSets
from eeq.solvers.fixed_point import FixedPoint
from eeq.tables.events import event_codes
from eeq.tables.table import Table

# Modes are sought between these variances. At the last, a subject one standard deviation above
# another has 150 times their hazard.
VARIANCES = (0.0, 0.3, 1.2, 4.0, 10.0, 25.0)
NODES = 32

ByTransition: TypeAlias = Float[Array, "transitions n"]
# `beta`, `log_multiplier` and `variance`, as in `FittedFrailty`.
Unknowns: TypeAlias = dict[str, Either]


class Transition(NamedTuple):
    """A name, and columns. Rows where `eligible` is 1 are at risk on (entry, time]."""

    name: str
    time: str
    event: str
    entry: str | None = None
    eligible: str | None = None


class FrailtyArrays(Frozen):
    sets: RiskSets  # of a row for each transition and subject, with the transitions as strata
    events: ByTransition = by_row(axis=1)
    leaves: ByTransition = by_row(axis=1)  # 1 for this event, or one that competes with it
    eligible: ByTransition = by_row(axis=1)
    group: Coded
    copies: Copies | None


class Adjustment(NamedTuple):
    """What the likelihood of σ² loses by the estimation of the baseline hazards.

    At σ² = 0 the mean of its slope is not 0 but -`hazard`/2, since each subject's own events are
    among those that set their expected number. The bias fades in σ² as it does for a normal
    random intercept, whose restricted likelihood gives the form.
    """

    hazard: Scalar  # the Nelson-Aalen hazards at the end of follow-up, summed over transitions
    events: Scalar  # of the average subject
    unit: Scalar  # Σw²/Σw, which is to a weighted log-likelihood what 1 is to a plain one

    def value(self, variance: Either) -> Scalar:
        return self.unit * self.hazard / (2 * self.events) * jnp.log1p(self.events * variance)

    def slope(self, variance: Scalar) -> Scalar:
        return self.unit * self.hazard / (2 * (1 + self.events * variance))


class FittedFrailty(Frozen):
    """A frailty model at one value of its unknowns. Arrays by transition have it as first axis."""

    arrays: FrailtyArrays
    beta: Float[Array, "transitions others"]
    variance: Scalar
    log_multiplier: ByRow = by_row()  # log z
    weights: ByRow = by_row()
    ties: str = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    @property
    def log_ratios(self) -> ByTransition:
        """Each subject's β."""
        return self.beta @ self.arrays.group.indicators[1:]

    def baseline(self) -> tuple[ByTransition, ByTransition, Scalar]:
        """The jump due to each event, each subject's total at β = b = 0, and Σ w log(jump)."""
        arrays, sets, shape = self.arrays, self.arrays.sets, self.arrays.events.shape
        weights = arrays.eligible * self.weights[None, :]
        risk = weights * jnp.exp(self.log_ratios + self.log_multiplier[None, :])
        deaths, leaving = self._weighted(arrays.events), self._weighted(arrays.leaves)
        copies, tied = arrays.copies, sets.tied(deaths)
        counts = None if copies is None else sets.items(jnp.tile(copies.count, shape[0]))
        ties, happens = Ties(sets, self.ties, counts), jax.lax.stop_gradient(leaving) > 0
        # Whoever leaves at a time is a step in it, of which this transition takes its share.
        per_leaver = 1 / jnp.where(happens, sets.tied(leaving), 1)
        # A subject is exposed to each jump as far as they count in its denominator.
        log_totals, exposure = jax.value_and_grad(
            lambda risk: ties.log_totals(sets.items(risk.ravel()), leaving) @ (tied * per_leaver)
        )(risk)
        steps = sets.tied(ties.increments(sets.items(risk.ravel()), leaving))
        jumps = sets.rows(steps * deaths * per_leaver).reshape(shape)
        log_deaths = deaths @ jnp.log(jnp.where(deaths > 0, tied, 1))
        return jumps, arrays.eligible * exposure, log_deaths - log_totals

    def _weighted(self, events: ByTransition) -> Float[Array, " items"]:
        sets, weights = self.arrays.sets, self.arrays.eligible * events * self.weights[None, :]
        return sets.exits(sets.items(weights.ravel()))

    def adjustment(self) -> Adjustment:
        arrays, weights = self.arrays, self.weights
        each = weights if arrays.copies is None else weights / jnp.maximum(arrays.copies.count, 1)
        at_risk = arrays.sets.items((arrays.eligible * weights[None, :]).ravel())
        deaths, total = self._weighted(arrays.events), weights.sum()
        hazard = Ties(arrays.sets, "breslow").increments(at_risk, deaths).sum()
        return Adjustment(hazard, deaths.sum() / total, weights @ each / total)

    def frailties(self, nodes: int | None = None) -> Posterior:
        """Each subject's frailty given their history."""
        hazard = (self.baseline()[1] * jnp.exp(self.log_ratios)).sum(axis=0)
        return posterior(nodes or self.nodes, self.arrays.events.sum(axis=0), hazard, self.variance)

    def predict(self) -> ByRow:
        """Each subject's expected frailty, given their history."""
        return result(self.frailties().mean)

    def check(self) -> None:
        """Refuse a variance that has run off, and warn if the quadrature is too coarse."""
        require(
            self.variance < VARIANCES[-1],
            f"The likelihood is still rising at a frailty variance of {VARIANCES[-1]:g}, so the "
            "data do not bound it. Fit the model without a frailty.",
        )
        finer = jax.lax.stop_gradient(self).frailties(2 * self.nodes)
        gaps = jnp.abs(finer.log_multiplier - self.log_multiplier)
        error = self.weights @ gaps / self.weights.sum()
        expect(
            error < 1e-6,
            f"At this frailty variance, {self.nodes} quadrature nodes give the subjects' "
            "frailties a mean error of {}. Raise nodes=.",
            error,
        )

    def __repr__(self) -> str:
        return "Fitted frailty model; see .beta, .variance, .predict()"


class Frailty(Model, FixedPoint):
    """Proportional hazards between the levels of `group`, in transitions that share a frailty.

    With `ties="breslow"` it is the nonparametric maximum likelihood. With "efron", d tied events
    are d jumps, and their subjects leave the risk set a d-th at each, as in a Cox model.
    Competing transitions count as one there. Otherwise those who leave by one would stay exposed
    to the other, and even slight rounding of the times would push σ² to 0.
    `penalized` adds log σ (Chung et al. 2013) and the `Adjustment` to the equation of σ² alone.
    """

    group: str
    transitions: tuple[Transition, ...]
    reference: Hashable = eqx.field(default=None, kw_only=True)
    ties: str = eqx.field(default="efron", kw_only=True)
    nodes: int = eqx.field(default=NODES, kw_only=True)
    penalized: bool = eqx.field(default=False, kw_only=True)

    objective_name: ClassVar[str] = "log_likelihood"
    advice: ClassVar[str] = (
        "The likelihood may be monotone, as when one level's events all precede another's. "
        "Look at the events of each transition by level, and merge sparse levels."
    )

    def __check_init__(self) -> None:
        check_choice("ties", self.ties, ("efron", "breslow"))
        if not isinstance(self.nodes, int) or self.nodes % 2 or not 4 <= self.nodes <= 128:
            raise ModelError(f"nodes={self.nodes!r} must be an even number from 4 to 128.")

    @property
    def profiled(self) -> tuple[str, tuple[float, ...]]:
        return "variance", VARIANCES

    def describe(self) -> str:
        return f"Frailty({self.group!r}) shared by {len(self.transitions)} transitions"

    def prepare(self, table: Table) -> FrailtyArrays:
        xp = table.xp

        def stacked(field: str, default: float) -> Float[Either, "transitions n"]:
            names = (getattr(each, field) for each in self.transitions)
            return xp.stack(
                [table.numeric(n) if n else xp.full(table.size, default) for n in names]
            )

        events = xp.stack([event_codes(table, t.event, causes=False) for t in self.transitions])
        strata = np.arange(len(events), dtype=np.int32).repeat(table.size)
        times, entries = stacked("time", 0).ravel(), stacked("entry", -np.inf).ravel()
        sets = RiskSets.build(times, entries, xp.asarray(strata), merge=True)
        group = Coded.of(table, self.group, self.reference)
        spells = [(each.time, each.entry, each.eligible) for each in self.transitions]
        leaves = xp.asarray([[float(a == b) for a in spells] for b in spells]) @ events
        return FrailtyArrays(
            sets, events, leaves, stacked("eligible", 1.0), group, Copies.of(table)
        )

    def start(self, arrays: FrailtyArrays) -> Unknowns:
        count, size = arrays.events.shape
        beta = np.zeros((count, len(arrays.group.levels) - 1))
        return {"beta": beta, "log_multiplier": np.zeros(size), "variance": np.zeros(())}

    def watched(self, params: Unknowns, arrays: FrailtyArrays) -> dict[str, float]:
        labels = beta_labels([each.name for each in self.transitions], arrays.group)
        named = zip(labels, params["beta"].ravel(), strict=True)
        return {f"beta[{label}]": x for label, x in named} | super().watched(params, arrays)

    def iterate(self, params: Unknowns, context: Context) -> tuple[Unknowns, Scalar]:
        model, arrays = self.fitted(params, context), context.arrays
        weights, levels = model.weights, arrays.group.indicators
        by_level = (levels * weights[None, :]).T
        _, exposure, log_jumps = model.baseline()
        hazards = exposure * jnp.exp(model.log_ratios)
        observed = arrays.events @ by_level
        expected = (hazards * jnp.exp(model.log_multiplier)[None, :]) @ by_level
        excess = jnp.log(observed / expected)
        frailty = posterior(
            self.nodes, arrays.events.sum(axis=0), hazards.sum(axis=0), model.variance
        )
        # The frailties average 0 at the solution. Centring spares the baselines a slow drift.
        centre = weights @ frailty.mean / weights.sum()
        variance, slope = model.variance, weights @ frailty.slope
        log_ratios = jnp.sum(observed[:, 1:] * model.beta)
        objective = log_jumps + log_ratios + weights @ frailty.log_likelihood
        if self.penalized:
            extra = model.adjustment()
            objective += extra.value(variance) + extra.unit * jnp.log(variance) / 2
            # The factor σ²/(1 + σ²) keeps the roots, and makes the slope finite at 0.
            slope = (variance * (slope + extra.slope(variance)) + extra.unit / 2) / (1 + variance)
        image = {
            "beta": model.beta + excess[:, 1:] - excess[:, :1],
            "log_multiplier": jnp.where(weights > 0, frailty.log_multiplier - centre, 0),
            "variance": variance + slope / weights.sum(),
        }
        return image, objective

    def fitted(self, params: Unknowns, context: Context) -> FittedFrailty:
        weights = self.row_weights(context)
        # A fit's own copy of a block has no padded rows.
        log_multiplier = params["log_multiplier"][: len(weights)]
        beta, variance = params["beta"], params["variance"]
        arrays = context.arrays
        if arrays.copies is not None:
            arrays = arrays.replace(copies=arrays.copies.left(context.weights))
        return FittedFrailty(arrays, beta, variance, log_multiplier, weights, self.ties, self.nodes)


def beta_labels(transitions: Sequence[str], group: Coded) -> list[str]:
    """The transitions' names, with the level too where there are more than two."""
    reference, *others = group.levels
    if len(others) == 1:
        return list(transitions)
    return [f"{name}: {group.name}={a} vs {reference}" for name in transitions for a in others]
