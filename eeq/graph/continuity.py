"""Prove that a program which is not smooth, as with clip, maximum or abs, has no jump.

Kinks make a jump beside a pole, as in x / abs(x) or clip(1 / x). So each value carries bounds, and
a quotient is continuous only if they keep its divisor from 0. The lists here only excuse.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from eeq.graph.proofs import CALLS, SMOOTH
from eeq.runtime import jax_internals as internals
from eeq.runtime.jax_internals import Jaxpr, Operation, Var

Bounds = tuple[float, float]
_ANY: Bounds = -math.inf, math.inf
_TINY = 1e-300


class _Value(NamedTuple):
    moves: frozenset[str] = frozenset()  # the inputs that it moves with
    jumps: frozenset[str] = frozenset()  # those in which it is not proved continuous
    bounds: Bounds = _ANY


def _around(*ends: float) -> Bounds:
    return _ANY if any(map(math.isnan, ends)) else (min(ends), max(ends))


_KINKS = {"abs", "max", "min", "clamp"}
# The bounds of a result, from those of the operands.
_BOUNDS: dict[str, Callable[..., Bounds]] = {
    "abs": lambda x: (max(x[0], -x[1], 0), max(-x[0], x[1])),
    "max": lambda x, y: (max(x[0], y[0]), max(x[1], y[1])),
    "min": lambda x, y: (min(x[0], y[0]), min(x[1], y[1])),
    "clamp": lambda low, _, high: _around(*low, *high),
    "add": lambda x, y: _around(x[0] + y[0], x[1] + y[1]),
    "sub": lambda x, y: _around(x[0] - y[1], x[1] - y[0]),
    "mul": lambda x, y: _around(*(a * b for a in x for b in y)),
    "select_n": lambda _, *cases: _around(*(end for case in cases for end in case)),
    "exp": lambda _: (_TINY, math.inf),
    "logistic": lambda _: (_TINY, math.nextafter(1, 0)),
    **dict.fromkeys(
        ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "eeq_gate"),
        lambda x, *_: x,
    ),
}
# Where the poles of the last operand lie.
_POLES: dict[str, Bounds] = {
    "div": (0, 0),
    "integer_pow": (0, 0),
    "log1p": (-math.inf, -1),
    **dict.fromkeys(("log", "lgamma", "digamma"), (-math.inf, 0)),
}


def continuous_in(jaxpr: Jaxpr, names: Sequence[str], loss_of: str | None) -> frozenset[str]:
    """Those of a program's first inputs, by their `names`, in which it cannot jump.

    If it is the loss of one of them, this is about its gradient in that one.
    """
    inputs = [_Value(frozenset([name])) for name in names]
    inputs += [_Value()] * (len(jaxpr.invars) - len(inputs))
    return frozenset(names).difference(*(x.jumps for x in _walk(jaxpr, inputs, loss_of)))


def _walk(jaxpr: Jaxpr, inputs: Sequence[_Value], loss_of: str | None) -> list[_Value]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Var) -> _Value:
        if not internals.is_literal(var):
            return known.get(var, _Value())
        is_number = internals.is_numeric(var) and not np.ndim(var.val)
        return _Value(bounds=_around(float(var.val)) if is_number else _ANY)

    for operation in jaxpr.eqns:
        operands = [read(var) for var in operation.invars]
        if operation.primitive.name in CALLS:
            results = _walk(internals.inner_jaxprs(operation)[0], operands, loss_of)
        else:
            results = [_result(operation, operands, loss_of) for _ in operation.outvars]
        known.update(zip(operation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _result(operation: Operation, operands: list[_Value], loss_of: str | None) -> _Value:
    name = operation.primitive.name
    if name == "stop_gradient":
        return _Value()
    moves = frozenset[str]().union(*(x.moves for x in operands))
    listed = name in SMOOTH or (name in _KINKS and loss_of not in moves)
    if not listed or not jnp.issubdtype(operation.outvars[0].aval.dtype, jnp.floating):
        return _Value(moves, moves)
    jumps = frozenset[str]().union(*(x.jumps for x in operands))
    if _may_be_infinite(operation, operands[-1].bounds):
        # One number, such as the sum of the weights, does not rest at 0 as a row's value can.
        jumps |= operands[-1].moves if math.prod(operation.invars[-1].aval.shape) == 1 else moves
    bounds = _BOUNDS[name](*(x.bounds for x in operands)) if name in _BOUNDS else _ANY
    return _Value(moves, jumps, bounds)


def _may_be_infinite(operation: Operation, last: Bounds) -> bool:
    poles = _POLES.get(operation.primitive.name)
    if poles is None or operation.params.get("y", -1) >= 0:
        return False
    return last[0] <= poles[1] and poles[0] <= last[1]
