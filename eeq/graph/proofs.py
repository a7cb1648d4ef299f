"""What can be proved of a traced program, so that it need not be tested by running it.

The lists here only excuse. An operation that they lack costs a test, never a wrong number.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from eeq.runtime import jax_internals as internals
from eeq.runtime.fingerprint import is_our_file, known_digest
from eeq.runtime.jax_internals import Jaxpr, Operation, Var
from eeq.runtime.recording import Input, Recording

WEIGHTS = "weights"  # no block can have this name

_SMOOTH_BY_ELEMENT = {
    "add", "add_any", "sub", "mul", "div", "neg", "square", "integer_pow", "exp", "exp2", "expm1",
    "log", "log1p", "logistic", "sin", "cos", "erf", "erfc", "lgamma", "digamma", "select_n",
    "convert_element_type", "copy", "broadcast_in_dim", "squeeze", "transpose", "eeq_gate",
}  # fmt: skip
_BY_ELEMENT = _SMOOTH_BY_ELEMENT | {
    "abs", "max", "min", "clamp", "sqrt", "rsqrt", "pow", "tanh", "sign", "floor", "ceil", "round",
    "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "is_finite", "stop_gradient",
}  # fmt: skip
# These keep rows apart if their result has the rows too.
_BY_AXIS = {
    "concatenate",
    "stack",
    "unstack",
    "split",
    "slice",
    "reshape",
    "reduce_sum",
    "dot_general",
}
SMOOTH = _SMOOTH_BY_ELEMENT | _BY_AXIS | {
    "gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice", "pad", "rev",
    "cumsum", "cumprod", "reduce_prod", "eeq_running_sum", "eeq_tied_sum", "eeq_permute",
}  # fmt: skip
_KEEPS_ZERO = {
    "mul",
    "broadcast_in_dim",
    "convert_element_type",
    "transpose",
    "reshape",
    "eeq_gate",
}
# What these give is held fixed, or changes at single points only.
_CONSTANT = {"stop_gradient", "eq", "ne", "is_finite"}
CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}

# The inputs that a value moves with, and those in which it is not proved smooth.
Dependence = tuple[frozenset[str], frozenset[str]]
_NONE: Dependence = frozenset(), frozenset()


def rough_in(jaxpr: Jaxpr, names: Sequence[str]) -> frozenset[str]:
    """Those of a program's first inputs, by their `names`, in which it might jump or bend."""
    inputs: list[Dependence] = [(frozenset([name]), frozenset()) for name in names]
    inputs += [_NONE] * (len(jaxpr.invars) - len(inputs))
    return _joined(_walk(jaxpr, inputs))[1]


def _joined(parts: Sequence[Dependence]) -> Dependence:
    return frozenset().union(*(x[0] for x in parts)), frozenset().union(*(x[1] for x in parts))


def _walk(jaxpr: Jaxpr, inputs: Sequence[Dependence]) -> list[Dependence]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Var) -> Dependence:
        return _NONE if internals.is_literal(var) else known.get(var, _NONE)

    for operation in jaxpr.eqns:
        name, operands = operation.primitive.name, [read(var) for var in operation.invars]
        moves, rough = _joined(operands)
        if name in CALLS:
            results = _walk(internals.inner_jaxprs(operation)[0], operands)
        elif name == "cond":
            branches = [_walk(each, operands[1:]) for each in internals.inner_jaxprs(operation)]
            results = [_joined([operands[0], *each]) for each in zip(*branches, strict=True)]
        elif name == "scan":
            results = _around(operation, operands)
        elif name in _CONSTANT:
            results = [_NONE if name == "stop_gradient" else (rough, rough)]
        else:
            smooth = name in SMOOTH and jnp.issubdtype(
                operation.outvars[0].aval.dtype, jnp.floating
            )
            results = [(moves, rough if smooth else moves)] * len(operation.outvars)
        known.update(zip(operation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _around(operation: Operation, operands: list[Dependence]) -> list[Dependence]:
    """Follow a loop until nothing new reaches what it carries."""
    first, count = internals.carried(operation)
    while True:
        results = _walk(internals.inner_jaxprs(operation)[0], operands)
        before = operands[first : first + count]
        after = [_joined(pair) for pair in zip(before, results, strict=False)]
        if after == before:
            return [*after, *results[count:]]
        operands[first : first + count] = after


def result_vars(recording: Recording) -> list[Var]:
    """The variables of a program's value, without those of its checks."""
    leaves = jax.tree.leaves(recording.outputs[0])
    return [x for x in leaves if hasattr(x, "aval") and not isinstance(x, jax.Array)]


def behind(jaxpr: Jaxpr, results: Sequence[Var]) -> tuple[list[Operation], set[Var]]:
    """The operations, last first, and the variables that `results` are computed from."""
    needed, found = {var for var in results if not internals.is_literal(var)}, []
    for operation in reversed(jaxpr.eqns):
        if needed.intersection(operation.outvars):
            found.append(operation)
            needed.update(var for var in operation.invars if not internals.is_literal(var))
    return found, needed


def _weights(recording: Recording) -> set[Var]:
    pairs = zip(recording.jaxpr.constvars, recording.sources, strict=True)
    return {var for var, x in pairs if isinstance(x, Input) and x == (None, 0)}


def reads_weights(recording: Recording) -> bool:
    return bool(behind(recording.jaxpr, result_vars(recording))[1] & _weights(recording))


def sums_by_weight(recording: Recording, size: int) -> bool:
    """Whether rows meet only in sums of terms that are multiples of their own weights."""
    needed = behind(recording.jaxpr, result_vars(recording))[0]
    return _weighted(needed[::-1], _weights(recording), size) is not None


def _weighted(operations: Sequence[Operation], known: set[Var], size: int) -> set[Var] | None:
    """Adds the values that are 0 in rows of weight 0. None if rows meet in any other way."""
    for operation in operations:
        name, results = operation.primitive.name, operation.outvars
        flags = [not internals.is_literal(x) and x in known for x in operation.invars]
        if name in CALLS:
            body = internals.inner_jaxprs(operation)[0]
            inner = _weighted(body.eqns, set(itertools.compress(body.invars, flags)), size)
            if inner is None:
                return None
            zero = (not internals.is_literal(x) and x in inner for x in body.outvars)
            known.update(itertools.compress(results, zero))
        elif not _apart(operation, size):
            totals = name in ("reduce_sum", "dot_general") and size not in results[0].aval.shape
            single = all(x.aval.shape.count(size) <= 1 for x in operation.invars)
            if not (totals and single and any(flags)):
                return None
        elif name in _KEEPS_ZERO and any(flags) and results[0].aval.shape.count(size) == 1:
            known.add(results[0])
    return known


def _apart(operation: Operation, size: int) -> bool:
    name = operation.primitive.name
    shapes = [var.aval.shape for var in operation.invars if size in var.aval.shape]
    if not shapes or name in _BY_ELEMENT:
        return True
    shapes += [var.aval.shape for var in operation.outvars]
    if name not in _BY_AXIS or any(shape.count(size) != 1 for shape in shapes):
        return False
    return name != "reshape" or len({math.prod(x[: x.index(size)]) for x in shapes}) == 1


def alike_but_for_size(exact: Recording, padded: Recording, rows: int, size: int) -> bool:
    """Whether tracing made no use of the number of rows, other than to shape and index arrays."""
    shifts = (0, size - rows, 2 * (size - rows))
    ours, theirs = list(_numbers(exact)), list(_numbers(padded))
    return len(ours) == len(theirs) and all(
        b - a in shifts if isinstance(a, int) and isinstance(b, int) else a == b
        for a, b in zip(ours, theirs, strict=True)
    )


def _numbers(recording: Recording) -> Iterator[int | str | bytes]:
    """A program's numbers: whole ones that may be sizes as such, and others as bytes."""
    for value in recording.constants:
        yield known_digest(value) or ""
    for outer in recording.jaxpr.eqns:
        # eeq's own code is tested to ignore padding, so only what a user hands it is compared.
        ours = is_our_file(next(internals.caller(outer), ("", 0))[0])
        inner = (x for body in internals.inner_jaxprs(outer) for x in internals.operations(body))
        for operation in (outer, *inner):
            yield operation.primitive.name
            literals = [np.asarray(x.val) for x in operation.invars if internals.is_literal(x)]
            indexes = len(literals) < len(operation.invars) and all(
                not jnp.issubdtype(var.aval.dtype, jnp.floating) for var in operation.outvars
            )
            for value in literals:
                if value.dtype.kind not in "iu":
                    yield value.tobytes()
                elif not ours:
                    yield int(value) if indexes and not value.ndim else value.tobytes()
            if not ours:
                yield from _whole_numbers(list(operation.params.values()))
    yield from (
        np.asarray(x.val).tobytes() for x in recording.jaxpr.outvars if internals.is_literal(x)
    )


def _whole_numbers(value: PyTree) -> Iterator[int]:
    if isinstance(value, tuple | list):
        for each in value:
            yield from _whole_numbers(each)
    elif isinstance(value, int | np.integer):
        yield int(value)
