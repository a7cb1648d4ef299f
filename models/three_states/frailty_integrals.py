"""Integrals over a normal frailty b, by adaptive Gauss-Hermite quadrature.

A subject with d events and cumulative hazard H at b = 0 has likelihood exp(db - H exp(b)). Times
the density of b, that falls off a cliff on the right, which a rule that is only shifted and scaled
resolves badly once the variance is large. So each node x goes to where the log integrand is x²/2
below its peak, which makes the integrand exactly normal in x.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eeq.base.arrays import ByRow, Scalar

# The nodes of this many subjects fit in a processor's cache.
CHUNK = 2048

T = TypeVar("T")
Rule = tuple[Float[Array, "nodes n"], Float[Array, "nodes n"]]
Inputs = tuple[ByRow, ByRow, Scalar]


class Posterior(NamedTuple):
    """For each subject, the frailty given their history."""

    log_likelihood: ByRow  # averaged over b
    mean: ByRow  # of b
    log_multiplier: ByRow  # the log of the mean of exp(b)
    slope: ByRow  # of `log_likelihood` in the variance


def deviation(variance: Scalar) -> Scalar:
    """σ, with a finite derivative at 0."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def _rule(nodes: int, events: ByRow, hazard: ByRow, variance: Scalar) -> Rule:
    """Values of b/σ and the logs of their weights, each of shape (nodes, n)."""
    x, weight = (each[:, None] for each in np.polynomial.hermite_e.hermegauss(nodes))
    sd = deviation(variance)
    # The peak is at b = dσ² - W, where W exp(W) = σ² H exp(dσ²).
    target = jnp.log(jnp.maximum(variance * hazard, 1e-300)) + events * variance
    log_w = jax.lax.fori_loop(
        0,
        6,
        lambda _, y: y - (jnp.exp(y) + y - target) / (jnp.exp(y) + 1),
        jnp.minimum(target, jnp.log(jnp.maximum(target, 1))),
    )
    peak = events * variance - jnp.exp(log_w)
    rate = (hazard * jnp.exp(peak))[None, :]

    def refine(_: int, t: Array) -> Array:
        growth = jnp.exp(sd * t) - 1
        depth = np.sign(x) * jnp.sqrt(2 * rate * (growth - sd * t) + t**2)
        return t - (depth - x) * depth / (rate * sd * growth + t)

    t = x / jnp.sqrt(1 + variance * rate)
    cliff = jnp.log(1 + x**2 / (2 * rate) + sd * jnp.abs(t)) / sd
    t = jax.lax.fori_loop(0, 4, refine, jnp.where((x > 0) & (cliff < t), cliff, t))
    spacing = x / (rate * sd * (jnp.exp(sd * t) - 1) + t)
    u = sd * (events[None, :] - rate) + t
    return u, jnp.log(spacing) + np.log(weight / weight.sum()) + (x**2 - u**2) / 2


def _average(rule: Rule, events: ByRow, hazard: ByRow, variance: Scalar) -> Posterior:
    u, log_weight = rule
    b = deviation(variance) * u
    multiplier = jnp.exp(b)
    expected = hazard[None, :] * multiplier
    log_mass = log_weight + events[None, :] * b - expected
    top = jax.lax.stop_gradient(log_mass.max(axis=0))
    mass = jnp.exp(log_mass - top[None, :])
    total = mass.sum(axis=0)

    def mean(values: Array) -> Array:
        return (mass * values).sum(axis=0) / total

    # Two forms of one slope: the first holds at a variance of 0, and the second integrates better.
    small = variance < 0.1
    slope = jnp.where(
        small,
        (events[None, :] - expected) ** 2 - expected,
        (u**2 - 1) / jnp.where(small, 1, variance),
    )
    return Posterior(jnp.log(total) + top, mean(b), jnp.log(mean(multiplier)), mean(slope) / 2)


def _in_chunks(fn: Callable[..., T], *columns: ByRow) -> T:
    n = len(columns[0])
    if n <= CHUNK:
        return fn(*columns)
    count = -(-n // CHUNK)
    chunks = [jnp.pad(each, (0, -n % count), "edge").reshape(count, -1) for each in columns]
    return jax.tree.map(lambda x: x.ravel()[:n], jax.lax.map(lambda each: fn(*each), chunks))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def posterior(nodes: int, events: ByRow, hazard: ByRow, variance: Scalar) -> Posterior:
    """`nodes` is even; `events` and `hazard` have a value for each subject."""

    def compute(events: ByRow, hazard: ByRow) -> Posterior:
        return _average(_rule(nodes, events, hazard, variance), events, hazard, variance)

    return _in_chunks(compute, events, hazard)


@posterior.defjvp
def _(nodes: int, primals: Inputs, tangents: Inputs) -> tuple[Posterior, Posterior]:
    # Subjects are separate, so two slopes for each serve every later product without the nodes.
    events, hazard, variance = primals

    def slopes(events: ByRow, hazard: ByRow) -> tuple[Posterior, ...]:
        average = functools.partial(_average, _rule(nodes, events, hazard, variance), events)
        value, first = jax.jvp(lambda h: average(h, variance), (hazard,), (jnp.ones_like(hazard),))
        second = jax.jvp(lambda v: average(hazard, v), (variance,), (jnp.ones_like(variance),))[1]
        return value, first, second

    value, by_hazard, by_variance = _in_chunks(slopes, events, hazard)
    return value, jax.tree.map(
        lambda a, b: a * tangents[1] + b * tangents[2], by_hazard, by_variance
    )
