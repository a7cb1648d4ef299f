"""A column of categories, as a function gets it."""

import operator
from collections.abc import Callable, Hashable
from typing import Any, NoReturn, TypeAlias

import equinox as eqx

from eeq.base.arrays import Codes, Mask
from eeq.base.errors import DataError, listing, nearest

# A value of a column: a number, a boolean or text.
Level: TypeAlias = Any


class Labels(eqx.Module):
    """A text or categorical column. Compare it with a level: `data["arm"] == "treated"`.

    Ordered categories also take <, <=, > and >=.
    """

    codes: Codes
    levels: tuple[Level, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)
    # All its categories, with those that no row has; empty unless they are ordered.
    order: tuple[Level, ...] = eqx.field(static=True, default=())

    def __eq__(self, level: object) -> Mask:  # type: ignore[override]
        return self.codes == self._place(level, self.levels)

    def __ne__(self, level: object) -> Mask:  # type: ignore[override]
        return ~(self == level)

    def __lt__(self, level: object) -> Mask:
        return self._ranked(operator.lt, level)

    def __le__(self, level: object) -> Mask:
        return self._ranked(operator.le, level)

    def __gt__(self, level: object) -> Mask:
        return self._ranked(operator.gt, level)

    def __ge__(self, level: object) -> Mask:
        return self._ranked(operator.ge, level)

    def _ranked(self, holds: Callable[[int, int], bool], level: object) -> Mask:
        if not self.order:
            raise DataError(
                f"Column {self.name!r} holds the categories {listing(self.levels)}, which have no "
                "order. Compare it with ==, or make it pd.Categorical(..., ordered=True)."
            )
        rank = self._place(level, self.order)
        chosen = [i for i, x in enumerate(self.levels) if holds(self.order.index(x), rank)]
        return (self.codes >= min(chosen, default=0)) & (self.codes <= max(chosen, default=-1))

    def _place(self, level: object, among: tuple[Level, ...]) -> int:
        if isinstance(level, Labels):
            raise DataError(f"Compare column {self.name!r} with a level, not with another column.")
        if not isinstance(level, Hashable) or level not in among:
            raise DataError(f"Column {self.name!r} has no level {level!r}. {nearest(level, among)}")
        return among.index(level)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise DataError(
            f"Column {self.name!r} holds the categories {listing(self.levels)}, not numbers. "
            f"Compare it with one, as in data[{self.name!r}] == {self.levels[-1]!r}."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = _refuse
    __truediv__ = __rtruediv__ = __neg__ = _refuse
    __array__ = __getitem__ = _refuse
