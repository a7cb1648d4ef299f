"""Integrals over a normal frailty b, by adaptive Gauss-Hermite quadrature.

A subject with d events and cumulative hazard H at b = 0 has likelihood exp(db - H exp(b)). Times
the density of b, that falls off a cliff on the right, which a rule that is only shifted and scaled
resolves badly once the variance is large. So each node x goes to where the log integrand is x²/2
below its peak, which makes the integrand exactly normal in x.
"""

import functools
import math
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
Inputs = tuple[ByRow, ByRow, Scalar]


class Rule(NamedTuple):
    """Each subject's nodes. The log integrand at a node is `top` less its `fall`."""

    u: Float[Array, "nodes n"]  # b/σ
    multiplier: Float[Array, "nodes n"]  # exp(b)
    mass: Float[Array, "nodes n"]  # the terms of the integral, over exp(top)
    top: ByRow
    fall: Float[np.ndarray, "nodes 1"]


class Posterior(NamedTuple):
    """For each subject, the frailty given their history."""

    log_likelihood: ByRow  # averaged over b
    mean: ByRow  # of b
    log_multiplier: ByRow  # the log of the mean of exp(b)
    slope: ByRow  # of `log_likelihood` in the variance


def deviation(variance: Scalar) -> Scalar:
    """σ, with a finite derivative at 0."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def _expm1(z: Array) -> Array:
    """exp(z) - 1 by arithmetic alone, which a CPU vectorises along with what surrounds it."""
    y = z / 256
    growth = y * (1 / math.factorial(10))
    for k in range(9, 0, -1):
        growth = (growth + 1 / math.factorial(k)) * y
    for _ in range(8):
        growth = growth * (growth + 2)
    return growth


def _rule(nodes: int, events: ByRow, hazard: ByRow, variance: Scalar) -> Rule:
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

    def refine(t: Array) -> Array:
        """Halley's step towards the t, in σs from the peak, whose depth is x."""
        growth = _expm1(sd * t)
        square, slope = 2 * rate * (growth - sd * t) + t**2, rate * sd * growth + t
        depth, bend = np.sign(x) * jnp.sqrt(square), rate * variance * (growth + 1) + 1
        return t - 2 * (depth - x) * square * slope / (
            2 * depth * slope**2 - (depth - x) * (bend * square - slope**2)
        )

    left, right = jnp.split(x / jnp.sqrt(1 + variance * rate), 2)
    cliff = jnp.log(1 + x[nodes // 2 :] ** 2 / (2 * rate) + sd * right) / sd
    t = refine(refine(jnp.vstack([left, jnp.minimum(cliff, right)])))
    growth, centre = _expm1(sd * t), sd * (events - rate[0])
    return Rule(
        u=centre[None, :] + t,
        multiplier=jnp.exp(peak)[None, :] * (growth + 1),
        mass=x * weight / weight.sum() / (rate * sd * growth + t),
        top=events * peak - rate[0] - centre**2 / 2,
        fall=x**2 / 2,
    )


def _moved(rule: Rule, events: ByRow, hazard: ByRow, variance: Scalar) -> Rule:
    """The same values of b/σ under another hazard and variance, to differentiate in those."""
    b = deviation(variance) * rule.u
    multiplier = jnp.exp(b)
    height = events[None, :] * b - hazard[None, :] * multiplier - rule.u**2 / 2
    mass = rule.mass * jnp.exp(height - rule.top[None, :] + rule.fall)
    return rule._replace(multiplier=multiplier, mass=mass)


def _average(rule: Rule, events: ByRow, hazard: ByRow, variance: Scalar) -> Posterior:
    total, expected = rule.mass.sum(axis=0), hazard[None, :] * rule.multiplier

    def mean(values: Array) -> Array:
        return (rule.mass * values).sum(axis=0) / total

    # Two forms of one slope: the first holds at a variance of 0, and the second integrates better.
    small = variance < 0.1
    slope = jnp.where(
        small,
        mean((events[None, :] - expected) ** 2 - expected),
        (mean(rule.u**2) - 1) / jnp.where(small, 1, variance),
    )
    b = deviation(variance) * mean(rule.u)
    return Posterior(jnp.log(total) + rule.top, b, jnp.log(mean(rule.multiplier)), slope / 2)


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
        rule = _rule(nodes, events, hazard, variance)

        def average(hazard: ByRow, variance: Scalar) -> Posterior:
            return _average(_moved(rule, events, hazard, variance), events, hazard, variance)

        value, first = jax.jvp(lambda h: average(h, variance), (hazard,), (jnp.ones_like(hazard),))
        second = jax.jvp(lambda v: average(hazard, v), (variance,), (jnp.ones_like(variance),))[1]
        return value, first, second

    value, by_hazard, by_variance = _in_chunks(slopes, events, hazard)
    return value, jax.tree.map(
        lambda a, b: a * tangents[1] + b * tangents[2], by_hazard, by_variance
    )


@jax.custom_jvp
def laplace(
    at: Float[Array, " k"], support: Float[Array, " m"], mass: Float[Array, " m"]
) -> Float[Array, " k"]:
    """Σ mass × exp(-at × support), for each of `at`."""
    return jnp.exp(-jnp.outer(at, support)) @ mass


@laplace.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Each derivative is then a product with one matrix, and writes no matrix of its own.
    (at, support, mass), (d_at, d_support, d_mass) = primals, tangents
    terms = jnp.exp(-jnp.outer(at, support))
    moved = d_at * (terms @ (mass * support)) + at * (terms @ (mass * d_support))
    return terms @ mass, terms @ d_mass - moved
