"""Values that are missing by design: what stands in the gaps must not reach a result.

A model needs no values outside its `where=`, and a function that asks `data.observed` may read a
column with gaps. Stand-ins fill them. At the root, other stand-ins must leave every equation as it
was; that is tested by running the equations, so it holds however a function is written.
"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from eeq.base.checks import attributed_to, checked
from eeq.base.errors import DataError, Error, collected_warnings, in_block
from eeq.base.pytree import Frozen, Sum, map_rows
from eeq.engine.needs import subset_for
from eeq.engine.plan import Plan
from eeq.graph.evaluation import Evaluation, Point, Scope
from eeq.graph.nodes import Node
from eeq.runtime.kernels import Kernel
from eeq.solvers.system import System
from eeq.tables.columns import gaps_in
from eeq.tables.design_matrix import detach
from eeq.tables.gaps import Donor, RowMask
from eeq.tables.subset import Subset
from eeq.tables.table import MissingValues, Table, observed_key

# A change that is more than rounding, beside the size of an equation's terms.
TOLERANCE = 1e-10


class Hole(NamedTuple):
    """One column's gaps, in one model's arrays or, with no `node`, in the functions' `data`."""

    node: str | None
    column: str


Loan = dict[Hole, Donor]


def _equations(system: System, point: Point) -> Sum:
    u, loss = checked(system.equations, point)[0]
    if loss is None:
        return u
    return Sum(jnp.append(u.total, loss.total), jnp.append(u.size, 0) + loss.size)


@dataclasses.dataclass
class GapTest:
    """A plan at its root, ready to be run with other stand-ins."""

    plan: Plan
    table: Table
    point: Point
    # By node, where its value does not depend on the stand-ins.
    _unmoved: dict[str, PyTree] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def holes(self) -> dict[Hole, Subset]:
        subsets = {name: self._subset(name) for name in self.plan.nodes if name in self.plan.gaps}
        holes = {Hole(name, k): x for name, x in subsets.items() if x for k in x.gaps}
        read = {name: gaps_in(self.table, name) for name in self.point.columns}
        return holes | {Hole(None, name): each for name, each in read.items() if each is not None}

    def _subset(self, name: str) -> Subset | None:
        return subset_for(self.plan.nodes[name], self.table)

    def check(self) -> None:
        """Refuse the fit if a gap reaches a result, and name it."""
        if (found := self._first_moved(list(self.holes))) is None:
            return
        for hole in self.holes:
            if (alone := self._first_moved([hole])) is not None:
                raise self._refusal([hole], *alone)
        raise self._refusal(list(self.holes), *found)

    def blanked(self, node: Node, value: PyTree) -> PyTree:
        """A node's plain arrays, for a user at the prompt, with NaN where a gap reaches them."""
        scope = Scope([node], self.plan.nodes)
        holes = [x for x in self.holes if x.node in scope.nodes or x.column in node.columns]
        parts = jax.tree.leaves(value, lambda part: isinstance(part, Frozen))
        if not holes or not all(getattr(part, "dtype", "") == np.float64 for part in parts):
            return value
        if node.name not in self._unmoved:
            self._unmoved[node.name] = self._unmoved_by(holes, scope)

        def blank(shown: np.ndarray, same: np.ndarray) -> np.ndarray:
            return np.where(same[tuple(map(slice, np.shape(shown)))], shown, np.nan)[()]

        return jax.tree.map(blank, value, self._unmoved[node.name])

    def _unmoved_by(self, holes: list[Hole], scope: Scope) -> PyTree:
        def read(point: Point) -> PyTree:
            return checked(Evaluation(scope, point).value, scope.members[0])[0]

        def still(same: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return same & np.isclose(old, new, rtol=TOLERANCE, atol=1e-14)

        kernel = Kernel(("value", scope.key), read, quick=True)
        before = kernel(scope.restrict(self.point))
        same = jax.tree.map(lambda x: np.ones(x.shape, bool), before)
        for other in map(self._trial, self._loans(holes)):
            same = jax.tree.map(still, same, before, kernel(scope.restrict(other)))
        return same

    def _first_moved(self, holes: list[Hole]) -> tuple[System, Loan] | None:
        systems = [each for each in self.plan.systems if self._reached(each, holes)]
        before = [self._run(system, self.point) for system in systems]
        for lent in self._loans(holes) if systems else ():
            other = self._trial(lent)
            for system, old in zip(systems, before, strict=True):
                new = self._run(system, other)
                with np.errstate(invalid="ignore"):
                    same = np.abs(new.total - old.total) <= TOLERANCE * old.size + 1e-14
                if not np.all(same | ~np.isfinite(old.total)):
                    return system, lent
        return None

    def _reached(self, system: System, holes: list[Hole]) -> bool:
        read = {name for node in system.members for name in node.columns}
        return any(x.node in system.scope.nodes if x.node else x.column in read for x in holes)

    def _run(self, system: System, point: Point) -> Sum:
        fn = functools.partial(_equations, system)
        return Kernel(("gaps", system.scope.key), fn, quick=True)(system.scope.restrict(point))

    def _loans(self, holes: list[Hole]) -> Iterator[Loan]:
        for find in (Subset.donors, Subset.scattered):
            donors = {hole: find(self.holes[hole], hole.column) for hole in holes}
            for number in range(max(map(len, donors.values()))):
                yield {hole: rows[number % len(rows)] for hole, rows in donors.items()}

    def _trial(self, lent: Loan) -> Point:
        arrays, columns = dict(self.point.arrays), dict(self.point.columns)
        for hole in lent:
            if hole.node is None:
                table = self.holes[hole].lent({hole.column: lent[hole]})
                columns[hole.column] = table.column(hole.column)
        for node in dict.fromkeys(hole.node for hole in lent if hole.node):
            own = {hole.column: row for hole, row in lent.items() if hole.node == node}
            arrays[node] = self._prepared(node, own)
        return self.point._replace(arrays=arrays, columns=columns)

    def _prepared(self, name: str, donor: Mapping[str, Donor]) -> PyTree:
        table = self._subset(name)
        assert table is not None
        # Values from different rows may not go together, as an entry after an exit.
        shared = max([*donor.values(), table.first], key=np.max)
        for each in (donor, dict.fromkeys(table.gaps, shared)):
            try:
                with attributed_to(name), collected_warnings():
                    prepared = table.lent(each).prepared(self.plan.nodes[name].block.prepare)[0]
                    return detach(prepared, self.plan.requests)
            except Error:
                continue
        return self.point.arrays[name]

    def _refusal(self, holes: list[Hole], system: System, lent: Loan) -> Error:
        gaps = {hole: self.holes[hole].gaps[hole.column] for hole in holes}
        reaching = self._rows_that_matter(system, self._trial(lent))
        if reaching.any() and any(map(np.ndim, lent.values())):
            # Only some random stand-ins showed. Give every row one that did.
            lent = {hole: int(np.take(rows, reaching.argmax())) for hole, rows in lent.items()}
            reaching |= self._rows_that_matter(system, self._trial(lent))
        if not any((gap.rows & reaching).any() for gap in gaps.values()):
            reaching = np.ones(self.table.n, bool)
        hole, gap = next(each for each in gaps.items() if (each[1].rows & reaching).any())
        rows, asked = gap.rows & reaching, observed_key(hole.column) in self.point.columns
        missing = rows & self.table.missing([hole.column]).get(hole.column, False)
        error: Error
        if hole.node is None and asked:
            error = DataError(
                f"What stands in for the missing values of {hole.column!r} changes its result, "
                f"through {self.table.describe(rows)}. Keep them out, as in "
                f"jnp.where(data.observed({hole.column!r}), value, 0)."
            )
        elif missing.any():
            source = f" through {hole.node!r}" if hole.node not in (None, system.name) else ""
            error = MissingValues.of(
                {hole.column: missing}, self.table.describe, f" that reach it{source}"
            )
        else:
            error = DataError(
                f"It needs {hole.node!r} in {self.table.describe(rows)}, outside the rows that "
                f"model is fitted on, where {hole.column!r} has no value that it can use. "
                f"{gap.fault}"
            )
        try:
            with in_block(system.name):
                raise error
        except Error:
            return error

    def _rows_that_matter(self, system: System, other: Point) -> RowMask:
        """Those with a slope as their stand-ins move from the one to the other."""
        size = self.table.size

        def moved(share: Array, start: Point, end: Point) -> Array:
            def blend(a: Array, b: Array, axis: int = 0) -> Array:
                if not (jnp.ndim(a) and a.dtype == float and a.shape[axis] == size):
                    return a
                along = [size if k == axis % a.ndim else 1 for k in range(a.ndim)]
                return a + share.reshape(along) * (b - a)

            ends: list[Array] = []
            map_rows(lambda x, _: ends.append(x) or x, end.arrays)  # type: ignore[func-returns-value]
            arrays = map_rows(lambda x, axis: blend(x, ends.pop(0), axis), start.arrays)
            columns = jax.tree.map(blend, start.columns, end.columns)
            u = _equations(system, start._replace(arrays=arrays, columns=columns)).total
            return u @ np.random.default_rng(0).uniform(1, 2, len(u))

        points = (system.scope.restrict(each) for each in (self.point, other))
        slopes = np.abs(jax.jit(jax.grad(moved))(np.zeros(size), *points))[: self.table.n]
        return np.isnan(slopes) | (slopes > 1e-9 * np.nan_to_num(slopes).max())
