"""A structural nested mean model, for an outcome that is measured in every period (A2.16).

    γ(m, k) = A(m) ψ(k - m)' modifiers(m)   the effect of period m's treatment on outcome k ≥ m
    H(k) = Y(k) - Σ γ(m, k)                 over m ≤ k: the outcome without treatment, in the mean
    U(ψ) = Σ (A(m) - expected A(m)) modifiers(m) (H(k) - its period's mean)

There is an equation for each delay k - m; the last averages over all the delays that share its ψ.
With an outcome model, H(k) loses its regression on the history at m as well.
"""

import numbers
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq import DataError, Derived, Intermediate, ModelError, Stack
from eeq.estimators import common
from eeq.estimators.structural import treatment as tr
from eeq.estimators.structural.methods import unexplained
from eeq.estimators.structural.propensity import models
from eeq.extend import (
    Block,
    ByRow,
    Codes,
    Context,
    EquationBlock,
    Frozen,
    Lag,
    Mask,
    Panel,
    Sum,
    Table,
    by_row,
    find_lags,
    on_host,
    require,
    warn,
    weighted_sum,
)
from eeq.models import Logistic

STAYS = "stays in the study"


class Course(Frozen):
    """Arrays by row."""

    panel: Panel
    period: Codes = by_row()  # counted from 0
    outcome: ByRow = by_row()
    exposures: tuple[tr.Exposure, ...]
    periods: tuple[object, ...] = eqx.field(static=True)
    delays: int = eqx.field(static=True)

    @property
    def may_leave(self) -> Mask:
        return self.period < len(self.periods) - 1

    def after(self, values: ByRow, delay: int) -> ByRow:
        """The value `delay` periods on; for the last delay, the mean of that and all later ones."""
        if delay == self.delays:
            later = self.panel.total(values) - self.panel.cumulative(values)
            values = (values + later) / (len(self.periods) - self.period)
        return self.panel.shift(values, delay) if delay else values

    def untreated(self, psi: Array) -> ByRow:
        """H(ψ)."""
        acting = [each.dose[:, None] * each.modifiers for each in self.exposures]
        *passing, lasting = psi.reshape(self.delays + 1, -1) @ jnp.concatenate(acting, axis=1).T
        blips = [*passing, self.panel.cumulative(lasting)]
        delayed = (self.panel.shift(blip, -d) if d else blip for d, blip in enumerate(blips))
        return self.outcome - sum(delayed)

    def means(self, values: ByRow, weights: ByRow) -> Float[Array, " periods"]:
        """By period; 0 in one that has no weight."""
        sums = jnp.column_stack([weights * values, weights])
        total, count = jax.ops.segment_sum(sums, self.period, len(self.periods)).T
        return total / jnp.where(jax.lax.stop_gradient(count) > 0, count, 1)


class Courses(Block):
    """Checks the rows, and gives its readers a `Course`."""

    id: str = on_host()
    period: str = on_host()
    outcome: str = on_host()
    treatments: tuple[tr.Treatment, ...] = on_host()
    censoring: str | None = on_host()
    delays: int = on_host()

    @property
    def subject(self) -> str:
        return self.id

    def describe(self) -> str:
        return f"The periods {self.period!r} of each {self.id!r}"

    def extend(self, table: Table) -> None:
        formulas = [text for each in self.treatments for text in each.formulas.values()]
        tr.add_columns(table, [self.censoring or "1"], self.id, self.period, self.treatments)
        tr.add_columns(table, formulas, self.id, self.period, self.treatments, [self.outcome])
        table.add(STAYS, 1.0 - Panel.of(table, self.id, self.period).last[: table.n])

    def prepare(self, table: Table) -> Course:
        key = ("course", self.id, self.period, self.outcome, self.treatments, self.delays)
        return table.memo(key, lambda: self._read(table))

    def _read(self, table: Table) -> Course:
        panel, periods = Panel.of(table, self.id, self.period), table.levels(self.period)
        period, n = table.codes(self.period, periods), table.n
        if self.delays >= len(periods):
            raise DataError(f"delays={self.delays} must be less than the {len(periods)} periods.")
        table.require(
            (period == table.xp.where(panel.first, 0, period[panel.previous] + 1))[:n],
            "Subject {value} skips or repeats a period, at {rows}. Give each subject one row for "
            "each period, from the first.",
            self.id,
        )
        complete = (~panel.last | (period == len(periods) - 1) | ~table.real)[:n]
        if self.censoring is None:
            table.require(
                complete,
                "Subject {value} leaves before the last period, after {rows}. Give censoring=, "
                'the covariates of a model for staying ("1" if it is unrelated to them).',
                self.id,
            )
        else:
            table.require(~complete.all(), "Nobody leaves before the end. Leave out censoring=.")
        exposures = tuple(tr.Exposure.of(table, each, panel, self.id) for each in self.treatments)
        return Course(panel, period, table.numeric(self.outcome), exposures, periods, self.delays)

    def fitted(self, params: None, context: Context) -> Course:
        return context.arrays


def completion(history: Course, weights: ByRow, censoring: Any = None) -> ByRow:
    """1 over the chance of having stayed until the row's period."""
    if censoring is None:
        return jnp.ones_like(weights)
    log_chance = jax.nn.log_sigmoid(censoring.linear_predictor())
    extra = jnp.exp(log_chance - history.panel.cumulative(log_chance))
    common.expect_moderate(extra * ~history.may_leave, weights, "censoring")
    return extra


class MeanScore(tr.Structural, EquationBlock):
    rows: Courses = on_host()

    needs: ClassVar[tuple[str, ...]] = ("history", "residuals", "completion")
    steps: ClassVar[bool] = False  # a plot joins the means of the periods

    def prepare(self, table: Table) -> tr.Parameters:
        one = tr.Parameters.of(table, self.rows.treatments)
        if not (last := self.rows.delays):
            return one
        delays = [*(f"delay {delay}" for delay in range(last)), f"delay {last}+"]
        names = tuple(f"{d}: {name}".removesuffix(": ") for d in delays for name in one.names)
        return tr.Parameters(tr.block_diagonal([one.basis] * (last + 1)), names)

    def residual(self, params: Array, context: Context) -> Sum:
        course, extra = context.read("history"), context.read("completion")
        h = course.untreated(self.fitted(params, context))
        h = extra * (h - course.means(h, extra * context.weights)[course.period])
        residuals, scores = context.read("residuals"), []
        for delay in range(course.delays + 1):
            tested, stays = course.after(h, delay), course.after(extra, delay)
            for residual, each in zip(residuals, course.exposures, strict=True):
                centred = _centred(tested, stays, course, each, context.weights)
                scores.append((residual * centred)[:, None] * each.modifiers)
        return weighted_sum(jnp.concatenate(scores, axis=1), context.weights)


def _centred(
    tested: ByRow, extra: ByRow, course: Course, exposure: tr.Exposure, weights: ByRow
) -> ByRow:
    """`tested`, less its regression on the history with an intercept for each period."""
    if exposure.regressors is None:
        return tested
    weights = weights * exposure.decides
    means = jax.vmap(course.means, (1, None), 1)(exposure.regressors, weights * extra)
    level = course.means(tested / jnp.where(extra, extra, 1), weights * extra)
    terms = jnp.column_stack([jnp.ones_like(extra), exposure.regressors - means[course.period]])
    values = tested - extra * level[course.period]
    return unexplained(values[:, None], extra, terms, weights)[:, 0]


def untreated_mean(history: Course, psi: Array, completion: ByRow, weights: ByRow) -> Array:
    require(
        history.means(jnp.ones_like(weights), jax.lax.stop_gradient(weights)) > 0,
        "Nobody with any weight reaches the last period. Leave out that period's rows.",
    )
    return history.means(history.untreated(psi), completion * weights)


@common.estimator
def nested_mean_model(
    *,
    id: str,
    period: str,
    response: str,
    treatment: str | Sequence[str],
    propensity: tr.ByTreatment,
    model: tr.ByTreatment = "intermittent",
    modifiers: tr.ByTreatment = "1",
    delays: int = 0,
    censoring: str | None = None,
    instrument: tr.ByTreatment | None = None,
    outcome: tr.ByTreatment | None = None,
) -> Stack:
    """G-estimation of a structural nested mean model, for a repeated continuous outcome.

    ψ is what one period of treatment adds to the mean of that period's outcome and of later ones.

    Args:
        id: The column that identifies a subject.
        period: The column that orders a subject's rows. Covariates are known at a period's start.
        response: The column of the outcome, measured at the period's end.
        treatment: The column with the period's treatment: 0 or 1, or a dose. It may be a list, as
            for `g_estimation`.
        propensity: Covariates of the treatment model. They may include `lag(L)`.
        model: "intermittent", a pooled logistic model; "logistic" for starting a treatment that
            never stops; "linear" for a dose.
        modifiers: Terms that the effect varies with, as they are in the period of treatment.
        delays: With 0, the effect lasts unchanged. With d, it has its own parameters after 0, 1,
            ..., d periods, and then lasts.
        censoring: Covariates of a pooled logistic model for staying on to the next period.
        instrument: The column of assigned treatment, to be modelled in place of that taken.
        outcome: Covariates of a linear regression of the later untreated outcomes on the history,
            with an intercept for each period. The estimate is then consistent if this model or
            the treatment model is right, and usually more precise.

    Returns:
        A stack whose targets are `psi`, and `untreated_mean`, the outcome's mean in each period
        had nobody been treated.
    """
    chosen = tr.treatments(
        treatment, (response,), model=model, propensity=propensity, modifiers=modifiers,
        instrument=instrument, outcome=outcome,
    )  # fmt: skip
    formulas = [text for each in chosen for text in (each.propensity, each.modifiers)]
    for lag in dict.fromkeys(lag for text in formulas for lag in find_lags(text)[1]):
        if lag == Lag(response, lag.steps):
            warn(
                f"{lag.name} is taken as 0 where there is no earlier outcome, which may not suit "
                f"the model. Use a column that starts with the outcome at baseline; or write "
                f"{lag._replace(fill=0).name}, with terms for the first period."
            )
    if any(each.model == "cox" for each in chosen):
        raise ModelError('Periods are discrete. For starting a treatment, use model="logistic".')
    if not isinstance(delays, numbers.Integral) or delays < 0:
        raise ModelError(f"delays={delays!r} must be a whole number of periods, 0 or more.")
    rows = Courses(id, period, response, chosen, censoring, int(delays))
    staying: dict[str, Block] = {}
    if censoring is not None:
        formula = common.with_response(STAYS, tr.quoted(censoring))
        staying["censoring"] = Logistic(formula, where=lambda history: history.may_leave)
    return Stack(
        history=rows,
        **models(chosen),
        **staying,
        completion=Intermediate(completion),
        psi=MeanScore(rows),
        untreated_mean=Derived(untreated_mean, lambda history: [f"t={t}" for t in history.periods]),
    )
