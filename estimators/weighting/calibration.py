"""Entropy balancing (Hainmueller 2012) of propensities that came from elsewhere.

A row of level a weighs 1 + its odds against that level: itself, and its part of the other levels.
The odds are tilted by exp(λ_a'x), the least change in entropy after which they balance x exactly:

    Σ 1(A = a) odds exp(λ_a'x) x = Σ 1(A ≠ a) x

So the tilted weights are still the inverses of probabilities, as the estimators need.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eeq.extend import ByRow

# Of the imbalance, in standard deviations. A level that the others never reach, such as a site
# with only controls, has no finite λ, but its weight falls below this in a few dozen steps.
TOLERANCE = 1e-11
MOST_STEPS = 100


def tilt(
    x: Float[Array, "n p"], log_odds: ByRow, own: ByRow, weights: ByRow
) -> tuple[ByRow, Bool[Array, ""]]:
    """λ'x for the level whose rows `own` marks, and whether there is a λ; if not, it is 0."""
    share = weights / weights.sum()
    centre = jax.lax.stop_gradient(share * own @ x / (share @ own))
    x = jnp.column_stack([jnp.ones(len(x)), x - centre[None, :]])
    wanted, share = (share * (1 - own)) @ x, share * own
    size = x.shape[1]
    coef, inverse, found = jax.pure_callback(
        lambda *arrays: solve_tilt(*map(np.asarray, arrays)),
        (np.zeros(size), np.zeros((size, size)), np.zeros((), bool)),
        *jax.lax.stop_gradient((x, log_odds, share, wanted)),
        vmap_method="sequential",
    )
    # One more of Newton's steps, with the live weights, has the derivative of the root.
    odds = jnp.exp(jnp.where(jax.lax.stop_gradient(share) > 0, log_odds + x @ coef, 0))
    return x @ (coef - inverse @ ((share * odds) @ x - wanted)), found


def solve_tilt(
    x: Float[np.ndarray, "n p"],
    log_odds: Float[np.ndarray, " n"],
    share: Float[np.ndarray, " n"],
    wanted: Float[np.ndarray, " p"],
) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"], np.bool_]:
    """λ, the inverse of the Jacobian there, and whether it was found."""
    rows, size = share > 0, len(wanted)
    failure = np.zeros(size), np.zeros((size, size)), np.False_
    if not (rows.any() and wanted[0] > 0 and np.isfinite(log_odds[rows]).all()):
        return failure
    basis = _whitening(x[rows], share[rows])
    x, offset, wanted = x[rows] @ basis, log_odds[rows] + np.log(share[rows]), wanted @ basis

    def loss(coef: Float[np.ndarray, " k"]) -> float:
        with np.errstate(over="ignore"):
            return np.exp(offset + x @ coef).sum() - wanted @ coef

    coef = np.zeros(len(wanted))
    for _ in range(MOST_STEPS):
        mass = np.exp(offset + x @ coef)
        values, vectors = np.linalg.eigh(x.T * mass @ x)
        gap, inverse = mass @ x - wanted, vectors / np.maximum(values, 1e-14) @ vectors.T
        if np.abs(gap).max() < TOLERANCE:
            return basis @ coef, basis @ inverse @ basis.T, np.True_
        ceiling = loss(coef) + 1e-13 * (1 + np.abs(coef).max())
        trials = (coef - inverse @ gap / 2**halvings for halvings in range(60))
        coef = next((trial for trial in trials if loss(trial) <= ceiling), coef)
        # Where the others' mean is out of this level's reach, the loss falls without limit.
        if loss(coef) < -1e6:
            break
    return failure


def _whitening(
    x: Float[np.ndarray, "n p"], weights: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "p k"]:
    """A matrix that makes the columns orthonormal, leaving out those that earlier ones determine.

    The first column is 1. The others are centred, up to rounding.
    """
    gram = x.T * (weights / weights.sum()) @ x
    basis = np.zeros((len(gram), 0))
    for unit, square in zip(np.eye(len(gram)), np.diag(gram), strict=True):
        # Twice, as once loses orthogonality among nearly collinear columns.
        for _ in range(2):
            unit = unit - basis @ (basis.T @ gram @ unit)
        if (left := unit @ gram @ unit) > 1e-11 * square:
            basis = np.column_stack([basis, unit / np.sqrt(left)])
    return basis


def calibrated(
    probabilities: Float[Array, "levels n"],
    x: Float[Array, "n p"],
    own: Float[Array, "levels n"],
    weights: ByRow,
    population: int | None,
) -> tuple[Float[Array, "levels n"], Bool[Array, " tilts"]]:
    """Probabilities whose weights balance x in the target population, and which λ were found.

    For everyone, each row takes its own level's tilt. For one of two levels, all take the other's.
    """
    tilted, found = [], []
    for level in range(len(own)) if population is None else [1 - population]:
        is_level = (np.arange(len(own)) == level)[:, None]
        others = jnp.where(is_level, 0, probabilities)
        log_odds = jnp.log(others.sum(axis=0)) - jnp.log(probabilities[level])
        shift, solved = tilt(x, log_odds, own[level], weights)
        log_odds = (log_odds + shift)[None, :]
        rest = others / others.sum(axis=0, keepdims=True) * jax.nn.sigmoid(log_odds)
        chance = jnp.where(is_level, jax.nn.sigmoid(-log_odds), rest)
        tilted.append(chance * own[level][None, :] if population is None else chance)
        found.append(solved)
    return jnp.stack(tilted).sum(axis=0), jnp.stack(found)
