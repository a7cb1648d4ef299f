"""Equations that are solved inside a block, such as one for each step of a baseline hazard.

Their unknowns never become terms of the stack, so its bread stays small. They are functions of
the weights and of other blocks, and the sandwich differentiates through them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def roots(fn: Callable[[Array], Array], start: Array) -> Array:
    """Solve `fn(x) = 0`, where element i of the result depends on `x[i]` alone.

    This is undamped Newton, for convex decreasing functions started left of the root. It gives
    NaN where it does not converge.
    """

    def value_and_slope(g: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        return jax.jvp(g, (x,), (jnp.ones_like(x),))

    def solve(g: Callable[[Array], Array], x: Array) -> Array:
        def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, count = carry
            value, slope = value_and_slope(g, x)
            # The step that follows one this small is below rounding.
            return x - value / slope, jnp.abs(value / slope) > 1e-8 * jnp.abs(x), count + 1

        carry = (x, jnp.ones(x.shape, bool), jnp.zeros((), int))
        x, moving, _ = jax.lax.while_loop(lambda c: c[1].any() & (c[2] < 200), step, carry)
        return jnp.where(moving, jnp.nan, x)

    start = jax.lax.stop_gradient(start)
    return jax.lax.custom_root(fn, start, solve, lambda g, y: y / g(jnp.ones_like(y)))
