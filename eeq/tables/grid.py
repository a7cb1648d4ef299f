"""Rows by subject and period, laid out as arrays of periods by subjects."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from eeq.base.arrays import ByRow, Either
from eeq.base.errors import DataError
from eeq.base.pytree import Frozen, map_rows
from eeq.tables.design_matrix import DesignMatrix, Origin
from eeq.tables.formula import Formula
from eeq.tables.grid_design import Cells, GridDesign, OnRows, without_time
from eeq.tables.labels import Level
from eeq.tables.panel import Lag, Panel
from eeq.tables.sampling import Sampling
from eeq.tables.table import Table, padded_size
from eeq.tables.traced import TracedTable

# A grid is refused if it has more cells than this, and more than this many for each row.
MOST_CELLS, MOST_PER_ROW = 50_000_000, 20


class GridColumns(NamedTuple):
    subject: str
    period: str
    by: str | None
    level: Level
    fills: tuple[tuple[str, float], ...]


class Grid(Frozen):
    """Rows by subject and period, as arrays of shape (periods, subjects).

    `Grid.of(table, subject, period, by=None, level=None, fills=None)` lays out all subjects, or
    those whose column `by` is `level`. `fills` gives, by column, what its lags are before a
    subject's first row. Subjects are in sorted order, and absent ones pad their number. Where a
    subject is absent, its cells repeat its first row.

    Attributes:
        rows: Each cell's row of the data.
        present: Whether that row is the cell's own.
        periods: The periods that occur, in order.
    """

    rows: Int[Either, "periods subjects"]
    present: Bool[Either, "periods subjects"]
    periods: Float[Either, " periods"]
    key: GridColumns = eqx.field(static=True)

    @staticmethod
    def of(
        table: Table,
        subject: str,
        period: str,
        *,
        by: str | None = None,
        level: Level = None,
        fills: Mapping[str, float] | None = None,
    ) -> "Grid":
        key = GridColumns(subject, period, by, level, tuple((fills or {}).items()))
        return table.memo(("grid", *key), lambda: _lay_out(table, key))

    def weights(self, by_row: ByRow) -> Float[Array, " subjects"]:
        """Each subject's weight, which is that of its first row."""
        return jnp.where(self.present.any(axis=0), by_row[self.rows[0]], 0)

    def values(self, table: Table, name: str) -> Cells:
        """A numeric column, or a lag by its `Lag.name`. An axis along which it is constant is 1."""
        if name == self.key.period:
            return self.periods[:, None]
        key = ("cells", self.key, name)
        return table.memo(key, lambda: self.narrowed(table, key, self._numbers(table, name)))

    def design(
        self, table: Table, formula: Formula, *, settable: Collection[str] = (), whiten: bool = True
    ) -> GridDesign:
        """A formula's terms, with the knots and levels of the grid's own rows.

        Compiled code can set a column that enters by arithmetic to anything, and one of 0 and 1
        that is `settable` wherever it enters. Without `whiten`, terms may be collinear.
        """

        def build() -> GridDesign:
            plain, varying = without_time(formula, table, self.key.period)
            own = self._table(table, key, plain.variables, self.present)
            design = DesignMatrix.build(plain, own, whiten=whiten)
            own.forget()  # it and the design refer to each other, which would keep both
            assert design.source is not None
            encoder = design.source.encoder

            def encode(setting: tuple[tuple[str, float], ...]) -> list[Cells]:
                assert encoder is not None
                cells = self._table(table, key, encoder.variables, None)
                found = encoder.encode(cells, dict(setting), new=True).T
                parts = enumerate(found.reshape(-1, *self.rows.shape))
                return [self.narrowed(table, (*key, setting, j), x) for j, x in parts]

            laid_out = GridDesign.of(
                design,
                varying,
                self.rows.shape[1],
                lambda v: self.values(table, v),
                encode,
                settable,
            )
            return laid_out.replace(source=OnRows(_without_rows(design)))

        key = ("grid design", self.key, formula, tuple(sorted(settable)), whiten)
        return table.memo(key, build)

    def narrowed(self, table: Table, key: Hashable, values: Float[Either, "periods _"]) -> Cells:
        for axis in (0, 1):
            first = values[:1] if axis == 0 else values[:, :1]
            constant = (values == first).all()
            if table.static((key, axis), lambda constant=constant: bool(constant)):  # type: ignore[misc]
                table.require(constant, "A column varies that was constant in the first data set.")
                values = first
        return values if table.traced else values.copy()

    def lag(self, name: str) -> Lag | None:
        """The lag that a variable holds, with the grid's fill if it has none of its own."""
        lag = Lag.named(name)
        if lag is None or lag.fill is not None:
            return lag
        return lag._replace(fill=dict(self.key.fills).get(lag.column))

    def _source(self, table: Table, name: str) -> tuple[str, Int[Either, "periods _"], Either]:
        """The column and the rows that a variable reads, and the cells that have no such row."""
        rows, lag = self.rows, Lag.named(name)
        early: Either = False
        for _ in range(lag.steps if lag else 0):
            panel = Panel.of(table, self.key.subject, self.key.period)
            rows, early = panel.previous[rows], panel.first[rows]
        return lag.column if lag else name, rows, early

    def _numbers(self, table: Table, name: str) -> Float[Either, "periods subjects"]:
        (column, rows, early), lag = self._source(table, name), self.lag(name)
        if not table.traced:
            table.series(column)  # which refuses a matrix
        values = table.numeric(column)[rows]
        return (
            values if lag is None or lag.fill is None else table.xp.where(early, lag.fill, values)
        )

    def _table(
        self, table: Table, key: Hashable, names: Iterable[str], cells: Either | None
    ) -> Table:
        """Some variables in the cells that are marked, or else in all."""
        sources = {name: lag.column if (lag := Lag.named(name)) else name for name in names}
        table.check_present(sources.values())
        xp, shape = table.xp, self.rows.shape
        marks = xp.ones(shape, bool) if cells is None else cells

        def column(name: str) -> object:
            lag = self.lag(name)
            filled = lag is not None and lag.fill is not None
            if filled or name == self.key.period or table.is_numeric(sources[name]):
                return xp.broadcast_to(self.values(table, name), shape).ravel()[chosen]
            rows = self._source(table, name)[1].ravel()[chosen]
            return table.series(sources[name]).array.take(rows)

        # Traced cells all stay, and those that are not marked are padding.
        chosen = slice(None) if table.traced else marks.ravel()
        columns, rows = {name: column(name) for name in sources}, self.rows.ravel()[chosen]
        if table.traced:
            own: Table = TracedTable(columns or {"": rows}, table, marks.ravel())
        else:
            own = Table(pd.DataFrame(columns, table.index[rows], copy=False), {})
        own.statics = table.static((key, cells is None), dict)
        if (sampling := table.sampling) is not None:
            # For knots, which go by each row's count.
            counts = None if sampling.frequencies is None else sampling.frequencies[rows]
            weights = sampling.weights[rows] * marks.ravel()[chosen]
            own.sampling = Sampling(weights, None, None, own.index, own.n, counts)
        return own


def _without_rows(design: DesignMatrix) -> DesignMatrix:
    """Enough of a design to encode new data, which frees the memory of the rest."""
    assert design.source is not None

    def emptied(x: Either, axis: int) -> Either:
        return np.zeros((0, *x.shape[1:]))

    source = Origin(Table(pd.DataFrame(), {}), design.source.encoder)
    return map_rows(emptied, design).replace(source=source)


def _lay_out(table: Table, key: GridColumns) -> Grid:
    xp, panel = table.xp, Panel.of(table, key.subject, key.period)
    time, chosen = table.numeric(key.period), table.real
    table.require(
        panel.first | (time != time[panel.previous]),
        f"Subject {{value}} has several rows for one {key.period!r}: {{rows}}. Keep one.",
        key.subject,
    )
    if key.by is not None:
        levels = table.levels(key.by)
        codes = table.codes(key.by, (key.level, *(x for x in levels if x != key.level)))
        table.require(
            codes == codes[panel.previous],
            f"Subject {{value}} changes its value of {key.by!r} in {{rows}}. Give it one value.",
            key.subject,
        )
        chosen = chosen & (codes == 0)
        table.require(chosen.any(), f"No row has {key.by}={key.level!r}. Check the level.")
    heads = (panel.first & chosen)[panel.order]
    place, count = (xp.cumsum(heads) - 1)[panel.rank], heads.sum()
    periods, size = table.static(
        ("grid", key), lambda: (np.unique(time[chosen]), padded_size(int(count)))
    )
    if len(periods) * size > max(MOST_CELLS, MOST_PER_ROW * table.n):
        raise DataError(
            f"{key.period!r} has {len(periods):,} distinct values, and most subjects have a row "
            "for few of them. Group them into longer periods."
        )
    if table.traced:
        t = jnp.searchsorted(periods, time, method="compare_all")
        rows: Either = jnp.full((len(periods), size), -1, np.int32)
        own = jax.lax.iota(np.int32, table.size)
        rows = rows.at[t, jnp.where(chosen, place, size)].set(own, mode="drop")
        fits = jnp.isin(time, periods) | ~chosen
        table.require(
            fits & (rows >= 0).any(axis=1).all(), "The periods are not the first data set's."
        )
        table.require(
            count <= size, "There are more subjects than the first data set had room for."
        )
    else:
        rows = np.full((len(periods), size), -1, np.int32)
        rows[np.searchsorted(periods, time[chosen]), place[chosen]] = np.flatnonzero(chosen)
    present = rows >= 0
    first = rows[present.argmax(axis=0), np.arange(size)]
    first = xp.where(first >= 0, first, first[0])
    return Grid(xp.where(present, rows, first[None, :]), present, periods, key)
