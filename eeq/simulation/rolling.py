"""Shrink a replicate's program before it is compiled, which takes a time in step with its size.

A study fits much the same model many times: in each arm, and for each choice of the other models.
What is computed twice is kept once. Loops that are alike but for their operands, and need none of
each other's results, become one loop over those operands. Both are read off the traced program.
"""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from eeq.runtime import jax_internals as internals
from eeq.runtime.jax_internals import Jaxpr, Operation, Var
from eeq.runtime.recording import digest_of_operation

T = TypeVar("T")
# A loop or a call with fewer operations than this costs less to compile than to roll.
FEWEST = 30


@dataclasses.dataclass(frozen=True)
class _Line:
    operation: Operation
    operands: list[Var]
    form: Hashable  # equal only for operations that compute one function of their operands


def rolled(fn: Callable[..., T], *args: PyTree) -> T:
    """`fn(*args)` under a trace, by a shorter program. It is not to be differentiated."""
    closed, shapes = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
    jaxpr, constants = internals.opened(closed)
    return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(jaxpr, constants))


def _evaluate(jaxpr: Jaxpr, constants: Sequence[PyTree]) -> list[Array]:
    if jaxpr.effects:  # whose number and order matter
        return internals.evaluate(jaxpr, constants)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), constants, strict=True))
    steps, results = _distinct(jaxpr, known)

    def read(variables: Sequence[Var]) -> list[Array]:
        return [x.val if internals.is_literal(x) else known[x] for x in variables]

    for first, *others in _in_order(steps):
        operands = [read(step.operands) for step in (first, *others)]
        found = _together(first.operation, operands)
        for step, values in zip((first, *others), found, strict=True):
            known.update(zip(step.operation.outvars, values, strict=True))
    return read(results)


def _distinct(jaxpr: Jaxpr, constants: dict[Var, ArrayLike]) -> tuple[list[_Line], list[Var]]:
    """The operations without those that repeat an earlier one, and the program's results."""
    same: dict[Var, Var] = {}
    seen: dict[Hashable, Sequence[Var]] = {}
    steps = []

    def first(variables: Sequence[Var]) -> list[Var]:
        return [x if internals.is_literal(x) else same.get(x, x) for x in variables]

    for var, value in constants.items():
        if not isinstance(value, jax.core.Tracer) and internals.is_numeric(var):
            same[var] = seen.setdefault((var.aval, np.asarray(value).tobytes()), [var])[0]
    for operation in _needed(jaxpr):
        step = _Line(operation, first(operation.invars), digest_of_operation(operation) or object())
        earlier = seen.setdefault((step.form, *map(_name, step.operands)), operation.outvars)
        if earlier is operation.outvars:
            steps.append(step)
        else:
            same.update(zip(operation.outvars, earlier, strict=True))
    return steps, first(jaxpr.outvars)


def _needed(jaxpr: Jaxpr) -> list[Operation]:
    """The operations that lead to a result. Another would run if it were rolled in with them."""
    wanted, found = set(map(_name, jaxpr.outvars)), []
    for operation in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(operation.outvars):
            wanted.update(map(_name, operation.invars))
            found.append(operation)
    return found[::-1]


def _name(var: Var) -> Hashable:
    return (var.aval, np.asarray(var.val).tobytes()) if internals.is_literal(var) else var


def _in_order(steps: list[_Line]) -> list[list[_Line]]:
    """Sets of steps to run together, each after all that it needs."""
    counts = collections.Counter(step.form for step in steps)
    sizes = {step.form: step.operation for step in steps if counts[step.form] > 1}
    repeated = {form for form, operation in sizes.items() if _size(operation) >= FEWEST}
    # A step's stage counts the repeated ones that lead to it, so those of a stage are independent.
    ready: dict[Hashable, int] = {}
    sets: dict[tuple[int, bool, Hashable], list[_Line]] = {}
    for position, step in enumerate(steps):
        stage = max((ready.get(_name(x), 0) for x in step.operands), default=0)
        rolls = step.form in repeated
        sets.setdefault((stage, rolls, step.form if rolls else position), []).append(step)
        ready.update(dict.fromkeys(step.operation.outvars, stage + rolls))
    return [sets[key] for key in sorted(sets, key=lambda key: key[:2])]


def _size(operation: Operation) -> int:
    inner = internals.inner_jaxprs(operation)
    return sum(1 for jaxpr in inner for _ in internals.operations(jaxpr))


def _together(operation: Operation, operands: list[list[Array]]) -> list[list[Array]]:
    """The operation's results on each list of operands."""
    first = operands[0]
    if len(operands) == 1:
        return [internals.apply(operation, *first)]
    columns = dict(enumerate(zip(*operands, strict=True)))
    varying = {i: jnp.stack(x) for i, x in columns.items() if any(y is not x[0] for y in x)}

    def one(own: dict[int, Array]) -> list[Array]:
        return internals.apply(operation, *(own.get(i, x) for i, x in enumerate(first)))

    results = jax.lax.scan(lambda _, own: (None, one(own)), None, varying, len(operands))[1]
    return [[each[k] for each in results] for k in range(len(operands))]
