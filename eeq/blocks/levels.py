"""A column's levels, and a model in each of them."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from eeq.base.errors import DataError, ModelError, listing
from eeq.base.pytree import Frozen, by_row
from eeq.graph.block import Block, Group
from eeq.graph.context import Context
from eeq.tables.table import Level, Table

# More levels than this, and the column is surely a measurement.
MOST_LEVELS = 50


class Coded(Frozen):
    """A column as positions in its levels, the reference being level 0.

    Attributes:
        index: Each row's position.
        name: The column's name.
        levels: Its levels, the reference first.
    """

    index: Array = by_row()
    name: str = eqx.field(static=True)
    levels: tuple[Level, ...] = eqx.field(static=True)

    @staticmethod
    def of(table: Table, name: str, reference: Level = None) -> "Coded":
        """Code a column of 2 to 50 levels, in a block's `prepare`."""
        levels = table.levels(name, reference)
        if len(levels) > 2 and not table.traced:
            table.require_seen(table.codes(name, levels), [name], repr(name))
        if not 2 <= len(levels) <= MOST_LEVELS:
            raise DataError(
                f"Column {name!r} has {len(levels)} distinct value{'s' * (len(levels) > 1)} "
                f"({listing(levels, 4)}), and needs from 2 to {MOST_LEVELS} levels. "
                "Check that it is the right column, and that each group is in the data."
            )
        return Coded(table.codes(name, levels), name, levels)

    @property
    def indicators(self) -> Array:
        """Shape (levels, n): 1 where a row has that level."""
        return (self.index[None, :] == jnp.arange(len(self.levels))[:, None]).astype(float)

    @property
    def note(self) -> str:
        return f"The reference level of {self.name} is {self.levels[0]!r}."


class Levels(Block):
    """A column's levels, for other blocks to read as a `Coded`. It estimates nothing.

    Args:
        column: The column.
        reference: The level that comes first; by default the first in sorted order.
    """

    column: str
    reference: Level = None

    def describe(self) -> str:
        return f"Levels({self.column!r})"

    def prepare(self, table: Table) -> Coded:
        return Coded.of(table, self.column, self.reference)

    def notes(self, arrays: Coded) -> tuple[str, ...]:
        return (arrays.note,)

    def fitted(self, params: None, context: Context) -> Coded:
        return context.arrays


class ByLevel(Group):
    """A group whose members are alike, so that one shows what they are before there is data."""

    members: Callable[[Table], Mapping[Level, Block]]
    example: Block = eqx.field(kw_only=True)


def by_level(
    column: str,
    model: Block | Callable[[int, Level], Block],
    *,
    reference: Level = None,
) -> Group:
    """A model fitted within each level of a column. Its readers get a dictionary by level.

    Args:
        column: The column.
        model: A model without a `where=`; or a function that gives one from a level's position
            and the level. Each predicts for all rows.
        reference: The level that comes first; by default the first in sorted order.
    """

    def within(position: int, level: Level) -> Block:
        block = model if isinstance(model, Block) else model(position, level)
        if getattr(block, "where", True) is not None:
            raise ModelError(
                f"The model in each level of {column!r} is restricted by where=, so give one "
                "that takes where= and leave that option out."
            )
        return block.replace(where=lambda data: data[column] == level)

    def members(table: Table) -> Mapping[Level, Block]:
        levels = Coded.of(table, column, reference).levels
        return {level: within(position, level) for position, level in enumerate(levels)}

    example = within(0, reference)
    return ByLevel(members, f"{example.describe()} in each level", example=example)
