"""Means, quantiles and quantile regression."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from eeq.base.errors import ModelError
from eeq.base.pytree import Sum
from eeq.blocks.equations import weighted_sum
from eeq.graph.context import Context
from eeq.models.base import Model
from eeq.models.quantile_program import QuantileProgram
from eeq.models.shared import LinearModel, check_number
from eeq.solvers.nonsmooth import Secant
from eeq.solvers.root import Root
from eeq.solvers.system import System
from eeq.tables.table import Table


class _Location(Model):
    """One number that describes one column."""

    column: str

    fitted_reads: ClassVar[bool] = False
    is_target: ClassVar[bool] = True

    def prepare(self, table: Table) -> Array:
        values = table.numeric(self.column)
        if values.ndim > 1:
            raise ModelError(f"Column {self.column!r} is a matrix. Give its columns one by one.")
        # Neither padding nor a code in the other rows may move the start.
        xp, used = table.xp, table.used() > 0
        return xp.where(used, values, xp.where(used, values, 0).sum() / used.sum())

    def start(self, arrays: Array) -> Array:
        return arrays.mean()


class Mean(_Location):
    """The mean of a column. Other blocks read it as a number.

    Args:
        column: The column.
        where: The rows to use, as text or a function.
        weight: A function that gives further weights.
    """

    @property
    def system(self) -> type[System]:
        return Root

    def describe(self) -> str:
        return f"Mean({self.column!r})"

    def residual(self, params: Array, context: Context) -> Sum:
        return weighted_sum((context.arrays - params)[:, None], self.row_weights(context))


class Quantile(_Location):
    """A quantile of a column. Other blocks read it as a number.

    Args:
        column: The column.
        q: The share of the weight that lies below it; by default the median's.
        where: The rows to use, as text or a function.
        weight: A function that gives further weights.
    """

    q: float = 0.5

    def __check_init__(self) -> None:
        check_number("q", self.q, "one number between 0 and 1, such as 0.25", 0, 1)

    @property
    def system(self) -> type[System]:
        return Secant

    @property
    def smooth(self) -> bool:
        return False

    def describe(self) -> str:
        return f"Quantile({self.column!r}, q={self.q})"

    def residual(self, params: Array, context: Context) -> Sum:
        below = context.arrays <= params
        return weighted_sum((self.q - below)[:, None], self.row_weights(context))


class QuantileRegression(LinearModel):
    """A linear model for a quantile of the response (Koenker and Bassett 1978).

    Args:
        formula: As in `"y ~ x + C(group)"`.
        q: The quantile; by default the median.
        where: The rows to fit on, as text or a function. Predictions cover all rows.
        weight: A function that gives further weights.
        response: A function that gives the response, for a formula with no left side.
        offset: A function that gives an offset.
    """

    q: float = 0.5

    def __check_init__(self) -> None:
        check_number("q", self.q, "one number between 0 and 1, such as 0.25", 0, 1)

    @property
    def system(self) -> type[System]:
        return QuantileProgram

    @property
    def smooth(self) -> bool:
        return False

    def check_loss(self, params: Array, context: Context) -> tuple[Array, Array, Array, Array]:
        arrays, weights = self.completed(context), self.row_weights(context)
        residuals = jnp.where(weights != 0, arrays.response - arrays.design.linear(params), 0)
        return arrays.design.matrix, residuals, weights, jnp.asarray(self.q)

    def residual(self, params: Array, context: Context) -> Sum:
        matrix, residuals, weights, q = self.check_loss(params, context)
        # The fit passes through some rows, and rounding must not choose their side.
        below = residuals <= 1e-12 * jnp.abs(params).max()
        return weighted_sum(matrix * (q - below)[:, None], weights)
