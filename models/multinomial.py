"""Multinomial logistic regression, and a treatment's levels and propensity."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eeq.base.arrays import ByRow, namespace
from eeq.base.checks import require
from eeq.base.errors import ModelError
from eeq.base.pytree import Frozen, Sum
from eeq.blocks.equations import as_array, weighted_sum
from eeq.blocks.levels import Coded
from eeq.graph.context import Context
from eeq.models.base import Regression, design_for, result
from eeq.models.glm import GLM, softplus
from eeq.models.response import WithResponse, parse_model
from eeq.solvers.root import Root
from eeq.solvers.system import System
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.table import Level, Table


class MultinomialArrays(Frozen):
    design: DesignMatrix
    response: Coded


class FittedMultinomial(Frozen):
    """A fitted multinomial model. Its methods take new data, and columns to set."""

    design: DesignMatrix
    response: Coded
    theta: Array  # a row for each level but the reference

    @property
    def levels(self) -> tuple[Level, ...]:
        """The response's levels, the reference first."""
        return self.response.levels

    @property
    def coef(self) -> Array:
        """The coefficients: a row for each level but the reference."""
        return result(self.theta @ self.design.basis.T)

    def probabilities(self, data: object = None, /, **settings: Level) -> Array:
        """Shape (levels, n): each level's probability."""
        design = design_for(self.design, data, settings)
        etas = [design.linear(row, settings) for row in self.theta]
        if len(etas) == 1:
            return result(jax.nn.sigmoid(jnp.stack([-etas[0], etas[0]])))
        return result(jax.nn.softmax(jnp.stack([jnp.zeros_like(etas[0]), *etas]), axis=0))

    def predict(self, data: object = None, /, **settings: Level) -> Array:
        """Shape (n, levels): each level's probability."""
        return result(jnp.moveaxis(self.probabilities(data, **settings), 0, -1))

    def __repr__(self) -> str:
        return f"Fitted model {self.design.formula.text!r} for {self.levels}; see .predict(), .coef"


class Multinomial(WithResponse, Regression):
    """Multinomial logistic regression. Terms read `block[level: covariate]`.

    Args:
        formula: As in `"arm ~ age + sex"`.
        reference: The level that the others are compared with; by default the first.
        where: The rows to fit on, as text or a function. Predictions cover all rows.
        weight: A function that gives further weights.
        response: A function that gives each row's shares of the levels, of shape (n, levels), for
            a formula with no left side.
        offset: A function that gives an offset, for the log odds of each level but the reference.
        levels: With `response`, the names of its columns. The first is the reference.
    """

    reference: Level = eqx.field(default=None, kw_only=True)
    levels: Sequence[Level] | None = eqx.field(default=None, kw_only=True)

    can_be_widened: ClassVar[bool] = True
    divergence: ClassVar[str | None] = GLM.divergence

    def __check_init__(self) -> None:
        response, levels = parse_model(self.formula, self.response).response, self.levels
        if response is not None and not response.bare:
            raise ModelError(f"The response of {self.formula!r} must be a plain column.")
        if response is not None and levels is not None:
            raise ModelError("levels= goes with response=. A column's levels are its own.")
        if response is None and not (
            isinstance(levels, list | tuple)
            and 2 <= len(set(levels)) == len(levels)
            and self.reference is None
        ):
            raise ModelError(
                "With response=, give levels=: a list with a name for each of its columns. The "
                "first is the reference, so leave out reference=."
            )

    @property
    def system(self) -> type[System]:
        return Root

    @property
    def convex(self) -> bool:
        return True

    def describe(self) -> str:
        return f"{type(self).__name__}({self.formula!r})"

    def prepare(self, table: Table) -> MultinomialArrays:
        formula = self.parsed
        if formula.response is None:
            coded = Coded(np.zeros(table.size, np.int32), "response=", tuple(self.levels or ()))  # type: ignore[arg-type]
            return MultinomialArrays(self.build_design(formula, table), coded)
        name = formula.response.text
        if name in formula.variables:
            raise ModelError(
                f"{name!r} is on both sides of {self.formula!r}. Remove it on the right."
            )
        table.check_present((name, *formula.variables))
        return MultinomialArrays(
            self.build_design(formula, table), Coded.of(table, name, self.reference)
        )

    def notes(self, arrays: MultinomialArrays) -> tuple[str, ...]:
        return (arrays.response.note,)

    def start(self, arrays: MultinomialArrays) -> np.ndarray:
        return np.zeros((len(arrays.response.levels) - 1, len(arrays.design.names)))

    def labels(self, arrays: MultinomialArrays) -> tuple[str, ...]:
        levels = arrays.response.levels[1:]
        return tuple(f"{level}: {name}" for level in levels for name in arrays.design.names)

    def basis(self, arrays: MultinomialArrays) -> Array:
        xp = namespace(arrays.design.basis)
        return xp.kron(xp.eye(len(arrays.response.levels) - 1), arrays.design.basis)

    def loss(self, params: Array, context: Context) -> Sum:
        design, weights = (
            self.with_offset(context.arrays.design, context),
            self.row_weights(context),
        )
        shares, etas = self._shares(context, weights), [design.linear(row) for row in params]
        if self.offset is not None:
            etas = [jnp.where(weights != 0, eta, 0) for eta in etas]
        if len(etas) == 1:
            return weighted_sum(softplus(etas[0]) - shares[1] * etas[0], weights)
        every = jnp.stack([jnp.zeros(len(design)), *etas])
        return weighted_sum(jax.nn.logsumexp(every, axis=0) - (shares * every).sum(axis=0), weights)

    def _shares(self, context: Context, weights: ByRow) -> Float[Array, "levels n"]:
        if self.response is None:
            return context.arrays.response.indicators
        shares, count = as_array(context.call(self.response)), len(self.levels or ())
        if shares.shape != (len(weights), count):
            raise ModelError(
                f"response= gives shape {context.show(shares.shape)}. Give (n, {count}): a "
                "column for each of levels=."
            )
        shares = jnp.where(weights[None, :] != 0, shares.T, 1 / count)
        require(
            (shares >= 0).all(axis=0) & (jnp.abs(shares.sum(axis=0) - 1) < 1e-8),
            "response= gives a row of shares that are negative, or do not add up to 1. Correct it.",
        )
        return shares

    def fitted(self, params: Array, context: Context) -> FittedMultinomial:
        design = self.with_offset(context.arrays.design, context)
        return FittedMultinomial(design, context.arrays.response, params)
