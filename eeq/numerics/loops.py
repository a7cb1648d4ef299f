"""Loops that take the first `count` of their inputs, and whose reverse passes recompute each step.

Both give the last state, and the state before each step and after the last. Later ones are void.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from eeq.runtime.jax_internals import evaluate, opened

Step: TypeAlias = Callable[..., PyTree]
Loop: TypeAlias = Callable[[Step, PyTree, PyTree, Array], tuple[PyTree, PyTree]]


def general_loop(step: Step, state: PyTree, inputs: PyTree, count: Array) -> tuple[PyTree, PyTree]:
    """It has derivatives of every kind and order, and pays a little for each unused input."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def run(state: PyTree, each: PyTree, live: Array) -> PyTree:
        return jax.lax.cond(live, step, lambda state, _: state, state, each)

    live = jnp.arange(_length(inputs)) < count
    return jax.lax.scan(lambda state, x: (run(state, *x), state), state, (inputs, live))


def reverse_loop(step: Step, state: PyTree, inputs: PyTree, count: Array) -> tuple[PyTree, PyTree]:
    """It has first derivatives in reverse mode alone, and is twice as fast."""
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(state, _at(inputs, 0))
    jaxpr, constants = opened(traced)

    def closed(state: PyTree, each: PyTree, constants: list[Array]) -> PyTree:
        results = evaluate(jaxpr, constants, *jax.tree.leaves((state, each)))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return _loop(closed, state, inputs, list(map(jnp.asarray, constants)), count)


def _length(tree: PyTree) -> int:
    return len(jax.tree.leaves(tree)[0])


def _at(tree: PyTree, index: Array | int) -> PyTree:
    read = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x: read(x, index, keepdims=False), tree)


def _put(tree: PyTree, index: Array, values: PyTree) -> PyTree:
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x, value: write(x, value, index, 0), tree, values)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _loop(step: Step, state: PyTree, inputs: PyTree, constants: PyTree, count: Array) -> PyTree:
    def advance(index: Array, carry: PyTree) -> PyTree:
        state, saved = carry
        return step(state, _at(inputs, index), constants), _put(saved, index, state)

    empty = jax.tree.map(lambda x: jnp.zeros((_length(inputs) + 1, *x.shape), x.dtype), state)
    last, saved = jax.lax.fori_loop(0, count, advance, (state, empty))
    return last, _put(saved, count, last)


def _forward(step: Step, *args: PyTree) -> tuple[PyTree, PyTree]:
    varies = jax.tree.map(lambda x: x.perturbed, args[1:3])
    state, *rest = jax.custom_derivatives.custom_vjp_primal_tree_values(args)
    last, saved = _loop(step, state, *rest)
    return (last, saved), (saved, *eqx.partition(tuple(rest[:2]), varies), rest[2])


def _backward(step: Step, kept: PyTree, bars: PyTree) -> PyTree:
    saved, (inputs, constants), (fixed_inputs, fixed_constants), count = kept

    def known(bar: Array) -> bool:
        return not isinstance(bar, jax.custom_derivatives.SymbolicZero)

    def with_read(state_bar: PyTree, index: Array) -> PyTree:
        """Adds what the readers of the saved states contribute."""
        return jax.tree.map(
            lambda x, bar: x + _at(bar, index) if known(bar) else x, state_bar, bars[1]
        )

    def retreat(done: Array, carry: PyTree) -> PyTree:
        index, (state_bar, inputs_bar, constants_bar) = count - 1 - done, carry
        fixed = _at(fixed_inputs, index), fixed_constants

        def moved(state: PyTree, *varying: PyTree) -> PyTree:
            return step(state, *eqx.combine(varying, fixed))

        pull = jax.vjp(moved, _at(saved, index), _at(inputs, index), constants)[1]
        state_bar, each_bar, more = pull(state_bar)
        constants_bar = jax.tree.map(jnp.add, constants_bar, more)
        return with_read(state_bar, index), _put(inputs_bar, index, each_bar), constants_bar

    last_bar = jax.tree.map(lambda x: x if known(x) else jnp.zeros(x.shape, x.dtype), bars[0])
    zeros = jax.tree.map(jnp.zeros_like, (inputs, constants))
    return *jax.lax.fori_loop(0, count, retreat, (with_read(last_bar, count), *zeros)), None


_loop.defvjp(_forward, _backward, symbolic_zeros=True)
