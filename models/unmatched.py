"""Rows that are like nobody in the target population, such as a site that has only controls.

For the effect in the exposed they are no failure of positivity: their chance of exposure is 0, and
so is their weight. But a coefficient is then infinite. The target's rows leave some directions of
the parameters free, and the likelihood rises without end along one of them. A model gives the
limit of that path. Separation of any other kind is refused as usual.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq.base.arrays import ByRow, Either, Scalar, Theta, namespace
from eeq.base.errors import ModelError
from eeq.base.pytree import Sum
from eeq.graph.context import Context
from eeq.models.glm import GLM, Linear, Logistic
from eeq.tables.design_matrix import DesignMatrix

# In a whitened design, one row in ten million has a mean square of 1e-7, and rounding 1e-15.
NO_SPREAD = 1e-11
# The least distance from the target's rows, in the units of a whitened design.
APART = 1e-6


class Unmatched(NamedTuple):
    free: Float[Either, "p p"]  # projects onto the directions that no row determines any longer
    away: Float[Either, " p"]  # a row is unmatched if its product with this exceeds APART


def _mean_square(matrix: Float[Either, "n p"], rows: Float[Either, " n"]) -> Float[Either, "p p"]:
    return (matrix * rows[:, None]).T @ matrix / namespace(matrix, rows).maximum(rows.sum(), 1)


def _free(matrix: Float[Either, "n p"], rows: Float[Either, " n"]) -> Float[Either, "p p"]:
    """The projection onto the directions in which `rows`, of 0 and 1, have no spread."""
    spread, directions = namespace(matrix, rows).linalg.eigh(_mean_square(matrix, rows))
    return (directions * (spread < NO_SPREAD)[None, :]) @ directions.T


def unmatched(
    matrix: Float[Either, "n p"], target: Float[Either, " n"], others: Float[Either, " n"]
) -> Unmatched:
    """Zeros, unless one direction sets apart all the `others` that are off the target's span."""
    xp = namespace(matrix, target)
    free, identity = _free(matrix, target), xp.eye(matrix.shape[1])
    # Least squares for a product of 1 with each such row. For levels of a category it is exact.
    normal = free @ _mean_square(matrix, others) @ free + identity - free + NO_SPREAD * identity
    away = free @ xp.linalg.solve(normal, free @ (others @ matrix) / xp.maximum(others.sum(), 1))
    reach = matrix @ away
    within = xp.abs(matrix @ free).sum(axis=1) < APART
    holds = xp.all((others == 0) | within | (reach > APART)) & xp.any(target > 0)
    return Unmatched(free * holds, away * holds)


def free_penalty(design: DesignMatrix, free: Float[Array, "p p"], params: Theta) -> Scalar:
    """It takes the free directions to the smallest scaled slopes, and moves no other."""
    slopes = design.whitening * design.is_slope[:, None]
    slopes = slopes * jnp.linalg.norm(jnp.linalg.inv(design.whitening), axis=0)[:, None]
    pull, rest = free @ slopes.T @ slopes, jnp.eye(len(free)) - free
    return jnp.sum((jnp.linalg.solve(pull @ free + rest, pull) @ params) ** 2)


def held(loss: Sum, penalty: Scalar, weights: ByRow) -> Sum:
    return Sum(loss.total + penalty * jax.lax.stop_gradient(weights.sum()), loss.size)


class OwnRowsGLM(GLM):
    can_be_widened: ClassVar[bool] = True

    def describe(self) -> str:
        return f"GLM({self.formula!r}, family={self.family!r}, link={self.link!r})"

    def loss(self, params: Theta, context: Context) -> Sum:
        design, weights = context.arrays.design, jax.lax.stop_gradient(self.row_weights(context))
        free = _free(design.matrix, (weights > 0) * 1.0)
        return held(super().loss(params, context), free_penalty(design, free, params), weights)


def for_own_rows(model: GLM) -> GLM:
    """The same GLM, for a stack that uses its predictions only in the rows that it is fitted on.

    A term that does not vary in those rows, such as a site that has only controls in a model for
    the exposed, then needs no coefficient, and shows as 0. Predictions for other rows are
    arbitrary in that term. A penalised model, which determines every coefficient, stays as it is.
    """
    if not isinstance(model, GLM):
        raise ModelError(f"for_own_rows takes a GLM, not a {type(model).__name__}.")
    if type(model) not in (GLM, Linear, Logistic):
        return model
    own = object.__new__(OwnRowsGLM)
    vars(own).update(vars(model))
    return own
