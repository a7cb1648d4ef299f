"""The score test for terms that a fitted regression lacks, by differentiating its loss.

Adding θ'G to the linear predictor shifts each row by its own amount. So the loss's gradient in the
shifts gives the score for any G, and its Hessian gives the information, with no refit.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq.base.arrays import ByRow, Scalar, Theta
from eeq.base.errors import ModelError
from eeq.graph.evaluation import gated
from eeq.models.base import result
from eeq.models.cox import FittedCox
from eeq.models.glm import FittedGLM, negative_log_likelihood
from eeq.models.partial_likelihood import partial_loss

# Minus the log-likelihood, given the parameters and a shift in each row's linear predictor.
Shifted = Callable[[Theta, ByRow], Scalar]


def martingale_residuals(model: FittedCox) -> ByRow:
    """Each row's events, less those that a fitted `Cox` model expects under its rule for ties.

    The score for an added term G is Σ w r G. Rows that the model was not fitted on have 0.
    """
    if not isinstance(model, FittedCox):
        raise ModelError(f"Give a fitted Cox model, not a {type(model).__name__}.")
    used = jax.lax.stop_gradient(model.weights) > 0
    gradient = jax.grad(_partial(model), 1)(model.theta, jnp.zeros_like(model.weights))
    residuals = jnp.where(used, -gradient / jnp.where(used, model.weights, 1), 0)
    if model.baseline_gate is None:
        return result(residuals)
    # With the baseline known, the expected count moves with the linear predictor alone.
    eta, gate = model.linear_predictor(), model.baseline_gate
    expected = jax.lax.stop_gradient(model.arrays.event * used - residuals)
    moved = expected * (eta - jax.lax.stop_gradient(eta))
    return gated(residuals, gate) - moved * (1 - gate)


def added_information(
    model: FittedCox | FittedGLM, weights: ByRow | None = None
) -> Callable[[Float[Array, "n k"]], Float[Array, "k k"]]:
    """The variance of the score for terms that are added to a model, if it is right without them.

    Args:
        model: A fitted `Cox` or `Logistic` model.
        weights: For `Logistic` alone, the weight of each row in its fit; 0 outside any `where=`.

    Returns:
        A function from the terms, a column each, to their information given the model's own.
    """
    if isinstance(model, FittedCox) and weights is None:
        loss, rows = _partial(model), len(model.weights)
    elif isinstance(model, FittedGLM) and model.link == "logit" and weights is not None:
        loss, rows = _logistic(model, weights), len(weights)
    else:
        raise ModelError("Give a fitted Cox model alone, or a fitted Logistic one and its weights.")
    still = jnp.zeros_like(model.theta), jnp.zeros(rows)
    curvature = jax.linearize(jax.grad(loss, (0, 1)), model.theta, still[1])[1]
    own = jax.lax.map(lambda step: curvature(step, still[1])[0], jnp.eye(len(model.theta)))
    own += jnp.diag(jnp.diagonal(own) == 0)  # a design may be padded with columns of zeros

    def information(terms: Float[Array, "n k"]) -> Float[Array, "k k"]:
        cross, along = jax.lax.map(lambda shift: curvature(still[0], shift), terms.T)
        return result(along @ terms - cross @ jnp.linalg.solve(own, cross.T))

    return information


def _partial(model: FittedCox) -> Shifted:
    return lambda theta, shift: (
        partial_loss(model.arrays, theta, model.weights, model.ties, shift).total
    )


def _logistic(model: FittedGLM, weights: ByRow) -> Shifted:
    def loss(theta: Theta, shift: ByRow) -> Scalar:
        eta = model.design.linear(theta) + shift
        return weights @ negative_log_likelihood("binomial", "logit", model.response, eta)

    return loss
