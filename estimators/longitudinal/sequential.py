"""Sequential regression (Bang and Robins 2005), targeted as by van der Laan and Gruber (2012).

For a regime and a horizon τ, let Q_t be the chance of the event by τ, given the history at the
start of period t, if the regime is followed from then on. Going back from Q_τ₊₁ = 0, with h_t and
k_t the hazards of the event and the competing event at the regime's treatment:

    m_t         the logistic regression of Q_t₊₁ on the history, among followers who survive t
    logit Q_t   logit[(1 - k_t){h_t + (1 - h_t) m_t}] + ε_t
    ε_t         solves  Σ W_t {Y_t + (1 - Y_t - D_t) Q_t₊₁ - Q_t} = 0

The risk is the mean of Q_1. The sums that ε sets to 0 are the augmentation terms, so this is an
augmented IPW estimator, and doubly robust. Events enter through the pooled hazards and ε alone, so
a period with one event, or none, separates nothing.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.lax import stop_gradient
from jax.scipy.linalg import cho_solve
from jax.scipy.special import logit
from jaxtyping import Array, Float, Int, PyTree

from eeq import ConvergenceError
from eeq.estimators.longitudinal.curves import ArmData
from eeq.estimators.longitudinal.rows import BySubject
from eeq.extend import require

# Within one period terms may be collinear, as L and lag(L) are in the first. A ridge of this
# relative size picks one of the equivalent fits, and moves fitted values by about as much.
RIDGE = 1e-9
MOST_STEPS = 200
KEEP_SOLUTIONS = jax.checkpoint_policies.save_only_these_names("solution")


def sequential_risk(
    arm: ArmData,
    hazard: Float[Array, "regimes periods subjects"],
    competing: Float[Array, "regimes periods subjects"],
    inverse: Float[Array, "regimes periods subjects"],
    weights: BySubject,
) -> Float[Array, "regimes times"]:
    """The risk at each horizon. `inverse` is W_t."""
    follows = jnp.stack([each.follows for each in arm.regimes])
    treatment = jax.tree.map(lambda *x: jnp.stack(x), *(each.assigned for each in arm.regimes))
    seen = follows & arm.rows.event[None], follows & arm.rows.survives[None], treatment
    wanted = jnp.array(list(itertools.product(range(len(follows)), arm.horizons)))
    live = (hazard, competing, inverse), weights
    risks, failed = _map_apart(_risk_at, live, (seen, arm.terms), wanted).T
    require(
        stop_gradient(failed) == 0,
        "The sequential regression of period {} has no finite estimate. Too few subjects remain "
        "for its terms: give fewer in sequential=, or ask for earlier times=.",
        arm.rows.grid.periods[0] + failed - 1,
        error=ConvergenceError,
    )
    return risks.reshape(len(follows), -1)


@jax.jit  # so that it is traced once, for all arms and kernels
def _risk_at(live: PyTree, data: PyTree, wanted: Int[Array, "2"]) -> Float[Array, "2"]:
    """The risk, and the number from 1 of a period whose regression failed, or else 0."""
    (regime, horizon), (fitted, weights), (seen, terms) = wanted, live, data

    def regress(later: BySubject, t: Array, period: PyTree) -> tuple[BySubject, Array]:
        (hazard, competing, inverse), (event, survives, treatment) = period
        x = terms.at(t, {name: values[None, :] for name, values in treatment.items()}).T
        mean, found = _logistic(x, later, survives * weights, jnp.zeros_like(later))
        first = (1 - competing) * (hazard + (1 - hazard) * mean)
        offset = logit(jnp.clip(first, 1e-15, 1 - 1e-15))
        risk, shifted = _logistic(x[:1], event + survives * later, inverse * weights, offset)
        return risk, found & shifted

    # A reverse pass keeps each regression's solution, and computes its terms again.
    @functools.partial(jax.checkpoint, policy=KEEP_SOLUTIONS, prevent_cse=False)
    def step(later: BySubject, each: tuple[Array, PyTree]) -> tuple[BySubject, Array]:
        skip = lambda later, *_: (later, jnp.asarray(True))  # noqa: E731
        return jax.lax.cond(each[0] <= horizon, regress, skip, later, *each)

    periods = jax.tree.map(lambda x: x[regime], (fitted, seen))
    steps = jnp.arange(len(periods[0][0]))
    risk, found = jax.lax.scan(step, jnp.zeros_like(weights), (steps, periods), reverse=True)
    return jnp.stack([weights @ risk / weights.sum(), jnp.where(found, 0, steps + 1).max()])


def _logistic(x: Array, y: Array, weights: Array, offset: Array) -> tuple[Array, Array]:
    """Fitted values of a logistic regression on x, whose first row is 1; or a constant y."""
    ones, zeros = stop_gradient((weights @ y, weights @ (1 - y)))
    varies = (ones > 0) & (zeros > 0)
    y, weights, offset = (jnp.where(varies, a, b) for a, b in [(y, 0.5), (weights, 1), (offset, 0)])
    live = y, weights / weights.sum(), offset
    y, weights, offset = fixed = stop_gradient(live)
    mean, slopes = weights @ y, jnp.arange(len(x)) > 0
    spread = mean * (1 - mean)

    def score(theta: Array, y: Array, weights: Array, offset: Array) -> Array:
        ridge = 2 * RIDGE * (weights @ y) * (1 - weights @ y) * slopes
        return x @ (weights * (y - jax.nn.sigmoid(offset + theta @ x))) - ridge * theta

    def newton(state: PyTree) -> PyTree:
        theta, _, _, count = state
        eta, u = offset + theta @ x, score(theta, *fixed)
        fitted = jax.nn.sigmoid(eta)
        information = (x * (weights * fitted * (1 - fitted))[None, :]) @ x.T
        root = jnp.linalg.cholesky(information + jnp.diag(2 * RIDGE * spread * slopes))
        change = cho_solve((root, True), u)
        # The curvature grows by at most exp(reach) along the step, so this much of it descends.
        # It only falls in a row that moves away from even odds, however far that outlier goes.
        reach = jnp.maximum(jnp.where(weights > 0, -jnp.sign(eta) * (change @ x), 0).max(), 1e-12)
        left = jnp.sqrt(jnp.abs(u @ change) * spread) / (1e-9 * spread + 1e-15 * mean)
        return theta + change * jnp.log1p(reach) / reach, root, left, count + 1

    start = jnp.where(slopes, 0, logit(mean) - logit(weights @ jax.nn.sigmoid(offset)))
    state: PyTree = start, jnp.eye(len(start)), jnp.inf, 0
    theta, root, left, _ = jax.lax.while_loop(
        lambda s: (s[2] > 1) & (s[3] < MOST_STEPS), newton, state
    )
    theta, root = checkpoint_name(theta, "solution"), checkpoint_name(root, "solution")
    # One more step, with the live arguments, has the derivative of the root.
    theta = theta + cho_solve((root, True), score(theta, *live))
    return jnp.where(varies, jax.nn.sigmoid(live[2] + theta @ x), ones > 0), left <= 1


def _map_apart(fn: Callable[..., Array], live: PyTree, data: PyTree, items: Array) -> Array:
    """Stack `fn(live, data, item)` over the items, with derivatives of its first value in `live`.

    A reverse pass visits only the items whose results are asked about, and one at a time. So one
    term's standard error costs one item's time and memory, however many items there are.
    """

    def values(live: PyTree, data: PyTree, items: Array) -> Array:
        return jax.lax.map(lambda item: fn(live, data, item), items)

    def backward(inputs: PyTree, bars: Array) -> tuple[PyTree, None, None]:
        live, data, items = inputs

        def step(total: PyTree, each: tuple[Array, Array]) -> tuple[PyTree, None]:
            item, bar = each

            def visit(_: Array, total: PyTree) -> PyTree:
                slopes = jax.grad(lambda live: fn(live, data, item)[0])(live)
                return jax.tree.map(lambda sofar, slope: sofar + bar * slope, total, slopes)

            # Passes that are mapped together share a loop's slopes; a `cond` would repeat them.
            return jax.lax.fori_loop(0, (bar != 0).astype(int), visit, total), None

        zeros = jax.tree.map(jnp.zeros_like, live)
        return jax.lax.scan(step, zeros, (items, bars[:, 0]))[0], None, None

    mapped = jax.custom_vjp(values)
    mapped.defvjp(lambda *inputs: (values(*inputs), inputs), backward)
    return mapped(live, data, items)
