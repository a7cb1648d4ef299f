"""A formula's terms, for a block that estimates their coefficients."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eeq.base.arrays import Either, Theta
from eeq.base.pytree import Frozen, map_rows
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.formula import parse
from eeq.tables.table import Table


class LinearPredictor(Frozen):
    """A formula's terms, in coordinates in which they are uncorrelated and of size 1.

    A block builds it in `prepare`, solves for parameters θ in those coordinates, and reports
    coefficients through `basis`. Its results then do not depend on the data's units.
    """

    _design: DesignMatrix

    @staticmethod
    def of(formula: str, table: Table) -> "LinearPredictor":
        """The terms of a right-hand side. Constant and redundant ones are refused."""
        return LinearPredictor(DesignMatrix.build(parse(formula, response=False), table))

    @property
    def names(self) -> tuple[str, ...]:
        """The terms, for a block's `labels`."""
        return self._design.names

    @property
    def basis(self) -> Float[Either, "p p"]:
        """The matrix that turns θ into coefficients, for a block's `basis`."""
        return self._design.basis

    def terms(self, columns: Mapping[str, Array] | None = None) -> Float[Either, "n p"]:
        """What the coefficients multiply, with those of `columns` that the formula reads set."""
        return self._design.raw_under(self._read(columns))

    def linear(self, theta: Theta, columns: Mapping[str, Array] | None = None) -> Array:
        """Xβ plus any offset, likewise. A column may have further axes before that of rows."""
        return self._design.linear(theta, self._read(columns))

    def take(self, rows: Int[Array, " m"]) -> "LinearPredictor":
        """The same terms in these rows."""
        return map_rows(lambda values, axis: jnp.take(values, rows, axis), self)

    def _read(self, columns: Mapping[str, Array] | None) -> dict[str, Array]:
        return {k: v for k, v in (columns or {}).items() if k in self._design.formula.variables}
