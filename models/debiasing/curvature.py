"""Whether a stack is linear in each row's prediction, up to the sums over rows.

A ratio of two means is, and the inverse of a propensity is not. The answer only chooses between
valid ways of correcting, so an operation that is unknown here counts as curved.
"""

from collections.abc import Collection, Sequence

import jax

from eeq.base.checks import checked
from eeq.graph.evaluation import Point
from eeq.runtime import jax_internals as internals
from eeq.runtime.jax_internals import Jaxpr, Operation
from eeq.runtime.store import remembered
from eeq.solvers.system import System

_SUMS = {"reduce_sum", "dot_general"}
_LINEAR = {
    "add", "add_any", "sub", "neg", "select_n", "convert_element_type", "copy", "reshape",
    "broadcast_in_dim", "squeeze", "transpose", "concatenate", "stack", "unstack", "split", "slice",
    "dynamic_slice", "gather", "pad", "rev", "cumsum", "reduce_sum", "eeq_gate", "eeq_permute",
    "eeq_running_sum",
}  # fmt: skip


def is_curved(systems: Sequence[System], point: Point, among: Collection[str]) -> bool:
    """Whether any equation is of a degree above 1 in the parameters of these nodes, jointly."""
    degrees = dict.fromkeys(among, 1)
    for system in systems:
        if degrees.keys() & system.scope.nodes.keys():
            own = system.scope.restrict(point)
            given = tuple(degrees.get(name, 0) for name in sorted(own.theta))
            degree = remembered(
                ("degree", system.scope.key, given),
                lambda system=system, own=own, given=given: _degree(system, own, given),  # type: ignore[misc]
            )
            if degree > 1:
                return True
            degrees = {node.name: degree for node in system.members if degree} | degrees
    return False


def _degree(system: System, point: Point, given: Sequence[int]) -> int:
    traced = jax.make_jaxpr(lambda x: checked(system.equations, x)[0][0].total)(point)
    jaxpr = internals.opened(traced)[0]
    inputs = [*given, *[0] * (len(jaxpr.invars) - len(given))]  # the parameters come first
    return max(_walk(jaxpr, inputs, len(point.weights)))


def _walk(jaxpr: Jaxpr, inputs: Sequence[int], rows: int) -> list[int]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(var: internals.Var) -> int:
        return 0 if internals.is_literal(var) else known.get(var, 0)

    for operation in jaxpr.eqns:
        degrees = [read(var) for var in operation.invars]
        if any(degrees):
            known.update(zip(operation.outvars, _results(operation, degrees, rows), strict=True))
    return [read(var) for var in jaxpr.outvars]


def _results(operation: Operation, degrees: list[int], rows: int) -> list[int]:
    name = operation.primitive.name
    if name in ("jit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"):
        return _walk(internals.inner_jaxprs(operation)[0], degrees, rows)
    if name == "stop_gradient":
        return [0]
    if name in ("mul", "dot_general"):
        degree = sum(degrees)
    elif name == "integer_pow":
        degree = degrees[0] * {0: 0, 1: 1}.get(operation.params["y"], 2)
    else:
        degree = max(degrees) if name in _LINEAR or (name == "div" and not degrees[1]) else 2
    had_rows = any(rows in var.aval.shape for var in operation.invars)
    if name in _SUMS and degree == 1 and had_rows and rows not in operation.outvars[0].aval.shape:
        degree = 0
    return [min(degree, 2)] * len(operation.outvars)
