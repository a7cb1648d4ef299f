"""The Kaplan-Meier and Aalen-Johansen estimators, as closed forms in the weights."""

from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from eeq.base.arrays import ByRow, Mask
from eeq.base.checks import require
from eeq.base.errors import ModelError
from eeq.base.pytree import Frozen, by_row
from eeq.graph.context import Context
from eeq.models.base import Model, result
from eeq.models.follow_up import FollowUp, as_horizons, as_times, puts_events_first
from eeq.models.ties import ByItem, positive
from eeq.models.whole_curves import OwnCurves
from eeq.tables.table import Table

AtTimes: TypeAlias = Float[Array, "*times"]


class ProductLimit(Frozen):
    """Survival as a product over event times, within each stratum of its risk sets."""

    follow_up: FollowUp
    weights: ByRow = by_row()
    event: Mask = by_row()  # any event that ends survival

    def _hazards(self, event: ByRow) -> ByItem:
        """The hazard of `event` at the last item of each tie, and 0 elsewhere."""
        sets = self.follow_up.sets
        deaths = sets.tied(sets.exits(sets.items(self.weights * event)))
        counts = positive(deaths) & jnp.roll(sets.opens_tie, -1)
        return jnp.where(counts, deaths, 0) / jnp.where(
            counts, sets.at_risk(sets.items(self.weights)), 1
        )

    def log_steps(self) -> tuple[ByItem, ByItem]:
        """The steps of log S while anyone survives; and 1 where all who are at risk die."""
        sets, hazard = self.follow_up.sets, self._hazards(self.event)
        # Counts are exact, where a ratio of sums might miss 1 by a rounding error.
        counted = positive(self.weights).astype(float)
        deaths = sets.tied(sets.exits(sets.items(counted * self.event)))
        final = positive(hazard) & (deaths == sets.at_risk(sets.items(counted)))
        return jnp.log1p(-jnp.where(final, 0, hazard)), final.astype(float)

    def _any_risk(self) -> tuple[ByItem, Bool[Array, " items"]]:
        log_survival, final = map(self.follow_up.sets.accumulate, self.log_steps())
        return jnp.where(final > 0, 1, -jnp.expm1(log_survival)), final > 0

    def _read(self, risk: ByItem, ended: Bool[Array, " items"], times: ArrayLike) -> AtTimes:
        at = as_times(times)
        self.follow_up.require_followed(at, self.weights, ended=ended[-1])
        return self.follow_up.sets.read(risk, self.follow_up.sets.locate(at))

    def _area(self, risk: ByItem, ended: Bool[Array, " items"], times: ArrayLike) -> AtTimes:
        """The area under a risk curve, from 0 to each time."""
        sets, at = self.follow_up.sets, as_horizons(times)
        time, located = jnp.maximum(sets.time, 0), sets.locate(at)
        strips = jnp.concatenate([jnp.zeros(1), risk[:-1] * jnp.diff(time)])
        last = self._read(risk, ended, at) * (at - sets.read(time, located))
        return sets.read(sets.accumulate(strips), located) + last

    def survival(self, times: ArrayLike) -> AtTimes:
        """The chance of no event by each time. Times past follow-up are refused."""
        return result(1 - self._read(*self._any_risk(), times))

    def survival_at(self, times: ArrayLike, *, before: bool = False) -> ByRow:
        """Survival at, or just before, each row's own time: the G(T-) of a censoring weight."""
        sets = self.follow_up.sets
        return result(1 - sets.read(self._any_risk()[0], sets.locate(times, before=before)))

    def rmst(self, times: ArrayLike) -> AtTimes:
        """The restricted mean time free of any event: the exact area under `survival` from 0."""
        return result(as_times(times) - self._area(*self._any_risk(), times))


class FittedKaplanMeier(ProductLimit):
    """A Kaplan-Meier curve."""

    def risk(self, times: ArrayLike) -> AtTimes:
        """1 - S(t) at each time. Times past follow-up are refused."""
        return result(self._read(*self._any_risk(), times))

    def __repr__(self) -> str:
        return "Fitted Kaplan-Meier curve; see .risk(times), .survival(times), .rmst(times)"


class FittedAalenJohansen(ProductLimit):
    """Cumulative incidences of competing causes."""

    def risk(self, times: ArrayLike, cause: int = 1) -> AtTimes:
        """The cumulative incidence of `cause` at each time. Times past follow-up are refused."""
        return result(self._read(*self._incidence(cause), times))

    def time_lost(self, times: ArrayLike, cause: int = 1) -> AtTimes:
        """The mean time lost to `cause` before each time: the exact area under `risk` from 0."""
        return result(self._area(*self._incidence(cause), times))

    def _incidence(self, cause: int) -> tuple[ByItem, Bool[Array, " items"]]:
        if cause < 1:
            raise ModelError(f"cause={cause!r} must be 1 or more: 0 is the code for censoring.")
        sets, code = self.follow_up.sets, self.follow_up.code
        require(jnp.any(code == cause), f"No row has the cause {cause}. Check the event codes.")
        risk, ended = self._any_risk()
        before = 1 - sets.read(risk, sets.tie_start - 1)
        return sets.accumulate(before * self._hazards((code == cause).astype(float))), ended

    def __repr__(self) -> str:
        return "Fitted Aalen-Johansen curves; see .risk(times, cause=), .time_lost(times, cause=)"


class _Nonparametric(Model):
    time: str = eqx.field(kw_only=True)
    event: str = eqx.field(kw_only=True)
    entry: str | None = eqx.field(default=None, kw_only=True)

    def describe(self) -> str:
        return f"{type(self).__name__}(time={self.time!r}, event={self.event!r})"

    def _follow_up(self, table: Table, causes: bool, events_first: bool = False) -> FollowUp:
        return FollowUp.of(
            table, self.time, self.event, self.entry, None, causes=causes, events_first=events_first
        )


class KaplanMeier(OwnCurves, _Nonparametric):
    """The Kaplan-Meier curve, read through `.risk(times)` and `.survival(times)`.

    Args:
        time: The column of exit times.
        event: The column with 1 for an event and 0 for censoring.
        entry: The column of entry times; a row is at risk on (entry, time].
        cause: The code that counts as the event; 0 gives the curve of staying uncensored.
        events_first: With `cause=0`, whether an event precedes a censoring at the same time, as
            censoring weights need. By default it does.
        where: The rows to use, as text or a function.
        weight: A function that gives further weights.
    """

    cause: int | None = eqx.field(default=None, kw_only=True)
    events_first: bool | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        puts_events_first(self.events_first, self.cause)

    def prepare(self, table: Table) -> FollowUp:
        events_first = puts_events_first(self.events_first, self.cause)
        follow_up = self._follow_up(table, self.cause is not None, events_first)
        if self.cause != 0:
            _require_events(table, self.event, follow_up.code == (self.cause or 1))
        return follow_up

    def fitted(self, params: None, context: Context) -> FittedKaplanMeier:
        event = context.arrays.code == (1 if self.cause is None else self.cause)
        return FittedKaplanMeier(context.arrays, self.row_weights(context), event)


class AalenJohansen(OwnCurves, _Nonparametric):
    """Cumulative incidences, read through `.risk(times, cause=1)`.

    Args:
        time: The column of exit times.
        event: The column with 0 for censoring, and 1, 2, ... for the causes.
        entry: The column of entry times; a row is at risk on (entry, time].
        where: The rows to use, as text or a function.
        weight: A function that gives further weights.
    """

    def prepare(self, table: Table) -> FollowUp:
        follow_up = self._follow_up(table, causes=True)
        _require_events(table, self.event, follow_up.code > 0)
        return follow_up

    def fitted(self, params: None, context: Context) -> FittedAalenJohansen:
        event = context.arrays.code > 0
        return FittedAalenJohansen(context.arrays, self.row_weights(context), event)


def _require_events(table: Table, event: str, events: Array) -> None:
    table.require(events.any(), f"Column {event!r} has no events. Check its coding: 0 is none.")
