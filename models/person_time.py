"""Person-period rows, checked, and each arm's laid out as a grid of periods by subjects."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from eeq.base.arrays import ByRow, Either
from eeq.base.errors import DataError, listing
from eeq.base.pytree import Frozen
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.encoding import Encoder
from eeq.tables.formula import Formula
from eeq.tables.panel import Lag, Panel, add_lags, find_lags
from eeq.tables.sampling import Sampling
from eeq.tables.table import Table, padded_size

Cells: TypeAlias = Float[Array, "periods subjects"]
HostCells: TypeAlias = Float[np.ndarray, "periods subjects"]
Marks: TypeAlias = Bool[Either, "periods subjects"]
BySubject: TypeAlias = Float[Array, " subjects"]


class Endings(NamedTuple):
    """What ends follow-up in each real row."""

    event: Bool[np.ndarray, " n"]
    censored: Bool[np.ndarray, " n"]
    competing: Bool[np.ndarray, " n"]

    @property
    def ended(self) -> Bool[np.ndarray, " n"]:
        return self.event | self.censored | self.competing


class PeriodGrid(Frozen):
    """Arrays of shape (periods, subjects). Subjects are sorted, and padded with absent ones."""

    rows: Int[Either, "periods subjects"]  # of the data; where a subject is absent, its last row
    present: Marks
    event: Marks
    censored: Marks
    competing: Marks
    periods: Float[Either, " periods"]

    @property
    def uncensored(self) -> Marks:
        """Whose outcome in the period is seen."""
        return self.present & ~self.censored

    @property
    def survives(self) -> Marks:
        """Who is seen to reach the next period."""
        return self.uncensored & ~self.competing & ~self.event

    def weights(self, by_row: ByRow) -> BySubject:
        """Each subject's weight."""
        return jnp.where(self.present[0], by_row[self.rows[0]], 0)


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

    @property
    def fills(self) -> dict[str, float]:
        return {} if self.treatment is None else {self.treatment: 0.0}

    def add_lags(self, table: Table, variables: Iterable[str]) -> None:
        """Add the columns for those of a formula's variables that are lags."""
        add_lags(table, " + ".join(filter(as_lag, variables)), self.id, self.period, self.fills)

    def require(self, table: Table, holds: np.ndarray, message: str) -> None:
        """Refuse rows, naming the first one's subject; `{period}` is its period."""
        bad = np.flatnonzero(~holds[: table.n])
        if bad.size:
            row = bad[self.panel(table).rank[bad].argmin()]
            ids = table.series(self.id)
            others = ids.iloc[bad].nunique() - 1
            more = f" (like {others:,} more)" if others else ""
            text = message.replace("{period}", f"{table.numeric(self.period)[row]:.12g}")
            raise DataError(f"Subject {listing([ids.iloc[row]])}{more} {text}")

    def require_constant(self, table: Table, name: str, advice: str) -> None:
        table.check_present([name])
        codes = pd.factorize(table.series(name))[0]
        self.require(
            table,
            codes == codes[self.panel(table).previous[: table.n]],
            f"changes its value of {name!r} in period {{period}}. {advice}",
        )

    def outcomes(self, table: Table) -> Endings:
        """What ends follow-up in each real row, after every check."""
        return table.memo(("person time", self), lambda: self._checked(table))

    def _checked(self, table: Table) -> Endings:
        censored = _indicator(table, self.censored, np.zeros(table.n, bool))
        competing = np.zeros(table.n, bool)
        if self.competing is not None:
            competing = _indicator(table, self.competing, censored)
        event = _indicator(table, self.event, censored | competing)
        found = Endings(event, censored, competing)
        panel, period = self.panel(table), table.numeric(self.period)
        table.require(
            period == np.round(period),
            f"The period {self.period!r} is {{value}} in {{rows}}. Number the periods 1, 2, ...",
            self.period,
        )
        step, ended = period - period[panel.previous], table.pad(found.ended)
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
                panel.first | ~ended[panel.previous],
                "has a row for period {period}, after its event or censoring. Remove such rows.",
            ),
            (
                np.where(panel.first, period == period.min(), step == 1),
                "has a gap: no row for the period before period {period}. Give each subject a row "
                f"for every period from {period.min():.12g} to its last, as person_periods does.",
            ),
        ]:
            self.require(table, holds, message)
        if self.by is not None:
            self.require_constant(table, self.by, "by= is a subject's arm, fixed at the start.")
        return found

    def arm(self, table: Table, level: Hashable) -> "Arm":
        """The subjects with this level of `by`; without `by`, everyone."""
        return table.memo(("arm", self, level), lambda: self._arm(table, level))

    def _arm(self, table: Table, level: Hashable) -> "Arm":
        outcomes, panel = self.outcomes(table), self.panel(table)
        rows = np.asarray(panel.order[: table.n])
        if self.by is not None:
            levels = table.levels(self.by)
            rows = rows[table.codes(self.by, levels)[rows] == levels.index(level)]
        starts = np.flatnonzero(panel.first[rows])
        lengths = np.diff(starts, append=len(rows))
        padding = (0, padded_size(len(starts)) - len(starts))
        starts, lengths = np.pad(starts, padding), np.pad(lengths, padding)
        steps = np.arange(lengths.max())[:, None]
        cells = starts[None, :] + np.minimum(steps, np.maximum(lengths - 1, 0)[None, :])
        present, at = steps < lengths[None, :], rows[cells]
        periods = table.numeric(self.period)[rows[0]] + steps[:, 0]
        event, censored, competing = (each[at] & present for each in outcomes)
        grid = PeriodGrid(at, present, event, censored, competing, periods)
        return Arm(self, level, table, rows, cells, grid)


def _indicator(table: Table, name: str, may_lack: np.ndarray) -> np.ndarray:
    column = table.series(name)
    if (hidden := column.isna().to_numpy() & may_lack).any() and table.is_numeric(name):
        table = Table(column.astype(float).mask(hidden, 0).to_frame(), {})
    values = table.numeric(name)[: table.n]
    table.require(
        (values == 0) | (values == 1),
        f"Column {name!r} is {{value}} in {{rows}}. Code it 1 in the period where it happens, "
        "and 0 in the others.",
        name,
    )
    return values == 1


@dataclasses.dataclass(frozen=True)
class Arm:
    """One arm's rows, on the host."""

    columns: PersonTime
    level: Hashable
    table: Table  # all the data
    rows: np.ndarray  # the arm's, sorted by subject and period
    cells: np.ndarray  # the grid, as positions in `rows`
    grid: PeriodGrid

    @property
    def period(self) -> str:
        return self.columns.period

    def values(self, name: str) -> HostCells:
        """A numeric column or a lag, on the grid."""
        if as_lag(name):
            return self._own((name,)).numeric(name)[self.cells]
        return self.table.numeric(name)[self.grid.rows]

    def design(self, formula: Formula) -> DesignMatrix:
        """A formula's design with a row for each cell. Its knots and levels are the arm's own."""
        own = self._own(formula.variables)
        return DesignMatrix.build(formula, own).on(self._cells(own, formula, {}), {})

    def terms(
        self, formula: Formula, settings: Iterable[Mapping[str, HostCells]]
    ) -> list[Float[np.ndarray, "periods subjects p"]]:
        """A formula's terms, collinear or not, with columns set by each of `settings` in turn."""
        own = self._own(formula.variables)
        encoder = Encoder(formula, frozenset(), own)
        found = [encoder.encode(self._cells(own, formula, each), {}, new=True) for each in settings]
        return [each.reshape(*self.cells.shape, -1) for each in found]

    def _cells(self, own: Table, formula: Formula, settings: Mapping[str, HostCells]) -> Table:
        cells = own.frame[list(formula.variables)].iloc[self.cells.ravel()]
        periods = np.repeat(self.grid.periods, self.cells.shape[1])
        changed = {self.columns.period: periods, **settings}
        return Table(cells.assign(**{k: v.ravel() for k, v in changed.items() if k in cells}), {})

    def encoded_names(self, formula: Formula) -> tuple[str, ...]:
        """A name for each column of a formula's design, whether or not they are collinear."""
        return Encoder(formula, frozenset(), self._own(formula.variables)).names

    def check_present(self, names: Iterable[str]) -> list[str]:
        """Check the columns behind a formula's variables, and give their names."""
        sources = [lag.column if (lag := as_lag(name)) else name for name in names]
        self.table.check_present(sources)
        return sources

    def _own(self, names: tuple[str, ...]) -> Table:
        needed = dict.fromkeys([self.columns.id, self.columns.period, *self.check_present(names)])
        own = Table(self.table.frame[list(needed)].iloc[self.rows], {})
        if (sampling := self.table.sampling) is not None:
            # For knots, which go by each row's count.
            counts = None if sampling.frequencies is None else sampling.frequencies[self.rows]
            weights = sampling.weights[self.rows]
            own.sampling = Sampling(weights, None, None, own.index, own.n, counts)
        own.add(self.columns.period, self.table.numeric(self.columns.period)[self.rows])
        self.columns.add_lags(own, names)
        return own


def as_lag(variable: str) -> Lag | None:
    """The lag that a formula's variable holds, if it is one."""
    return find_lags(variable)[1][0] if variable.startswith("lag(") else None
