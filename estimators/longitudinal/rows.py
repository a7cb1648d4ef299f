"""Person-period rows, checked, and each arm's laid out by period and subject."""

import dataclasses
from collections.abc import Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from eeq import DataError
from eeq.extend import Either, Frozen, Grid, Lag, Mask, Panel, Table, listing, view

Cells: TypeAlias = Float[Either, "periods subjects"]
Marks: TypeAlias = Bool[Either, "periods subjects"]
BySubject: TypeAlias = Float[Array, " subjects"]


class Arm(Frozen):
    """One arm's grid, and the cells in which follow-up ends."""

    grid: Grid
    censored: Marks
    competing: Marks
    event: Marks

    @property
    def uncensored(self) -> Marks:
        """Whose outcome in the period is seen."""
        return self.grid.present & ~self.censored

    @property
    def survives(self) -> Marks:
        """Who is seen to reach the next period."""
        return self.uncensored & ~self.competing & ~self.event


@dataclasses.dataclass(frozen=True)
class PersonTime:
    """The columns of person-period data. In a period: censoring, competing event, event."""

    id: str
    period: str
    event: str
    censored: str
    by: str | None = None
    treatment: str | None = None  # its lags are 0 before the first period
    competing: str | None = None

    def panel(self, table: Table) -> Panel:
        return Panel.of(table, self.id, self.period)

    def arm(self, table: Table, level: Hashable) -> Arm:
        """The subjects with this level of `by`; without `by`, everyone."""

        def lay_out() -> Arm:
            endings, fills = self.endings(table), {self.treatment: 0.0} if self.treatment else {}
            grid = Grid.of(table, self.id, self.period, by=self.by, level=level, fills=fills)
            return Arm(grid, *(each[grid.rows] & grid.present for each in endings))

        return table.memo(("arm", self, level), lay_out)

    def endings(self, table: Table) -> tuple[Mask, Mask, Mask]:
        """The rows with censoring, the competing event and the event, after every check."""
        return table.memo(("endings", self), lambda: self._checked(table))

    def require(self, table: Table, holds: Mask, message: str) -> None:
        """Refuse rows, naming the first one's subject; `{period}` is its period."""
        if table.traced:
            table.require(holds, message)
        elif (bad := np.flatnonzero(~holds & table.real)).size:
            ids, period = table.series(self.id).iloc[bad], table.numeric(self.period)[bad]
            first = np.lexsort((period, table.groups(self.id)[0][bad]))[0]
            more = f" (like {ids.nunique() - 1:,} more)" * (ids.nunique() > 1)
            text = message.replace("{period}", f"{period[first]:.12g}")
            raise DataError(f"Subject {listing([ids.iloc[first]])}{more} {text}")

    def require_constant(self, table: Table, name: str, advice: str) -> None:
        table.check_present([name])
        if table.is_numeric(name):
            values = table.numeric(name)
        else:
            values = table.pad(pd.factorize(table.series(name))[0])
        self.require(
            table,
            values == values[self.panel(table).previous],
            f"changes its value of {name!r} in period {{period}}. {advice}",
        )

    def _checked(self, table: Table) -> tuple[Mask, Mask, Mask]:
        competing = nobody = table.xp.zeros(table.size, bool)
        censored = _indicator(table, self.censored, nobody)
        if self.competing is not None:
            competing = _indicator(table, self.competing, censored)
        event = _indicator(table, self.event, censored | competing)
        panel, period = self.panel(table), table.numeric(self.period)
        table.require(
            period == table.xp.round(period),
            f"The period {self.period!r} is {{value}} in {{rows}}. Number the periods 1, 2, ...",
            self.period,
        )
        step, start = (
            period - period[panel.previous],
            table.settled(("start", self), period.min(), "the first period"),
        )
        for holds, message in [
            (panel.first | (step != 0), "has several rows for period {period}. Keep one of them."),
            (
                ~(event & censored),
                "has both the event and censoring in period {period}. Censoring comes first and "
                f"hides the event, so if the event was seen, set {self.censored!r} to 0.",
            ),
            (
                ~(competing & (event | censored)),
                f"has {self.competing!r} in period {{period}} together with the event or "
                "censoring. Mark only the one that ended its follow-up.",
            ),
            (
                panel.first | ~(censored | competing | event)[panel.previous],
                "has a row for period {period}, after its event or censoring. Remove such rows.",
            ),
            (
                table.xp.where(panel.first, period == start, step == 1),
                "has a gap: no row for the period before period {period}. Give each subject a row "
                f"for every period from {start:.12g} to its last, as person_periods does.",
            ),
        ]:
            self.require(table, holds, message)
        if self.by is not None:
            self.require_constant(table, self.by, "by= is a subject's arm, fixed at the start.")
        return censored, competing, event


def _indicator(table: Table, name: str, may_lack: Either) -> Either:
    hidden = ~table.observed(name) & may_lack
    if not table.traced and hidden.any() and table.is_numeric(name):
        filled = table.series(name).astype(float).mask(hidden[: table.n], 0).to_frame()
        return table.pad(_indicator(view(filled).table, name, np.zeros(table.n, bool)))
    values = table.numeric(name)
    table.require(
        (values == 0) | (values == 1),
        f"Column {name!r} is {{value}} in {{rows}}. Code it 1 in the period where it happens, "
        "and 0 in the others.",
        name,
    )
    return values == 1


def is_binary(table: Table, name: str) -> bool:
    values = table.numeric(name)
    return bool(
        table.settled(
            ("binary", name), ((values == 0) | (values == 1)).all(), f"whether {name!r} is 0 or 1"
        )
    )


def source(variable: str) -> str:
    """The column behind a formula's variable, which may be a lag."""
    return lag.column if (lag := Lag.named(variable)) else variable
