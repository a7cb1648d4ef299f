"""A whole replicate as one pure function: its data, and every stack that can be traced."""

import functools
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eeq.base.checks import Check, checked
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
from eeq.simulation.rolling import rolled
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
        replicate = functools.partial(rolled, self._replicate)
        return Batched(key, replicate, rows, self.batch, threaded=self.threaded)

    def _replicate(self, words: Words, arguments: dict[str, Any]) -> dict[str, Answer | Untraced]:
        # Without the barrier, XLA draws the same numbers again in each place that uses them.
        columns = jax.lax.optimization_barrier(self.cell.generator.columns(words, arguments))
        present = columns.pop(PRESENT, None)
        groups: dict[Hashable, list[str]] = {}
        for name, pilot in self.pilots.items():
            # Stacks share sorts, designs and solutions, unless one adds columns of its own.
            adds = any(type(b).extend is not Block.extend for b in pilot.plan.blocks.values())
            key = name if adds else (self.cell.forms[name].pilot, pilot.options)
            groups.setdefault(key, []).append(name)
        results: dict[str, Answer | Untraced] = {}
        for names in groups.values():
            table = TracedTable.of_grid(columns, self.pilots[names[0]].table, present)
            table.statics = {k: v for n in names for k, v in self.pilots[n].table.statics.items()}
            known: dict[Any, Any] = {}
            for name in names:
                try:
                    results[name] = self._fit(table, name, known)
                except UNTRACEABLE as error:
                    results[name] = Untraced(_worded(error, table.block))
        return results

    def _fit(self, table: TracedTable, name: str, known: dict[Any, Any]) -> Answer:
        pilot, terms = self.pilots[name], self.cell.terms(name)
        plan, places = pilot.plan, pilot.plan.terms
        table.block = ""
        sampling, first = checked(pilot.options.sampling, table, plan.blocks)
        table.sampling = sampling
        inputs, later = checked(plan.bind, table)
        table.block = ""
        solution = plan.solve(TRACED, inputs, sampling.weights, known=known, sampling=sampling)
        derivatives = plan.sweep(TRACED, inputs, solution).sensitivity(terms)
        se = jnp.linalg.norm(sampling.contributions(derivatives), axis=1)
        values = plan.estimates(inputs, solution.point.theta)
        estimate = jnp.stack([values[places[t][0].name][places[t][1]] for t in terms])
        checks = list({id(check): check for check in first + later}.values())
        conditions = [
            (check.passed, _of_block(check.block, check.message.replace("{}", "some value")))
            for check in checks
            if check.error is not None
        ]
        finite = jnp.isfinite(estimate).all() & jnp.isfinite(se).all()
        conditions += [(solution.converged, UNSOLVED), (finite, NOT_FINITE)]
        holds, reasons = zip(*conditions, strict=True)
        failed = ~jnp.stack(holds)
        checks += [check for solved in solution.solved for check in solved.checks]
        cautions = [check for check in checks if check.error is None]
        fault = jnp.where(failed.any(), jnp.argmax(failed), -1)
        return Answer(estimate, se, fault, cautions, reasons)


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
