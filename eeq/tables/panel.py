"""Data with several rows a subject: their order, and `lag()` in formulas."""

import ast
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from eeq.base.arrays import Codes, Either, Mask, namespace
from eeq.base.errors import ModelError
from eeq.base.pytree import Frozen
from eeq.numerics.running_sum import running_sum
from eeq.numerics.subjects import sorting
from eeq.tables.table import Table

# A quoted name is matched too, so that a "lag(" inside one is left alone.
_LAG = re.compile(r"`[^`]*`|(?<![\w.])lag\s*\(((?:`[^`]*`|[^()`])*)(\)?)")
_NAME = re.compile(r"lag\((.+?)(?:, (\d+))?(?:, fill=([-+.e\d]+))?\)", re.DOTALL)
_COLUMN = re.compile(r"\s*(?:`([^`]*)`|([^\W\d][\w.]*))\s*(,.*)?", re.DOTALL)


class Panel(Frozen):
    """Each row's place among its subject's rows, for a block to find as it prepares.

    Arrays are in the data's row order. A padded row is a subject of its own.

    Attributes:
        first: Whether a row is its subject's first.
        last: Whether it is the last.
        previous: The subject's row before it; a first row's is itself.
        head: The subject's first row.
        tail: Its last row.
    """

    order: Codes  # the rows, sorted by subject and then by time
    rank: Codes  # each row's position in `order`
    previous: Codes
    first: Mask
    last: Mask

    @staticmethod
    def of(table: Table, subject: str, time: str) -> "Panel":
        """Sort a table's rows by the columns `subject` and `time`."""
        return table.memo(("panel", subject, time), lambda: _sort(table, subject, time))

    @property
    def head(self) -> Codes:
        return self.latest(self.first)

    @property
    def tail(self) -> Codes:
        return _last_marked(self.order[::-1], self.last)[::-1][self.rank]

    def latest(self, marked: Mask) -> Codes:
        """For each row, the last `marked` row at or before it; if none, its subject's first."""
        return _last_marked(self.order, marked | self.first)[self.rank]

    def cumulative(self, values: Float[Either, "n ..."]) -> Float[Array, "n ..."]:
        """For each row, the sum of `values` over the subject's rows up to and including it."""
        return running_sum(values[self.order], self.first[self.order])[self.rank]

    def total(self, values: Float[Either, "n ..."]) -> Float[Array, "n ..."]:
        """For each row, the sum of `values` over all the subject's rows."""
        return self.cumulative(values)[self.tail]

    def shift(self, values: Float[Either, " n"], k: int) -> Float[Either, " n"]:
        """The value `k` of the subject's rows later, or earlier if `k` is negative; else 0."""
        xp, place = namespace(values, self.rank), self.rank + k
        there = (place >= self.rank[self.head]) & (place <= self.rank[self.tail])
        return xp.where(there, xp.roll(xp.asarray(values)[self.order], -k)[self.rank], 0)


def _last_marked(order: Codes, marked: Mask) -> Codes:
    xp = namespace(order, marked)
    place = xp.where(xp.asarray(marked)[order], xp.arange(len(order)), 0)
    return xp.asarray(order)[np.maximum.accumulate(place) if xp is np else jax.lax.cummax(place)]


def _sort(table: Table, subject: str, time: str) -> Panel:
    table.check_present((subject, time))
    xp, n = table.xp, table.n
    ids = table.numeric(subject) if table.traced else _codes(table.series(subject))
    times = table.numeric(time)[:n]
    if table.traced and table.has_padding:
        ids, times = xp.where(table.real, ids, np.inf), xp.where(table.real, times, 0)
    order = sorting(times, ids) if table.traced else np.lexsort((times, ids))
    ids, padding = ids[order], xp.ones(table.size - n, bool)
    first = xp.concatenate([xp.ones(1, bool), (ids[1:] != ids[:-1]) | (ids[1:] == np.inf), padding])
    order = xp.concatenate([order, xp.arange(n, table.size)])
    rank = xp.zeros_like(order).at[order].set(xp.arange(n)) if table.traced else xp.argsort(order)
    previous = xp.where(first, order, xp.roll(order, 1))
    return Panel(order, rank, previous[rank], first[rank], xp.roll(first, -1)[rank])


def _codes(ids: pd.Series) -> np.ndarray:
    try:
        return pd.factorize(ids, sort=True)[0]
    except TypeError:
        return pd.factorize(ids.map(repr), sort=True)[0]


class Lag(NamedTuple):
    """A `lag(...)` in a formula: `column`, `steps` rows back, and any `fill` before the first."""

    column: str
    steps: int = 1
    fill: float | None = None

    @property
    def name(self) -> str:
        """The name of the column that holds it."""
        steps = "" if self.steps == 1 else f", {self.steps}"
        fill = "" if self.fill is None else f", fill={self.fill:.12g}"
        return f"lag({self.column}{steps}{fill})"

    @staticmethod
    def named(variable: str) -> "Lag | None":
        """The lag that a formula's variable holds, if it is one."""
        found = _NAME.fullmatch(variable)
        if found is None:
            return None
        return Lag(found[1], int(found[2] or 1), None if found[3] is None else float(found[3]))


def find_lags(formula: str) -> tuple[str, tuple[Lag, ...]]:
    """The formula with each `lag(...)` as the quoted name of a column, and those lags.

    `lag(L)` is L in the subject's previous row, and `lag(L, k)` is L k rows back. Before the first
    row, L is taken to have had its first value, or the number in `lag(L, fill=0)`.
    """
    if not isinstance(formula, str):
        raise ModelError(f'A formula is text, such as "age + lag(L)", not {formula!r}.')
    lags: dict[Lag, None] = {}

    def quote(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        lag = _read(found[1]) if found[2] else None
        if lag is None:
            raise ModelError(
                f"In {formula!r}, lag() takes a column and a positive whole number of rows, as in "
                "lag(L), lag(L, 2) or lag(L, fill=0). Put any arithmetic outside: I(lag(L) < 0)."
            )
        lags[lag] = None
        return f"`{lag.name}`"

    return _LAG.sub(quote, formula), tuple(lags)


def _read(arguments: str) -> Lag | None:
    found = _COLUMN.fullmatch(arguments)
    if found is None:
        return None
    try:
        call: Any = ast.parse(f"lag(_{found[3] or ''})", mode="eval").body
        named = {"steps" if k.arg == "k" else k.arg: k.value for k in call.keywords}
        values = {name: ast.literal_eval(value) for name, value in named.items()}
        lag = Lag(found[1] or found[2], *map(ast.literal_eval, call.args[1:]), **values)
    except (SyntaxError, ValueError, TypeError):
        return None
    whole = isinstance(lag.steps, int) and lag.steps > 0
    return lag if whole and isinstance(lag.fill, int | float | None) else None


def add_lags(
    table: Table, formula: str, subject: str, time: str, fills: Mapping[str, float] | None = None
) -> None:
    """Add a formula's lags as columns, in a block's `extend`. `fills` are defaults, by column."""
    for lag in find_lags(formula)[1]:
        panel, xp = Panel.of(table, subject, time), table.xp
        table.check_present([lag.column])
        rows, early = xp.arange(table.n), xp.zeros(table.n, bool)
        for _ in range(lag.steps):
            rows, early = panel.previous[rows], panel.first[rows]
        fill = (fills or {}).get(lag.column) if lag.fill is None else lag.fill
        if fill is not None:
            table.add(lag.name, xp.where(early, fill, table.numeric(lag.column)[rows]))
        elif table.traced:
            table.add(lag.name, table.numeric(lag.column)[rows])
        else:
            table.add(lag.name, table.series(lag.column).iloc[rows])
