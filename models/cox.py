"""The Cox model. Its baseline hazard is a function of the coefficients and the weights."""

import numbers
from collections.abc import Sequence
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from eeq.base.arrays import ByRow, Either, Theta
from eeq.base.checks import require
from eeq.base.errors import ModelError, check_choice
from eeq.base.pytree import Sum, on_host
from eeq.engine.estimates import Estimates
from eeq.graph.context import Context
from eeq.models.base import Regression, WithOffset
from eeq.models.cox_predictions import FittedCox, FittedHazards
from eeq.models.follow_up import FollowUp, Strata, own_outcome_cautions, puts_events_first
from eeq.models.partial_likelihood import CoxArrays, partial_loss
from eeq.models.paths import Subjects
from eeq.models.ties import Copies
from eeq.models.whole_curves import OwnCurves
from eeq.numerics.near_ties import snap
from eeq.tables.formula import parse
from eeq.tables.table import Table

__all__ = ["BASELINES", "Cox", "CoxArrays", "FittedCox", "partial_loss"]

BASELINES = ("breslow", "product-limit")
F = TypeVar("F", bound=FittedHazards)


class ProportionalHazards(OwnCurves, WithOffset, Regression):
    """What the models that are fitted by a partial likelihood share."""

    covariates: str = on_host()
    time: str = eqx.field(kw_only=True)
    event: str = eqx.field(kw_only=True)
    entry: str | None = eqx.field(default=None, kw_only=True)
    id: str | None = eqx.field(default=None, kw_only=True)
    strata: Strata = eqx.field(default=None, kw_only=True)
    ties: str = eqx.field(default="efron", kw_only=True)
    baseline: str = eqx.field(default="breslow", kw_only=True)
    cause: int | None = eqx.field(default=None, kw_only=True)

    title: ClassVar[str]
    fitted_reads: ClassVar[bool] = True
    has_baseline: ClassVar[bool] = True
    curvature_floor: ClassVar[float] = 1e-12
    divergence: ClassVar[str | None] = (
        "The partial likelihood is monotone: a group has no events, or the covariate orders the "
        "events perfectly. Remove that covariate, merge its sparse levels, or stratify on it."
    )

    def __check_init__(self) -> None:
        parse(self.covariates, response=False)
        check_choice("ties", self.ties, ("efron", "breslow"))
        check_choice("baseline", self.baseline, BASELINES)

    @property
    def convex(self) -> bool:
        return True

    @property
    def subject(self) -> str | None:
        return self.id

    @property
    def _events_first(self) -> bool:
        return False

    @property
    def _merges(self) -> bool:
        return True

    def describe(self) -> str:
        return f"{self.title}({self.covariates!r}, time={self.time!r}, event={self.event!r})"

    def prepare(self, table: Table) -> CoxArrays:
        formula, causes = parse(self.covariates, response=False), self.cause is not None
        table.check_present((self.time, self.event, *formula.variables))
        follow_up = FollowUp.of(
            table,
            self.time,
            self.event,
            self.entry,
            self.strata,
            causes=causes,
            merge=self._merges,
            events_first=self._events_first,
        )
        event = table.xp.equal(follow_up.code, self.cause if causes else 1).astype(float)
        needed = self._needed(follow_up, event)
        table.require(event.any() | (needed is not None), self._no_events)
        design = self.build_design(formula, table, intercept=False)
        offset: Float[Either, ""] = None
        if design.offset is not None:
            offset = table.xp.asarray(table.used() @ design.offset / table.used().sum())
        row = follow_up.sets.row
        sample = self.time, self.event, self.entry, self.cause, str(self.strata), self._events_first
        copies, subjects = Copies.of(table), None
        if self.entry is not None:
            subjects = Subjects.of(table, follow_up, event, self.id, self.entry, self.time)
        return CoxArrays(
            design,
            follow_up,
            event,
            offset,
            design.matrix.take(row, axis=0),
            None if design.offset is None else design.offset[row] - offset,
            copies,
            subjects,
            None,
            copies is None and follow_up.untied(table, event, sample),
            needed,
        )

    def _needed(self, follow_up: FollowUp, event: ByRow) -> ByRow | None:
        return None

    def review(self, estimates: Estimates, name: str) -> Sequence[str]:
        arrays: CoxArrays = estimates.point.arrays[name]
        read = {*arrays.design.formula.variables, *dict(arrays.follow_up.strata)}
        # In rows that are split at every event, the exit time is the current time.
        current = self.time in read and arrays.follow_up.split_at(
            arrays.event, estimates.point.weights
        )
        return own_outcome_cautions(read, None if current else self.time, self.event)

    def start(self, arrays: CoxArrays) -> Float[np.ndarray, " p"]:
        return np.zeros(len(arrays.design.names))

    @property
    def _no_events(self) -> str:
        return (
            f"There are no events (code {1 if self.cause is None else self.cause}) in the rows "
            f"that the model uses. Check the coding of {self.event!r}, and any where=."
        )

    def _require_events(self, weights: ByRow, arrays: CoxArrays) -> None:
        if arrays.needed is None:
            require(jax.lax.stop_gradient(weights) @ arrays.event > 0, self._no_events)

    def _current(self, context: Context) -> tuple[CoxArrays, ByRow]:
        """The arrays, with the parts that depend on the weights; and the rows' weights."""
        arrays, weights = context.arrays, self.row_weights(context)
        if self.offset is not None:
            design = self.with_offset(arrays.design, context)
            assert design.offset is not None
            offset = jnp.where(jax.lax.stop_gradient(weights) > 0, design.offset, 0)
            mean = jax.lax.stop_gradient(weights @ offset / weights.sum())
            ordered = arrays.follow_up.sets.items(offset - mean)
            arrays = arrays.replace(design=design, mean_offset=mean, sorted_offset=ordered)
        if arrays.copies is not None:
            arrays = arrays.replace(copies=arrays.copies.left(context.weights))
        return arrays, weights

    def loss(self, params: Theta, context: Context) -> Sum:
        arrays, weights = self._current(context)
        self._require_events(weights, arrays)
        arrays = arrays.without_last_tie(weights) if self._events_first else arrays
        loss = partial_loss(arrays, params, weights, self.ties)
        if not self._events_first and arrays.needed is None:
            return loss
        # With no event before the end, any coefficients give the same hazard until then: take 0.
        telling = arrays.event * (1 if arrays.needed is None else arrays.needed)
        idle = jax.lax.stop_gradient(weights) @ telling == 0
        return Sum(
            jnp.where(idle, params @ params / 2, loss.total), jnp.where(idle, 1.0, loss.size)
        )

    def _fitted(self, kind: type[F], params: Theta | None, context: Context) -> F:
        arrays, weights = self._current(context)
        if params is None:
            params = jnp.zeros(0)
            self._require_events(weights, arrays)
        return kind(arrays, params, weights, context.baseline_gate, self.ties, self.baseline)


class Cox(ProportionalHazards):
    """A Cox proportional hazards model. Sorting takes O(n log n); the rest O(np) memory.

    Args:
        covariates: A formula's right-hand side; it may hold `offset(...)`, or be `"1"`.
        time: The column of exit times.
        event: The column with 1 for an event and 0 for censoring.
        entry: The column of entry times; a row is at risk on (entry, time].
        id: For start-stop rows, the column of subjects, who are then the fit's independent units.
            By default they are the clusters of `fit(cluster=...)`, unless those overlap in time.
        strata: A column, or several, each of whose levels has its own baseline.
        ties: "efron" or "breslow". The baseline hazard follows the same rule.
        baseline: "breslow", or "product-limit" for that of Kalbfleisch and Prentice.
        cause: With competing causes, the code that counts as the event; 0 models censoring.
        events_first: With `cause=0`, whether an event precedes a censoring at the same time, as
            censoring weights need. By default it does.
        exact_times: True if times that differ only by rounding error are not to be tied.
        needed_until: The last time at which the hazard will be read, or `np.inf`. With no event
            before it, the hazard there is 0, so the coefficients are 0 and the fit is not refused.
        where: The rows to fit on, as text or a function. Predictions cover all rows.
        weight: A function that gives further weights.
        offset: A function that gives an offset.
    """

    events_first: bool | None = eqx.field(default=None, kw_only=True)
    exact_times: bool = eqx.field(default=False, kw_only=True)
    needed_until: float | None = on_host(default=None, kw_only=True)

    title: ClassVar[str] = "Cox"
    can_be_widened: ClassVar[bool] = True

    def __check_init__(self) -> None:
        puts_events_first(self.events_first, self.cause)
        check_choice("exact_times", self.exact_times, (True, False))
        if not isinstance(self.needed_until, numbers.Real | None):
            raise ModelError(f"needed_until={self.needed_until!r} must be one time, or np.inf.")

    @property
    def _merges(self) -> bool:
        return not self.exact_times

    def _needed(self, follow_up: FollowUp, event: ByRow) -> ByRow | None:
        if self.needed_until is None:
            return None
        time, scale = follow_up.time, follow_up.sets.scale
        time = time if scale is None else snap(time, [self.needed_until], scale)
        return event * (time < self.needed_until)

    def notes(self, arrays: CoxArrays) -> tuple[str, ...]:
        notes = super().notes(arrays)
        if arrays.needed is None or arrays.needed.any():
            return notes
        what = "is censored" if self.cause == 0 else f"has cause {self.cause or 1}"
        what += " before the last horizon" * (self.needed_until != np.inf)
        return *notes, f"No row {what}, so that model is not fitted and its coefficients show as 0."

    @property
    def _events_first(self) -> bool:
        return puts_events_first(self.events_first, self.cause)

    def fitted(self, params: Theta | None, context: Context) -> FittedCox:
        return self._fitted(FittedCox, params, context)
