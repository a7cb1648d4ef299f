"""The simulation design of the semicmprskcoxmsm manual, and its true values.

The baseline hazards are λ₁ = λ₂ = 2 exp(-min(t, 3)) and λ₃ = 2λ₁. Three covariates carry the
uniform variables behind the event times, which is how they confound the treatment.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eeq import ModelError

BETA = (1.0, 1.0, 0.5)
ALPHA = (0.5, 0.1, -0.1, -0.2)
NOISE = (1.0, 1.5, 1.8)
# The baseline hazard is constant after this time.
BEND = 3.0


def cumulative_baseline(time: Float[np.ndarray, " k"] | float) -> Float[np.ndarray, "..."]:
    """Λ₁, which is also Λ₂ and half of Λ₃."""
    return -2 * np.expm1(-np.minimum(time, BEND)) + 2 * np.exp(-BEND) * np.maximum(time - BEND, 0)


def _time_at(hazard: Array) -> Array:
    bend = cumulative_baseline(BEND)
    late = jnp.maximum(hazard - bend, 0) / (2 * np.exp(-BEND))
    return late - jnp.log1p(-jnp.minimum(hazard, bend) / 2)


def generate(
    key: Array | int,
    n: int,
    *,
    beta: Sequence[float] = BETA,
    frailty_variance: float = 1.0,
    alpha: Sequence[float] = ALPHA,
    censoring: ArrayLike | None = None,
) -> dict[str, Array]:
    """Semi-competing risks data with a confounded treatment. The defaults are the manual's.

    Args:
        key: A JAX random key, or a seed.
        n: The number of subjects.
        beta: The log hazard ratios of illness, death, and death after illness.
        frailty_variance: σ²; 0 for no frailty.
        alpha: The intercept and the three coefficients of the logistic model for treatment.
        censoring: The censoring time, for everyone or for each; by default uniform on (0.7, 0.9).

    Returns:
        The observed columns `X1`, `delta1`, `X2`, `delta2`, `A`, `Z1`, `Z2` and `Z3`, and the
        latent `T1` (infinite without illness), `T2`, `C` and `b`.
    """
    if np.shape(beta) != (3,) or np.shape(alpha) != (4,):
        raise ModelError("beta= takes three numbers, and alpha= four.")
    if not frailty_variance >= 0:
        raise ModelError(f"frailty_variance={frailty_variance!r} cannot be negative.")
    if censoring is not None and np.shape(censoring) not in ((), (n,)):
        raise ModelError(f"censoring= must be one time, or {n} of them.")
    first, second = jax.random.split(jax.random.key(key) if isinstance(key, int) else key)
    u1, u2, to_treat, to_fall_ill, to_censor = 1 - jax.random.uniform(first, (5, n))
    b, *noise = jax.random.normal(second, (4, n))
    b = np.sqrt(frailty_variance) * b
    z = jnp.stack([u1 + u2 + scale * each for scale, each in zip(NOISE, noise, strict=True)])
    a = to_treat < jax.nn.sigmoid(alpha[0] + jnp.asarray(alpha[1:], float) @ z)
    illness, death, after = (jnp.exp(each * a + b) for each in beta)
    ill = to_fall_ill < illness / (illness + death)
    leaving = -jnp.log(jnp.where(ill, u1, u2)) / (illness + death)
    t1 = jnp.where(ill, _time_at(leaving), jnp.inf)
    t2 = _time_at(jnp.where(ill, leaving - jnp.log(u2) / (2 * after), leaving))
    c = 0.7 + 0.2 * to_censor if censoring is None else jnp.full(n, jnp.asarray(censoring, float))
    x2 = jnp.minimum(t2, c)
    observed = {"X1": jnp.minimum(t1, x2), "delta1": 1 * (t1 <= c), "X2": x2}
    observed |= {"delta2": 1 * (t2 <= c), "A": 1 * a, "Z1": z[0], "Z2": z[1], "Z3": z[2]}
    return observed | {"T1": t1, "T2": t2, "C": c, "b": b}


def true_risks(frailty_variance: float, time: float, landmark: float) -> np.ndarray:
    """At the default β: illness, death and death after illness (rows), by arm (columns)."""
    u, mass = np.polynomial.hermite_e.hermegauss(80)
    illness, death, after = np.exp(
        np.multiply.outer(BETA, [0, 1])[..., None] + np.sqrt(frailty_variance) * u
    )
    start, end = cumulative_baseline(np.array([landmark, time]))
    leaving, dying = illness + death, 2 * after
    left = -np.expm1(-leaving * end) / leaving
    # Every hazard is a multiple of Λ₁, so on that clock the chain is homogeneous.
    slower, gap = np.minimum(leaving, dying), np.maximum(np.abs(leaving - dying), 1e-12)
    ill = mass * illness * np.exp(-slower * start) * -np.expm1(-gap * start) / gap
    later = (ill * -np.expm1(-dying * (end - start))).sum(axis=1) / ill.sum(axis=1)
    return np.stack([illness * left @ mass / mass.sum(), death * left @ mass / mass.sum(), later])
