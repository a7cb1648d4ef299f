"""Follow-up times and event codes, checked and sorted for the survival models."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from eeq.base.arrays import ByRow, Codes, Either
from eeq.base.checks import require
from eeq.base.errors import ModelError, check_choice, warn
from eeq.base.pytree import Frozen, by_row
from eeq.numerics.near_ties import slack, snap
from eeq.numerics.risk_sets import RiskSets
from eeq.numerics.running_sum import running_sum
from eeq.runtime.kernels import SMALL
from eeq.tables.events import event_codes
from eeq.tables.table import Table

Strata = str | Sequence[str] | None
# Each column of the strata, with its levels.
Levels: TypeAlias = tuple[tuple[str, tuple[Hashable, ...]], ...]


class FollowUp(Frozen):
    sets: RiskSets
    time: ByRow = by_row()  # with near ties merged, as is `entry`
    entry: ByRow | None = by_row()
    code: ByRow = by_row()  # 0 for censored, else the cause
    stratum: Codes | None = by_row()
    strata: Levels = eqx.field(static=True)
    clock: Hashable = eqx.field(static=True)  # equal in models with the same `time` and `entry`
    most_times: int | None = eqx.field(static=True)  # a coarse bound, if rows outnumber times

    @staticmethod
    def of(
        table: Table,
        time: str,
        event: str,
        entry: str | None,
        strata: Strata,
        *,
        causes: bool,
        horizons: Sequence[float] = (),
        merge: bool = True,
        events_first: bool = False,
    ) -> "FollowUp":
        """Check the columns, and sort them.

        `causes` allows codes above 1. With `merge`, near ties are ties, and times near `horizons`
        equal them. With `events_first`, a row with an event has left the risk set at its own time.
        """
        names = (strata,) if isinstance(strata, str) else tuple(strata or ())
        table.check_present(name for name in (time, event, entry, *names) if name is not None)
        stop, code = table.numeric(time), event_codes(table, event, causes=causes)
        start = None if entry is None else table.numeric(entry)
        levels = tuple((name, table.levels(name)) for name in names)
        if np.prod([float(len(each)) for _, each in levels]) >= 2**31:
            raise ModelError(
                f"The strata {names} cross too many levels. Combine them in one column."
            )
        stratum = stratum_codes(levels, table, {})
        key = ("risk sets", time, entry, names, merge)
        sets = table.memo(key, lambda: RiskSets.build(stop, start, stratum, merge=merge))
        if sets.scale is not None:
            merged = snap(sets.time[sets.item], horizons, sets.scale)
            stop, start = merged[: table.size], None if entry is None else merged[table.size :]
        if start is None:
            table.require(
                stop >= 0,
                f"The time {time!r} is negative in {{rows}}. Correct it, or give entry= too.",
            )
        else:
            table.require(
                start < stop,
                f"The entry {entry!r} is not before the time {time!r} in {{rows}}, which are thus "
                "never at risk. Correct or remove those rows.",
            )
        if merge and not table.traced:
            _check_precision(table, time)
        if events_first:
            # By less than a near tie, so that a curve is read as before. 0 has no relative step.
            early = stop - (code > 0) * table.xp.maximum(table.xp.abs(stop) * 2.0**-51, 1e-300)
            sets = RiskSets.build(early, start, stratum).replace(scale=sets.scale)
        most = table.memo(("most times", time, entry, merge), lambda: _most_times(table, stop))
        return FollowUp(sets, stop, start, code, stratum, levels, (time, entry, merge), most)

    def untied(self, table: Table, event: Array, key: Hashable) -> bool:
        """Whether to compile the shorter program that holds when no event shares its time.

        Small fits never do, as compiling both would cost more than it saves.
        """
        xp, sets = table.xp, self.sets
        real = xp.asarray(table.real)[sets.row]
        events = (event > 0)[sets.row] & real
        events = events if sets.sign is None else events & (sets.sign > 0)
        if table.traced and table.has_padding:
            so_far = xp.cumsum(real)
            holds = xp.all(~events | (so_far[sets.tie_end] == (so_far - real)[sets.tie_start] + 1))
        elif table.traced:
            holds = xp.all(~events | (sets.tie_start == sets.tie_end))
        else:
            holds = (np.bincount(sets.tie_start[real])[sets.tie_start[events]] == 1).all()
        untied = table.static(("untied", key), lambda: bool(holds))
        if untied and table.traced:
            table.require(holds, "Events are tied, and were not in the first data set.")
        return untied and (table.traced or table.n > SMALL)

    def stratum_for(self, table: Table | None, settings: Mapping[str, object]) -> Int[Either, " n"]:
        """The stratum of each row, of `table` if given, with the columns in `settings` set."""
        if table is not None:
            return stratum_codes(self.strata, table, settings)
        stratum: Int[Either, " n"] = self.stratum
        stride = 1
        for name, levels in reversed(self.strata):
            if name in settings:
                old = stratum // stride % len(levels)
                stratum = stratum + stride * (_position(name, settings[name], levels) - old)
            stride *= len(levels)
        return stratum

    @jax.jit
    def last_time(self, weights: ByRow, stratum: ArrayLike | None = None) -> Float[Array, "..."]:
        """The end of follow-up among the rows with weight, in each given stratum; else -inf."""
        weights = jax.lax.stop_gradient(weights)
        if self.stratum is None:
            return jnp.max(jnp.where(weights > 0, self.time, -jnp.inf))
        sets = self.sets
        counted = sets.items(weights) > 0
        later = running_sum(counted.astype(float), sets.opens_stratum, reverse=True)
        last = sets.accumulate(jnp.where(counted & (later == 1), sets.items(self.time), 0))
        end = sets.locate(jnp.inf, stratum)
        present = sets.read(sets.accumulate(counted.astype(float)), end) > 0
        return jnp.where(present, sets.read(last, end), -jnp.inf)

    def require_followed(
        self,
        times: ArrayLike,
        weights: ByRow,
        stratum: Int[Array, "..."] | None = None,
        ended: ArrayLike = False,
    ) -> None:
        """Refuse times past follow-up, unless the curve has `ended` at 0 by then."""
        self.require_reached(jnp.max(times), weights, stratum, ended)

    def require_reached(
        self,
        times: Float[Array, "..."],
        weights: ByRow,
        stratum: Int[Array, "..."] | None,
        ended: ArrayLike,
    ) -> None:
        """The same, for each time in its own stratum."""
        last, scale = self.last_time(weights, stratum), self.sets.scale
        require(
            last > -jnp.inf,
            "A prediction is for a stratum in which the model has no rows. Merge sparse strata.",
        )
        require(
            (times <= last + (0 if scale is None else slack(last, scale))) | ended,
            "The time {} is past the end of follow-up, {}, in the rows (or a stratum) that the "
            "model uses, so the risk is unknown. Choose an earlier time, in the data's unit.",
            times,
            last,
        )

    def split_at(self, event: ByRow, weights: ByRow) -> bool:
        """Whether every row at risk at an event's time also ends then."""
        sets, counted = self.sets, self.sets.items(1.0 * (weights > 0))
        exits = sets.exits(counted)
        inside = sets.at_risk(counted) - sets.tied(exits)
        return not (inside * exits * sets.items(event)).any()


def own_outcome_cautions(variables: Collection[str], time: str | None, event: str) -> list[str]:
    """Warnings for a survival model whose covariates or strata include its own outcome."""
    advice = {
        time: "For an effect that changes with time, split the rows at fixed times, and use the "
        "interval's start.",
        event: "Remove it from the model.",
    }
    return [
        f"The model's own {'event' if name == event else 'time'} column, {name!r}, is among its "
        f"covariates. It is not known until follow-up ends, so the estimates are biased. {step}"
        for name, step in advice.items()
        if name in variables
    ]


def puts_events_first(events_first: bool | None, cause: int | None) -> bool:
    """The option `events_first=`, checked, or its default."""
    check_choice("events_first", events_first, (None, True, False))
    if events_first and cause != 0:
        raise ModelError(
            "events_first= is for a model of censoring. Give cause=0, or leave it out."
        )
    return cause == 0 if events_first is None else events_first


def stratum_codes(
    strata: Sequence[tuple[str, tuple[Hashable, ...]]], table: Table, settings: Mapping[str, object]
) -> Int[Either, " n"]:
    stratum = None
    for name, levels in strata:
        if name in settings:
            codes = np.full(table.size, _position(name, settings[name], levels), np.int32)
        else:
            codes = table.codes(name, levels)
        stratum = codes if stratum is None else stratum * len(levels) + codes
    return stratum


def _most_times(table: Table, time: ByRow) -> int | None:
    if table.traced or table.size <= 4096:
        return None
    count = len(pd.unique(time))
    return next((x for x in (64, 1024, 4096, 16384) if count <= x < table.size), None)


def _check_precision(table: Table, time: str) -> None:
    """Warn where single precision has split a few distinct times into many close ones."""
    if table.series(time).dtype != np.float32:
        return
    times = np.unique(table.numeric(time))
    gaps = np.diff(times) / np.abs(times).max(initial=1e-300)
    # Continuous times have gaps of every size; split ties have none between these two.
    if (gaps < 1e-4).sum() == (gaps < 1e-3).sum() >= max(3, len(gaps) / 5):
        warn(
            f"The time {time!r} is stored in single precision, and many of its values differ only "
            "by rounding error. They are not taken as tied. Round the column first."
        )


def _position(name: str, level: Either, levels: tuple[Hashable, ...]) -> int:
    if np.ndim(level) or level not in levels:
        raise ModelError(f"The stratum {name!r} can be set only to one of its levels, {levels}.")
    return levels.index(level)


def as_times(times: object) -> Float[Either, "*times"]:
    """Times to read a curve at: a number or a vector."""
    if isinstance(times, jnp.ndarray):
        return times.astype(float)
    try:
        values = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        values = None
    if values is None or values.ndim > 1 or values.size == 0 or not np.isfinite(values).all():
        raise ModelError(f"times={times!r} must be a finite number, or a list of them.")
    return values


def as_horizons(times: ArrayLike) -> Float[Either, "*times"]:
    """Times that end an area which begins at 0."""
    values = as_times(times)
    require(
        values >= 0, "An area runs from time 0, so its end cannot be {}.", values, error=ModelError
    )
    return values
