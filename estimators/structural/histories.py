"""Start-stop rows, checked, and the columns that the models of treatment and drop-out need."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from eeq import ModelError
from eeq.estimators.structural import treatment as tr
from eeq.extend import (
    Block,
    ByRow,
    Codes,
    Context,
    Frozen,
    Mask,
    Panel,
    Table,
    by_row,
    event_codes,
    find_lags,
    merge_near_ties,
    on_host,
)

# Times that differ by less than this share of their size differ by rounding.
ROUNDING = 1e-9
# The columns of the Cox model for drop-out.
LOST: dict[str, Any] = {
    "entry": "entry to drop-out",
    "time": "time to drop-out",
    "event": "drop-out",
}

End = str | float | None


def starting(treatment: tr.Treatment) -> dict[str, str]:
    """The columns of the Cox model for starting a treatment."""
    name = treatment.modelled
    return {"entry": f"entry to start {name}", "time": f"time to start {name}", "event": name}


def check_end(end: End) -> None:
    number = isinstance(end, numbers.Real) and 0 < end < math.inf
    if not (end is None or isinstance(end, str) or number):
        raise ModelError(f"end_of_follow_up={end!r} must be a column, a positive number or None.")


def end_column(table: Table, end: End) -> ByRow | None:
    if isinstance(end, str):
        return table.numeric(end)
    return None if end is None else table.xp.full(table.size, float(end))


def rounding_of(time: np.ndarray, dies: np.ndarray, visits: np.ndarray) -> Float[np.ndarray, " n"]:
    """Half the gap before each death that is recorded at a visit, or in whole units; else 0."""
    deaths = np.unique(time[dies])
    units = deaths / np.diff(deaths).min(initial=deaths[-1])
    whole = len(deaths) < dies.sum() and np.allclose(units, units.round(), rtol=0, atol=1e-6)
    grid = np.union1d(visits, [0, *deaths])
    gap = time - grid[np.searchsorted(grid, time) - 1]
    return np.where(dies & (whole | np.isin(time, visits)), gap / 2, 0)


class History(Frozen):
    """Arrays by row. `time`, `died`, `lost` and `end` describe the row's subject."""

    panel: Panel
    head: Codes  # the subject's first row
    tail: Codes  # and last
    start: ByRow = by_row()
    stop: ByRow = by_row()
    time: ByRow = by_row()
    died: Mask = by_row()
    lost: Mask = by_row()
    end: ByRow | None = by_row()
    exposures: tuple[tr.Exposure, ...]
    # For each treatment, the modifiers that act in a row; and whether each is as it was at entry.
    acting: tuple[Float[Array, "n k"], ...] = by_row()
    steady: tuple[Bool[Array, "n k"], ...] = by_row()
    uses_past: bool = eqx.field(static=True)

    @property
    def first(self) -> Mask:
        return self.panel.first

    def total(self, values: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
        """For each row, the sum over its subject's rows."""
        return self.panel.cumulative(values)[self.tail]

    def unrounded(self, counted: Mask) -> "History | None":
        """With each death that looks rounded up moved halfway back; None if there is none."""
        ends = np.asarray(self.panel.last) & np.asarray(self.died)
        start, stop, tail = (np.asarray(each) for each in (self.start, self.stop, self.tail))
        back = rounding_of(stop, ends & counted, stop[~ends & counted])
        stop = stop - np.minimum(back, (stop - start) / 2)
        return self.replace(stop=stop, time=stop[tail]) if back.any() else None


class TreatmentHistories(Block):
    """Checks the rows, adds the columns of the Cox models, and gives its readers a `History`."""

    id: str = on_host()
    starts: str = on_host()
    stops: str = on_host()
    event: str = on_host()
    end: End = on_host()
    treatments: tuple[tr.Treatment, ...] = on_host()
    censoring: str | None = on_host()
    uses_past: bool = on_host()  # whether artificial censoring is that of eq. A2.12

    fitted_reads: ClassVar[bool] = False

    @property
    def subject(self) -> str:
        return self.id

    @property
    def formulas(self) -> list[str]:
        own = [formula for t in self.treatments for formula in (t.propensity, t.modifiers)]
        return own if self.censoring is None else [*own, self.censoring]

    def describe(self) -> str:
        return f"Rows ({self.starts}, {self.stops}] of each {self.id!r}"

    def add_lags(self, table: Table, formulas: Sequence[str]) -> None:
        later = (self.stops, self.event)
        tr.add_columns(table, formulas, self.id, self.starts, self.treatments, later)

    def extend(self, table: Table) -> None:
        self.add_lags(table, [*self.formulas, *(each.outcome or "1" for each in self.treatments)])
        history, xp, columns = self.prepare(table), table.xp, {}
        start, stop, last, lost = history.start, history.stop, history.panel.last, history.lost

        def just_before(time: ByRow) -> ByRow:
            return xp.where(time > 0, xp.nextafter(time, 0), -1)

        for each in self.treatments:
            if each.model == "cox":
                # Treatment starts at a row's start, so a row is at risk of it on [start, stop).
                names, starts = starting(each), table.numeric(each.modelled) == 1
                columns[names["entry"]] = just_before(start)
                columns[names["time"]] = xp.where(starts, start, just_before(stop))
        if self.censoring is not None:
            # An event, or the end of follow-up, comes before a drop-out at the same time.
            time = xp.where(last & ~lost, just_before(stop), stop)
            columns |= {LOST["entry"]: start, LOST["time"]: time, LOST["event"]: last * lost * 1.0}
        for name, values in columns.items():
            table.add(name, values[: table.n])

    def prepare(self, table: Table) -> History:
        key = ("history", self.id, self.starts, self.stops, self.event, self.end, self.treatments)
        return table.memo((*key, self.censoring, self.uses_past), lambda: self._read(table))

    def fitted(self, params: None, context: Context) -> History:
        return context.arrays

    def _read(self, table: Table) -> History:
        xp, panel = table.xp, Panel.of(table, self.id, self.starts)
        head, tail, end = panel.head, panel.tail, end_column(table, self.end)
        given, (stop,) = table.numeric(self.starts), merge_near_ties(table.numeric(self.stops))
        event = event_codes(table, self.event, causes=False)
        start = xp.where(panel.first, 0, stop[panel.previous])
        # A time near 0 may be a difference of larger ones, and have their error.
        slack = ROUNDING * (xp.abs(stop) + xp.abs(stop).mean() / 100)

        def require(holds: Mask, fault: str) -> None:
            table.require(holds[: table.n], f"Subject {{value}} {fault}", self.id)

        require(
            (given < stop) & ((start != stop) | (given < stop - slack)),
            "has an interval that ends no later than it starts, in {rows}. Correct or remove it.",
        )
        require(
            ~panel.first | (xp.abs(given) <= slack),
            "does not start at time 0, in {rows}. Measure time from each subject's entry.",
        )
        require(
            (given >= start - slack) & (start < stop),
            "has overlapping intervals, in {rows}. Start each row where the one before it stops.",
        )
        require(
            given <= start + slack,
            "has a gap between intervals, before {rows}, in which treatment is unknown. Fill it, "
            "or end the subject's follow-up at the gap and give censoring=.",
        )
        require(
            panel.last | (event == 0), "has rows after its event, which is in {rows}. Remove them."
        )
        died = event[tail] == 1
        table.require(died.any(), f"There are no events. Check the coding of {self.event!r}.")
        lost = ~died & table.real
        if end is not None:
            same = xp.abs(end - end[head]) <= ROUNDING * xp.abs(end)
            require(same, "has several ends of follow-up. Give each subject one.")
            require(
                stop <= end + slack,
                "is followed past the end of follow-up, in {rows}. Correct end_of_follow_up=, or "
                "censor the subject at that time.",
            )
            lost = lost & (stop < end - slack)[tail]
        require(
            ~(lost & panel.last) | (self.censoring is not None),
            "is censored before the end of follow-up, in {rows}. Give end_of_follow_up=, the "
            "planned end for everyone; and for drop-out or a competing event, censoring=, the "
            'covariates of its model ("1" if it is unrelated to them).',
        )
        table.require(
            lost.any() | (self.censoring is None),
            "Nobody is censored before the end of follow-up. Leave out censoring=.",
        )
        exposures = tuple(tr.Exposure.of(table, each, panel, self.id) for each in self.treatments)
        acting, steady = [], []
        for each, exposure in zip(self.treatments, exposures, strict=True):
            terms, read = exposure.modifiers, tr.variables(each.modifiers)
            # Eq. 10: a lasting treatment keeps the modifiers that it had when it started.
            acting.append(terms[panel.latest(exposure.decides)] if each.lasts else terms)
            steady.append((terms == terms[head]) & all(t.name not in read for t in self.treatments))
            if each.model == "cox" and self._reads_cuts(each):
                starts = exposure.decides & (exposure.modelled == 1)
                begun = xp.sort(xp.where(starts & table.real, start, xp.inf))
                within = xp.searchsorted(begun, stop) - xp.searchsorted(begun, start, side="right")
                require(
                    ~exposure.decides | starts | (within == 0),
                    "has a row during which another subject starts treatment, in {rows}. In a Cox "
                    f'model, lag(), {self.starts!r} and artificial_censoring="history" would '
                    "then tell starters apart. Split every row at those times, or do without them.",
                )
        return History(
            panel, head, tail, start, stop, stop[tail], died, lost, end, exposures,
            tuple(acting), tuple(steady), self.uses_past,
        )  # fmt: skip

    def _reads_cuts(self, treatment: tr.Treatment) -> bool:
        """Whether the test depends on where follow-up was cut into rows."""
        formulas = treatment.formulas.values()
        named = any(find_lags(f)[1] or self.starts in tr.variables(f) for f in formulas)
        return self.uses_past or named
