"""The data inside a compiled study, where a replicate's columns are traced."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import NoReturn, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from eeq.base.arrays import Either
from eeq.base.checks import checked, emit, require
from eeq.base.errors import NeedsHost, listing
from eeq.numerics.running_sum import running_sum
from eeq.numerics.subjects import places, sorting
from eeq.tables.labels import Level
from eeq.tables.table import Table

T = TypeVar("T")


class TracedTable(Table):
    """Numeric columns inside a compiled function, shaped like a host table already fitted.

    Failed checks are collected as flags, and anything that needs pandas raises `NeedsHost`.

    Rows that are not `real` are padding; the first row is real. How many there are is traced, so
    `n` is `size`.
    """

    xp = jnp
    traced = True
    # Finds the rows `where=` of the block that is being prepared; None if that is all of them.
    chosen: Callable[[], Bool[Either, " n"] | None] = staticmethod(lambda: None)

    def __init__(
        self, columns: Mapping[str, Either], pilot: Table, real: Bool[Either, " n"] | None = None
    ) -> None:
        self.columns = {name: jnp.asarray(values) for name, values in columns.items()}
        self.n = self.size = len(next(iter(self.columns.values())))
        self.statics, self.kept, self._memo, self._real = pilot.statics, {}, {}, real

    @staticmethod
    def of_grid(
        columns: Mapping[str, Either], pilot: Table, present: Bool[Either, " grid"] | None
    ) -> "TracedTable":
        """Padded as the pilot is: the `present` rows, and then copies of the first of them."""
        if present is None:
            return TracedTable(columns, pilot)
        mask = jnp.pad(present, (0, pilot.size - len(present)))
        rows = jnp.full(pilot.size, jnp.argmax(mask))
        rows = rows.at[places(mask)].set(jnp.arange(pilot.size), mode="drop")
        kept = {name: jnp.asarray(values)[rows] for name, values in columns.items()}
        return TracedTable(kept, pilot, jnp.arange(pilot.size) < jnp.sum(present))

    @property
    def real(self) -> Bool[Either, " n"]:
        return np.ones(self.size, bool) if self._real is None else self._real

    @property
    def has_padding(self) -> bool:
        return self._real is not None

    @property
    def frame(self) -> NoReturn:
        raise NeedsHost("It reads the data with pandas.")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def add(self, name: str, values: Either) -> None:
        self.columns[name] = self.pad(jnp.asarray(values))
        self._forget(name)

    def memo(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Each stack that shares some work is subject to its checks."""
        value, checks = super().memo(key, lambda: checked(compute))
        emit(checks)
        return value

    def static(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self.statics:
            raise NeedsHost(f"It needs the fact {key!r}, which an ordinary fit did not find.")
        return self.statics[key]

    def weights(self) -> Float[Either, " n"]:
        return self.used() if self.sampling is None else self.sampling.weights

    def counts(self, names: Iterable[str] = ()) -> Float[Either, " n"]:
        repeats = None if self.sampling is None else self.sampling.frequencies
        return jnp.where(self.weights() > 0, 1.0 if repeats is None else repeats, 0)

    def pad(self, values: Either) -> Either:
        if self._real is None:
            return values
        return jnp.where(self._by_row(values), values, values[:1])

    def _by_row(self, like: Either) -> Bool[Either, "n ..."]:
        return self.real.reshape((-1,) + (1,) * (like.ndim - 1))

    def check_present(self, names: Iterable[str]) -> None:
        for name in names:
            self.numeric(name)

    def series(self, name: str) -> NoReturn:
        raise NeedsHost(f"It reads the column {name!r} with pandas.")

    def is_numeric(self, name: str) -> bool:
        return True

    def numeric(self, name: str) -> Float[Either, " n"]:
        def convert() -> Array:
            values = self.columns[name].astype(float)
            require(jnp.isfinite(values), f"Column {name!r} has missing or infinite values.")
            return values

        return self.memo(("numeric", name), convert)

    def levels(self, name: str, reference: Level = None) -> tuple[Level, ...]:
        levels = super().levels(name, reference)
        matches = self._matches(name, levels)
        real = self.real
        same = (matches & real[:, None]).any(axis=0).all() & (matches.any(axis=1) | ~real).all()
        require(same, f"Column {name!r} has other levels than {listing(levels)}.")
        return levels

    def codes(self, name: str, levels: tuple[Level, ...]) -> Int[Either, " n"]:
        position = np.arange(len(levels), dtype=np.int32)[None, :]
        return jnp.sum(self._matches(name, levels) * position, axis=1, dtype=jnp.int32)

    def groups(self, name: str) -> tuple[Either, pd.Index]:
        """Their number is unknown, so a group goes by one of its rows, and other rows by none.

        A padded row is a group of its own.
        """

        def find() -> Array:
            labels = jnp.where(self.real, self.numeric(name), jnp.inf)
            order = sorting(labels)
            first = (labels[order] != jnp.roll(labels[order], 1)).at[0].set(True)
            heads = running_sum(jnp.where(first, order, 0.0), first).astype(int)
            found = jnp.zeros_like(order).at[order].set(heads)
            return jnp.where(self.real, found, jnp.arange(self.n))

        return self.memo(("groups", name), find), self.index

    @property
    def index(self) -> pd.Index:
        return pd.RangeIndex(self.n)

    def observed(self, name: str) -> Bool[Either, " n"]:
        return jnp.isfinite(self.numeric(name))

    def _matches(self, name: str, levels: tuple[Level, ...]) -> Array:
        return self.numeric(name)[:, None] == np.array(levels, float)[None, :]

    def require(self, holds: Either, message: str, column: str | None = None) -> None:
        if self._real is not None and np.shape(holds)[:1] == (self.size,):
            holds = holds | ~self._by_row(holds)
        require(holds, message.replace("{rows}", "some rows").replace("{value}", "a bad value"))
