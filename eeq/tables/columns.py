"""A table's columns as functions read them. Their gaps are filled, for the engine to vet."""

import contextlib
import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from eeq.base.arrays import Namespace
from eeq.base.checks import checked
from eeq.tables.gaps import Gap, RowMask
from eeq.tables.subset import Subset
from eeq.tables.table import Columns, MissingValues, Table, observed_key


def gaps_in(table: Table, name: str) -> Subset | None:
    """The table with stand-ins for a column's missing values; None if it has none."""
    if table.traced or isinstance(table, Subset) or str(name).startswith(observed_key("")):
        return None
    rows = table.missing([name]).get(name)
    if rows is None or not (~rows & (table.weights() > 0)).any():
        return None
    return table.memo(("filled", name), lambda: Subset(table, ~rows, {name: Gap(rows, None)}))


def readable(table: Table, name: str) -> PyTree:
    """A column as a function gets it from `data`."""
    return (gaps_in(table, name) or table).column(name)


class FilledColumns(Columns):
    def fetch(self, name: str) -> PyTree:
        return readable(self.table, name)


def chosen_rows(table: Table, choose: Callable[[Columns], ArrayLike]) -> RowMask | None:
    """The rows that a condition on the columns chooses; None if tracing it must explain a fault.

    A row is refused if the choice turns on a value that it lacks.
    """

    def attempt(given: Mapping[str, PyTree]) -> tuple[RowMask | None, list[str]]:
        # NumPy compiles nothing, and serves nearly every condition.
        for xp in (np, jnp):
            columns = FilledColumns(table, functools.partial(_real_rows, xp, n))
            columns.read.update(given)
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                values = np.broadcast_to(checked(choose, columns)[0], n)
                if values.dtype == bool or ((values == 0) | (values == 1)).all():
                    return values.astype(bool), list(columns.read)
        return None, []

    n = table.n
    if table.traced:
        return jnp.broadcast_to(choose(Columns(table)), n) != 0  # type: ignore[return-value]
    chosen, read = attempt({})
    unsure = {}
    for name in read:
        if chosen is not None and (filled := gaps_in(table, name)) is not None:
            inside = np.flatnonzero(chosen & filled.inside)[:1].tolist()
            donors = [*filled.donors(name), *inside, *filled.scattered(name)]
            tables = (filled.lent({name: donor}) for donor in donors)
            others = [attempt({name: each.column(name)})[0] for each in tables]
            rows = np.any([each != chosen for each in others if each is not None], axis=0)
            if (rows & ~filled.chosen).any():
                unsure[name] = rows & ~filled.chosen
    if unsure:
        raise MissingValues.of(unsure, table.describe)
    return chosen if chosen is not None and (chosen & (table.weights() > 0)).any() else None


def _real_rows(xp: Namespace, n: int, column: PyTree) -> PyTree:
    return jax.tree.map(lambda values: xp.asarray(values[:n]), column)
