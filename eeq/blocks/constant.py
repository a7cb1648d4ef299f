"""Numbers that a stack reads as data."""

import numpy as np
from jaxtyping import Array, ArrayLike

from eeq.base.errors import ModelError
from eeq.base.pytree import on_host
from eeq.graph.block import Block
from eeq.graph.context import Context
from eeq.tables.table import Table


class Constant(Block):
    """Numbers, such as horizons, that its readers get as an array. It estimates nothing.

    A number that a function captures is compiled into it. These are not, so other values of the
    same shape compile nothing.

    Args:
        values: A number, or an array of them.
    """

    values: np.ndarray = on_host()

    def __init__(self, values: ArrayLike | list[float] | tuple[float, ...]) -> None:
        try:
            self.values = np.array(values, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"Constant takes a number or an array, not {values!r}.") from None
        if np.isnan(self.values).any():
            raise ModelError(f"Constant got {values!r}, in which a value is missing. Fill it in.")

    def describe(self) -> str:
        shown = np.array2string(self.values, threshold=6, separator=", ", max_line_width=200)
        return f"Constant({' '.join(shown.split())})"

    def prepare(self, table: Table) -> np.ndarray:
        return self.values

    def fitted(self, params: None, context: Context) -> Array:
        return context.arrays
