"""A solved stack: the one object between the engine and all that is built on it."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeVar, runtime_checkable

import jax
import numpy as np
from jaxtyping import Float, PyTree

from eeq.base.arrays import Theta
from eeq.base.checks import checked, report
from eeq.base.errors import ConvergenceError, ModelError, check_dense, in_block, nearest, warn
from eeq.base.transport import Transportable
from eeq.blocks.closed_form import ClosedForm
from eeq.blocks.equations import Intermediate
from eeq.engine.missing import GapTest
from eeq.engine.problem import Problem
from eeq.engine.sandwich import Gates, Solution
from eeq.graph.context import Data, arguments
from eeq.graph.evaluation import Evaluation, Gate, Point, Scope
from eeq.graph.nodes import Node, ancestors
from eeq.graph.programs import pinned, refuse_changed
from eeq.runtime.backend import HOST
from eeq.runtime.jax_internals import eagerly
from eeq.solvers.system import CHUNK, Explicit, Solved, System
from eeq.tables.columns import readable
from eeq.tables.table import Columns, Table
from eeq.tables.text import FILE_NOTES

T = TypeVar("T")

# What follows a block's name, in `as_known`, to name each of its parts.
PARTS = {
    Gate.VALUE: "",
    Gate.BASELINE: ".baseline",
    Gate.PARAMETERS: ".coefficients",
    Gate.WEIGHTS: ".weights",
}


class HasEstimates(Protocol):
    """A `Fit`, as the packages below it see one."""

    def __estimates__(self) -> "Estimates": ...


@runtime_checkable
class Reviewer(Protocol):
    """A block that looks over a finished fit."""

    def review(self, estimates: "Estimates", name: str) -> Sequence[str]:
        """Reasons to distrust it, which `Stack.fit` issues as warnings."""


@runtime_checkable
class Remarker(Protocol):
    """A block whose notes need fitted values."""

    def remarks(self, estimates: "Estimates", name: str) -> Sequence[str]:
        """Lines for the summary."""


@runtime_checkable
class Reporter(Protocol):
    """A block whose value is worked out from the finished fit."""

    def report_on(self, estimates: "Estimates") -> object:
        """What `fit[block]` gives."""


class Estimates(Transportable):
    """The root of a stack, its derivatives in the weights, the sampling, and refits.

    Derivatives are computed when they are first needed, under `gates`.
    """

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        cautions: Sequence[str] = (),
        gates: Gates | None = None,
    ) -> None:
        self.problem, self.solution, self.cautions = problem, solution, tuple(cautions)
        self.plan, self.sampling, self.point = problem.plan, problem.sampling, solution.point
        self.blocks, self.nodes, self.terms = self.plan.blocks, self.plan.nodes, self.plan.terms
        self.gates = gates or {}
        self.sweep = self.plan.sweep(HOST, problem.inputs, solution, gates)
        self.reported = self.plan.estimates(problem.inputs, solution.point.theta)
        self._computed: dict[str, np.ndarray] = {}
        # The nodes that were read as `fit[block]`, in order, and the arrays that they hold.
        self.readings: list[str] = []
        self.lent: dict[str, list[PyTree]] = {}

    def __getstate__(self) -> dict[str, object]:
        """Programs are traced again after pickling. If that would fail, the variance goes along."""
        programs = (each for node in self.nodes.values() for each in node.programs)
        if any(each.has_changed for each in programs):
            self.contributions(list(self.terms))
        kept = {k: v for k, v in vars(self).items() if k not in ("_unpadded", "_gap_test")}
        return kept | {"lent": {}}

    @staticmethod
    def of(fit: HasEstimates) -> "Estimates":
        if not hasattr(type(fit), "__estimates__"):
            raise ModelError(f"Give the result of stack.fit(data), not a {type(fit).__name__}.")
        return fit.__estimates__()

    @property
    def n(self) -> int:
        return self.sampling.count

    @property
    def table(self) -> Table:
        return self.problem.table.rebuilt(pad=False)

    @property
    def weights(self) -> Float[np.ndarray, " n"]:
        return self.sampling.weights[: self.problem.table.n]

    @property
    def frequencies(self) -> Float[np.ndarray, " n"]:
        given = self.sampling.frequencies
        return np.ones(self.problem.table.n) if given is None else given

    def read(self, block: str) -> PyTree:
        # The fit has given its warnings already.
        return checked(self.value, block)[0]

    def value(self, block: str) -> PyTree:
        """A block as its readers get it; a group as a dictionary."""
        nodes = self.nodes_of(block)
        if isinstance(nodes[0].block, Reporter):
            return nodes[0].block.report_on(self)
        values = [self.fitted(node) for node in nodes]
        if self.plan.gaps:
            pairs = zip(nodes, values, strict=True)
            values = [x if node.size else self._gap_test.blanked(node, x) for node, x in pairs]
        if nodes[0].is_member and block in self.blocks:
            return {node.label: value for node, value in zip(nodes, values, strict=True)}
        return values[0]

    @functools.cached_property
    def _gap_test(self) -> GapTest:
        return GapTest(self.plan, self.problem.table, self.point)

    def call(self, fn: Callable[..., T]) -> T:
        fixed = {"data": Data(Columns(self.table)), "weights": self.weights}
        return fn(
            **{k: fixed[k] if k in fixed else self.read(k) for k in arguments(fn, self.blocks)}
        )

    @property
    def solved(self) -> dict[System, Solved]:
        return dict(zip(self.plan.systems, self.solution.solved, strict=True))

    @property
    def targets(self) -> list[Node]:
        """The nodes that a display shows, rather than listing them as working models."""
        nodes = [node for node in self.nodes.values() if node.terms]
        return [node for node in nodes if node.block.is_target] or nodes

    @property
    def notes(self) -> list[str]:
        """What a reader of the results should be told."""
        notes = list(dict.fromkeys([*self.plan.notes, *self._remarks, *self.sampling.notes]))
        notes += self.problem.table.frame.attrs.get(FILE_NOTES, ())
        if self.problem.dropped:
            notes.append(f"Rows dropped for missing values: {self.problem.dropped:,}.")
        known = [name + PARTS[kind] for (name, kind), f in self.gates.items() if f == 0]
        if known:
            notes.append(f"The variance treats as known: {', '.join(known)}.")
        return notes + [f"Warning: {text}" for text in self.cautions]

    @functools.cached_property
    def _remarks(self) -> list[str]:
        blocks = {name: node.block for name, node in self.nodes.items()}
        remarking = {name: block for name, block in blocks.items() if isinstance(block, Remarker)}
        return [line for name, block in remarking.items() for line in block.remarks(self, name)]

    def reviewed(self, doubts: Sequence[str] = ()) -> "Estimates":
        """These new estimates, with the warnings of their blocks issued and noted, each once."""
        checks = [check for solved in self.solution.solved for check in solved.checks]
        self._caution([*doubts, *report(checks, quiet=True)])
        for name, node in self.nodes.items():
            if isinstance(node.block, Reviewer):
                self._caution([f"Block {name!r}: {x}" for x in node.block.review(self, name)])
        return self

    def _caution(self, texts: Sequence[str]) -> None:
        for text in texts:
            if text not in self.cautions:
                warn(text)
                self.cautions += (text,)

    def gated(self, gates: Gates) -> "Estimates":
        return Estimates(self.problem, self.solution, self.cautions, gates)

    def as_known(self, blocks: Sequence[str]) -> "Estimates":
        gates = dict(self.gates)
        for block in blocks:
            gate = max(gate for gate, part in PARTS.items() if block.endswith(part))
            name = block.removesuffix(PARTS[gate])
            for node in self.nodes_of(name):
                if gate in (Gate.BASELINE, Gate.PARAMETERS) and not node.block.has_baseline:
                    raise ModelError(f"Block {name!r} has no baseline hazard. Give just {name!r}.")
                gates[node.name, gate] = 0.0
        return self.gated(gates)

    def reweighted(self, factors: Float[np.ndarray, " units"]) -> "Estimates":
        """Solve again with each unit's weight times its factor. Influence keeps the old weights."""
        self.problem.check_unchanged()
        solution = self.problem.solve(self.sampling.scaled(factors), self.point.theta)
        return Estimates(self.problem, solution, gates=self.gates)

    def system_of(self, name: str) -> System:
        return next(each for each in self.plan.systems if self.nodes[name] in each.members)

    def is_smooth(self, name: str) -> bool:
        """Whether a node, and all that it reads, has smooth equations."""
        return all(self.nodes[each].block.smooth for each in ancestors(self.nodes, name) | {name})

    def scores_of(
        self, by_node: Mapping[str, np.ndarray], by_weight: Float[np.ndarray, "k n"]
    ) -> Float[np.ndarray, "k units"]:
        """Uncentred φ/n for k statistics, from their derivatives in nodes and in the weights."""
        bars = {name: np.array(bar) for name, bar in by_node.items()}
        return self.sampling.null_scores(self.sweep.through(bars, np.array(by_weight)))

    def nodes_of(self, name: str) -> list[Node]:
        nodes = [node for node in self.nodes.values() if name in (node.name, node.group)]
        # A group's only member has the group's name, and is found by its label too.
        nodes = nodes or [
            x for x in self.nodes.values() if x.is_member and name == f"{x.group}[{x.label}]"
        ]
        if not nodes:
            raise ModelError(f"The stack has no block {name!r}. {nearest(name, self.blocks)}")
        return nodes

    def select(self, names: Sequence[str]) -> list[str]:
        """The terms of the named blocks."""
        terms: list[str] = []
        for name in names:
            if not isinstance(name, str):
                raise ModelError(f"Name blocks one by one, as in summary('a', 'b'), not {name!r}.")
            if name in self.terms:
                terms.append(name)
            elif "[" in name and name not in self.nodes:
                raise ModelError(f"The fit has no term {name!r}. {nearest(name, self.terms)}")
            elif found := [term for node in self.nodes_of(name) for term in node.terms]:
                terms += found
            else:
                raise ModelError(
                    f"Block {name!r} has no terms of its own. Read it in a Derived block, as in "
                    f"Derived(lambda {name}: {name}.risk([1, 5])) for a survival curve."
                )
        return list(dict.fromkeys(terms)) if names else list(self.terms)

    def one(self, name: str) -> str:
        first, *others = self.select([name])
        if others:
            raise ModelError(f"Block {name!r} has several terms. Name one, such as {first!r}.")
        return first

    def values(self, terms: Sequence[str]) -> np.ndarray:
        places = (self.terms[term] for term in terms)
        return np.array([self.reported[node.name][position] for node, position in places])

    def scales(self, terms: Sequence[str]) -> list[str | None]:
        return [self.terms[term][0].block.interval_scale for term in terms]

    def errors(self, terms: Sequence[str]) -> np.ndarray:
        return np.array([np.linalg.norm(row) for row in self.contributions(terms)])

    def contributions(self, terms: Sequence[str]) -> list[np.ndarray]:
        """For each term, φ/n by unit."""
        sampling = self.sampling
        wanted = [term for term in terms if term not in self._computed]
        step = max(CHUNK // len(sampling.weights), 1)
        if wanted:
            self.problem.check_unchanged()
        for first in range(0, len(wanted), step):
            chunk = wanted[first : first + step]
            with np.errstate(invalid="ignore"):
                rows = sampling.contributions(self.sweep.sensitivity(chunk))
            for term, estimate, row in zip(chunk, self.values(chunk), rows, strict=True):
                if not np.isfinite(row).all():
                    with in_block(self.terms[term][0].name):
                        raise ConvergenceError(
                            f"The derivative of {term!r} is not finite, so it has no standard "
                            "error. In it or a block that it reads, look for a square root, log or "
                            "division at 0, also in the unused branch of a jnp.where."
                        )
                self._computed[term] = row if np.isfinite(estimate) else row * np.nan
        return [self._computed[term] for term in terms]

    @functools.cached_property
    def bread_and_meat(self) -> tuple[np.ndarray, np.ndarray]:
        check_dense(len(self.terms), "The fit has")
        self.problem.check_unchanged()
        position = {term: index for index, term in enumerate(self.terms)}
        places = {n.name: [position[t] for t in n.terms] for n in self.nodes.values()}
        bread, scores = np.zeros((len(position),) * 2), np.zeros((len(position), self.n))
        for system in self.plan.systems:
            if system.reported:
                rows = [index for node in system.members for index in places[node.name]]
                by_node, by_weight = self.sweep.equations(system)
                scores[rows] = self.sampling.contributions(by_weight)
                for name, part in by_node.items():
                    bread[np.ix_(rows, places[name])] = part
        return bread, scores @ scores.T

    @functools.cached_property
    def _unpadded(self) -> tuple[dict[str, Node], Point]:
        """Blocks that can predict on new data, whose users' functions still read the fit's."""
        # It is kept, so it must be no part of a trace that happens to ask first.
        with eagerly():
            table = self.problem.table.rebuilt(pad=False)
            columns = {name: readable(table, name) for name in self.problem.inputs.columns}
            weights = self.sampling.weights[: table.n]
            point = jax.device_put(
                Point(self.point.theta, self.plan.prepare(table), columns, weights)
            )
        nodes = {name: copy.copy(node) for name, node in self.nodes.items()}
        for node in nodes.values():
            node.programs = [pinned(each, self.point) for each in node.programs]
        return nodes, point

    def fitted(self, node: Node, theta: Theta | None = None) -> PyTree:
        """A node as its readers get it, without padding; at other parameters if they are given."""
        (nodes, point), node = self._unpadded, self._unpadded[0][node.name]
        scope = Scope([node], nodes)
        if node.block.fitted_reads:
            self.check_live(scope.evaluated)
        if theta is not None:
            return Evaluation(scope, point._replace(theta=point.theta | {node.name: theta})).value(
                node
            )
        with eagerly():
            value = Evaluation(scope, point).value(node)
        self.readings.append(node.name)
        self.lent[node.name] = [x for x in jax.tree.leaves(value) if isinstance(x, jax.Array)]
        return np.array(value)[()] if isinstance(value, jax.Array) else value

    def check_live(self, names: Sequence[str], *, methods: bool = False) -> None:
        """Refuse if code that these nodes will run as Python, not as recorded, has changed.

        With `methods`, the caller runs methods of the blocks that the engine does not record.
        """
        self.problem.check_unchanged()
        for name in names:
            for each in self.nodes[name].programs:
                live = not each.replayable or (methods and isinstance(each.site, str))
                if live and each.has_changed:
                    refuse_changed(name)


def is_closed_form(node: Node) -> bool:
    """Whether a node only computes from what it reads, rather than being a model."""
    explicit = issubclass(node.block.system or object, Explicit)
    return explicit or isinstance(node.block, ClosedForm | Intermediate)
