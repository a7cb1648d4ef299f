"""A whole replicate as one pure function: its data, and every stack that can be traced."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eeq.base.checks import Check, checked, emit
from eeq.base.errors import NeedsHost, collected_warnings
from eeq.base.pytree import Frozen
from eeq.engine.discovery import NeedsExactSize
from eeq.engine.fitting import misuse_of_weights
from eeq.engine.problem import Problem
from eeq.graph.block import Block
from eeq.runtime.backend import TRACED
from eeq.runtime.batching import UNTRACEABLE, Batched
from eeq.runtime.fingerprint import fingerprint
from eeq.simulation.cells import Cell
from eeq.simulation.generation import Words
from eeq.simulation.grid import PRESENT
from eeq.tables.traced import TracedTable

UNSOLVED = "Compiled code, which has one solver, found no root that passed the checks."
NOT_FINITE = "An estimate or a standard error is not finite."
SEES_ABSENT = (
    "A function depends on the number of rows, or on rows of weight 0, so absent rows would change "
    "it. Use `weights` in its sums, and eeq.within along subjects."
)


class Answer(Frozen):
    """One stack's results on a replicate. They hold unless `fault` is a position in `reasons`."""

    estimate: Float[Array, " terms"]
    se: Float[Array, " terms"]
    fault: Int[Array, ""]
    cautions: list[Check]
    reasons: tuple[str, ...] = eqx.field(static=True)

    def subject_to(self, conditions: Sequence[tuple[Any, str]]) -> "Answer":
        """With further conditions, which come before those that it has."""
        failed = ~jnp.stack([jnp.asarray(holds) for holds, _ in conditions])
        fault = jnp.where(failed.any(), len(self.reasons) + jnp.argmax(failed), self.fault)
        return self.replace(fault=fault, reasons=(*self.reasons, *(why for _, why in conditions)))


class Untraced(Frozen):
    """Why a stack cannot be compiled."""

    reason: str = eqx.field(static=True)


class CompiledCell:
    """A scenario whose generator can be traced.

    Attributes:
        pilots: The stacks that may compile, each on the data set that gives it its form.
        refused: Why each of the others cannot.
        standing: By stack, the warnings that its form draws, and so hold for every replicate.
    """

    def __init__(self, cell: Cell, batch: int | None = None, threaded: bool = True) -> None:
        self.cell, self.batch, self.threaded = cell, batch, threaded
        self.pilots: dict[str, Problem] = {}
        self.refused: dict[str, str] = {}
        self.standing: dict[str, list[str]] = {}
        for name in cell.stacks:
            with collected_warnings() as texts:
                pilot = cell.pilot(name)
            try:
                if cell.generator.grid and not pilot.is_padded:
                    raise NeedsExactSize
                if pilot.dropped:
                    self.refused[name] = "Rows with missing values are dropped."
                else:
                    self.standing[name] = texts + misuse_of_weights(pilot)
                    self.pilots[name] = pilot
            except NeedsExactSize:
                self.refused[name] = SEES_ABSENT

    @functools.cached_property
    def program(self) -> Batched:
        cell = self.cell
        form = [
            (name, [n.key for n in pilot.plan.nodes.values()], cell.terms(name), pilot.options)
            for name, pilot in self.pilots.items()
        ]
        facts = [(pilot.table.statics, bool(pilot.plan.gaps)) for pilot in self.pilots.values()]
        rows = max(pilot.table.size for pilot in self.pilots.values())
        key = ("simulate", cell.generator.key, fingerprint((form, facts)))
        return Batched(key, self._replicate, rows, self.batch, threaded=self.threaded)

    def _replicate(self, words: Words, arguments: dict[str, Any]) -> dict[str, Answer | Untraced]:
        # Without the barrier, XLA draws the same numbers again in each place that uses them.
        columns = jax.lax.optimization_barrier(self.cell.generator.columns(words, arguments))
        present = columns.pop(PRESENT, None)
        groups: dict[Hashable, list[str]] = {}
        for name, pilot in self.pilots.items():
            # Stacks share sorts, designs and solutions, unless one adds columns of its own.
            adds = any(type(b).extend is not Block.extend for b in pilot.plan.blocks.values())
            key = name if adds else (self.cell.pilots[name], pilot.options)
            groups.setdefault(key, []).append(name)
        results: dict[str, Answer | Untraced] = {}
        for names in groups.values():
            table = TracedTable.of_grid(columns, self.pilots[names[0]].table, present)
            table.statics = {k: v for n in names for k, v in self.pilots[n].table.statics.items()}
            found, checks = checked(self._fit_together, table, names)
            # Stacks share their preparation, and so its failures.
            shared = _conditions(checks)
            for name, each in found.items():
                results[name] = (
                    each.subject_to(shared) if shared and isinstance(each, Answer) else each
                )
        return results

    def _fit_together(
        self, table: TracedTable, names: list[str]
    ) -> Mapping[str, Answer | Untraced]:
        results: dict[str, Answer | Untraced] = {}
        known: dict[Any, Any] = {}
        for name in names:
            try:
                results[name] = self._fit(table, name, known)
            except UNTRACEABLE as error:
                results[name] = Untraced(_worded(error, table.block))
                # The checks of the work that it left behind have been lost.
                table.forget()
        return results

    def _fit(self, table: TracedTable, name: str, known: dict[Any, Any]) -> Answer:
        pilot, terms = self.pilots[name], self.cell.terms(name)
        plan, places = pilot.plan, pilot.plan.terms
        table.block = ""
        sampling = table.sampling = pilot.options.sampling(table, plan.blocks)
        inputs, checks = checked(plan.bind, table)
        emit(checks)
        table.block = ""
        solution = plan.solve(TRACED, inputs, sampling.weights, known=known, sampling=sampling)
        derivatives = plan.sweep(TRACED, inputs, solution).sensitivity(terms)
        se = jnp.linalg.norm(sampling.contributions(derivatives), axis=1)
        values = plan.estimates(inputs, solution.point.theta)
        estimate = jnp.stack([values[places[t][0].name][places[t][1]] for t in terms])
        own = [check for solved in solution.solved for check in solved.checks]
        cautions = [check for check in checks + own if check.error is None]
        finite = jnp.isfinite(estimate).all() & jnp.isfinite(se).all()
        return Answer(estimate, se, jnp.asarray(-1), cautions, ()).subject_to(
            [(solution.converged, UNSOLVED), (finite, NOT_FINITE)]
        )


def _conditions(checks: Sequence[Check]) -> list[tuple[Any, str]]:
    return [
        (check.passed, _of_block(check.block, check.message.replace("{}", "some value")))
        for check in checks
        if check.error is not None
    ]


def _of_block(block: str | None, text: str) -> str:
    return f"Block {block!r}: {text}" if block else text


def _worded(error: Exception, block: str) -> str:
    """Why tracing stopped. `block` is the one that was being prepared, if any."""
    if isinstance(error, NeedsHost):
        return _of_block(error.block or block, str(error) or "It runs only on the host.")
    return _of_block(
        block,
        f"It needs the data's values, in NumPy or in Python ({type(error).__name__}). "
        "Write it with table.xp.",
    )
