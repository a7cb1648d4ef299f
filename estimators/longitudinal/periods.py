"""From a row for each subject, and a row for each visit, to a row for each subject and period."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from eeq import DataError, ModelError
from eeq.extend import Table, check_choice, listing, merge_near_ties, view, warn

# Periods that move the risk by more than this many of its standard errors draw a warning...
TOLERATED = 0.25
# ...among those that at least this many subjects enter.
ENOUGH = 20


def person_periods(
    subjects: Any,
    visits: Any = None,
    *,
    id: str,
    time: str,
    event: str,
    visit_time: str | None = None,
    width: float = 1.0,
    periods: int | None = None,
    competing: str | None = None,
    rounding: str | None = None,
) -> pd.DataFrame:
    """Person-period rows, as `longitudinal_risk` takes them.

    Period k is the time from (k - 1) * width, exclusive, to k * width. A period's covariates are
    the latest values that are not missing, from visits at or before its start. Censoring is moved
    to a period's edge. If that moves the risk appreciably, a warning says by how much.

    Args:
        subjects: A row for each subject, with its follow-up and baseline covariates.
        visits: A row for each visit, with time-varying covariates.
        id: The column that identifies a subject, in both tables.
        time: The column of `subjects` with the time of the event or of censoring.
        event: The column of `subjects` with 1 for an event and 0 for censoring.
        visit_time: The column of `visits` with the time of the visit, in the units of `time`.
        width: The length of a period, in those units.
        periods: How many periods to keep; by default, up to the longest follow-up.
        competing: The column of `subjects` with 1 where `time` is that of a competing event.
        rounding: Where censoring within a period goes. "nearest" counts a subject that is seen for
            over half of the period as completing it, and is the default without `visits`. "down"
            never does, which raises the risk; it is the default with `visits`, as the next period's
            covariates are not known for such a subject.

    Returns:
        The columns `id`, "period", the covariates, "censored", any `competing` and `event`, sorted
        by subject and period.
    """
    if not (isinstance(width, int | float | np.number) and 0 < width < np.inf):
        raise ModelError(f"width={width!r} must be a positive number, in the units of {time!r}.")
    if periods is not None and not (isinstance(periods, int | np.integer) and periods > 0):
        raise ModelError(f"periods={periods!r} must be a positive whole number.")
    if (visits is None) != (visit_time is None):
        raise ModelError("Give both visits and visit_time=, the column of their times, or neither.")
    if rounding is None:
        rounding = "nearest" if visits is None else "down"
    check_choice("rounding", rounding, ("nearest", "down"))
    kinds = [event] if competing is None else [competing, event]
    if competing == event:
        raise ModelError(f"Column {event!r} is given for two roles. Give each its own column.")
    table = view(subjects).table
    table.check_present((id, time, *kinds))
    ids, end = table.series(id), _in_periods(table, time, width)
    _refuse(ids, ids.duplicated(), "has several rows in `subjects`. Keep one; visits go apart.")
    codes = np.column_stack([table.numeric(name) for name in kinds])
    for name, code in zip(kinds, codes.T, strict=True):
        _refuse(ids, (code != 0) & (code != 1), f"has {name!r} other than 0 or 1. Recode it.")
    _refuse(ids, codes.sum(axis=1) > 1, f"has both {listing(kinds)}. Mark only the earlier one.")
    ended = codes.sum(axis=1) == 1
    _refuse(
        ids,
        (end < 0) | ((end == 0) & ended),
        f"has a negative {time!r}, or an event at 0. Measure time from the start of follow-up.",
    )
    completed = np.ceil(end - 0.5) if rounding == "nearest" else np.floor(end)
    final = np.where(ended, np.ceil(end), completed + 1).astype(int)
    counts = np.minimum(final, periods or max(int(np.ceil(end.max())), 1))
    row = np.repeat(np.arange(table.n), counts)
    period = np.arange(len(row)) - np.repeat(counts.cumsum() - counts, counts) + 1
    parts = [_without(table, id, time, *kinds).iloc[row]]
    if visit_time is not None:
        parts.append(_latest(view(visits).table, ids, visit_time, width, row, period - 1))
    outcomes = np.column_stack([~ended, codes])[row] * (period == final[row])[:, None]
    parts = [ids.iloc[row].to_frame(), pd.DataFrame({"period": period}), *parts]
    parts.append(pd.DataFrame(outcomes.astype(int), columns=["censored", *kinds]))
    rows = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    if (twice := rows.columns[rows.columns.duplicated()]).size:
        raise DataError(
            f"The result would have two columns named {listing(twice)}. Keep each covariate in "
            'one table only, and rename any column called "period" or "censored".'
        )
    _check_coarseness(end, final, codes[:, -1] == 1, ended, counts.max())
    return rows.sort_values([id, "period"], ignore_index=True)


def _without(table: Table, *names: str) -> pd.DataFrame:
    others = {name: table.series(name).array for name in table.names if name not in names}
    return pd.DataFrame(others, table.index)


def _in_periods(table: Table, name: str, width: float) -> np.ndarray:
    """Times in periods. One that is nearly at an edge or a middle is there: 0.3 / 0.1 is not 3."""
    times = table.numeric(name) / width
    return merge_near_ties(times, horizons=np.unique(np.round(2 * times)) / 2)[0]


def _check_coarseness(
    end: Float[np.ndarray, " n"],
    final: Int[np.ndarray, " n"],
    event: Bool[np.ndarray, " n"],
    ended: Bool[np.ndarray, " n"],
    count: int,
) -> None:
    """Compare the risk from the periods with that from the times, both with no covariates."""
    edges = np.arange(1, count + 1)
    exact, survival = _aalen_johansen(end, event, ended, edges)
    coarse = _aalen_johansen(np.where(ended, final, final - 1), event, ended, edges)[0]
    entering = len(end) - np.searchsorted(np.sort(end), edges - 1, side="right")
    # Peto's approximation, which only sets the scale of what is worth a warning.
    error = np.sqrt(exact * (1 - exact).clip(0) * np.append(1, survival[:-1]) / entering.clip(1))
    gap = np.abs(coarse - exact)
    serious = (gap > TOLERATED * error + 1e-9) & (entering >= ENOUGH)
    if serious.any():
        k, first = np.argmax(gap * serious), edges[serious][0]
        warn(
            "Subjects are censored within periods, and that biases the risk: by the end of period "
            f"{edges[k]}, it is {coarse[k]:.4f} from these rows and {exact[k]:.4f} from the exact "
            "times, with no covariates. Give a smaller width="
            + (f", or periods={first - 1}." if first > 1 else ".")
        )


def _aalen_johansen(
    time: np.ndarray, event: np.ndarray, ended: np.ndarray, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The risk of the event, and the chance of no event of any kind."""
    times, place, counts = np.unique(time, return_inverse=True, return_counts=True)
    at_risk = counts[::-1].cumsum()[::-1]
    survival = np.append(1, np.cumprod(1 - np.bincount(place, ended) / at_risk))
    risk = np.append(0, np.cumsum(survival[:-1] * np.bincount(place, event) / at_risk))
    reached = np.searchsorted(times, at, side="right")
    return risk[reached], survival[reached]


def _latest(
    visits: Table, ids: pd.Series, time: str, width: float, subject: np.ndarray, start: np.ndarray
) -> pd.DataFrame:
    """The covariates known to each `subject`, a position in `ids`, at each `start`."""
    visits.check_present((str(ids.name), time))
    named = visits.series(str(ids.name))
    keys = pd.DataFrame(
        {"subject": pd.Index(ids).get_indexer(named), "time": _in_periods(visits, time, width)}
    )
    _refuse(named, keys.subject < 0, "has visits but no row in `subjects`. Add or remove it.")
    _refuse(named, keys.duplicated(), "has two visits at the same time. Merge them.")
    keys = keys.sort_values("time")
    values = _without(visits, str(ids.name), time).iloc[keys.index]
    values = values.groupby(keys.subject.to_numpy()).ffill()
    wanted = pd.DataFrame({"subject": subject, "time": start * 1.0}).sort_values("time")
    found = pd.merge_asof(wanted, keys.assign(visit=range(len(keys))), on="time", by="subject")
    visit = found.visit.set_axis(wanted.index).sort_index()
    _refuse(
        ids.iloc[subject],
        visit.isna(),
        f"has no visit at {time!r} 0 or earlier, so its first period has no covariates. "
        "Add its baseline visit.",
    )
    return values.iloc[visit.to_numpy(int)]


def _refuse(ids: pd.Series, bad: np.ndarray | pd.Series, message: str) -> None:
    if (guilty := ids[np.asarray(bad)].unique()).size:
        more = f" (like {guilty.size - 1:,} more)" if guilty.size > 1 else ""
        raise DataError(f"Subject {listing(guilty[:1])}{more} {message}")
