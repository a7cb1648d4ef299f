"""Regressions pooled over the periods of one arm: its hazards, treatment and covariates."""

import dataclasses
import functools
import operator
from collections.abc import Hashable, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PyTree

from eeq.base.arrays import ByRow, Either, Namespace, Scalar, Theta
from eeq.base.errors import listing
from eeq.base.pytree import Frozen, Sum
from eeq.blocks.equations import weighted_sum
from eeq.graph.block import Objective
from eeq.graph.context import Context
from eeq.models.aliases import Aliases, before_their_time
from eeq.models.base import result
from eeq.models.glm import GLM, negative_log_likelihood
from eeq.models.person_time import Arm, Cells, Marks, PeriodGrid, PersonTime, as_lag
from eeq.models.predictor import Predictor, for_periods, lagged_formula, without_time
from eeq.solvers.root import Root
from eeq.solvers.system import System
from eeq.tables.formula import Formula
from eeq.tables.panel import Lag
from eeq.tables.table import Table


class PooledArrays(Frozen):
    grid: PeriodGrid
    predictor: Predictor
    response: Float[Either, "periods subjects"]
    used: Marks  # the cells that the model is fitted on
    binary: bool = eqx.field(static=True)
    by_period: bool = eqx.field(static=True)  # whether a period of all 0s, or all 1s, is certain
    first: int = eqx.field(static=True)  # the position of the first period that is modelled
    never_left: tuple[int, ...] = eqx.field(static=True)  # the values that then stay, for certain
    before: str | None = eqx.field(static=True)  # the name of the response's lag, if any do
    aliases: Aliases | None = None

    def periods(
        self, weights: Float[Either, " subjects"], xp: Namespace = jnp
    ) -> tuple[Bool[Either, " periods"], Float[Either, " periods"]]:
        """Which periods inform the model and, for the others, the certain response."""
        counted = self.used & (weights > 0)[None, :]
        if not self.binary:
            return counted.any(axis=1), xp.zeros(len(counted))
        ones, zeros = ((counted & (self.response == value)).any(axis=1) for value in (1, 0))
        if not self.by_period:
            ones, zeros = (xp.broadcast_to(each.any(), each.shape) for each in (ones, zeros))
        return ones & zeros, ones.astype(float)

    def is_settled(
        self, t: Int[Either, "..."], before: Float[Either, "..."]
    ) -> Bool[Either, "..."]:
        """Whether the response in period `t` can only repeat `before`, given some `never_left`."""
        stays = [(before == value) & (t > 0) for value in self.never_left]
        return functools.reduce(operator.or_, stays)


class FittedPooled(Frozen):
    """A fitted pooled regression."""

    data: PooledArrays
    theta: Float[Array, "periods p"]
    informed: Bool[Array, " periods"]
    certain: Float[Array, " periods"]
    sd: Scalar | None  # of a linear model's residuals
    columns: PersonTime = eqx.field(static=True)
    rows: int = eqx.field(static=True)

    def predict(self, data: object = None, /) -> ByRow:
        """The hazard, the chance of treatment or a covariate's mean, in each row of new data.

        Without data, in each row that was fitted on, and NaN in other arms' rows. A covariate's
        first period is not modelled, and is NaN too.
        """
        grid, design, before = self.data.grid, self.data.predictor.design, self.data.before
        modelled = jnp.arange(len(grid.periods)) >= self.data.first
        if before is None:
            modelled &= self.data.used.any(axis=1)
        if data is None:
            rows = jnp.where(grid.present & modelled[:, None], grid.rows, self.rows)
            return result(jnp.full(self.rows, jnp.nan).at[rows].set(self.on_grid(), mode="drop"))
        table = Table.of(data)
        self.columns.add_lags(table, [*design.formula.variables, *filter(None, [before])])
        t = table.codes(self.columns.period, tuple(grid.periods.tolist()))
        design = design.on(table, {})
        eta = (design.matrix * self.theta[t]).sum(axis=1)
        eta = eta + (0 if design.offset is None else design.offset)
        mean = self._mean(eta, t, None if before is None else table.numeric(before))
        return result(jnp.where(modelled[t], mean, jnp.nan))

    def on_grid(self, settings: Mapping[str, Cells] | None = None) -> Cells:
        """The mean of the response in each cell, with the columns in `settings` set."""
        predictor, response = self.data.predictor, self.data.response
        t, subjects = map(jnp.arange, response.shape)
        read = predictor.design.formula.variables
        if settings := {k: v[:, None] for k, v in (settings or {}).items() if k in read}:
            at = jax.vmap(lambda t, values: predictor.at(self.theta, t, subjects, values)[0])
            eta = at(t, settings)
        else:
            eta = predictor.on_grid(self.theta)
        return self._mean(eta, t[:, None], jnp.roll(response, 1, 0))

    def at(
        self, t: Int[Array, ""], subjects: Int[Array, " m"], values: Mapping[str, Array]
    ) -> Float[Array, "draws m"]:
        """The mean in period `t`, with columns set to `values`."""
        eta = self.data.predictor.at(self.theta, t, subjects, values)
        return self._mean(eta, t, values.get(str(self.data.before)))

    def _mean(self, eta: Array, t: Array, before: Array | None) -> Array:
        if not self.data.binary:
            return eta
        mean = jnp.where(self.informed[t], jax.nn.sigmoid(eta), self.certain[t])
        if before is None or not self.data.never_left:
            return mean
        return jnp.where(self.data.is_settled(t, before), before, mean)

    def __repr__(self) -> str:
        return f"Fitted pooled model {self.data.predictor.design.formula.text!r}; see .predict()"


class OnGrid(Objective):
    """A likelihood for the column `response` in the arm `level`."""

    response: str
    formula: str
    columns: PersonTime
    level: Hashable = None

    whitened: ClassVar[bool] = True
    orientation: ClassVar[int] = -1

    @property
    def system(self) -> type[System]:
        return Root

    def describe(self) -> str:
        return f"{type(self).__name__}({f'{self.response} ~ {self.formula}'!r})"

    def labels(self, arrays: PyTree) -> list[str]:
        return arrays.predictor.labels(self.columns.period, arrays.grid.periods)


class Pooled(OnGrid):
    """A pooled logistic model of an event, of censoring or of treatment, or a covariate's model.

    A covariate is modelled from the second period on: by logistic regression if it is 0 or 1,
    and otherwise by least squares with normal errors.
    """

    # Whether a period without events has hazard 0 even if it has no intercept of its own.
    empty_is_zero: bool = False
    # Whether it gives the chance of the treatment, in the first period too, for weights.
    propensity: bool = False

    divergence: ClassVar[str | None] = GLM.divergence

    @property
    def convex(self) -> bool:
        return True

    def prepare(self, table: Table) -> PooledArrays:
        arm, formula = self.columns.arm(table, self.level), lagged_formula(self.formula)
        arm.check_present(formula.variables)
        data, formula = self._response(arm, formula)

        def informed() -> Bool[np.ndarray, " periods"]:
            return data.periods(arm.grid.present[0], np)[0] & data.used.any(axis=1)

        formula = for_periods(formula, arm, informed().sum())
        data = data.replace(by_period=self.empty_is_zero or bool(without_time(formula, arm)[1]))
        predictor = Predictor.build(formula, arm, informed())
        # A model for weights predicts only in rows like those that it was fitted on.
        for_weights = self.propensity or self.response == self.columns.censored
        optional, aliases = before_their_time(predictor) | for_weights, None
        if optional.any():
            x = predictor.design.matrix.reshape(*data.used.shape, -1)
            fitted = data.used & informed()[:, None]
            grams = np.array([own[rows].T @ own[rows] for own, rows in zip(x, fitted, strict=True)])
            aliases = Aliases.find(predictor, grams, optional)
        return data.replace(predictor=predictor, aliases=aliases)

    def _response(self, arm: Arm, formula: Formula) -> tuple[PooledArrays, Formula]:
        """The arrays, as yet with no predictor, and the formula for the cells that are used."""
        grid, columns = arm.grid, self.columns
        hazards = {
            columns.censored: (grid.censored, grid.present),
            columns.competing: (grid.competing, grid.uncensored),
            columns.event: (grid.event, grid.uncensored & ~grid.competing),
        }
        binary, first, never_left, before = True, 0, tuple[int, ...](), None
        if self.response in hazards:
            response, used = hazards[self.response]
        else:
            response, used = arm.values(self.response), np.array(grid.present)
            binary, last = is_binary(arm.table, self.response), np.roll(response, 1, axis=0)
            left = last[1:][(used & (response != last))[1:]]
            if self.propensity:
                never_left = tuple(value for value in (0, 1) if value not in left)
                before = Lag(self.response).name if never_left else None
            else:
                first, used[0] = 1, False
                if binary and 1 not in left:
                    formula, before = _until_entered(formula, self.response)
                    never_left = (1,) if before else ()
            used = np.concatenate([used[:1], (used & ~np.isin(last, never_left))[1:]])
        facts = (binary, self.empty_is_zero, first, never_left, before)
        return PooledArrays(grid, None, response.astype(float), used, *facts), formula  # type: ignore[arg-type]

    def notes(self, arrays: PooledArrays) -> tuple[str, ...]:
        notes, name, level = [], self.response, self.level
        where = "" if level is None else f" where {self.columns.by}={level}"
        smooth = name == self.columns.event and not arrays.predictor.varying
        empty = arrays.used.any(axis=1) & ~arrays.response.any(axis=1)
        if smooth and arrays.by_period and empty.any():
            notes.append(
                "The outcome model has hazard 0 in periods without events. If that is by chance, "
                'the g-formula\'s standard errors are too small: pass empty_periods="model".'
            )
        if self.propensity and arrays.never_left and len(arrays.grid.periods) > 1:
            notes.append(f"The treatment {name!r}{where} {_COURSES[arrays.never_left]}.")
        if arrays.aliases is not None:
            gone = [term for term in super().labels(arrays) if term not in self.labels(arrays)]
            notes.append(
                f"The model for {name!r}{where} leaves out {listing(gone)}: "
                "constant or redundant in the rows that it is fitted on."
            )
        return tuple(notes)

    def labels(self, arrays: PooledArrays) -> list[str]:
        labels = super().labels(arrays)
        return labels if arrays.aliases is None else [labels[j] for j in arrays.aliases.kept]

    def start(self, arrays: PooledArrays) -> Float[np.ndarray, " p"]:
        total, count = (arrays.response * arrays.used).sum(axis=1), arrays.used.sum(axis=1)

        def level(total: np.ndarray, count: np.ndarray) -> np.ndarray:
            if arrays.binary:
                return np.log((total + 0.5) / (count - total + 0.5))
            return total / np.maximum(count, 1)

        start = arrays.predictor.constant(
            level(total, count), float(level(total.sum(), count.sum()))
        )
        return start if arrays.aliases is None else start @ arrays.aliases.span

    def basis(self, arrays: PooledArrays) -> Float[np.ndarray, "p p"]:
        basis, aliases = arrays.predictor.basis(), arrays.aliases
        return basis if aliases is None else basis[list(aliases.kept)] @ aliases.reported

    def loss(self, params: Theta, context: Context) -> Sum:
        data = context.arrays
        params = params if data.aliases is None else data.aliases.reported @ params
        weights = data.grid.weights(context.weights)
        informed = data.periods(stop_gradient(weights))[0]
        eta = data.predictor.on_grid(data.predictor.coefficients(params))
        model = ("binomial", "logit") if data.binary else ("gaussian", "identity")
        cells = negative_log_likelihood(*model, data.response, eta)
        fit = weighted_sum(jnp.where(data.used & informed[:, None], cells, 0).sum(axis=0), weights)
        return data.predictor.held(fit, params, informed)

    def fitted(self, params: Theta | None, context: Context) -> FittedPooled:
        data = context.arrays
        params = params if data.aliases is None else data.aliases.reported @ params
        weights, theta = data.grid.weights(context.weights), data.predictor.coefficients(params)
        sd = None
        if not data.binary:
            squares = jnp.where(data.used, data.response - data.predictor.on_grid(theta), 0) ** 2
            count = jnp.maximum(data.used.sum(axis=0) @ weights, 1e-100)
            sd = jnp.sqrt(squares.sum(axis=0) @ weights / count + 1e-100)
        informed, certain = data.periods(stop_gradient(weights))
        return FittedPooled(data, theta, informed, certain, sd, self.columns, len(context.weights))


# What is said of a treatment, by the values that it never leaves.
_COURSES: dict[tuple[int, ...], str] = {
    (0, 1): "never changes, so propensity= is fitted on the first period",
    (1,): "never stops, so propensity= is fitted on those not yet treated",
    (0,): "starts only in the first period, so later propensity= is fitted on those still treated",
}


def _until_entered(formula: Formula, state: str) -> tuple[Formula, str | None]:
    """A state that is never left has an infinite coefficient on its lag, so take that limit.

    Gives the formula for those not yet in the state, and the lag, if it is one of the factors.
    """
    for name in formula.variables:
        if (lag := as_lag(name)) and (lag.column, lag.steps) == (state, 1):
            itself = {name, f"C(`{name}`)"}
            terms = tuple(t for t in formula.terms if itself.isdisjoint(f.text for f in t))
            if terms != formula.terms:
                return dataclasses.replace(formula, terms=terms), name
    return formula, None


def is_binary(table: Table, name: str) -> bool:
    values = table.numeric(name)
    return bool(((values == 0) | (values == 1)).all())
