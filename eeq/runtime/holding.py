"""Evaluate a function with a part of it held still: what `stop_gradient` wraps, or cannot move."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jaxtyping import Array, ArrayLike

from eeq.runtime import jax_internals as internals
from eeq.runtime.jax_internals import Jaxpr

T = TypeVar("T")
Known = dict[internals.Var, ArrayLike]
Pair = tuple[Sequence[ArrayLike], Sequence[ArrayLike]]  # at the base, and moved


def holding_constants(fn: Callable[[Array], T], base: Array, moved: Array) -> T:
    """`fn(moved)`, in which each `stop_gradient` gives what it gives in `fn(base)`."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(base)
    return jax.tree.unflatten(jax.tree.structure(shapes), _both(closed, [base], [moved])[1])


def hoisted(fn: Callable[[Array], T], example: Array) -> Callable[[Array], T]:
    """`fn`, with all that does not depend on its argument computed now, outside any loop."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(example)
    jaxpr, constants = internals.opened(closed)
    fixed, moving = dict(zip(jaxpr.constvars, constants, strict=True)), []

    def read(variables: Sequence[internals.Var], known: Known) -> list[ArrayLike]:
        return [x.val if internals.is_literal(x) else known[x] for x in variables]

    def run(operation: internals.Operation, known: Known) -> None:
        results = internals.apply(operation, *read(operation.invars, known))
        known.update(zip(operation.outvars, results, strict=True))

    for operation in jaxpr.eqns:
        if all(internals.is_literal(x) or x in fixed for x in operation.invars):
            run(operation, fixed)
        else:
            moving.append(operation)

    def rest(x: Array) -> T:
        known = fixed | {jaxpr.invars[0]: x}
        for operation in moving:
            run(operation, known)
        return jax.tree.unflatten(jax.tree.structure(shapes), read(jaxpr.outvars, known))

    return rest


def _both(closed: Jaxpr, base: Sequence[ArrayLike], moved: Sequence[ArrayLike]) -> Pair:
    jaxpr, constants = internals.opened(closed)
    names = (*jaxpr.constvars, *jaxpr.invars)
    sides = [dict(zip(names, (*constants, *x), strict=True)) for x in (base, moved)]

    def read(variables: Sequence[internals.Var]) -> Pair:
        a, b = (
            [x.val if internals.is_literal(x) else side[x] for x in variables] for side in sides
        )
        return a, b

    for operation in jaxpr.eqns:
        name, (a, b) = operation.primitive.name, read(operation.invars)
        still = name == "stop_gradient" or all(x is y for x, y in zip(a, b, strict=True))
        if name == "jit" and not still:
            results = _both(operation.params["jaxpr"], a, b)
        else:
            first = internals.apply(operation, *a)
            results = first, first if still else internals.apply(operation, *b)
        for side, values in zip(sides, results, strict=True):
            side.update(zip(operation.outvars, values, strict=True))
    return read(jaxpr.outvars)
