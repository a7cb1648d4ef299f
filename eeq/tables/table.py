"""The data as blocks see it: checked columns, padded to one of a few sizes."""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PyTree

from eeq.base.arrays import Either, Namespace
from eeq.base.errors import DataError, ModelError, listing, nearest
from eeq.tables.frames import as_frame, holds_numbers, numbers_behind
from eeq.tables.gaps import REAL, MissingValues, observed_key
from eeq.tables.labels import Labels, Level
from eeq.tables.text import check_is_text

T = TypeVar("T")


def padded_size(n: int) -> int:
    """The next of a few sizes, so that a row more or less compiles nothing new."""
    if n <= 2048:
        return max(256, 1 << (n - 1).bit_length())
    step = 1 << (n.bit_length() - (3 if n < 16_384 else 4))
    return -(-n // step) * step


class Table:
    """Columns on the host. Rows from `n` to `size` repeat the first row, and have weight 0."""

    xp: Namespace = np
    traced = False
    # The fit's `Sampling`, for a block that must know its units or weights as it prepares.
    sampling: Any = None
    # The name of the block that is being prepared.
    block = ""

    def __init__(
        self,
        frame: pd.DataFrame,
        matrices: Mapping[str, np.ndarray],
        *,
        pad: bool = False,
        room: int | None = None,
    ) -> None:
        """`room` is the size to pad to, if not the least of the usual ones."""
        self.frame = frame
        self.matrices = dict(matrices)
        self.n = len(frame)
        self.size = (room or padded_size(self.n + 1)) if pad else self.n
        self.room = room
        self.statics: dict[Hashable, Any] = {}
        # Work that is not done again when the same rows are rebuilt, such as a trained learner.
        self.kept: dict[Hashable, Any] = {}
        self._memo: dict[Hashable, Any] = {}

    @classmethod
    def of(cls, data: object, *, pad: bool = False) -> "Table":
        return cls(*as_frame(data), pad=pad)

    def rebuilt(self, *, keep: np.ndarray | None = None, pad: bool) -> "Table":
        """The same data afresh, or only its rows `keep`."""
        if keep is None:
            table = Table(self.frame, self.matrices, pad=pad, room=self.room)
            table.sampling, table.kept, table.block = self.sampling, self.kept, self.block
            return table
        matrices = {name: values[keep] for name, values in self.matrices.items()}
        return Table(self.frame.loc[keep], matrices, pad=pad, room=self.room)

    @property
    def real(self) -> Bool[Either, " n"]:
        """True for each real row, and false for padding."""
        return np.arange(self.size) < self.n

    @property
    def has_padding(self) -> bool:
        return self.size > self.n

    @property
    def names(self) -> tuple[str, ...]:
        return self.memo("names", lambda: (*self.frame.columns, *self.matrices))

    def add(self, name: str, values: Either) -> None:
        """Add a column of `n` values, for formulas and functions to read."""
        self.frame = self.frame.assign(**{name: getattr(values, "array", values)})
        self._forget(name)

    def _forget(self, name: str) -> None:
        self._memo = {k: v for k, v in self._memo.items() if k != "names" and name not in k}  # type: ignore[operator]

    def memo(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Work, such as a sort, that several blocks share."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def forget(self) -> None:
        """Free the memory of shared work."""
        self._memo.clear()

    def static(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A fact that shapes the program, such as a column's levels; traced tables borrow it."""
        if key not in self.statics:
            self.statics[key] = compute()
        return self.statics[key]

    def settled(self, key: Hashable, value: Either, what: str) -> np.ndarray:
        """A value that shapes the program, such as a count, as a NumPy array.

        A traced table borrows it, and a replicate whose own `value` differs is fitted on the host.
        `what` names it in the reason for that.
        """
        if not self.traced:
            self.statics[key] = np.asarray(value)
        fact: np.ndarray = self.static(key, lambda: np.asarray(value))
        if self.traced:
            same = np.shape(value) == fact.shape and jnp.all(value == fact)
            self.require(same, f"The replicate differs from the usual one in {what}.")
        return fact

    def weights(self) -> np.ndarray:
        """Each real row's sampling weight times its frequency."""
        return np.ones(self.n) if self.sampling is None else self.sampling.weights[: self.n]

    def used(self) -> Float[Either, " n"]:
        """1 for each row that a block is fitted on, and 0 for the others and for padding."""
        return self.xp.asarray(self.real, float)

    def counts(self, names: Iterable[str] = ()) -> np.ndarray | None:
        """How often each real row counts toward these columns' knots; None if each does once."""
        if self.sampling is None:
            return None
        counts = 1 * (self.weights() > 0)
        if self.sampling.frequencies is not None:
            counts *= self.sampling.frequencies.astype(int)
        return None if (counts == 1).all() else counts

    def pad(self, values: np.ndarray) -> np.ndarray:
        """A copy of `n` rows, grown to `size` rows."""
        padded = np.empty((self.size, *values.shape[1:]), values.dtype)
        padded[: self.n], padded[self.n :] = values, values[:1]
        return padded

    def check_present(self, names: Iterable[str]) -> None:
        """Refuse unknown columns, then missing values in any of them."""
        if gaps := self.missing(names):
            raise MissingValues.of(gaps, self.describe)

    def missing(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """The rows without a value, for those columns that have any."""
        found = {k: self.memo(("missing", k), functools.partial(self._missing, k)) for k in names}
        return {name: rows for name, rows in found.items() if rows is not None}

    def unknown(self, names: Iterable[str]) -> np.ndarray | None:
        """The rows in which any of these columns holds a stand-in, as a `Subset`'s may."""
        return None

    def require_seen(self, codes: np.ndarray, names: Iterable[str], term: str) -> None:
        """Note that a term of these columns has a coefficient for each of its `codes`."""

    def _missing(self, name: str) -> np.ndarray | None:
        if name in self.matrices:
            rows = np.isnan(self.matrices[name]).reshape(self.n, -1).any(axis=1)
        else:
            column = self.series(name)
            rows = np.isnan(self._floats(name)) if self.is_numeric(name) else column.isna().values
        return np.asarray(rows) if rows.any() else None

    def series(self, name: str) -> pd.Series:
        """A column as the user gave it: unchecked and unpadded."""

        def fetch() -> pd.Series:
            if name in self.matrices:
                raise DataError(f"Column {name!r} is a matrix. Give one value for each row.")
            if not isinstance(name, Hashable):
                raise ModelError(f"Give the name of a column, not a {type(name).__name__}.")
            if name not in self.frame.columns:
                raise DataError(f"The data has no column {name!r}. {nearest(name, self.names)}")
            column = self.frame[name]
            if column.ndim > 1:
                raise DataError(f"The data has several columns named {name!r}. Rename or drop one.")
            return column

        return self.memo(("series", name), fetch) if isinstance(name, str) else fetch()

    def _floats(self, name: str) -> np.ndarray:
        def convert() -> np.ndarray:
            column = self.series(name)
            if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb":
                return np.asarray(column.values, dtype=float)
            return column.to_numpy(dtype=float, na_value=np.nan)

        return self.memo(("floats", name), convert)

    def is_numeric(self, name: str) -> bool:
        return name in self.matrices or self.memo(
            ("is numeric", name), lambda: holds_numbers(self.series(name))
        )

    def numeric(self, name: str) -> Float[Either, " n"]:
        """A column as finite floats."""

        def convert() -> np.ndarray:
            if name in self.matrices:
                values = self.matrices[name]
            elif self.is_numeric(name):
                values = self._floats(name)
            else:
                values = self._numeric_categories(name)
            if not np.isfinite(values).all():
                self.check_present([name])
                self.require(
                    np.isfinite(values).reshape(self.n, -1).all(axis=1),
                    f"Column {name!r} is infinite in {{rows}}. Correct or remove those values.",
                )
            return self.pad(values)

        return self.memo(("numeric", name), convert)

    def _numeric_categories(self, name: str) -> np.ndarray:
        column = self.series(name)
        check_is_text(name, column)
        if (numbers := numbers_behind(name, column)) is not None:
            return numbers
        raise DataError(
            f"Column {name!r} holds text ({listing(column.dropna().unique(), 4)}) where numbers "
            "are needed. Recode it as numbers."
        )

    def levels(self, name: str, reference: Level = None) -> tuple[Level, ...]:
        """The values that occur, in sorted or categorical order, with `reference` first."""

        def find() -> tuple[Level, ...]:
            self.check_present([name])
            column = self.series(name)
            if self.is_numeric(name):
                found = np.unique(self.numeric(name)).tolist()
                if pd.api.types.infer_dtype(column) == "boolean":
                    return tuple(map(bool, found))
                return tuple(int(x) if x.is_integer() else x for x in found)
            check_is_text(name, column)
            return tuple(pd.Categorical(column).remove_unused_categories().categories.tolist())

        levels = self.static(("levels", name), find)
        if reference is None:
            return levels
        if reference not in levels:
            raise DataError(
                f"reference={reference!r} is not a level of column {name!r}. "
                f"Choose from {listing(levels)}."
            )
        return tuple(sorted(levels, key=lambda level: bool(level != reference)))

    def codes(self, name: str, levels: tuple[Level, ...]) -> Int[Either, " n"]:
        """Each row's position in `levels`."""
        self.check_present([name])
        if self.is_numeric(name) and not any(isinstance(level, str) for level in levels):
            codes = pd.Index(np.array(levels, float)).get_indexer(pd.Index(self._floats(name)))
        else:
            own, values = pd.factorize(self.series(name))
            position = {level: index for index, level in enumerate(levels)}
            codes = np.array([position.get(value, -1) for value in values])[own]
        self.require(
            codes >= 0,
            f"Column {name!r} holds {{value}} in {{rows}}, which is none of the levels "
            f"{listing(levels)} that the model was fitted on. Recode or remove those rows.",
            name,
        )
        return self.pad(codes.astype(np.int32))

    def groups(self, name: str) -> tuple[Either, pd.Index]:
        """Each real row's position among a column's distinct values, and those values."""
        try:
            return pd.factorize(self.series(name), sort=True)
        except TypeError:
            return pd.factorize(self.series(name))

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    def column(self, name: str) -> "Float[Either, ' n'] | Labels":
        """A column as a block's function gets it from `data`."""
        if name == REAL:
            return self.real
        if isinstance(name, str) and name.startswith(observed_key("")):
            return self.observed(name[1:])
        if self.is_numeric(name):
            return self.numeric(name)
        levels = self.levels(name)
        if not any(isinstance(level, str) for level in levels):
            return self.numeric(name)
        kind = self.series(name).dtype
        order = tuple(kind.categories.tolist()) if getattr(kind, "ordered", False) else ()
        return Labels(self.codes(name, levels), levels, name, order)

    def observed(self, name: str) -> Bool[Either, " n"]:
        """Whether each row has a value."""
        rows = self._missing(name)
        return np.ones(self.size, bool) if rows is None else self.pad(~rows)

    def describe(self, rows: np.ndarray) -> str:
        labels = self.frame.index[rows[: self.n]]
        if len(labels) == 1:
            return f"row {listing(labels)}"
        more = ", ..." if len(labels) > 5 else ""
        return f"{len(labels)} rows ({listing(labels[:5])}{more})"

    def require(self, holds: Either, message: str, column: str | None = None) -> None:
        """Refuse the data unless `holds`. `{rows}` and `{value}` (of `column`) are filled in."""
        holds = np.asarray(holds)
        if holds.all():
            return
        if holds.ndim:
            if column is not None:
                value = self.series(column).iloc[int(holds.argmin())]
                message = message.replace("{value}", listing([value]))
            message = message.replace("{rows}", self.describe(~holds))
        raise DataError(message)


class Columns(Mapping[str, PyTree]):
    """A table's columns as functions get them, fetched when they are read, and recorded."""

    def __init__(
        self, table: Table, convert: Callable[[PyTree], PyTree] = lambda column: column
    ) -> None:
        self.table, self.convert = table, convert
        self.read: dict[str, PyTree] = {}

    def fetch(self, name: str) -> PyTree:
        return self.table.column(name)

    def __getitem__(self, name: str) -> PyTree:
        if name not in self.read:
            self.read[name] = self.fetch(name)
        return self.convert(self.read[name])

    def __contains__(self, name: object) -> bool:
        return name in self.table.names and self[name] is not None

    def __iter__(self) -> Iterator[str]:
        return iter([name for name in self.table.names if name in self])

    def __len__(self) -> int:
        return len(list(iter(self)))
