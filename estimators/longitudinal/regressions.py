"""The pooled models of one arm: of its hazards, of its treatment and of its covariates."""

import dataclasses
from collections.abc import Hashable
from typing import ClassVar

import numpy as np
from jaxtyping import PyTree

from eeq.estimators.longitudinal.rows import Arm, Cells, Marks, PersonTime, is_binary, source
from eeq.estimators.visits import lagged_formula
from eeq.extend import Formula, Lag, Table, listing
from eeq.models import PooledModel

# What is said of a treatment, by the values that it never leaves.
COURSES: dict[tuple[int, ...], str] = {
    (0, 1): "never changes, so propensity= is fitted on the first period",
    (1,): "never stops, so propensity= is fitted on those not yet treated",
    (0,): "starts only in the first period, so later propensity= is fitted on those still treated",
}


class ArmModel(PooledModel):
    """A model for the column `response` in the arm `level`."""

    response: str
    formula: str
    columns: PersonTime
    level: Hashable
    moving: tuple[str, ...]  # the columns that its readers simulate or set

    def describe(self) -> str:
        return f"{type(self).__name__}({f'{self.response} ~ {self.formula}'!r})"

    def on_cells(
        self, table: Table, formula: Formula, response: Cells, used: Marks, **options: PyTree
    ) -> PyTree:
        """`lay_out`, in its arm."""
        table.check_present(map(source, formula.variables))
        moving = [name for name in formula.variables if source(name) in self.moving]
        settable = [
            k for k in moving if table.is_numeric(source(k)) and is_binary(table, source(k))
        ]
        grid, options = self.columns.arm(table, self.level).grid, {"saturate": True} | options
        return self.lay_out(table, grid, formula, response, used, settable=settable, **options)

    def notes(self, arrays: PyTree) -> tuple[str, ...]:
        text = (
            f"The model for {self.response!r}{self.in_arm} leaves out {listing(arrays.left_out)}: "
            "constant or redundant in the rows that it is fitted on."
        )
        return (text,) if arrays.left_out else ()

    @property
    def in_arm(self) -> str:
        return "" if self.level is None else f" where {self.columns.by}={self.level}"


class PooledHazard(ArmModel):
    """The hazard of censoring, of the competing event or of the event, among those at risk."""

    empty_is_zero: bool  # whether it is 0 in a period without events that has no intercept
    # Whether it serves only histories like those in the data, so a constant term may go.
    within_data: bool = False

    def prepare(self, table: Table) -> PyTree:
        columns, arm = self.columns, self.columns.arm(table, self.level)
        response, at_risk = {
            columns.censored: (arm.censored, arm.grid.present),
            columns.competing: (arm.competing, arm.uncensored),
            columns.event: (arm.event, arm.uncensored & ~arm.competing),
        }[self.response]
        options = {"empty_is_certain": self.empty_is_zero, "drop_redundant": self.within_data}
        return self.on_cells(table, lagged_formula(self.formula), response, at_risk, **options)

    def notes(self, arrays: PyTree) -> tuple[str, ...]:
        smooth = self.response == self.columns.event and not any(arrays.design.by_period)
        empty = arrays.used.any(axis=1) & ~arrays.response.any(axis=1)
        note = (
            "The outcome model has hazard 0 in periods without events. If that is by chance, "
            'the g-formula\'s standard errors are too small: pass empty_periods="model".'
        )
        return (note,) * bool(smooth and self.empty_is_zero and empty.any()) + super().notes(arrays)


class PooledTreatment(ArmModel):
    """The chance of treatment. A value that nobody leaves is kept for certain."""

    divergence: ClassVar[str | None] = (
        "The data are separated: with some histories everyone has the same treatment, so "
        "positivity fails. Leave out those subjects, or for a trial give by=. Removing the "
        "covariate would hide that, and leave its confounding in."
    )

    def prepare(self, table: Table) -> PyTree:
        arm = self.columns.arm(table, self.level)
        values, kept = _course(table, arm, self)
        return self.on_cells(
            table,
            lagged_formula(self.formula),
            values,
            arm.grid.present,
            binary=is_binary(table, self.response),
            absorbing=kept,
            before=Lag(self.response).name if kept else None,
            drop_redundant=True,
        )

    def notes(self, arrays: PyTree) -> tuple[str, ...]:
        if not arrays.absorbing or len(arrays.grid.periods) == 1:
            return super().notes(arrays)
        course = f"The treatment {self.response!r}{self.in_arm} {COURSES[arrays.absorbing]}."
        return course, *super().notes(arrays)


class PooledCovariate(ArmModel):
    """A covariate from the second period on: logistic if it is 0 or 1, and otherwise linear."""

    def prepare(self, table: Table) -> PyTree:
        arm, formula = self.columns.arm(table, self.level), lagged_formula(self.formula)
        (values, kept), binary, before = (
            _course(table, arm, self),
            is_binary(table, self.response),
            None,
        )
        if binary and 1 in kept:
            formula, before = _until_entered(formula, self.response)
        later = arm.grid.present & (np.arange(len(values)) > 0)[:, None]
        options = {"binary": binary, "absorbing": (1,) if before else (), "before": before}
        return self.on_cells(table, formula, values, later, **options)


def _course(table: Table, arm: Arm, model: ArmModel) -> tuple[Cells, tuple[int, ...]]:
    """The response in each cell, and those of 0 and 1 that it never leaves."""
    xp, present = table.xp, arm.grid.present
    values = xp.broadcast_to(arm.grid.values(table, model.response), present.shape)
    changes = present[1:] & (values[1:] != values[:-1])
    left = xp.stack([(changes & (values[:-1] == value)).any() for value in (0, 1)])
    return values, tuple(
        np.flatnonzero(
            ~table.settled(("left", model), left, "the values that are never left")
        ).tolist()
    )


def _until_entered(formula: Formula, state: str) -> tuple[Formula, str | None]:
    """A state that is never left has an infinite coefficient on its lag, so take that limit.

    Gives the formula for those not yet in the state, and the lag, if it is one of the factors.
    """
    for name in formula.variables:
        if (lag := Lag.named(name)) and (lag.column, lag.steps) == (state, 1):
            itself = {name, f"C(`{name}`)"}
            terms = tuple(t for t in formula.terms if itself.isdisjoint(f.text for f in t))
            if terms != formula.terms:
                return dataclasses.replace(formula, terms=terms), name
    return formula, None
