"""The block `psi` of a failure time model: the equation U(ψ) = 0, and the checks on its root."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from eeq import ModelError
from eeq.estimators.structural import methods
from eeq.estimators.structural import treatment as tr
from eeq.estimators.structural.histories import History, TreatmentHistories
from eeq.estimators.structural.methods import Columns, Untreated
from eeq.extend import (
    Context,
    FitView,
    Mask,
    Scalar,
    ScoreBlock,
    Sum,
    Table,
    expect,
    lack_of_fit,
    on_host,
    weighted_sum,
)
from eeq.models import added_information

# An estimate draws a warning if artificial censoring leaves less than this share of the events.
LEAST_SHARE = 0.25
# Rounded event times draw a warning if they move ψ by this many standard errors.
ROUNDING_MATTERS = 0.25
# The level of the tests that run unasked on every fit, which must seldom cry wolf.
ALARM = 0.001

Function = Callable[..., ArrayLike]


def counted_rows(context: Context) -> Mask:
    return jax.lax.stop_gradient(context.weights) > 0


def untreated(context: Context, psi: Array, blip: Function | None) -> Untreated:
    """The untreated times, for a block that reads `history`."""
    history, counted = context.read("history"), counted_rows(context)
    if not isinstance(history, History):  # a trial, with a row for each subject
        return history.untreated(psi, counted)
    if blip is None:
        return methods.untreated_times(history, *methods.log_rates(history, psi, counted))
    log_rate = jnp.asarray(context.call(blip, psi), float)
    if log_rate.shape != counted.shape:
        raise ModelError(f"blip= gives shape {log_rate.shape}. Give one value for each row.")
    log_rate = jnp.where(counted, log_rate, 0)
    return methods.untreated_times(history, log_rate, log_rate.min().clip(max=0))


class FailureTimeScore(tr.Structural, ScoreBlock):
    """A score in the untreated times. It reads `history`."""

    blip: Function | None

    limit: ClassVar[float] = 10.0
    rootless: ClassVar[str] = (
        "The test statistic was not seen to reach 0 at any effect up to a 20,000-fold change in "
        "lifetime, so there is no estimate. The data may say little about the effect, or "
        "contradict the model. g_test(stack, grid, data=...) gives the test without an estimate."
    )

    def untreated(self, params: Array, context: Context) -> Untreated:
        return untreated(context, self.fitted(params, context), self.blip)

    def score(self, params: Array, context: Context) -> Sum:
        raise NotImplementedError

    def share(self, params: Array, context: Context) -> Scalar:
        """The share of the events that artificial censoring leaves."""
        history = context.read("history")
        weights = context.weights * history.first
        return weights @ self.untreated(params, context).event / (weights @ history.died)

    def residual(self, params: Array, context: Context) -> Sum:
        share = self.share(params, context)
        expect(
            share >= LEAST_SHARE,
            "At the estimate, artificial censoring leaves only {}% of the events, so the root may "
            "be noise. Plot the test statistic with g_plot.",
            jnp.round(100 * share),
        )
        return self.score(params, context)

    def review(self, fit: FitView, name: str) -> Sequence[str]:
        found, terms = ScoreBlock.review(self, fit, name), fit.select([name])
        # Time that rounding adds is used up at the last treatment's rate, and so biases X(ψ).
        shift = self.shift(fit, name, "history", lambda rows, weights: rows.unrounded(weights > 0))
        sizes = np.abs(shift) / fit.errors(terms) if shift.any() else shift
        worst = sizes.argmax()
        if not sizes[worst] > ROUNDING_MATTERS:
            return found
        return [
            *found,
            "Events are recorded at visits or in whole units, but the model takes their times as "
            "exact. If they were rounded up, the estimate is biased: with each in the middle of "
            f"its interval, {terms[worst]} would move by about {shift[worst]:+.2g}, or "
            f"{sizes[worst]:.1f} standard errors. Give the exact times, or else the middles. The "
            "test of no effect stands.",
        ]


class Score(FailureTimeScore):
    """The score for adding a function of the untreated time to each treatment's model."""

    tested: Function
    is_smooth: bool
    weighted: bool  # by the chance of not dropping out
    rows: TreatmentHistories = on_host()

    @property
    def smooth(self) -> bool:
        return self.is_smooth

    @property
    def subject(self) -> str:
        return self.rows.id

    @property
    def needs(self) -> tuple[str, ...]:
        weighting = ("completion",) if self.weighted else ()
        return ("history", "propensity", "residuals", *weighting)

    @property
    def functions(self) -> tuple[Function, ...]:
        tested = _given(self.tested, time=None, event=None)
        return (tested,) if self.blip is None else (tested, self.blip)

    def prepare(self, table: Table) -> tr.Parameters:
        found = tr.Parameters.of(table, self.rows.treatments)
        return found if self.blip is None else found.replace(basis=np.eye(len(found.names)))

    def score(self, params: Array, context: Context) -> Sum:
        pairs = zip(context.read("residuals"), self.terms(params, context), strict=True)
        scores = [residual[:, None] * terms for residual, terms in pairs]
        return weighted_sum(jnp.concatenate(scores, axis=1), context.weights)

    def terms(self, params: Array, context: Context) -> list[Columns]:
        """For each treatment, the terms that are added to its model."""
        psi, (time, event, _) = self.fitted(params, context), self.untreated(params, context)
        tested = jnp.asarray(context.call(_given(self.tested, time=time, event=event), psi), float)
        exposures = context.read("history").exposures
        if tested.shape == time.shape:
            centred = (self._centred(tested[:, None], k, context) for k in range(len(exposures)))
            return [g * each.modifiers for g, each in zip(centred, exposures, strict=True)]
        if tested.shape != (len(time), params.size):
            raise ModelError(
                f"tested= gives shape {tested.shape}. Give one value for each row, or a column "
                f"for each of the {params.size} parameters."
            )
        return [self._centred(g, k, context) for k, g in enumerate(tr.split(tested, exposures))]

    def _centred(self, tested: Columns, position: int, context: Context) -> Columns:
        """(g - E[g | history]) τ/K. With no regression there is no drop-out, and this is g."""
        history, weights = context.read("history"), context.weights
        exposure, ones = history.exposures[position], jnp.ones_like(weights)
        if exposure.regressors is None:
            return tested
        extra = context.read("completion") if self.weighted else ones
        covered, times = exposure.decides, [] if history.end is None else [history.end]
        if exposure.is_cox:
            # A row counts by its exposure to starting, so it does not matter where rows are cut.
            covered = covered * exposure.modelled - context.read("residuals")[position]
        else:
            times.append(history.start)
        unit = jax.lax.stop_gradient(jnp.average(history.time, weights=weights))
        terms = jnp.column_stack([ones, *(each / unit for each in times), exposure.regressors])
        return methods.unexplained(extra[:, None] * tested, extra, terms, weights * covered)

    @property
    def has_model_variance(self) -> bool:
        first, *others = self.rows.treatments
        return first.model != "linear" and not others and first.outcome is None

    def model_variance(self, context: Context) -> Callable[[Array], Array]:
        """The information for the added terms (section A2.5)."""
        (exposure,) = context.read("history").exposures
        weights = None if exposure.is_cox else context.weights * exposure.decides
        information = added_information(context.read("propensity"), weights)
        return lambda params: information(self.terms(params, context)[0])

    def departures(self, params: Array, context: Context) -> Sum:
        """The scores for a cubic in the end of follow-up, in each treatment's model."""
        end, counted = context.read("history").end, counted_rows(context)
        low, high = jnp.where(counted, end, jnp.inf).min(), jnp.where(counted, end, 0).max()
        x = (2 * end - low - high) / (high - low)
        scores = [r * x**power for r in context.read("residuals") for power in (1, 2, 3)]
        return weighted_sum(jnp.column_stack(scores), context.weights)

    def review(self, fit: FitView, name: str) -> Sequence[str]:
        found, column = list(FailureTimeScore.review(self, fit, name)), self.rows.end
        if not isinstance(column, str):
            return found
        end = fit.table.numeric(column)[fit.weights > 0]
        if np.ptp(end) > 1e-6 * end.max() and (p := lack_of_fit(fit, name)) < ALARM:
            found.append(
                f"Treatment depends on the end of follow-up, {column!r}, in a way that its model "
                f"misses (p = {p:.1g}). X(psi) contains that time, so the estimate and the test "
                f"may be biased. Add a flexible term to propensity=, such as bs({column}, df=5)."
            )
        return found


def _given(fn: Function, **values: Array | None) -> Function:
    """`fn`, with those of `values` that it names."""
    named = inspect.signature(fn).parameters
    return functools.partial(fn, **{k: v for k, v in values.items() if k in named})
