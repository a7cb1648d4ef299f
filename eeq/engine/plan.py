"""A stack made ready for data of one form: its nodes, its systems, and how to solve them."""

import concurrent.futures
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from eeq.base.arrays import Either
from eeq.base.checks import attributed_to
from eeq.base.errors import ModelError, NeedsHost, in_block
from eeq.base.pytree import Layout, flatten
from eeq.blocks.closed_form import ClosedForm
from eeq.engine.discovery import NeedsExactSize, NodeTracer
from eeq.engine.needs import prepare_within, reads_gaps
from eeq.engine.sandwich import Gates, Solution, Sweep
from eeq.graph.block import Block
from eeq.graph.evaluation import Point
from eeq.graph.nodes import Node, ancestors, components, expand
from eeq.graph.programs import Program
from eeq.graph.twins import Twins
from eeq.runtime.backend import Backend
from eeq.runtime.kernels import resident
from eeq.solvers.jump_check import examined
from eeq.solvers.system import Explicit, Solved, System, Unsolved, method_for, name_terms
from eeq.tables.columns import readable
from eeq.tables.design_matrix import Request, detach, pending
from eeq.tables.sampling import Sampling
from eeq.tables.table import Table


class Inputs(NamedTuple):
    """One data set, as the pytree of arrays that a plan runs on."""

    arrays: dict[str, Any]
    columns: dict[str, Any]
    start: dict[str, Any]
    basis: dict[str, Any]


# Gives a system's solution, if that is given rather than to be found.
Held = Callable[[System, Point], Solved | None]


class Plan:
    """Holds no data, and serves any table whose columns, levels and terms are as in the first.

    With the `TRACED` backend, `bind` (on a `TracedTable`), `solve`, `estimates` and
    `Sweep.sensitivity` are pure JAX functions of arrays.
    """

    def __init__(self, blocks: Mapping[str, Block], nodes: dict[str, Node]) -> None:
        self.blocks, self.nodes = blocks, nodes
        self.systems: list[System] = []
        self.requests: set[Request] = set()
        self.notes: list[str] = []
        # The nodes whose arrays, or whose functions' columns, have stand-ins for some values.
        self.gaps: set[str] = set()
        self._seeds: dict[str, Explicit] = {}

    @classmethod
    def build(
        cls,
        blocks: Mapping[str, Block],
        table: Table,
        earlier: "tuple[Plan, Point] | None" = None,
        *,
        padded_anyway: bool = False,
    ) -> tuple["Plan", Inputs]:
        """The nodes of an `earlier` plan, on the same rows, keep the programs that they had."""
        plan = cls(blocks, expand(blocks, table))
        nodes = plan.nodes
        prepared = plan.prepare(table)
        for name, node in nodes.items():
            node.layout = Layout.of(node.block.start(prepared[name]))
            plan.notes += node.block.notes(prepared[name])
        ordered = components(nodes)
        # Within a cycle, closed forms come first, as the rest need their shapes.
        sequence = [node for each in ordered for node in sorted(each, key=lambda x: x.size > 0)]
        tracer = NodeTracer(nodes, detach(prepared), table, padded_anyway)
        plan.requests |= earlier[0].requests if earlier else set()
        for node in sequence:
            plan._learn(node, prepared[node.name], tracer, earlier)
        inputs = plan._inputs(prepared, table)
        # The predictions that were asked for are new arrays, which the programs must now read.
        tracer = dataclasses.replace(tracer, arrays=inputs.arrays)
        for node in sequence if plan.requests else ():
            plan._snapshot(node, tracer, earlier)
        for component in ordered:
            if members := [node for node in component if node.size]:
                plan.systems.append(method_for(members)(members, nodes, table.size))
                if len(members) > 1:
                    computed = [node for node in members if node.block.system is Explicit]
                    plan._seeds |= {n.name: Explicit([n], nodes, table.size) for n in computed}
        twins = Twins(inputs.arrays, table.size, plan.requests)
        for system in plan.systems:
            system.generalise(twins, nodes)
        arrays, columns = resident((inputs.arrays, inputs.columns), table.size)
        return plan, inputs._replace(arrays=arrays, columns=columns)

    def _snapshot(
        self, node: Node, tracer: NodeTracer, earlier: "tuple[Plan, Point] | None"
    ) -> set[Request]:
        if earlier is not None and node.name in earlier[0].nodes:
            tracer.inherit(node, earlier[0].nodes[node.name], earlier[1])
            return set()
        return tracer.snapshot(node)

    def _learn(
        self, node: Node, prepared: PyTree, tracer: NodeTracer, earlier: "tuple[Plan, Point] | None"
    ) -> None:
        labels = node.block.labels(prepared)
        asked = self._snapshot(node, tracer, earlier)
        if node.uses or node.block.functions or node.programs or isinstance(node.block, ClosedForm):
            found = tracer.discover(node)
            node.columns, node.jumps, node.bends = tuple(found.columns), found.jumps, found.bends
            node.has_curve = found.has_curve
            asked |= found.requests
            with in_block(node.name):
                if reads_gaps(node, self.nodes, tracer.table):
                    self.gaps.add(node.name)
            if found.layout is not None:
                node.layout, labels = found.layout, found.labels
                if any(each.site == "compute" for each in node.programs):
                    asked |= self._snapshot(node, tracer, earlier)
        self.requests |= tracer.worked_out(node) if pending(asked) else asked
        method = node.block.system
        if node.size and method is None:
            with in_block(node.name):
                raise ModelError(
                    "It has starting values, but no way to solve for them. Derive its class from "
                    "EquationBlock or LossBlock, in eeq.extend."
                )
        if node.size and method is not None and method.reported:
            if isinstance(node.block, ClosedForm):
                _check_not_per_row(node, tracer.table)
            node.terms = self._terms(node, labels)

    def _terms(self, node: Node, labels: Any) -> tuple[str, ...]:
        labels = node.layout.labels() if labels is None else labels
        if len(labels) != node.size or len(set(labels)) != node.size:
            with in_block(node.name):
                raise ModelError(
                    f"It has {node.size} values but {len(set(labels))} distinct names. "
                    "Give one name for each."
                )
        if node.is_member:
            labels = [f"{node.label}: {label}".removesuffix(": ") for label in labels]
        return tuple(f"{node.group}[{label}]" if label else node.group for label in labels)

    def prepare(self, table: Table) -> dict[str, Any]:
        prepared = {}
        for name, node in self.nodes.items():
            with attributed_to(name):
                prepared[name], has_gaps = prepare_within(node, table)
            if has_gaps:
                self.gaps.add(name)
        return prepared

    def bind(self, table: Table) -> Inputs:
        """The inputs for another data set of the same form."""
        if self.gaps:
            with in_block(min(self.gaps)):
                raise NeedsHost("Some rows, which it does not need, lack values that it can use.")
        for name, block in self.blocks.items():
            table.block = name
            block.extend(table)
        return self._inputs(self.prepare(table), table)

    def _inputs(self, prepared: dict[str, Any], table: Table) -> Inputs:
        inputs = Inputs({}, {}, {}, {})
        for name, node in self.nodes.items():
            with attributed_to(name):
                inputs.arrays[name] = detach(prepared[name], self.requests)
                inputs.columns.update({k: readable(table, k) for k in node.columns})
            if node.size:
                start = node.block.start(prepared[name])
                inputs.start[name] = np.zeros(node.size) if start is None else flatten(start)
                if (basis := node.block.basis(prepared[name])) is not None:
                    inputs.basis[name] = basis
        return inputs

    def warm(self, inputs: Inputs, weights: Any) -> None:
        """Compile the kernels side by side."""
        point = Point(inputs.start, inputs.arrays, inputs.columns, weights)
        # The longest compilations start first, and overlap the tracing of the rest.
        systems = sorted(self.systems, key=lambda system: not system.costly)
        jobs = [job for system in systems for job in system.warm(system.scope.restrict(point))]
        concurrent.futures.wait(jobs)

    def solve(
        self,
        run: Backend,
        inputs: Inputs,
        weights: Any,
        start: dict[str, Any] | None = None,
        known: dict[Any, Solved] | None = None,
        held: Held | None = None,
        sampling: Sampling | None = None,
    ) -> Solution:
        """Solve the systems in order. None reads a later one, so the result is a root of all.

        Plans that are solved on the same data and weights may share their work through `known`.
        A system for which `held` gives a solution is not solved. Without `sampling`, the rows
        count as independent in choosing the length of secants.
        """
        known = {} if known is None else known
        point = Point(dict(start or inputs.start), inputs.arrays, inputs.columns, weights)
        solved: list[Solved] = []

        spread = _Spread(self, run, inputs, point, solved, sampling)
        for system in self.systems:
            for node in system.members if start is None else ():
                if seed := self._seeds.get(node.name):
                    point.theta[node.name] = seed.value(run, seed.scope.restrict(point))[0]
            first = flatten([point.theta[node.name] for node in system.members])
            above = ancestors(self.nodes, system.members[0].name)
            key = (system.scope.key, frozenset(self.nodes[name].key for name in above))
            kept = held and held(system, system.scope.restrict(point))
            if kept is not None:
                known[key] = kept
            elif key not in known:
                try:
                    known[key] = system.solve(run, system.scope.restrict(point), first, spread)
                except Unsolved as error:
                    raise name_terms(error, system, inputs.basis) from None
            solved.append(known[key])
            point.theta.update(system.split(solved[-1].theta))
            if kept is None if held else start is None:
                solved[-1] = examined(run, system, system.scope.restrict(point), spread, solved[-1])
        return Solution(point, tuple(solved))

    def sweep(
        self, run: Backend, inputs: Inputs, solution: Solution, gates: Gates | None = None
    ) -> Sweep:
        return Sweep(run, self.systems, self.terms, inputs.basis, solution, gates)

    @property
    def programs(self) -> list[Program]:
        """The users' programs that were traced for this plan."""
        every = ((node, each) for node in self.nodes.values() for each in node.programs)
        return [each for node, each in every if isinstance(each, Program) and each.node is node]

    @property
    def terms(self) -> dict[str, tuple[Node, int]]:
        """Each term's node and position, in the stack's order."""
        return {term: (n, i) for n in self.nodes.values() for i, term in enumerate(n.terms)}

    def estimates(self, inputs: Inputs, theta: Mapping[str, Any]) -> dict[str, Any]:
        """The reported parameters, by node."""
        return {
            name: inputs.basis[name] @ theta[name] if name in inputs.basis else theta[name]
            for name, node in self.nodes.items()
            if node.terms
        }


@dataclasses.dataclass(frozen=True)
class _Spread:
    """The sampling error of what has been solved so far."""

    plan: Plan
    run: Backend
    inputs: Inputs
    point: Point
    solved: list[Solved]
    sampling: Sampling | None

    @property
    def _sampling(self) -> Sampling:
        weights = self.run.xp.asarray(self.point.weights)
        return self.sampling or Sampling(
            weights, None, None, pd.RangeIndex(len(weights)), len(weights)
        )

    @property
    def units(self) -> Either:
        sampling = self._sampling
        counted = sampling.by_unit(sampling.weights[None, : sampling.rows])[0] > 0
        return (counted if sampling.copies is None else counted * sampling.copies).sum()

    def scores(self, derivatives: Either) -> Either:
        return self._sampling.scores(derivatives)

    def of(self, name: str) -> Either:
        sweep = self.plan.sweep(self.run, self.inputs, Solution(self.point, tuple(self.solved)))
        return self.run.xp.linalg.norm(self.scores(sweep.internal(name)), axis=1)

    def rough(self, name: str) -> Either:
        node = self.plan.nodes[name]
        if not node.terms and node.size > 32:
            # A pass for each of so many unknowns would cost more than the fit.
            return self.run.xp.abs(self.point.theta[name]) / self.units**0.5
        pairs = zip(self.plan.systems, self.solved, strict=False)
        guess = next((each.spread for system, each in pairs if system.name == name), None)
        return self.of(name) if guess is None else guess


def _check_not_per_row(node: Node, table: Table) -> None:
    if table.size >= 128 and any(table.size in shape for shape in node.layout.shapes):
        if table.size > table.n:
            raise NeedsExactSize  # it may have that many values by chance
        with in_block(node.name):
            raise ModelError(
                "It gives a value for each row, and each would be a term of the fit. Average it "
                "with `weights`, or make it an eeq.Intermediate for other blocks to read."
            )
