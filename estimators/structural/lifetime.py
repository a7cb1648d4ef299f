"""The law of the untreated lifetime H, and of the covariates given it (section A2.10).

    log Λ(h) = shape × (w(log h) - β'(covariates at entry))
    L ~ logistic or normal, given the past and H

With w(u) = u the law is Weibull's, and with a `Warp` it is flexible. Alone, it is fitted to X(ψ)
and Δ(ψ). With covariates the likelihood is the paper's: it integrates over the part of H that
censoring hid, so nothing is censored artificially.
"""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eeq.estimators.structural.histories import ROUNDING, TreatmentHistories
from eeq.estimators.structural.score import ALARM, Function, untreated
from eeq.estimators.structural.treatment import block_diagonal, quoted
from eeq.estimators.structural.warp import KNOTS, Warp, knots_of
from eeq.estimators.visits import Simulated, draw
from eeq.extend import (
    ByRow,
    ClosedForm,
    Context,
    Either,
    FitView,
    Frozen,
    LinearPredictor,
    LossBlock,
    Mask,
    Scalar,
    Sum,
    Table,
    by_row,
    lack_of_fit,
    on_host,
    weighted_sum,
)

# The name of H in a covariate's formula.
H = "untreated_time"
# Gauss-Laguerre nodes for the cumulative hazard that a censored subject has still to use up.
NODES = 24
# The penalty, for each event, on a squared bend. It keeps the hazard off 0 between sparse events.
STIFFNESS = 1e-4

Theta = Float[Array, " p"]
Times = Float[Array, "*draws n"]


class CovariateLaw(Frozen):
    """The model for a covariate at each visit after the first."""

    design: LinearPredictor
    values: ByRow = by_row()
    name: str = eqx.field(static=True)
    binary: bool = eqx.field(static=True)

    def mean(self, theta: Theta, columns: Mapping[str, Times]) -> Times:
        return self.design.linear(theta[: len(self.design.names)], columns)

    def loss(self, theta: Theta, h: Float[Array, "nodes n"]) -> Float[Array, "nodes n"]:
        """Minus the log density."""
        eta, y = jnp.atleast_2d(self.mean(theta, {H: h})), self.values[None, :]
        if self.binary:
            return jax.nn.softplus(eta) - y * eta
        return ((y - eta) * jnp.exp(-theta[-1])) ** 2 / 2 + theta[-1]

    def draw(self, theta: Theta, columns: Mapping[str, Simulated], key: Array) -> Simulated:
        eta = self.mean(theta, columns)
        if self.binary:
            return draw(jax.nn.sigmoid(eta), jax.random.uniform(key, eta.shape))[0]
        return draw(eta, jax.random.normal(key, eta.shape), jnp.exp(theta[-1]))[0]


class LifetimeLaw(Frozen):
    """The designs; and, once fitted, the parameters of H, of each covariate, and of the warp."""

    design: LinearPredictor
    covariates: tuple[CovariateLaw, ...]
    theta: tuple[Theta, ...]
    heads: Int[Array, " subjects"] | None  # with covariates, the first rows; the last may repeat
    warp: Warp | None = None

    @property
    def shape_parameter(self) -> Scalar:
        return jnp.exp(self.theta[0][-1])

    def take(self, rows: Int[Array, " m"]) -> "LifetimeLaw":
        """The law for the subjects of these rows."""
        covariates = tuple(
            each.replace(design=each.design.take(rows), values=each.values[rows])
            for each in self.covariates
        )
        return self.replace(design=self.design.take(rows), covariates=covariates)

    def _location(self, like: Times) -> Times:
        return jnp.broadcast_arrays(self.design.linear(self.theta[0][:-1]), like)[0]

    def _warped(self, h: Times) -> tuple[Times, Times]:
        return (jnp.log(h), jnp.ones_like(h)) if self.warp is None else self.warp.at(jnp.log(h))

    def log_hazard(self, h: Times) -> Times:
        """log Λ(h), for each row."""
        return self.shape_parameter * (self._warped(h)[0] - self._location(h))

    def hazard(self, h: Times) -> Times:
        """Λ(h), also at 0."""
        begun = jax.lax.stop_gradient(h) > 0
        return jnp.where(begun, jnp.exp(self.log_hazard(jnp.where(begun, h, 1))), 0)

    def quantile(self, hazard: Times) -> Times:
        """The time at which Λ reaches `hazard`."""
        w = self._location(hazard) + jnp.log(hazard) / self.shape_parameter
        return jnp.exp(w if self.warp is None else self.warp.inverse(w))

    def loss(self, time: ByRow, event: ByRow) -> ByRow:
        """Minus the log likelihood of each log time."""
        w, slope = self._warped(time)
        z = self.shape_parameter * (w - self._location(time))
        return jnp.exp(z) - event * (z + self.theta[0][-1] + jnp.log(slope))


class Lifetimes(NamedTuple):
    """What a law is fitted to. A subject's weight is in its first row."""

    time: ByRow
    event: ByRow
    weights: ByRow

    def knots(self) -> Float[Array, " knots"]:
        return knots_of(jnp.log(self.time), self.weights * self.event)

    def kaplan_meier(self, times: Times) -> Times:
        """Tied events are taken in turn, which comes to the same, and before any censoring."""
        time = self.time * (1 + 2 * ROUNDING * (1 - self.event))
        order = jnp.argsort(time)
        weights = self.weights[order]
        at_risk = jnp.cumsum(weights[::-1])[::-1]
        hazards = weights * self.event[order] / jnp.where(at_risk, at_risk, 1)
        passed = jnp.searchsorted(time[order], times * (1 + ROUNDING))
        # The last to die may leave nobody, and a log of 0 would put NaN into derivatives.
        return jnp.exp(jnp.cumsum(jnp.log1p(-jnp.pad(hazards, (1, 0)).clip(max=1 - 1e-15))))[passed]


class Lifetime(LossBlock):
    """The Weibull law. Its readers get a `LifetimeLaw`."""

    time: str = on_host()  # a column that gives the unit of time, for a starting value
    baseline: str = on_host(default="1")
    covariates: tuple[tuple[str, str], ...] = ()
    blip: Function | None = None
    weighted: bool = False  # by the chance of not dropping out
    rows: TreatmentHistories | None = on_host(default=None)  # needed with covariates
    advice: str = on_host(default="")  # for when the law does not fit

    fitted_reads: ClassVar[bool] = False
    orientation: ClassVar[int] = -1
    title: ClassVar[str] = "Weibull"
    steps: ClassVar[bool] = False  # a plot joins the points of its curves

    @property
    def smooth(self) -> bool:
        return bool(self.covariates)

    @property
    def costly(self) -> bool:  # type: ignore[override]
        return bool(self.covariates)

    @property
    def needs(self) -> tuple[str, ...]:
        return ("history", "psi", *(("completion",) if self.weighted else ()))

    @property
    def functions(self) -> tuple[Function, ...]:
        return () if self.blip is None else (self.blip,)

    def describe(self) -> str:
        given = "".join(f", {name} ~ {formula}" for name, formula in self.covariates)
        return f"{self.title}({self.baseline!r}) for the untreated time{given}"

    def prepare(self, table: Table) -> LifetimeLaw:
        def constant(design: LinearPredictor, level: Float[Either, ""]) -> Theta:
            """Parameters that predict about `level` for all."""
            return level * design.terms().mean(axis=0) @ design.basis

        xp, baseline = table.xp, LinearPredictor.of(quoted(self.baseline), table)
        starts = [xp.append(constant(baseline, xp.log(table.numeric(self.time).mean())), 0)]
        covariates = []
        for name, formula in self.covariates:
            y, design = table.numeric(name), LinearPredictor.of(quoted(formula), table)
            coded = ((y == 0) | (y == 1)).all()
            binary = bool(table.settled(("binary", name), coded, f"the coding of {name!r}"))
            covariates.append(CovariateLaw(design, y, name, binary))
            level = constant(design, 0 if binary else y.mean())
            starts.append(level if binary else xp.append(level, xp.log(y.std())))
        heads = None if self.rows is None else _heads(table, self.rows.prepare(table).first)
        return LifetimeLaw(baseline, tuple(covariates), tuple(starts), heads)

    def start(self, arrays: LifetimeLaw) -> tuple[Theta, ...]:
        return arrays.theta

    def labels(self, arrays: LifetimeLaw) -> Sequence[str]:
        names = [*arrays.design.names, "log shape"]
        for each in arrays.covariates:
            terms = each.design.names if each.binary else (*each.design.names, "log sd")
            names += [f"{each.name}: {term}" for term in terms]
        return names

    def basis(self, arrays: LifetimeLaw) -> Float[Either, "p p"]:
        parts = [arrays.design.basis, np.eye(1)]
        for each in arrays.covariates:
            parts += [each.design.basis] if each.binary else [each.design.basis, np.eye(1)]
        return block_diagonal(parts)

    def fitted(self, params: tuple[Theta, ...], context: Context) -> LifetimeLaw:
        return context.arrays.replace(theta=params)

    def lifetimes(self, context: Context) -> Lifetimes:
        history = context.read("history")
        time, event, reached = untreated(context, context.read("psi"), self.blip)
        if self.covariates:
            time, event = reached, history.died * 1.0
        extra = context.read("completion") if self.weighted else 1
        return Lifetimes(time, event, context.weights * history.first * extra)

    def loss(self, params: tuple[Theta, ...], context: Context) -> Sum:
        seen = self.lifetimes(context)
        return weighted_sum(_losses(self.fitted(params, context), seen, context), seen.weights)

    def departures(self, params: tuple[Theta, ...], context: Context) -> Sum:
        """The scores for the bends of the flexible law."""
        law, seen = self.fitted(params, context), self.lifetimes(context)
        knots = jax.lax.stop_gradient(seen.knots())

        def losses(bends: Theta) -> ByRow:
            return _losses(law.replace(warp=Warp.of(knots, bends)), seen, context)

        return weighted_sum(jax.jacfwd(losses)(jnp.zeros(KNOTS - 1)), seen.weights)

    def review(self, fit: FitView, name: str) -> Sequence[str]:
        # An error in ψ mostly rescales H, which leaves a Weibull law one.
        if (p := lack_of_fit(fit, name, known=["psi"])) >= ALARM:
            return ()
        return [f"The untreated lifetimes do not follow a Weibull law (p = {p:.1g}). {self.advice}"]


class FlexibleLifetime(Lifetime):
    """The Weibull law of a warped time. It reads `untreated_knots`."""

    fitted_reads: ClassVar[bool] = True
    title: ClassVar[str] = "Flexible law"

    @property
    def needs(self) -> tuple[str, ...]:
        return (*super().needs, "untreated_knots")

    def start(self, arrays: LifetimeLaw) -> tuple[Theta, ...]:
        return (*arrays.theta, np.zeros(KNOTS - 1))  # type: ignore[arg-type]

    def labels(self, arrays: LifetimeLaw) -> Sequence[str]:
        return [*super().labels(arrays), *(f"bend {k}" for k in range(1, KNOTS))]

    def basis(self, arrays: LifetimeLaw) -> Float[Either, "p p"]:
        return block_diagonal([super().basis(arrays), np.eye(KNOTS - 1)])

    def fitted(self, params: tuple[Theta, ...], context: Context) -> LifetimeLaw:
        warp = Warp.of(context.read("untreated_knots"), params[-1])
        return context.arrays.replace(theta=params[:-1], warp=warp)

    def loss(self, params: tuple[Theta, ...], context: Context) -> Sum:
        seen = self.lifetimes(context)
        penalty = STIFFNESS * seen.event * (params[-1] @ params[-1])
        losses = _losses(self.fitted(params, context), seen, context)
        return weighted_sum(losses + penalty, seen.weights)

    def review(self, fit: FitView, name: str) -> Sequence[str]:
        return ()


class LifetimeKnots(ClosedForm):
    """The log times at which a flexible law may bend. They follow ψ, and so are estimated."""

    law: Lifetime

    is_target: ClassVar[bool] = False

    @property
    def smooth(self) -> bool:
        return self.law.smooth

    @property
    def needs(self) -> tuple[str, ...]:
        return self.law.needs

    @property
    def functions(self) -> tuple[Function, ...]:
        return self.law.functions

    def describe(self) -> str:
        return "Knots, in log untreated time"

    def compute(self, context: Context) -> Float[Array, " knots"]:
        return self.law.lifetimes(context).knots()


def _heads(table: Table, first: Mask) -> Int[Either, " subjects"]:
    """Padded to one of a few sizes, so that a subject more or less compiles nothing new."""
    xp, first, step = table.xp, first & table.real, max(table.size // 16, 1)
    size = table.size if table.traced else -(-int(first.sum()) // step) * step
    return xp.argsort(~first, stable=True)[xp.minimum(xp.arange(size), first.sum() - 1)]


def _losses(law: LifetimeLaw, seen: Lifetimes, context: Context) -> ByRow:
    """Minus the log likelihood of each subject."""
    loss = law.loss(seen.time, seen.event)
    if law.heads is None:
        return loss
    # The density of the subject's covariates is averaged over H, if that was not seen.
    history, (further, mass) = context.read("history"), np.polynomial.laguerre.laggauss(NODES)
    # Inverting the law at each node is the costly step, so it is done once for each subject.
    first = law.heads
    own = law.take(first)
    used = jnp.exp(own.log_hazard(seen.time[first]))
    h = own.quantile(used[None, :] + further[:, None] * ~history.died[None, first])
    h = h[:, jnp.searchsorted(first, history.head).clip(max=len(first) - 1)]
    pairs = zip(law.covariates, law.theta[1:], strict=True)
    rows = sum((each.loss(theta, h) for each, theta in pairs), jnp.zeros_like(h))
    total = history.total(rows.T * ~history.first[:, None])
    return loss - jax.nn.logsumexp(np.log(mass)[None, :] - total, axis=1)
