"""The block for one arm: it lays out the data, checks the weights, and applies a method."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from eeq.estimators.longitudinal import regimes
from eeq.estimators.longitudinal.follow_up import FollowUpBlock
from eeq.estimators.longitudinal.histories import CovariatePaths, Process
from eeq.estimators.longitudinal.regimes import Adherence, Regime
from eeq.estimators.longitudinal.regressors import RegressorCells, Regressors
from eeq.estimators.longitudinal.rows import Arm
from eeq.extend import ClosedForm, Context, Either, Frozen, Table, expect, require

# "risk" and perhaps "error", by time; "followers" and "effective_size", by period.
Curves: TypeAlias = dict[str, Float[Array, "regimes _"]]


@dataclasses.dataclass(frozen=True)
class Needs:
    """What a method needs of the data, beside the outcomes."""

    regimes: tuple[Regime, ...] = ()  # those whose followers it uses
    truncate: float | None = None
    regressors: Regressors | None = None
    process: Process | None = None
    only_censored: bool = False  # whether only they are simulated, from their last row on


class ArmData(Frozen):
    rows: Arm
    regimes: tuple[Adherence, ...]
    copies: Float[Either, " subjects"]  # how many subjects each stands for
    terms: RegressorCells | None
    paths: CovariatePaths | None
    horizons: tuple[int, ...] = eqx.field(static=True)  # positions among the periods

    @property
    def at(self) -> Int[np.ndarray, " times"]:
        return np.array(self.horizons)


class ArmCurves(ClosedForm):
    """One of `methods`, in the arm `level`. Its values are no terms of the fit."""

    method: Callable[..., Curves]
    follow_up: FollowUpBlock
    level: Hashable
    models: dict[str, str]  # the blocks that it reads, by their role
    settings: Needs

    reported: ClassVar[bool] = False

    @property
    def costly(self) -> bool:  # type: ignore[override]
        return self.settings.process is not None

    @property
    def needs(self) -> tuple[str, ...]:
        return (*self.models.values(), "weights")

    @property
    def _covariates(self) -> dict[str, str]:
        names = dict(self.settings.process.covariates) if self.settings.process else {}
        return {name: covariate_label(self.level, name) for name in names}

    def reads_member(self, group: str, label: Hashable) -> bool:
        covariates = group == self.models.get("covariates")
        return label in (self._covariates.values() if covariates else [self.level])

    def prepare(self, table: Table) -> ArmData:
        columns, level, needs = self.follow_up.columns, self.level, self.settings
        arm, counts = columns.arm(table, level), table.counts()
        horizons = tuple(int(t - arm.grid.periods[0]) for t in self.follow_up.horizons(table))
        periods, first, process = max(horizons) + 1, arm.grid.rows[0], needs.process
        followed = [each.in_arm(table, columns, level, periods) for each in needs.regimes]
        copies = np.ones(len(first)) if counts is None else table.xp.maximum(counts[first], 1.0)
        return ArmData(
            arm,
            tuple(followed or [Adherence(arm.grid.present, {})]),
            copies,
            needs.regressors.of(table, arm.grid, level) if needs.regressors else None,
            process.paths(table, level, periods, needs.only_censored) if process else None,
            horizons,
        )

    def _model(self, context: Context, role: str) -> PyTree:
        model = context.read(self.models[role])
        if role == "covariates":
            return {name: model[label] for name, label in self._covariates.items()}
        return model if self.level is None else model[self.level]

    def compute(self, context: Context) -> Curves:
        arm, truncate = context.arrays, self.settings.truncate
        grid, at, periods = arm.rows.grid, arm.at, max(arm.horizons) + 1
        weights = grid.weights(context.weights)
        models = {role: self._model(context, role) for role in self.models}
        inverse = jnp.stack(
            [
                each.inverse_chance(arm.rows, weights, periods, models, truncate)
                for each in arm.regimes
            ]
        )
        followers, effective = regimes.support(inverse[:, :periods], weights, arm.copies)
        if not self.settings.regimes:
            expect(
                followers[0, at] > 0,
                "Nobody with a positive weight is at risk in period {}, so its hazard is taken "
                "as 0.",
                grid.periods[at],
            )
            return self.method(arm, models, weights, inverse)
        for regime, count, size in zip(arm.regimes, followers, effective, strict=True):
            require(
                count > 0,
                f"Nobody with a positive weight follows the regime {regime.label} through period "
                "{}. Ask for earlier times=, or leave it out.",
                grid.periods[:periods],
            )
            expect(
                size[at] >= regimes.FEWEST,
                f"In period {{}}, the followers of the regime {regime.label} have an effective "
                "sample size of {}, too few for its interval to be trusted. Ask for earlier "
                "times=, or choose a regime that more people follow.",
                grid.periods[at],
                jnp.floor(10 * size[at]) / 10,
            )
        curves = self.method(arm, models, weights, inverse)
        return curves | {"followers": followers, "effective_size": effective}


def covariate_label(level: Hashable, name: str) -> str:
    return name if level is None else f"{level}, {name}"
