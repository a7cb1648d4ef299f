"""Test, by running them, that a user's functions treat the weights rightly.

A unit of weight 0 must be absent, so neither its data nor its mere presence may change anything;
and a function that eeq multiplies by the weights must not do so itself.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from eeq.base.errors import Error
from eeq.base.pytree import map_rows
from eeq.engine.discovery import NeedsExactSize
from eeq.engine.estimates import is_closed_form
from eeq.engine.problem import Problem
from eeq.graph import proofs
from eeq.graph.evaluation import Evaluation, Point, Scope
from eeq.graph.programs import Program, fetcher
from eeq.runtime import jax_internals as internals
from eeq.runtime.fingerprint import is_our_file
from eeq.runtime.kernels import SMALL, Kernel
from eeq.runtime.recording import Recording
from eeq.runtime.store import remembered
from eeq.tables.gaps import REAL

# A relative change that is more than rounding. A right function usually moves by exactly 0.
TOLERANCE = 1e-9

Theta = dict[str, Array]


class Contraction(NamedTuple):
    """An array with its rows added up by random factors, over the kept units and over the rest."""

    value: Float[np.ndarray, "2 ..."]
    size: Float[np.ndarray, "2 ..."]


class Alteration(NamedTuple):
    weights: Float[np.ndarray, " n"]
    factors: Float[np.ndarray, "2 n"]
    source: Int[np.ndarray, " n"]  # the row whose data each row gets


def _read(array: ArrayLike, factors: Array) -> Contraction:
    def over(factor: Array, x: Array) -> Array:
        for axis in reversed([i for i, d in enumerate(x.shape) if d == len(factor)]):
            along = jnp.expand_dims(factor, [i for i in range(x.ndim) if i != axis])
            x = jnp.where(along != 0, along * x, 0).sum(axis)
        return x

    values = jnp.asarray(array, float)
    value, size = (jnp.stack([over(f, x) for f in factors]) for x in (values, jnp.abs(values)))
    return Contraction(value, size)  # type: ignore[arg-type]


def _moved(before: Sequence[Contraction], after: Sequence[Contraction]) -> bool:
    """Whether the kept units' values differ. What was undefined to begin with proves nothing."""
    with np.errstate(invalid="ignore"):
        return any(
            a.value.shape != b.value.shape
            or np.any(np.abs(a.value - b.value)[0] > TOLERANCE * (a.size + b.size)[0])
            or np.any(np.isfinite(a.value[0]) & ~np.isfinite(b.value[0]))
            for a, b in zip(before, after, strict=True)
        )


def _is_weighed(program: Program) -> bool:
    """Whether it reads the weights, although eeq multiplies its value by them."""
    node, method = program.node, program.node.block.system
    summed = not is_closed_form(node) and (method is None or method.reported)
    return summed and callable(program.site) and proofs.reads_weights(program.main)


class Bench:
    """A problem's functions that are not proved right, ready to be run on altered data."""

    def __init__(self, problem: Problem, programs: Sequence[Program] | None = None) -> None:
        self.problem, self.sampling, self.size = problem, problem.sampling, problem.table.size
        self.programs = list(
            filter(self._in_doubt, problem.plan.programs) if programs is None else programs
        )
        nodes = list(dict.fromkeys(program.node for program in self.programs))
        self.scope = Scope(nodes, problem.plan.nodes)
        self.key = (self.scope.key, tuple(program.key for program in self.programs))

    @property
    def kernel(self) -> Kernel:
        """It is not kept, as that cycle would hold the data until a full garbage collection."""
        block = " and ".join(node.name for node in self.scope.members)
        return Kernel(("bench", self.key), self._run, quick=self.size < SMALL, block=block)

    def _in_doubt(self, program: Program) -> bool:
        def look() -> bool:
            return not proofs.sums_by_weight(program.main, self.size) or _is_weighed(program)

        # What a block's readers get need not run by row. They are tested in its place.
        return program.site != "fitted" and remembered(
            ("in doubt", program.node.key, program.position), look
        )

    def warm(self) -> None:
        if self.programs:
            self.kernel.start(self._point(self.problem.inputs.start), self.trial(0))

    def _point(self, theta: Theta) -> Point:
        inputs = self.problem.inputs
        return self.scope.restrict(Point(theta, inputs.arrays, inputs.columns, None))

    def __call__(self, theta: Theta, trial: Alteration) -> list[list[Contraction]]:
        return self.kernel(self._point(theta), trial)

    def _run(self, point: Point, trial: Alteration) -> list[list[Contraction]]:
        def values(program: Program) -> list[Contraction]:
            found = self._values(program, point, trial, proofs.result_vars(program.main))
            if program.site == "residual" and len(found) == 2:
                # At a root the sum is rounding error, which is small only beside its terms.
                found[0] = found[0]._replace(size=found[1].size)
            return found

        return list(map(values, self.programs))

    def _values(
        self, program: Program, point: Point, trial: Alteration, wanted: Sequence[internals.Var]
    ) -> list[Contraction]:
        def swap(array: PyTree, axis: int = 0) -> PyTree:
            if not np.ndim(array) or array.shape[axis] != self.size:
                return array
            return jnp.take(array, trial.source, axis, mode="clip")

        def swap_captured(array: ArrayLike) -> ArrayLike:
            return functools.reduce(swap, range(np.ndim(array)), array)

        recording: Recording = program.main
        columns = jax.tree.map(swap, dict(point.columns))
        moved = Point(point.theta, map_rows(swap, point.arrays), columns, trial.weights)
        evaluation = Evaluation(self.scope, moved)
        operands = program.operands(evaluation, evaluation.params(program.node))
        # A function that sorts the weights may rightly keep arrays of its own in that order.
        sorts = proofs.reads_weights(recording) and any(map(self._is_order, recording.constants))
        holds_data = self.size >= 16 and not sorts
        values = recording.operands(
            operands, fetcher(columns), swap_captured if holds_data else lambda x: x
        )
        results = internals.evaluate(internals.giving(recording.jaxpr, wanted), values)
        return [_read(x, jnp.asarray(trial.factors)) for x in results]

    def _is_order(self, array: ArrayLike) -> bool:
        whole = np.shape(array) == (self.size,) and np.asarray(array).dtype.kind in "iu"
        return whole and len(np.unique(array)) == self.size

    @functools.cached_property
    def _random(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's half, which is its unit's, and a factor; -1 and 0 in padding."""
        sampling, random = self.sampling, np.random.default_rng(0)
        rows, half, factor = sampling.rows, np.full(self.size, -1), np.zeros(self.size)
        order = random.permutation(sampling.count) % 2
        half[:rows] = order if sampling.unit is None else order[sampling.unit]
        factor[:rows] = random.uniform(1, 2, rows) * (sampling.weights[:rows] != 0)
        return half, factor

    def trial(self, kept: int, rest: float = 0, *, replace: bool = False) -> Alteration:
        """One half of the units as they are, and the rest with their weights times `rest`."""
        (half, factor), source = self._random, np.arange(self.size)
        if replace:
            # The donor is one of the rest, or they would all join its cluster.
            source[half != kept] = np.argmax(np.where(half != kept, factor + 1, 0))
        weights = self.sampling.weights * np.where(half == kept, 1, rest)
        return Alteration(
            weights, np.stack([factor * (half == kept), factor * (half != kept)]), source
        )

    def unweighted(self, theta: Theta) -> dict[Program, int]:
        """The programs that units of weight 0 affect, each with a half that shows it."""
        found: dict[Program, int] = {}
        for kept in (0, 1) if self.programs else ():
            before, after = (self(theta, self.trial(kept, replace=x)) for x in (False, True))
            found |= {
                p: kept for p, *x in zip(self.programs, before, after, strict=True) if _moved(*x)
            }
        return found

    def line(self, program: Program, theta: Theta, kept: int) -> str:
        """Where, going back from its result, the data of absent units first gets in."""
        results = proofs.result_vars(program.main)
        operations = proofs.behind(program.main.jaxpr, results)[0]
        every = [x for each in operations for x in each.outvars if internals.is_numeric(x)]

        def run(point: Point, trial: Alteration) -> list[Contraction]:
            return self._values(program, point, trial, every)

        kernel = Kernel(("line", self.key, program.key), run, quick=True)
        before, after = (
            kernel(self._point(theta), self.trial(kept, replace=x)) for x in (False, True)
        )
        moved = {var for var, a, b in zip(every, before, after, strict=True) if _moved([a], [b])}
        path, culprit = set(moved.intersection(results)), None
        for operation in operations:
            if path.intersection(operation.outvars):
                culprit = operation
                path = {x for x in operation.invars if not internals.is_literal(x) and x in moved}
        places = internals.caller(culprit) if culprit else ()
        return next((f" ({file}, line {n})" for file, n in places if not is_our_file(file)), "")

    def counting_rows(self, theta: Theta) -> list[Program]:
        """The programs whose values differ between the data with padding and without."""
        twin = self.problem.repadded()
        names = {(each.node.name, each.position) for each in self.programs}
        other = Bench(twin, [x for x in twin.plan.programs if (x.node.name, x.position) in names])
        random, found = np.random.default_rng(0), set[int]()
        # At a root, or at a start of 0, an average may be 0 whatever it is divided by.
        near = {
            k: x + 0.01 * (np.abs(x) + 0.1) * random.normal(size=len(x)) for k, x in theta.items()
        }
        for at, rest in ((theta, 1), (near, 2)):
            ours, theirs = (bench(at, bench.trial(0, rest)) for bench in (self, other))
            found |= {i for i, pair in enumerate(zip(ours, theirs, strict=True)) if _moved(*pair)}
        return [self.programs[i] for i in sorted(found)]

    def _reads_padding(self, theta: Theta) -> bool:
        """Whether what the padding holds matters. A first row of zeros could hide that."""
        point, source = self._point(theta), np.arange(self.size)
        rows = self.sampling.rows
        source[rows:] = np.random.default_rng(0).integers(rows, size=self.size - rows)
        columns = {
            name: column if name == REAL else jax.tree.map(lambda x: np.asarray(x)[source], column)
            for name, column in point.columns.items()
        }
        trial = self.trial(0, 1)
        before, after = (self.kernel(x, trial) for x in (point, point._replace(columns=columns)))
        return any(map(_moved, before, after))

    def ignores_padding(self, theta: Theta) -> bool:
        def compare() -> bool:
            try:
                return not (self._reads_padding(theta) or self.counting_rows(theta))
            except (Error, TypeError, ValueError):
                return False

        padded = self.size > self.sampling.rows
        return not (padded and self.programs) or remembered(("padding", self.key), compare, bool)

    def misuses(self, theta: Theta) -> list[tuple[str, str]]:
        """Each faulty block and its warning. Raises `NeedsExactSize` if padding may show."""
        unweighted = self.unweighted(theta)
        if not self.ignores_padding(theta) or (unweighted and self.size > self.sampling.rows):
            raise NeedsExactSize
        texts = {
            program: "sums, counts or orders rows without `weights`"
            f"{self.line(program, theta, unweighted[program])}. "
            "The variance treats the result as known, and sampling weights do not reach it. Use "
            "the weights, as in jnp.average(x, weights=weights); give cluster= if the rows that "
            "it combines are one unit's; or compute a true constant beforehand."
            for program in self._first(list(unweighted))
        }
        for program in self._doubly_weighted(theta):
            texts[program] = (
                "multiplies each row's value by `weights`, and eeq does that too, so the weights "
                "count twice and the standard errors are wrong. Use `weights` only in sums "
                "over rows."
            )
        for program in self._first(self._miscounting(theta)) if not unweighted else ():
            texts[program] = (
                "uses the number of rows, as jnp.mean and len do, which is wrong under sampling "
                "weights, frequencies or clusters of unequal size. Divide by weights.sum(), or use "
                "jnp.average(x, weights=weights)."
            )
        return [(x.node.name, f"Block {x.node.name!r} {text}") for x, text in texts.items()]

    def _first(self, faulty: Sequence[Program]) -> list[Program]:
        """Those at fault themselves, less any value in between that its readers make good."""
        names, plan = {program.node.name for program in faulty}, self.problem.plan

        def matters(program: Program) -> bool:
            node = program.node
            readers = [x for x in plan.nodes.values() if node.name in x.reads]
            passed_on = any(x.name in names or not x.programs for x in readers)
            return bool(node.size or not is_closed_form(node) or not readers or passed_on)

        blamed = {program.node.name for program in faulty if matters(program)}
        return [
            program
            for program in faulty
            if blamed.intersection(program.scope.evaluated) == {program.node.name}
        ]

    def _doubly_weighted(self, theta: Theta) -> list[Program]:
        if not any(map(_is_weighed, self.programs)):
            return []
        found = []
        trials = [self(theta, self.trial(0, rest)) for rest in (0, 1, 2)]
        for program, *readings in zip(self.programs, *trials, strict=True):
            for none, once, twice in zip(*readings, strict=True) if _is_weighed(program) else ():
                with np.errstate(all="ignore"):
                    kept, rest = twice.size / once.size
                    proportional = (none.size[1] == 0) & (np.abs(rest / kept - 2) < 0.2)
                    # Through a sum, a change in some units' weights would reach all the rows.
                    change = np.abs(twice.value - once.value) / (twice.size + once.size)
                    if np.any(proportional | ((change[0] == 0) & (change[1] > TOLERANCE))):
                        found.append(program)
        return found

    @property
    def rows_count_units(self) -> bool:
        """Whether the number of rows is fixed, and is the sum of the weights."""
        weights, unit = self.sampling.weights[: self.sampling.rows], self.sampling.unit
        return bool((weights == 1).all() and (unit is None or np.ptp(np.bincount(unit)) == 0))

    def _miscounting(self, theta: Theta) -> list[Program]:
        """A mean over the rows is right only while each row is one unit of weight 1."""
        weights = self.sampling.weights[: self.sampling.rows]
        if self.size > len(weights) or self.rows_count_units or not self.problem.plan.programs:
            return []
        bench = Bench(self.problem, [x for x in self.problem.plan.programs if x.site != "fitted"])
        try:
            places = remembered(
                ("counts rows", bench.key),
                lambda: [bench.programs.index(x) for x in bench.counting_rows(theta)],
            )
        except (Error, NeedsExactSize, TypeError, ValueError):
            return []
        if places and weights.all() and self.problem.options.frequencies is None:
            trial = bench.trial(0, 1)
            plain, scaled = (
                bench(theta, trial._replace(weights=k * trial.weights)) for k in (1, 2)
            )
            places = [i for i in places if _moved(plain[i], scaled[i])]
        return [bench.programs[i] for i in places]


@dataclasses.dataclass(frozen=True)
class Witness:
    """The values of functions that call back into Python, whose changes no recording can stop."""

    bench: Bench
    theta: Theta
    values: list[list[Contraction]]

    @staticmethod
    def of(problem: Problem, theta: Theta) -> "Witness | None":
        bench = Bench(problem, [each for each in problem.plan.programs if each.main.calls_back])
        return Witness(bench, theta, bench(theta, bench.trial(0, 1))) if bench.programs else None

    def changed(self) -> list[str]:
        now = self.bench(self.theta, self.bench.trial(0, 1))
        return [
            program.node.name
            for program, *pair in zip(self.bench.programs, self.values, now, strict=True)
            if not all(
                np.allclose(a.value, b.value, 0, TOLERANCE * a.size, True)
                for a, b in zip(*pair, strict=True)
            )
        ]
