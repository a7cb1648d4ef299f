"""Trace a node, to record a user's code and to learn what the node reads and gives."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from eeq.base.arrays import shaped
from eeq.base.checks import attributed_to, checked
from eeq.base.errors import DataError, ModelError, in_block
from eeq.base.pytree import Frozen, Layout
from eeq.blocks.closed_form import ClosedForm, as_names
from eeq.graph import proofs
from eeq.graph.block import Objective
from eeq.graph.continuity import continuous_in
from eeq.graph.evaluation import Evaluation, Point, Scope
from eeq.graph.nodes import Node
from eeq.graph.programs import Operands, Program, explained, pinned
from eeq.graph.twins import Twins
from eeq.runtime.compiling import has_curve
from eeq.runtime.disk_cache import kept
from eeq.runtime.jax_internals import opened
from eeq.runtime.kernels import signature
from eeq.runtime.recording import Recording
from eeq.runtime.store import remembered
from eeq.tables import design_matrix
from eeq.tables.anonymous import Owner
from eeq.tables.columns import FilledColumns, readable
from eeq.tables.design_matrix import Request
from eeq.tables.table import Columns, Table


class NeedsExactSize(Exception):
    """Padded rows might change a user's function, so the data must go unpadded."""


@dataclasses.dataclass(frozen=True)
class Discovery:
    columns: dict[str, object]  # each one's signature
    requests: frozenset[Request]
    layout: Layout | None  # of a closed form
    labels: tuple[str, ...] | None
    jumps: frozenset[str]  # the nodes, or the weights, in which it is not proved smooth
    bends: frozenset[str]  # those of them in which it is proved continuous
    has_curve: bool


@dataclasses.dataclass(frozen=True)
class NodeTracer:
    """Traces nodes on the shapes of one table's arrays."""

    nodes: Mapping[str, Node]
    arrays: dict[str, PyTree]
    table: Table
    # Whether to let padding stand even where it shows, as a test of its effect does.
    padded_anyway: bool = False

    def snapshot(self, node: Node) -> set[Request]:
        """Record the user's code in a node as it is now. Gives the predictions that it asks for."""
        sites, asked = enumerate(node.sites(self.nodes)), set[Request]()
        # A closed form's other methods need the shape of its value, which is discovered afterwards.
        later = ("residual", "fitted") if isinstance(node.block, ClosedForm) else ("residual",)
        wanted = [(i, x) for i, x in sites if x not in later or node.size]
        earlier = {each.position: each for each in node.programs if isinstance(each, Program)}
        programs = [earlier.get(i) or Program(node, site, i, self.nodes) for i, site in wanted]
        with in_block(node.name), _gathering(asked):
            for program in programs:
                columns, operands = (
                    FilledColumns(self.table),
                    self.operands(program, self.table.size),
                )
                program.settle(self._record(program, operands, columns), operands, columns.read)
        node.programs = programs
        return asked

    def inherit(self, node: Node, earlier: Node, origin: Point) -> None:
        """Give a node the programs that it had in an earlier fit, whose data is at `origin`."""
        node.programs = [
            x if isinstance(x, Program) and self._suits(x) else pinned(x, origin)
            for x in earlier.programs
        ]

    def _suits(self, program: Program) -> bool:
        return (
            program.digests.get(signature(self.operands(program, self.table.size))[1])
            == program.digest
        )

    def operands(self, program: Program, size: int) -> Operands:
        """What it reads, in shape alone, were the data to have `size` rows."""
        scope = program.scope
        theta = {name: np.zeros(each.size) for name, each in scope.nodes.items() if each.size}
        arrays = self._resized({name: self.arrays[name] for name in scope.nodes}, size)
        evaluation = Evaluation(scope, Point(theta, arrays, {}, shaped((size,), float)))
        return program.operands(evaluation, evaluation.params(program.node))

    def _resized(self, tree: PyTree, size: int) -> PyTree:
        sizes = {self.table.size: size, 2 * self.table.size: 2 * size}

        def resize(x: Array) -> jax.ShapeDtypeStruct:
            return shaped(tuple(sizes.get(d, d) for d in x.shape), x.dtype)

        return tree if size == self.table.size else jax.tree.map(resize, tree)

    def _record(self, program: Program, operands: Operands, columns: Columns) -> Recording:
        """A function is what it computes on the real rows. Padding must give the same program."""
        rows, size = self.table.n, self.table.size
        if size == rows or self.padded_anyway:
            return program.trace(operands, columns)
        for node in program.scope.nodes.values():
            if any(size in shape for shape in node.layout.shapes):
                raise NeedsExactSize
        try:
            real, columns.convert = self.operands(program, rows), lambda x: self._resized(x, rows)
            exact = program.trace(real, columns)
            program.adopt(real, exact)
            upstream = tuple(x.key for x in program.scope.nodes.values() if x is not program.node)
            padded = remembered(
                ("padded", exact.digest, upstream, signature(operands)[1]),
                lambda: self._padded(program, operands, exact),
                lambda _: not exact.calls_back and exact.replayable,
            )
        except DataError:
            raise
        except Exception:
            # It may close over an array with a value for each real row. Or it is at fault, and
            # says so again with the true shapes.
            padded = None
        if padded is None:
            raise NeedsExactSize
        return padded

    def _padded(self, program: Program, operands: Operands, exact: Recording) -> Recording | None:
        # Captured data has no padded rows, and the weights are tested by replacing its real ones.
        if any(self.table.n in getattr(x, "shape", ()) for x in exact.constants):
            return None
        padded = program.trace(operands, FilledColumns(self.table))
        # A fitted block's arrays cannot be cut down to the real rows.
        value = jax.tree.leaves(padded.outputs[0], lambda x: isinstance(x, Frozen))
        plain = not any(isinstance(x, Frozen) for x in value)
        alike = proofs.alike_but_for_size(exact, padded, self.table.n, self.table.size)
        return padded if plain and alike else None

    def worked_out(self, node: Node) -> set[Request]:
        """The node's requests, with the values of the columns that it sets row by row.

        Its functions run on the real columns, while all that is estimated stays abstract.
        """
        nodes = {name: copy.copy(each) for name, each in self.nodes.items()}
        for each in nodes.values():
            each.programs = ()
        scope = Scope([nodes[node.name]], nodes)
        arrays = {name: self.arrays[name] for name in scope.nodes}
        with in_block(node.name):
            found = _discover(scope, arrays, self.table, named=False, concrete=True).requests
            for name in design_matrix.pending(found):
                raise ModelError(
                    f"It sets {name!r} to values that depend on an estimate or on `weights`, or "
                    "that are differentiated or mapped over. A learner, or a learned α, can "
                    "predict only at constants and at values computed from `data`. Use those, or "
                    "use regressions, with a formula as riesz=."
                )
        return set(found)

    def discover(self, node: Node) -> Discovery:
        scope, table = Scope([node], self.nodes), self.table
        arrays = {name: self.arrays[name] for name in scope.nodes}

        def find() -> Discovery:
            return self._by_twins(scope, arrays) or self._kept(scope, arrays)

        with in_block(node.name):
            try:
                return remembered(self._key(scope, arrays), find, self._has_same_columns)
            except Exception as error:
                if scope.has_programs and table.size > table.n and not isinstance(error, DataError):
                    raise NeedsExactSize from None
                raise

    def _key(self, scope: Scope, arrays: dict[str, PyTree]) -> Hashable:
        return "discovery", scope.key, signature(arrays)[1], self.table.size, self.table.names

    def _has_same_columns(self, found: Discovery) -> bool:
        forms = found.columns.items()
        return all(signature(readable(self.table, name))[1] == form for name, form in forms)

    def _kept(self, scope: Scope, arrays: dict[str, PyTree], *, named: bool = True) -> Discovery:
        find = functools.partial(_discover, scope, arrays, self.table, named)
        return kept((self._key(scope, arrays), named), find, self._has_same_columns)

    def _by_twins(self, scope: Scope, arrays: dict[str, PyTree]) -> Discovery | None:
        """What an earlier trace of the twins found, with this node's own names."""
        twins, node = Twins(arrays, self.table.size), scope.members[0]
        if (nodes := twins.nodes(scope, self.nodes)) is None:
            return None
        general = Scope([nodes[node.name]], nodes)
        hidden = {name: twins[name].arrays(each) for name, each in arrays.items()}
        try:
            found = remembered(
                (self._key(general, hidden), "unnamed"),
                lambda: self._kept(general, hidden, named=False),
                self._has_same_columns,
            )
            asked = [
                arrays[by.node].design.request_for(settings)
                for by, settings in found.requests
                if isinstance(by, Owner)
            ]
            labels = _labels(scope, arrays, self.table, found.layout) if found.layout else None
        except Exception:
            return None  # it needs what they hide, or is at fault and will say so again
        return dataclasses.replace(found, requests=found.requests.union(*asked), labels=labels)


def _labels(
    scope: Scope, arrays: dict[str, PyTree], table: Table, layout: Layout
) -> tuple[str, ...] | None:
    node, found = scope.members[0], []

    def name(theta: dict[str, Array], weights: Array, value: PyTree) -> None:
        assert isinstance(node.block, ClosedForm)
        evaluation = Evaluation(scope, Point(theta, arrays, {}, weights))
        found.append(node.block.labels_of(value, evaluation.lazy_context(node)))

    theta = {name: np.zeros(each.size) for name, each in scope.nodes.items() if each.size}
    checked(jax.make_jaxpr(name), theta, np.zeros(table.size), layout.fold(np.zeros(layout.size)))
    return as_names(found[0])


def _discover(
    scope: Scope, arrays: dict[str, PyTree], table: Table, named: bool, *, concrete: bool = False
) -> Discovery:
    node = scope.members[0]
    block, layout, labels = node.block, None, None
    stand_in = jnp.asarray if concrete else lambda x: jnp.zeros(x.shape, x.dtype)
    columns = FilledColumns(table, lambda column: jax.tree.map(stand_in, column))

    def run(*args: PyTree) -> PyTree:
        with jax.ensure_compile_time_eval() if concrete else contextlib.nullcontext():
            return checked(evaluate, *args)[0]

    def evaluate(theta: dict[str, Array], weights: Array, arrays: dict[str, PyTree]) -> PyTree:
        nonlocal layout, labels
        evaluation = Evaluation(scope, Point(theta, arrays, columns, weights))
        evaluation.context(node)
        with attributed_to(node.name), explained():
            if isinstance(block, ClosedForm):
                value = evaluation.run(node, "compute")
                layout = Layout.of(value)
                labels = block.labels_of(value, evaluation.context(node)) if named else None
                return value
            if not node.size:
                return [x for x in jax.tree.leaves(evaluation.value(node)) if hasattr(x, "shape")]
            method = "loss" if isinstance(block, Objective) else "residual"
            return evaluation.run(node, method, evaluation.params(node)).total

    theta = {name: np.zeros(each.size) for name, each in scope.nodes.items() if each.size}
    asked: set[Request] = set()
    with _gathering(asked):
        program = jax.make_jaxpr(run)(theta, jax.ShapeDtypeStruct((table.size,), float), arrays)
    jaxpr, jumps, bends = opened(program)[0], frozenset[str](), frozenset[str]()
    if scope.has_programs or not block.smooth:
        names = [*sorted(theta), proofs.WEIGHTS]
        jumps = proofs.rough_in(jaxpr, names)
        loss_of = node.name if isinstance(block, Objective) else None
        bends = jumps and jumps & continuous_in(jaxpr, names, loss_of)
    read: dict[str, object] = {name: signature(x)[1] for name, x in columns.read.items()}
    return Discovery(
        read, frozenset(asked), layout, as_names(labels), jumps, bends, has_curve(jaxpr)
    )


@contextlib.contextmanager
def _gathering(asked: set[Request]) -> Iterator[None]:
    token = design_matrix.requests.set(asked)
    try:
        yield
    finally:
        design_matrix.requests.reset(token)
