"""Running sums that restart at given rows.

Each is one linear primitive, so its derivatives are itself and traced programs stay small. On a
CPU a plain loop is several times faster than `jnp.cumsum`; accelerators get a parallel scan.
Restarting, rather than subtracting totals, keeps a small stratum exact beside a large one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from eeq.numerics.permutation import take
from eeq.runtime.jax_internals import linear_primitive


def running_sum(values: ArrayLike, first: ArrayLike, *, reverse: bool = False) -> Array:
    """Cumulative sums down axis 0, within segments that begin where `first` is true."""
    return _running_sum(jnp.asarray(values), jnp.asarray(first), reverse=reverse)


def tied_running_sum(
    values: ArrayLike, first: ArrayLike, start: ArrayLike, end: ArrayLike, *, reverse: bool = False
) -> Array:
    """The same, where each sum takes in all of its row's tie, from `start` to `end`."""
    return _tied_sum(*map(jnp.asarray, (values, first, start, end)), reverse=reverse)


def _restarts(values: Array, first: Array, reverse: bool) -> Array:
    restart = jnp.roll(first, -1, axis=0) if reverse else first
    return restart.reshape(first.shape + (1,) * (values.ndim - first.ndim))


def _in_a_loop(values: Array, first: Array, *, reverse: bool) -> Array:
    def step(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = jnp.where(row[1], 0, total) + row[0]
        return total, total

    rows = (values, _restarts(values, first, reverse))
    return jax.lax.scan(step, jnp.zeros(values.shape[1:], values.dtype), rows, reverse=reverse)[1]


def _in_parallel(values: Array, first: Array, *, reverse: bool) -> Array:
    def join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(b[1], 0, a[0]) + b[0], a[1] | b[1]

    rows = (values, _restarts(values, first, reverse))
    return jax.lax.associative_scan(join, rows, reverse=reverse)[0]


def _batch(fn: Callable[..., Array], args: Any, axes: Any, *, reverse: bool) -> tuple[Array, int]:
    if all(axis is None for axis in axes[1:]):
        out = fn(jnp.moveaxis(args[0], axes[0], -1), *args[1:], reverse=reverse)
        return out, out.ndim - 1
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    batched = (
        jnp.repeat(jnp.expand_dims(x, 1), size, axis=1)
        if axis is None
        else jnp.moveaxis(x, axis, 1)
        for x, axis in zip(args, axes, strict=True)
    )
    return fn(*batched, reverse=reverse), 1


def _with_ties(values: Array, first: Array, start: Array, end: Array, *, reverse: bool) -> Array:
    totals, last = running_sum(values, first, reverse=reverse), start if reverse else end
    if last.ndim == 1:
        return take(totals, last)
    last = last.reshape(last.shape + (1,) * (totals.ndim - last.ndim))
    return jnp.take_along_axis(totals, last, axis=0, mode="promise_in_bounds")


def _primitive(
    name: str,
    fn: Callable[..., Array],
    lowerings: dict[str | None, Callable[..., Array]],
    others: int,
) -> Callable[..., Array]:
    def transpose(*args: Array, reverse: bool) -> Array:
        return fn(*args, reverse=not reverse)

    batch = functools.partial(_batch, fn)
    return linear_primitive(name, lowerings, batch, others=others, transpose=transpose)


_running_sum = _primitive(
    "eeq_running_sum", running_sum, {None: _in_parallel, "cpu": _in_a_loop}, 1
)
_tied_sum = _primitive("eeq_tied_sum", tied_running_sum, {None: _with_ties}, 3)
