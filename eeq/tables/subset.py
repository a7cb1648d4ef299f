"""The data as a model with `where=` sees them: outside its rows, no value is needed.

A value there that is missing, or that the model's checks refuse, is a gap. It gets a stand-in
from a row inside, so that the model prepares as on complete data. The engine then tries other
stand-ins, and refuses a fit whose results move.
"""

import re
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import numpy as np

from eeq.base.arrays import Either
from eeq.base.errors import DataError
from eeq.tables.gaps import DRAWS, Donor, Donors, Gap, RowMask, donors, filled
from eeq.tables.table import MissingValues, Table

T = TypeVar("T")


class _Found(Exception):
    """New gaps, with which preparing starts again."""

    def __init__(self, gaps: Mapping[str, Gap]) -> None:
        self.gaps = gaps


class Subset(Table):
    """A table whose gaps, which lie outside the rows `chosen`, hold the values of donor rows."""

    def __init__(
        self,
        whole: Table,
        chosen: RowMask,
        gaps: Mapping[str, Gap],
        donor: Mapping[str, Donor] | None = None,
    ) -> None:
        vars(self).update(vars(whole))
        self.whole, self.chosen, self.gaps, self.donor = whole, chosen, dict(gaps), donor or {}
        self.inside = chosen & (whole.weights() > 0)
        self.first = int(self.inside.argmax())  # the donor by default
        if gaps:
            fills = {k: (gap.rows, self.donor.get(k, self.first)) for k, gap in gaps.items()}
            self.frame, self.matrices = filled(whole.frame, whole.matrices, fills)
            self.statics, self._memo = {}, {}

    def prepared(self, prepare: Callable[[Table], T]) -> tuple[T, "Subset"]:
        """What `prepare` gives once all the gaps that it meets are filled, and that table."""
        table = self
        while True:
            try:
                return prepare(table), table
            except _Found as found:
                gaps = table.gaps | {k: x.joined(table.gaps.get(k)) for k, x in found.gaps.items()}
                table = Subset(self.whole, self.chosen, gaps, self.donor)

    def lent(self, donor: Mapping[str, Donor]) -> "Subset":
        """The same, with the stand-ins of some columns from other rows."""
        return Subset(self.whole, self.chosen, self.gaps, donor)

    def donors(self, name: str) -> list[int]:
        """The rows to try stand-ins from."""
        values = self.matrices[name] if name in self.matrices else self.series(name)
        return self.memo(("donors", name), lambda: donors(values, self.inside))

    def scattered(self, name: str) -> Donors:
        """Random ones for each row, which fall between those, and vary apart in each column."""
        random = np.random.default_rng(zlib.crc32(str(name).encode()))
        count = np.clip(DRAWS // max(self.gaps[name].rows.sum(), 1), 2, 8)
        return random.choice(np.flatnonzero(self.inside), (count, self.n))

    def rebuilt(self, *, keep: np.ndarray | None = None, pad: bool) -> Table:
        if keep is not None:
            return super().rebuilt(keep=keep, pad=pad)
        return Subset(self.whole.rebuilt(pad=pad), self.chosen, self.gaps, self.donor)

    def used(self) -> np.ndarray:
        return np.pad(self.inside, (0, self.size - self.n)).astype(float)

    def observed(self, name: str) -> np.ndarray:
        return self.whole.observed(name)

    def unknown(self, names: Iterable[str]) -> RowMask | None:
        rows = [self.gaps[name].rows for name in names if name in self.gaps]
        return np.any(rows, axis=0) if rows else None

    def counts(self, names: Iterable[str] = ()) -> np.ndarray | None:
        """A row outside counts for knots and centres too, unless it has a gap or a code."""
        counts, teaches = super().counts(), np.ones(self.n, bool)
        for name in names:
            if name in self.gaps:
                teaches &= ~self.gaps[name].rows
            if self.is_numeric(name) and name not in self.matrices:
                teaches &= _near(self.numeric(name)[: self.n], self.inside)
        if teaches.all():
            return counts
        return teaches * (1 if counts is None else counts)

    def check_present(self, names: Iterable[str]) -> None:
        gaps = self.missing(names)
        inside = {name: rows & self.chosen for name, rows in gaps.items()}
        if needed := {name: rows for name, rows in inside.items() if rows.any()}:
            raise MissingValues.of(needed, self.describe)
        if gaps:
            raise _Found({name: Gap(rows, None) for name, rows in gaps.items()})

    def require(self, holds: Either, message: str, column: str | None = None) -> None:
        holds = np.asarray(holds)
        if holds.shape not in ((self.n,), (self.size,)) or holds.all():
            return super().require(holds, message, column)
        fails = ~holds[: self.n]
        super().require(~(fails & self.inside), message, column)
        self._leave_out([column] if column else self._named_in(message), fails, message, column)
        return super().require(holds, message, column)

    def require_seen(self, codes: np.ndarray, names: Iterable[str], term: str) -> None:
        seen = np.bincount(codes[: self.n][self.inside], minlength=codes.max() + 1) > 0
        message = f"The term {term} has a level in {{rows}} that the model was not fitted on."
        if not seen[codes].all():
            self._leave_out(names, ~seen[codes[: self.n]], message, None)

    def _leave_out(
        self, names: Iterable[str], rows: RowMask, message: str, column: str | None
    ) -> None:
        """Make these cells gaps, unless they are already."""
        try:
            self.whole.require(~rows, message, column)
        except DataError as error:
            gap = Gap(rows, error.args[0])
            new = [k for k in names if k not in self.gaps or not self.gaps[k].rows[rows].all()]
            if new:
                raise _Found(dict.fromkeys(new, gap)) from None

    def _named_in(self, message: str) -> list[str]:
        """The columns that a message quotes, alone or inside a term."""
        quoted = " ".join(a or b for a, b in re.findall(r"(?<!\w)'(.*?)'|\"(.*?)\"", message))
        words = {name: rf"(?<![\w.]){re.escape(str(name))}(?![\w(])" for name in self.names}
        return [name for name, word in words.items() if re.search(word, quoted)]


def _near(values: np.ndarray, inside: RowMask) -> RowMask:
    """False for a code such as -999: further from all the other values than they are wide."""
    own = values[inside]
    low, high = own.min(), own.max()

    def reach(beyond: np.ndarray, start: float, end: float) -> float:
        steps = np.concatenate([[end], np.sort(beyond)])
        leaps = np.flatnonzero(np.diff(steps) > steps[:-1] - start)
        return steps[leaps[0]] if len(leaps) else steps[-1]

    if low == high:
        return np.ones(len(values), bool)
    high = reach(values[values > high], low, high)
    low = -reach(-values[values < low], -high, -low)
    return (values >= low) & (values <= high)
