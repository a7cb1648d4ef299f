"""A regression that is pooled over periods, on a grid of periods by subjects."""

import dataclasses
import functools
import operator
from collections.abc import Collection, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PyTree

from eeq.base.arrays import ByRow, Either, Namespace, Scalar, Theta, namespace
from eeq.base.errors import DataError, ModelError
from eeq.base.pytree import Frozen, Sum
from eeq.blocks.bases import LossBlock
from eeq.blocks.equations import weighted_sum
from eeq.graph.context import Context
from eeq.models.base import result
from eeq.models.glm import GLM, negative_log_likelihood
from eeq.models.predictor import EMPTY, Predictor
from eeq.tables.formula import Formula, parse
from eeq.tables.grid import Grid
from eeq.tables.grid_design import Cells, GridDesign, without_time
from eeq.tables.panel import Lag, add_lags
from eeq.tables.table import Table

# With more periods than this, no smooth function of time has a coefficient for each.
FEW_PERIODS = 12


class PooledCells(Frozen):
    """What a `PooledModel` prepares.

    Attributes:
        grid: The `Grid`.
        response: The response in each cell.
        used: The cells that the model is fitted on.
        absorbing: As given to `lay_out`.
        left_out: The names of the coefficients that are left out as redundant.
        extra: Whatever else a subclass needs, which it adds with `.replace(extra=...)`.
    """

    grid: Grid
    predictor: Predictor
    response: Float[Either, "periods subjects"]
    used: Bool[Either, "periods subjects"]
    modelled: Bool[Either, " periods"]  # those in which it predicts
    binary: bool = eqx.field(static=True)
    by_period: bool = eqx.field(static=True)  # whether a period of all 0s, or all 1s, is certain
    absorbing: tuple[int, ...] = eqx.field(static=True)
    before: str | None = eqx.field(static=True)
    left_out: tuple[str, ...] = eqx.field(static=True, default=())
    offset: Cells | None = None
    extra: PyTree = None

    @property
    def design(self) -> GridDesign:
        """The formula's terms."""
        return self.predictor.design

    def seen(self, weights: Cells) -> Bool[Either, "2 periods"]:
        """Whether the cells of positive weight have a response above 0, and one below 1."""
        xp, y = namespace(weights, self.used), self.response
        if xp is jnp:
            y, weights = stop_gradient((y, weights))
        sides = (y > 0, y < 1) if self.binary else (True, True)
        seen = xp.stack([(self.used & (weights > 0) & side).any(axis=1) for side in sides])
        return seen if self.by_period else seen | seen.any(axis=1, keepdims=True)

    def is_absorbed(self, t: Int[Either, "..."], before: Either) -> Bool[Either, "..."]:
        """Whether the response at position `t` can only repeat `before`, its value at t - 1."""
        stays = [(before == value) & (t > 0) for value in self.absorbing]
        return functools.reduce(operator.or_, stays, False)


class FittedPooled(Frozen):
    """A fitted `PooledModel`.

    Attributes:
        cells: What it prepared.
        sd: The standard deviation of a linear model's residuals.
    """

    cells: PooledCells
    theta: Float[Array, "periods p"]
    seen: Bool[Array, "2 periods"]
    sd: Scalar | None
    rows: int = eqx.field(static=True)

    def predict(self, data: object = None, /) -> ByRow:
        """The mean of the response in each row of new data, or of the data that it was fitted on.

        It is NaN in periods that are not modelled, and in the rows of subjects outside the grid.
        """
        cells, grid = self.cells, self.cells.grid
        if data is None:
            rows = jnp.where(grid.present & cells.modelled[:, None], grid.rows, self.rows)
            return result(jnp.full(self.rows, jnp.nan).at[rows].set(self.on_grid(), mode="drop"))
        if cells.design.source is None:
            raise ModelError("Inside a stack a model predicts only on the stack's data.")
        table, design, key = Table.of(data), cells.design.source.design, grid.key
        lags = filter(Lag.named, [*design.formula.variables, *filter(None, [cells.before])])
        add_lags(table, " + ".join(lags), key.subject, key.period, dict(key.fills))
        t, design = table.codes(key.period, tuple(grid.periods.tolist())), design.on(table, {})
        eta = (design.matrix * self.theta[t]).sum(axis=1)
        eta = eta + (0 if design.offset is None else design.offset)
        mean = self._mean(eta, t, cells.before and table.numeric(cells.before))
        return result(jnp.where(cells.modelled[t], mean, jnp.nan))

    def on_grid(
        self, settings: Mapping[str, Cells] | None = None
    ) -> Float[Array, "periods subjects"]:
        """The mean in each cell, with the columns in `settings` set."""
        eta, t = self.cells.design.linear(self.theta, settings), jnp.arange(len(self.theta))
        return self._mean(eta, t[:, None], jnp.roll(self.cells.response, 1, 0))

    def at(
        self, t: Int[Array, ""], subjects: Int[Array, " m"], values: Mapping[str, Array]
    ) -> Float[Array, "draws m"]:
        """The mean at position `t` for some subjects, with columns set to `values` (draws, m)."""
        eta = self.cells.design.in_period(t, subjects).linear(self.theta[t][None, :], values)
        return self._mean(eta, t, values.get(str(self.cells.before)))

    def _mean(self, eta: Array, t: Array, before: Either | None) -> Array:
        if not self.cells.binary:
            return eta
        ones, zeros = self.seen[:, t]
        mean = jnp.where(ones & zeros, jax.nn.sigmoid(eta), ones)
        if before is None or not self.cells.absorbing:
            return mean
        return jnp.where(self.cells.is_absorbed(t, before), before, mean)

    def __repr__(self) -> str:
        return "Fitted pooled model; see .predict()"


class PooledModel(LossBlock):
    """The base of a logistic or linear regression that is pooled over the periods of a `Grid`.

    A subclass defines `prepare`, which ends with `self.lay_out(...)`. Its readers get a
    `FittedPooled`. See [person-period data](extending.md#data-by-subject-and-period).
    """

    whitened: ClassVar[bool] = True
    orientation: ClassVar[int] = -1
    divergence: ClassVar[str | None] = GLM.divergence

    @property
    def convex(self) -> bool:
        return True

    def lay_out(
        self,
        table: Table,
        grid: Grid,
        formula: Formula,
        response: Cells,
        used: Bool[Either, "periods subjects"],
        *,
        binary: bool = True,
        empty_is_certain: bool = False,
        absorbing: tuple[int, ...] = (),
        before: str | None = None,
        settable: Collection[str] = (),
        saturate: bool = False,
        drop_redundant: bool = False,
    ) -> PooledCells:
        xp, key = table.xp, ("pooled", self)
        response, modelled = xp.broadcast_to(response, used.shape).astype(float), used.any(axis=1)
        facts = (binary, empty_is_certain, absorbing, before)
        cells = PooledCells(grid, None, response, used, modelled, *facts)  # type: ignore[arg-type]
        if absorbing:
            t = np.arange(len(used))[:, None]
            cells = cells.replace(used=used & ~cells.is_absorbed(t, xp.roll(response, 1, 0)))

        def informed() -> Bool[np.ndarray, " periods"]:
            found = cells.seen(np.ones((1, 1))).all(axis=0) & cells.used.any(axis=1)
            return table.settled((*key, cells.by_period), found, "the periods that inform a model")

        def is_refused(formula: Formula) -> bool:
            # A fault other than a constant or redundant term is met again without whitening.
            try:
                self._design(table, grid, formula, settable)
            except DataError:
                return True
            return False

        if saturate and not without_time(formula, table, grid.key.period)[1]:
            formula = _saturated(table, grid, formula, informed().sum())
        if without_time(formula, table, grid.key.period)[1]:
            cells = cells.replace(by_period=True)
        periods = informed()
        if not periods.any():
            formula = _by_period(grid)
        if drop_redundant and table.static((*key, "redundant"), lambda: is_refused(formula)):
            design = grid.design(table, formula, settable=settable, whiten=False)
            design = _whitened_where_it_varies(design, grid, xp)
        else:
            design = self._design(table, grid, formula, settable)
        predictor = Predictor.of(design, periods, xp)
        fitted = cells.used & periods[:, None]
        predictor = predictor.without_aliases(table, key, fitted, any_term=drop_redundant)
        labels = predictor.labels(grid.key.period, grid.periods)
        return cells.replace(predictor=predictor, left_out=tuple(labels[j] for j in predictor.gone))

    def _design(
        self, table: Table, grid: Grid, formula: Formula, settable: Collection[str]
    ) -> GridDesign:
        return grid.design(table, formula, settable=settable)

    def labels(self, arrays: PooledCells) -> list[str]:
        labels = arrays.predictor.labels(arrays.grid.key.period, arrays.grid.periods)
        return [labels[j] for j in arrays.predictor.kept]

    def start(self, arrays: PooledCells) -> Float[Either, " p"]:
        total, count = (arrays.response * arrays.used).sum(axis=1), arrays.used.sum(axis=1)
        xp = namespace(total)

        def level(total: Either, count: Either) -> Either:
            if arrays.binary:
                return xp.log((total + 0.5) / (count - total + 0.5))
            return total / xp.maximum(count, 1)

        return arrays.predictor.constant(level(total, count), level(total.sum(), count.sum()))

    def basis(self, arrays: PooledCells) -> Float[Either, "p p"]:
        return arrays.predictor.basis()

    def _cells(self, context: Context) -> tuple[PooledCells, Cells]:
        """Its arrays, and the weights of the cells."""
        return context.arrays, context.arrays.grid.weights(context.weights)[None, :]

    def loss(self, params: Theta, context: Context) -> Sum:
        cells, weights = self._cells(context)
        informed = cells.seen(weights).all(axis=0)
        counted = cells.used & informed[:, None]
        eta = cells.design.linear(cells.predictor.by_period(params))
        eta = eta if cells.offset is None else eta + cells.offset
        model = ("binomial", "logit") if cells.binary else ("gaussian", "identity")
        each = jnp.where(counted, negative_log_likelihood(*model, cells.response, eta), 0)
        each = each.sum(axis=0) if len(weights) == 1 else each.ravel()
        return cells.predictor.held(weighted_sum(each, weights.ravel()), params, informed)

    def held(self, loss: Sum, params: Theta, context: Context) -> Sum:
        cells, weights = self._cells(context)
        return cells.predictor.held(loss, params, cells.seen(weights).all(axis=0))

    def fitted(self, params: Theta | None, context: Context) -> PyTree:
        cells, weights = self._cells(context)
        theta, sd = cells.predictor.by_period(params), None
        if not cells.binary:
            squares = jnp.where(cells.used, cells.response - cells.design.linear(theta), 0) ** 2
            count = jnp.maximum(jnp.sum(cells.used * weights), 1e-100)
            sd = jnp.sqrt(jnp.sum(squares * weights) / count + 1e-100)
        return FittedPooled(cells, theta, cells.seen(weights), sd, len(context.weights))


def _whitened_where_it_varies(design: GridDesign, grid: Grid, xp: Namespace) -> GridDesign:
    """For terms that are constant or collinear. The empty directions stay empty, to be left out."""
    each = (design.matrix(t) * cells[:, None] for t, cells in enumerate(grid.present))
    gram = sum(x.T @ x for x in each) / grid.present.sum()
    spread, size = xp.sqrt(xp.diagonal(gram)), xp.abs(design.center)
    scale = xp.where(spread > 1e-13 * size, spread, xp.maximum(size, 1))
    values, vectors = xp.linalg.eigh(gram / scale[:, None] / scale[None, :])
    full = (vectors * xp.where(values < EMPTY * values[-1], 1, values)[None, :]) @ vectors.T
    return design.replace(whitening=xp.linalg.inv(xp.linalg.cholesky(full).T) / scale[:, None])


def _by_period(grid: Grid) -> Formula:
    return parse(f"C(`{grid.key.period}`)", response=False)


def _saturated(table: Table, grid: Grid, formula: Formula, count: int) -> Formula:
    """A trend with as many coefficients as `count` periods is an intercept for each of them."""
    alone = (grid.key.period,)
    trend = tuple(t for t in formula.terms if t and all(f.variables == alone for f in t))
    if not trend or count > FEW_PERIODS:
        return formula

    def coefficients() -> int:
        only = dataclasses.replace(formula, terms=((), *trend), offsets=())
        return len(grid.design(table, only, whiten=False).names)

    if count > 2 and table.static(("trend", grid.key, trend), coefficients) < count:
        return formula
    rest = (term for term in formula.terms if term and term not in trend)
    return dataclasses.replace(formula, terms=((), *rest, *_by_period(grid).terms[1:]))
