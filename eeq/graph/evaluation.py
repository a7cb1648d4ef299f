"""Evaluate blocks inside a traced function: what each reads, and where derivatives may flow."""

import enum
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from eeq.base.arrays import Either, Number
from eeq.base.checks import attributed_to, checked, emit, expect
from eeq.base.pytree import Sum, map_in_order
from eeq.graph.block import Objective
from eeq.graph.context import Context, Data
from eeq.graph.nodes import Node, Site
from eeq.runtime.jax_internals import linear_primitive


class Gate(enum.IntEnum):
    """Factors on the derivatives through a block. All are 1 in an exact fit.

    They are values, not structure, so treating a block as known compiles nothing.
    """

    VALUE = 0  # all that its readers get
    PARAMETERS = 1  # its parameters, but not its baseline
    BASELINE = 2  # its baseline, but not its parameters
    WEIGHTS = 3  # the weights as they enter its own sums


def gated(value: Array, factor: Array) -> Array:
    """`value`, with its derivative scaled by `factor`."""
    return _gate(value, factor)


def _batch(args: tuple[Array, Array], axes: tuple[int, None]) -> tuple[Array, int]:
    assert axes[1] is None
    return gated(*args), axes[0]


# A primitive traces several times faster than a function with a custom derivative.
_gate = linear_primitive("eeq_gate", {None: lambda value, _: value}, _batch, tangent=jnp.multiply)


class Point(NamedTuple):
    """Everything that a stack's functions are evaluated at."""

    theta: dict[str, Either]  # flat parameters, by node
    arrays: dict[str, PyTree]  # what each node prepared
    columns: Mapping[str, PyTree]
    weights: Float[Either, " n"]


class Scope:
    """Some nodes, and all that must be evaluated to evaluate them."""

    def __init__(
        self, members: Sequence[Node], nodes: Mapping[str, Node], *, alone: bool = False
    ) -> None:
        found = {node.name: node for node in members}
        pending = [name for node in members for name in node.reads if not alone]
        while pending:
            node = nodes[pending.pop(0)]
            if node.name not in found:
                found[node.name] = node
                pending += node.reads if node.block.fitted_reads else ()
        self.members = tuple(members)
        self.nodes = found
        self.groups: dict[str, list[Node]] = {}
        for node in nodes.values():
            if node.name in found:
                self.groups.setdefault(node.group, []).append(node)

    @property
    def evaluated(self) -> list[str]:
        """The nodes whose functions run, rather than just their parameters being read."""
        return [k for k, x in self.nodes.items() if x in self.members or x.block.fitted_reads]

    @property
    def has_programs(self) -> bool:
        """Whether it runs a user's code."""
        return any(self.nodes[name].programs for name in self.evaluated)

    @property
    def key(self) -> tuple[Hashable, ...]:
        return len(self.members), tuple((node.key, node.layout) for node in self.nodes.values())

    def computed_from(self, node: Node) -> list[str]:
        """What a node reads that follows from its own parameters, with nothing to solve."""

        def follows(name: str, seen: tuple[str, ...]) -> bool:
            other = self.nodes.get(name)
            if other is None or name in seen or (other.block.system and other.block.system.rank):
                return False
            return any(each == node.name or follows(each, (*seen, name)) for each in other.reads)

        return [name for name in node.reads if follows(name, ())]

    def restrict(self, point: Point) -> Point:
        """Only what this scope reads, so that its compiled code serves other stacks too."""
        return Point(
            {name: point.theta[name] for name in self.nodes if name in point.theta},
            {name: point.arrays[name] for name in self.nodes},
            {name: point.columns[name] for node in self.members for name in node.columns},
            point.weights,
        )


class Evaluation:
    """The values of a scope's nodes at one point. `gates` has a row for each node."""

    def __init__(
        self, scope: Scope, point: Point, gates: Array | list[list[Number]] | None = None
    ) -> None:
        self.scope, self.point, self.gates = scope, point, gates
        self._values: dict[str, PyTree] = {}

    def gate(self, node: Node, kind: Gate) -> Array | None:
        if self.gates is None:
            return None
        return self.gates[list(self.scope.nodes).index(node.name)][int(kind)]

    def params(self, node: Node) -> PyTree:
        return node.layout.fold(self.point.theta[node.name]) if node.size else None

    def value(self, node: Node) -> PyTree:
        if node.name not in self._values:
            value = self.run(node, "fitted", self.params(node))
            if self.gates is not None:
                value = self._gated(value, self.gate(node, Gate.VALUE))
            self._values[node.name] = value
        return self._values[node.name]

    def _gated(self, value: PyTree, factor: Any) -> PyTree:
        constants = set(map(id, jax.tree.leaves((self.point.arrays, self.point.columns))))

        def gate(leaf: PyTree) -> PyTree:
            varies = isinstance(leaf, jax.Array) and leaf.dtype == float
            return gated(leaf, factor) if varies and id(leaf) not in constants else leaf

        return map_in_order(gate, value)

    def run(self, node: Node, method: str, params: PyTree = None) -> PyTree:
        """Call one of a block's methods, or replay it if it is a user's."""
        program = node.program(method)
        reads = program is None and (method != "fitted" or node.block.fitted_reads)
        context = self.context(node) if reads else self.lazy_context(node)
        with attributed_to(node.name):
            return node.live(method, params, context) if program is None else program(self, params)

    def context(self, node: Node, traced: Site | None = None) -> Context:
        """A node's context, with what it reads evaluated outside any derivative that follows.

        A program holds its own copy of that, so it is left out unless that program is `traced`.
        """
        groups = node.reads_live(traced)
        for each in filter(None, map(self.scope.nodes.get, node.reads)):
            if each.group in groups and (traced is not None or each.replays):
                self.value(each)
        return self.lazy_context(node)

    def gates_for(self, scope: Scope) -> list[list[Number]]:
        """The gates of a scope within this one, as scalars: indexing is slow to trace."""
        if self.gates is None:
            return [[np.ones(())] * len(Gate) for _ in scope.nodes]
        order = list(self.scope.nodes)
        return [list(self.gates[order.index(name)]) for name in scope.nodes]

    def lazy_context(self, node: Node) -> Context:
        """One that evaluates what the node reads only when it does."""
        factor, weights = self.gate(node, Gate.WEIGHTS), self.point.weights
        return Context(
            node.block.own_name(node.name),
            node.uses,
            self.point.arrays[node.name],
            Data(self.point.columns),
            weights if factor is None else gated(weights, factor),
            self.gate(node, Gate.BASELINE),
            lambda name: self.lookup(node.block.wired(name)),
            lambda fn: functools.partial(found, self) if (found := node.program(fn)) else None,
        )

    def lookup(self, name: str) -> PyTree:
        group = self.scope.groups[name]
        if group[0].is_member:
            return {node.label: self.value(node) for node in group}
        return self.value(group[0])

    def residual(self, node: Node) -> tuple[Sum, Sum | None]:
        """A node's U, and its loss if it has one."""
        if not isinstance(node.block, Objective):
            return self.run(node, "residual", self.params(node)), None
        if node.program("loss") is None:
            self.context(node)
        with attributed_to(node.name):
            for name in self.scope.computed_from(node) if node.block.reads_into_loss else ():
                expect(
                    jnp.asarray(False),
                    f"It reads {name!r}, which is computed from its own parameters, and the loss "
                    "is minimised with that held fixed. To minimise through it, compute it inside "
                    "the loss. To hold it fixed, as in reweighting, write an Equation.",
                )

            def loss(flat: Array) -> tuple[Array, Any]:
                value, checks = checked(self.run, node, "loss", node.layout.fold(flat))
                return value.total, (value, checks)

            gradient, (value, checks) = jax.grad(loss, has_aux=True)(self.point.theta[node.name])
            emit(checks)
            return Sum(gradient, jnp.zeros_like(gradient)), value
