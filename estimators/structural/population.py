"""The people whom a regime is simulated on: who they are at entry, and when they are seen."""

import dataclasses
from collections.abc import Collection

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from eeq.estimators.structural import treatment as tr
from eeq.estimators.structural.histories import History, TreatmentHistories
from eeq.estimators.structural.lifetime import H, Lifetime
from eeq.estimators.structural.score import counted_rows
from eeq.extend import Context, Frozen, Lag, LinearPredictor, Table, expect, find_lags, require

ByPerson = Float[Array, " people"]


class People(Frozen):
    """Each is a copy of a subject at entry."""

    row: Int[Array, " people"]  # the first row of that subject
    share: ByPerson  # of that subject's weight
    visits: Float[Array, " visits"]
    modifiers: tuple[LinearPredictor, ...]  # of each treatment, by row of the data

    def mean(self, values: Float[Array, "... people"], context: Context) -> Float[Array, "..."]:
        weights = context.weights[self.row] * self.share
        return values @ weights / weights.sum()


@dataclasses.dataclass(frozen=True)
class Population:
    """Which columns are simulated. The others keep their values at entry, which must be right."""

    rows: TreatmentHistories
    law: Lifetime
    visits: tuple[float, ...] | None
    draws: int

    @property
    def simulated(self) -> list[str]:
        return [name for name, _ in self.law.covariates] + [t.name for t in self.rows.treatments]

    @property
    def formulas(self) -> list[str]:
        modifiers = [each.modifiers for each in self.rows.treatments]
        return [formula for _, formula in self.law.covariates] + modifiers

    @property
    def lags(self) -> list[Lag]:
        named = [lag for formula in self.formulas for lag in find_lags(formula)[1]]
        every = dict.fromkeys([*named, *map(Lag, self.simulated)])
        return [lag for lag in every if lag.column in self.simulated]

    @property
    def columns_read(self) -> set[str]:
        """By the formulas; the likelihood with covariates needs those of the other models too."""
        formulas = [*self.formulas, *(self.rows.formulas if self.law.covariates else ())]
        lagged = {lag.name: lag.column for text in formulas for lag in find_lags(text)[1]}
        return {lagged.get(name, name) for text in formulas for name in tr.variables(text)}

    def extend(self, table: Table) -> None:
        # A rule may read the lag of any column that is simulated.
        self.rows.add_lags(table, [*self.formulas, *(f"lag(`{name}`)" for name in self.simulated)])
        # Any positive times serve to set up the terms in H, which is then set.
        table.add(H, self.rows.prepare(table).time[: table.n])

    def people(self, table: Table) -> People:
        history, xp = self.rows.prepare(table), table.xp
        self._check_formulas(table, history)
        visits = self._visits(table, history) if self.visits is None else self.visits
        first, size = history.first & table.real, table.size
        subjects, heads = first.sum(), xp.argsort(~first, stable=True)
        if self.law.covariates:
            rounds = -(-subjects // self.draws)
            size = self.draws * int(table.settled(("draws", self.draws), rounds, "its subjects"))
        index = xp.arange(size)
        copies = size // subjects + (index % subjects < size % subjects)
        formulas = (tr.quoted(each.modifiers) for each in self.rows.treatments)
        modifiers = tuple(LinearPredictor.of(each, table) for each in formulas)
        return People(heads[index % subjects], 1 / copies, xp.asarray(visits, float), modifiers)

    def _visits(self, table: Table, history: History) -> Float[Array, " visits"]:
        xp, starts = table.xp, table.xp.where(table.real, history.start, np.inf)
        count = table.static("visits", lambda: len(np.unique(history.start)))
        size = {"size": count, "fill_value": xp.inf} if table.traced else {}
        visits = xp.unique(history.start, **size)
        place = xp.searchsorted(visits, history.start)
        in_turn = place == xp.where(history.first, 0, place[history.panel.previous] + 1)
        table.require(
            (in_turn & (place < count))[: table.n],
            "Subject {value} does not follow the visits that the others have, at {rows}. "
            "Covariates are drawn visit by visit, so give everyone rows that start at the same "
            "times. Without covariates=, give visits= instead.",
            self.rows.subject,
        )
        # Of starts that are nearly tied, the middle one is the likeliest to suit "start >= 6".
        ends = (xp.searchsorted(xp.sort(starts), visits, side) for side in ("left", "right"))
        given = xp.sort(xp.where(table.real, table.numeric(self.rows.starts), np.inf))
        return xp.where((visits > 0) & xp.isfinite(visits), given[sum(ends) // 2], visits)

    def _check_formulas(self, table: Table, history: History) -> None:
        for name in sorted(self.columns_read - {*self.simulated, self.rows.starts, H}):
            is_numeric = table.is_numeric(name)
            values = table.numeric(name) if is_numeric else table.codes(name, table.levels(name))
            table.require((values == values[history.head]).all(), _varies(name))

    def check_read(self, fixed: Collection[str], context: Context) -> None:
        """`fixed` are the columns that the rules and the blip took from entry."""
        history, counted = context.read("history"), counted_rows(context)
        for name in sorted(fixed):
            values = jax.tree.leaves(context.data[name])[0]
            require((values == values[history.head]) | ~counted, _varies(name))
        treatments = {name for each in self.rows.treatments for name in (each.name, each.modelled)}
        allowed = {H, *treatments, *tr.variables(self.law.baseline)}
        for name in sorted({*fixed, *self.columns_read} - allowed):
            values = jax.tree.leaves(context.data[name])[0][history.head]
            expect(
                (values == values[counted.argmax()]) | ~counted,
                f"The untreated lifetime is taken to be unrelated to {name!r} at entry, which "
                "bears on treatment or its effect. Add it to untreated=.",
            )


def _varies(name: str) -> str:
    return (
        f"Column {name!r} varies in time, so it must be simulated. Give its model in covariates=."
    )
