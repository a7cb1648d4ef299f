"""A stack together with its data: checked, padded and planned."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from eeq.base.errors import DataError, Error, ModelError, check_choice, collected_warnings
from eeq.engine.discovery import NeedsExactSize
from eeq.engine.missing import GapTest
from eeq.engine.plan import Held, Inputs, Plan
from eeq.engine.rooms import room_for
from eeq.engine.sandwich import Solution
from eeq.graph.block import Block
from eeq.graph.evaluation import Point
from eeq.graph.programs import refuse_changed
from eeq.runtime.backend import HOST
from eeq.runtime.kernels import resident
from eeq.tables.sampling import Sampling
from eeq.tables.table import MissingValues, Table


@dataclasses.dataclass(frozen=True)
class Options:
    weights: str | None = None
    frequencies: str | None = None
    cluster: str | None = None
    missing: str = "raise"
    strata: str | None = None
    fpc: str | None = None

    def sampling(
        self, table: Table, blocks: Mapping[str, Block], whole: Table | None = None
    ) -> Sampling:
        """`whole` is the table before any rows were dropped."""
        subject = next((b.subject for b in blocks.values() if b.subject is not None), None)
        return Sampling.of(
            table,
            self.weights,
            self.frequencies,
            self.cluster,
            subject,
            self.strata,
            self.fpc,
            whole,
        )


@dataclasses.dataclass(frozen=True)
class Problem:
    plan: Plan
    inputs: Inputs
    table: Table
    sampling: Sampling
    options: Options
    dropped: int
    # For a stack that extends one that was fitted: that one's plan, and the point of its root.
    earlier: tuple[Plan, Point] | None = None
    # Each names the blocks whose functions have changed since the fit, where that can do harm.
    guards: list[Callable[[], list[str]]] = dataclasses.field(default_factory=list)
    # The blocks that were found to treat the weights wrongly, each with its warning.
    misuses: list[tuple[str, str]] = dataclasses.field(default_factory=list)

    @staticmethod
    def pose(
        blocks: Mapping[str, Block], data: Any, options: Options, *, pad: bool = True
    ) -> "Problem":
        if not blocks:
            raise ModelError("The stack is empty. Give it blocks, as in Stack(mean=Equation(...)).")
        check_choice("missing", options.missing, ("raise", "drop"))
        original = data if isinstance(data, Table) else Table.of(data)
        if original is not data:
            original.room = room_for(blocks, original)
        keep = np.ones(original.n, dtype=bool)
        # Which columns are used comes out as blocks read them, so dropping rows starts over.
        while True:
            table = original.rebuilt(keep=None if keep.all() else keep, pad=pad)
            try:
                sampling = table.sampling = options.sampling(table, blocks, original)
                plan, inputs = Plan.build(blocks, table)
                problem = Problem(plan, inputs, table, sampling, options, original.n - table.n)
                problem.check_gaps()
            except NeedsExactSize:
                pad = False
            except MissingValues as error:
                if options.missing != "drop":
                    raise _refusal(error) from None
                keep[np.flatnonzero(keep)[error.rows]] = False
                if not keep.any():
                    raise DataError(
                        f"No row is complete. {error.args[0].partition('. Fill')[0]}. "
                        "Leave that column out of the stack."
                    ) from None
            else:
                table.forget()
                return problem

    @property
    def is_padded(self) -> bool:
        return self.table.size > self.table.n

    def repadded(self) -> "Problem":
        """The same problem without its padding; or, to test its effect, with some."""
        return self._replanned(self.plan.blocks, self.earlier, pad=not self.is_padded, anyway=True)

    def extended(self, blocks: Mapping[str, Block], root: Point) -> "Problem":
        """A larger stack on the same rows, whose present blocks keep their programs."""
        try:
            try:
                problem = self._replanned(blocks, (self.plan, root), pad=self.is_padded)
            except NeedsExactSize:
                problem = self._replanned(blocks, (self.plan, root), pad=False)
            problem.check_gaps()
        except MissingValues as error:
            raise _refusal(error) from None
        return problem

    def check_gaps(self) -> None:
        """Refuse values that are missing by design, if they reach a result."""
        if not self.plan.gaps:
            return
        try:
            with collected_warnings():
                point = self.solve().point
        except Error:
            # The gaps may be why. A start of 0 would hide them, so try near it.
            inputs, random = self.inputs, np.random.default_rng(0)
            near = {k: x + 0.01 * random.normal(size=len(x)) for k, x in inputs.start.items()}
            point = Point(near, inputs.arrays, inputs.columns, self.sampling.weights)
        GapTest(self.plan, self.table, point).check()

    def _replanned(
        self,
        blocks: Mapping[str, Block],
        earlier: tuple[Plan, Point] | None,
        *,
        pad: bool,
        anyway: bool = False,
    ) -> "Problem":
        table = self.table.rebuilt(pad=pad)
        weights = np.pad(self.sampling.weights[: table.n], (0, table.size - table.n))
        sampling = table.sampling = dataclasses.replace(self.sampling, weights=weights)
        plan, inputs = Plan.build(blocks, table, earlier, padded_anyway=anyway)
        table.forget()
        plan.notes += earlier[0].notes if earlier else ()
        kept = earlier, [*self.guards], [*self.misuses]
        return Problem(plan, inputs, table, sampling, self.options, self.dropped, *kept)

    def check_unchanged(self) -> None:
        for name in (name for guard in self.guards for name in guard()):
            refuse_changed(name)

    def solve(
        self,
        weights: np.ndarray | None = None,
        start: dict[str, Any] | None = None,
        held: Held | None = None,
    ) -> Solution:
        """Solve on the host, at the sampling weights or at other (padded) weights."""
        sampling = (
            self.sampling
            if weights is None
            else dataclasses.replace(self.sampling, weights=weights)
        )
        weights = resident(sampling.weights, self.table.size)
        if held is None:
            self.plan.warm(self.inputs, weights)
        return self.plan.solve(HOST, self.inputs, weights, start, held=held, sampling=sampling)


def _refusal(error: MissingValues) -> DataError:
    refusal = DataError(*error.args)
    refusal.block = error.block
    return refusal
