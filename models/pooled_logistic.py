"""Pooled logistic regression on person-period rows."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from eeq.base.arrays import ByRow, Either, Theta
from eeq.base.checks import require
from eeq.base.errors import ModelError, listing
from eeq.base.pytree import Frozen, by_row
from eeq.graph.context import Context, Data, arguments
from eeq.inference.view import FitView
from eeq.models.base import Function, Where, WithOffset, per_row, result
from eeq.models.pooled import PooledCells, PooledModel
from eeq.models.response import parse_model
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.formula import Formula
from eeq.tables.grid import Grid
from eeq.tables.grid_design import Cells, GridDesign, without_time
from eeq.tables.panel import add_lags, find_lags
from eeq.tables.table import Columns, Table


class PooledRows(Frozen):
    """The model row by row, as its readers predict from it."""

    design: DesignMatrix
    t: Int[Either, " n"] = by_row()  # positions in `periods`
    periods: tuple[float, ...] = eqx.field(static=True)
    with_terms: tuple[int, ...] = eqx.field(static=True)  # the positions of those with their own


class FittedPooledLogistic(Frozen):
    """A fitted pooled logistic model. `predict` takes new data, and columns to set."""

    rows: PooledRows
    theta: Float[Array, "periods p"]
    seen: Bool[Array, "2 periods"]
    coefficients: Theta
    formula: str = eqx.field(static=True)
    id: str = eqx.field(static=True)
    period: str = eqx.field(static=True)

    @property
    def coef(self) -> Theta:
        """The coefficients, in the order of the terms."""
        return result(self.coefficients)

    @property
    def design(self) -> DesignMatrix:
        return self.rows.design

    def predict(self, data: object = None, /, **settings: Float[Either, "..."] | str) -> ByRow:
        """The hazard in each row; NaN in a period of which the model was fitted on no row.

        With a column, set its lags too, as in `predict(A=1, **{"lag(A)": 1})`.
        """
        if self.period in settings:
            raise ModelError(
                f"{self.period!r} cannot be set. Predict on rows that have the periods wanted."
            )
        self._check_lags(settings)
        design, t, text = self.design, self.rows.t, self.formula
        if data is not None:
            table = Table.of(data)
            for name, value in settings.items():
                if name not in table.names:
                    table.add(name, np.broadcast_to(value, table.n))
            add_lags(table, text, self.id, self.period)
            design, t = design.on(table, settings), table.codes(self.period, self.rows.periods)
        eta = _linear(design, self.theta[t], settings)
        events, others = self.seen[:, t]
        certain = jnp.where(events | others, events, jnp.nan)
        informed, certain = (jnp.broadcast_to(x, eta.shape) for x in (events & others, certain))
        return result(jnp.where(informed, jax.nn.sigmoid(eta), certain))

    def _check_lags(self, settings: Mapping[str, Either]) -> None:
        for lag in find_lags(self.formula)[1]:
            if lag.column in settings and lag.name not in settings:
                raise ModelError(
                    f"Setting {lag.column!r} would leave {lag.name} as it was observed. Set it "
                    f'too, as in predict({lag.column}=1, **{{"{lag.name}": 1}}).'
                )

    def __repr__(self) -> str:
        return f"Fitted pooled logistic model {self.formula!r}; see .predict(), .coef"


def _linear(
    design: DesignMatrix, theta: Float[Array, "n p"], settings: Mapping[str, Either]
) -> Float[Array, "... n"]:
    """The predictor, where each row has its own period's parameters."""
    if not settings:
        return (design.matrix * theta).sum(axis=1) + (0 if design.offset is None else design.offset)
    zero = jnp.zeros(theta.shape[1])
    matrix = jax.jacfwd(lambda theta: design.linear(theta, settings))(zero)
    return design.linear(zero, settings) + jnp.einsum("...np,np->...n", matrix, theta)


class PooledLogistic(WithOffset, PooledModel):
    """Logistic regression of a discrete hazard, with a row for each subject and period.

    `C(period)` gives each period an intercept, and `C(period) * x` a coefficient of x too, with no
    indicator columns. A period without events then has hazard 0, and no terms; one with nothing
    but events has hazard 1. The variance is by subject.

    Args:
        formula: As in `"event ~ C(period) + age + L + lag(L)"`. `lag(L, 2)` goes two rows back.
            Before a subject's first row L has its first value, or that of `lag(L, fill=0)`.
        id: The column that identifies a subject.
        period: The numeric column of periods. Subjects may enter late.
        where: The rows to fit on, as in "censored == 0", or a function. Predictions cover all rows.
        weight: A function that gives further weights. If they are estimated, the variance says so.
        response: A function that gives the response, for a formula with no left side.
        offset: A function that gives an offset.
    """

    formula: str
    id: str
    period: str
    response: Function = eqx.field(default=None, kw_only=True)

    fitted_reads: ClassVar[bool] = True

    def __init__(
        self,
        formula: str,
        *,
        id: str,
        period: str,
        where: Where = None,
        weight: Function = None,
        response: Function = None,
        offset: Function = None,
    ) -> None:
        parse_model(find_lags(formula)[0], response)
        for option, name in (("id", id), ("period", period)):
            if not isinstance(name, str):
                raise ModelError(f"{option}= names a column, not a {type(name).__name__}.")
        self.formula, self.id, self.period = formula, id, period
        self.where, self.weight, self.response, self.offset = where, weight, response, offset

    @property
    def functions(self) -> tuple[Callable[..., ArrayLike], ...]:
        return super().functions + (() if self.response is None else (self.response,))

    @property
    def subject(self) -> str:
        return self.id

    def describe(self) -> str:
        return f"PooledLogistic({self.formula!r})"

    def extend(self, table: Table) -> None:
        Grid.of(table, self.id, self.period)  # which checks all the rows, whatever `where` is
        add_lags(table, self.formula, self.id, self.period)

    def prepare(self, table: Table) -> PooledCells:
        formula = parse_model(find_lags(self.formula)[0], self.response)
        grid, used = Grid.of(table, self.id, self.period), table.used() > 0
        if table.traced:
            used = table.weights() > 0
        if self.chooser is not None and (
            isinstance(self.where, str)
            or (table.traced and arguments(self.chooser, None) == ("data",))
        ):
            used = used & (table.xp.asarray(self.chooser(data=Data(Columns(table)))) != 0)
        response = self._response(formula, table)[grid.rows]
        cells = self.lay_out(table, grid, formula, response, grid.present & used[grid.rows])
        table.require(cells.seen(np.ones((1, 1))).all(axis=0).any(), self._no_events)
        assert cells.design.source is not None
        periods, slotted = tuple(grid.periods.tolist()), tuple(cells.predictor.slotted.tolist())
        t = table.codes(self.period, periods)
        return cells.replace(extra=PooledRows(cells.design.source.design, t, periods, slotted))

    def _design(
        self, table: Table, grid: Grid, formula: Formula, settable: Collection[str]
    ) -> GridDesign:
        """From the table's own rows, as values that `where` makes needless are filled in those."""
        formula, varying = without_time(formula, table, self.period)
        design = self.build_design(formula, table)

        def cells(name: str, values: Either) -> Cells:
            return grid.narrowed(table, ("pooled", self, name), values[grid.rows])

        def encode(_: object) -> list[Cells]:
            assert design.encoded is not None
            return [cells(f"[{j}]", each) for j, each in enumerate(design.encoded.T)]

        subjects = grid.rows.shape[1]
        return GridDesign.of(
            design, varying, subjects, lambda k: cells(k, design.columns[k]), encode
        )

    @property
    def _no_events(self) -> str:
        return (
            f"The response of {self.formula!r} has no events, or nothing but events, in the rows "
            "that the model uses. Check its coding, and any where=."
        )

    def _response(self, formula: Formula, table: Table) -> Float[Either, " n"]:
        factor = formula.response
        if factor is None:
            return table.xp.full(table.size, 0.5)
        if not factor.elementwise:
            raise ModelError(
                f"The response {factor.text!r} is not arithmetic on columns. Make it a column."
            )
        with np.errstate(all="ignore"):
            y = factor.evaluate({name: table.numeric(name) for name in factor.variables}, table.xp)
        table.require(
            (y >= 0) & (y <= 1),
            f"The response {factor.text!r} must be 0 or 1, and is not in {{rows}}. Code it 1 in "
            "the period where the event happens.",
        )
        return y

    def notes(self, arrays: PooledCells) -> tuple[str, ...]:
        gone = listing(arrays.left_out)
        text = f"{self.describe()} leaves out {gone}: there is no earlier row to lag."
        return (text,) if arrays.left_out else ()

    def remarks(self, fit: FitView, name: str) -> Sequence[str]:
        model = fit.read(name)
        periods, certain = np.array(model.rows.periods), np.asarray(model.seen).sum(axis=0) < 2
        if not certain.any():
            return []
        named = [int(t) if t.is_integer() else t for t in periods[certain].tolist()]
        held = any(certain[t] for t in model.rows.with_terms)
        return [
            f"Block {name!r}: the periods {listing(named)} have no events, or "
            "only events, so their hazard is 0 or 1."
            + " Any terms of theirs are held at 0, and not used."
            * held
        ]

    def _cells(self, context: Context) -> tuple[PooledCells, Cells]:
        """With what `response=` and `offset=` give in place."""
        cells, weights = context.arrays, self.row_weights(context)
        rows, counted = cells.grid.rows, stop_gradient(weights) > 0
        if self.offset is not None:
            design = self.with_offset(cells.extra.design.replace(offset=None), context)
            assert design.offset is not None
            cells = cells.replace(offset=jnp.where(counted, design.offset, 0)[rows])
        if self.response is not None:
            y = per_row("response=", context.call(self.response), context)
            y = jnp.where(counted, y, 0.5).astype(float)
            require(
                (y >= 0) & (y <= 1), "response= gives {}, and must be from 0 to 1. Correct it.", y
            )
            cells = cells.replace(response=y[rows])
        weights = jnp.where(cells.grid.present, weights[rows], 0)
        require(cells.seen(weights).all(axis=0).any(), self._no_events)
        return cells, weights

    def fitted(self, params: PyTree, context: Context) -> FittedPooledLogistic:
        model, rows = super().fitted(params, context), context.arrays.extra
        rows = rows.replace(design=self.with_offset(rows.design, context))
        coef = context.arrays.predictor.basis() @ params
        names = (self.formula, self.id, self.period)
        return FittedPooledLogistic(rows, model.theta, model.seen, coef, *names)
