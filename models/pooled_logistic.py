"""Pooled logistic regression on person-period rows."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eeq.base.arrays import ByRow, Either, Namespace, Theta
from eeq.base.checks import require
from eeq.base.errors import ModelError, listing
from eeq.base.pytree import Frozen, Sum, by_row
from eeq.blocks.equations import weighted_sum
from eeq.engine.estimates import Estimates
from eeq.graph.context import Context
from eeq.models.aliases import Aliases, before_their_time
from eeq.models.base import Function, Regression, Where, WithOffset, per_row, result
from eeq.models.glm import GLM, negative_log_likelihood
from eeq.models.predictor import Predictor, without_time
from eeq.models.response import parse_model
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.encoding import Encoder
from eeq.tables.formula import Formula
from eeq.tables.panel import Panel, add_lags, find_lags
from eeq.tables.table import Columns, Table


@dataclasses.dataclass(frozen=True)
class _AllRows:
    table: Table
    period: str
    build: Callable[[Formula, Table], DesignMatrix]

    def design(self, formula: Formula) -> DesignMatrix:
        return self.build(formula, self.table)

    def encoded_names(self, formula: Formula) -> tuple[str, ...]:
        return Encoder(formula, frozenset(), self.table).names


class PooledRows(Frozen):
    predictor: Predictor
    aliases: Aliases | None
    response: Float[Either, " n"] = by_row()
    t: Int[Either, " n"] = by_row()  # positions in `periods`
    periods: tuple[float, ...] = eqx.field(static=True)
    by_period: bool = eqx.field(static=True)  # whether each has its own intercept

    def seen(self, counted: Bool[Either, " n"], xp: Namespace) -> Bool[Either, "2 periods"]:
        """Whether the rows `counted` have an event, and a non-event, in each period."""
        y = stop_gradient(self.response) if xp is jnp else self.response
        sides = (counted & (y > 0), counted & (y < 1))
        size = {"length" if xp is jnp else "minlength": len(self.periods)}
        seen = xp.stack([xp.bincount(self.t, each * 1.0, **size) > 0 for each in sides])
        return seen if self.by_period else seen | seen.any(axis=1, keepdims=True)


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
        return self.rows.predictor.design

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


class PooledLogistic(WithOffset, Regression):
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
    divergence: ClassVar[str | None] = GLM.divergence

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
    def convex(self) -> bool:
        return True

    @property
    def subject(self) -> str:
        return self.id

    def describe(self) -> str:
        return f"PooledLogistic({self.formula!r})"

    def extend(self, table: Table) -> None:
        panel, period = Panel.of(table, self.id, self.period), table.numeric(self.period)
        table.require(
            (panel.first | (period != period[panel.previous]))[: table.n],
            f"Subject {{value}} has several rows for one {self.period!r}: {{rows}}. Keep one.",
            self.id,
        )
        add_lags(table, self.formula, self.id, self.period)

    def prepare(self, table: Table) -> PooledRows:
        table.series(self.period)  # which periods have terms is found on the host
        formula = parse_model(find_lags(self.formula)[0], self.response)
        all_rows, periods = (
            _AllRows(table, self.period, self.build_design),
            table.levels(self.period),
        )
        by_period = bool(without_time(formula, all_rows)[1])
        t, real = table.codes(self.period, periods), table.used() > 0
        if self.chooser is not None and isinstance(self.where, str):
            real = real & np.asarray(self.chooser(data=Columns(table)))
        rows = PooledRows(None, None, self._response(formula, table), t, periods, by_period)  # type: ignore[arg-type]
        informed = rows.seen(real, np).all(axis=0)
        table.require(informed.any(), self._no_events)
        predictor = Predictor.build(formula, all_rows, informed)
        aliases, optional = None, before_their_time(predictor)
        if optional.any():
            parts = (
                predictor.design.matrix[real & (t == k) & informed[k]] for k in range(len(periods))
            )
            aliases = Aliases.find(predictor, np.array([x.T @ x for x in parts]), optional)
        return rows.replace(predictor=predictor, aliases=aliases)

    @property
    def _no_events(self) -> str:
        return (
            f"The response of {self.formula!r} has no events, or nothing but events, in the rows "
            "that the model uses. Check its coding, and any where=."
        )

    def _response(self, formula: Formula, table: Table) -> Float[np.ndarray, " n"]:
        factor = formula.response
        if factor is None:
            return np.full(table.size, 0.5)
        if not factor.elementwise:
            raise ModelError(
                f"The response {factor.text!r} is not arithmetic on columns. Make it a column."
            )
        with np.errstate(all="ignore"):
            y = factor.evaluate({name: table.numeric(name) for name in factor.variables}, np)
        table.require(
            (y >= 0) & (y <= 1),
            f"The response {factor.text!r} must be 0 or 1, and is not in {{rows}}. Code it 1 in "
            "the period where the event happens.",
        )
        return y

    def _all_labels(self, arrays: PooledRows) -> list[str]:
        return arrays.predictor.labels(self.period, np.array(arrays.periods))

    def labels(self, arrays: PooledRows) -> tuple[str, ...]:
        labels = self._all_labels(arrays)
        return tuple(labels if arrays.aliases is None else (labels[j] for j in arrays.aliases.kept))

    def notes(self, arrays: PooledRows) -> tuple[str, ...]:
        gone = [term for term in self._all_labels(arrays) if term not in self.labels(arrays)]
        text = f"{self.describe()} leaves out {listing(gone)}: there is no earlier row to lag."
        return (text,) if gone else ()

    def remarks(self, estimates: Estimates, name: str) -> Sequence[str]:
        model = estimates.fitted(estimates.nodes[name])
        periods, slotted = np.array(model.rows.periods), np.asarray(model.rows.predictor.slotted)
        certain = np.asarray(model.seen).sum(axis=0) < 2
        if not certain.any():
            return []
        held = " Any terms of theirs are held at 0, and not used." * bool(certain[slotted].any())
        return [
            f"Block {name!r}: the periods {listing(periods[certain].tolist())} have no events, or "
            f"only events, so their hazard is 0 or 1.{held}"
        ]

    def start(self, arrays: PooledRows) -> Float[np.ndarray, " p"]:
        events, count = np.bincount(arrays.t, arrays.response), np.bincount(arrays.t)
        overall = np.log((events.sum() + 0.5) / (count.sum() - events.sum() + 0.5))
        start = arrays.predictor.constant(np.log((events + 0.5) / (count - events + 0.5)), overall)
        return start if arrays.aliases is None else start @ arrays.aliases.span

    def basis(self, arrays: PooledRows) -> Float[Either, "p p"]:
        basis, aliases = arrays.predictor.basis(), arrays.aliases
        return basis if aliases is None else basis[list(aliases.kept)] @ aliases.reported

    def _completed(self, context: Context) -> PooledRows:
        """Its arrays, with what `response=` and `offset=` give in place."""
        rows, predictor = context.arrays, context.arrays.predictor
        design = self.with_offset(predictor.design, context)
        rows = rows.replace(predictor=predictor.replace(design=design))
        if self.response is None:
            return rows
        y = per_row("response=", context.call(self.response), context)
        y = jnp.where(stop_gradient(self.row_weights(context)) > 0, y, 0.5).astype(float)
        require((y >= 0) & (y <= 1), "response= gives {}, and must be from 0 to 1. Correct it.", y)
        return rows.replace(response=y)

    def loss(self, params: Theta, context: Context) -> Sum:
        rows, weights = self._completed(context), self.row_weights(context)
        params = params if rows.aliases is None else rows.aliases.reported @ params
        informed = rows.seen(stop_gradient(weights) > 0, jnp).all(axis=0)
        require(informed.any(), self._no_events)
        eta = _linear(rows.predictor.design, rows.predictor.coefficients(params)[rows.t], {})
        eta = jnp.where(stop_gradient(weights) > 0, eta, 0)
        cells = negative_log_likelihood("binomial", "logit", rows.response, eta)
        fit = weighted_sum(jnp.where(informed[rows.t], cells, 0), weights)
        return rows.predictor.held(fit, params, informed)

    def fitted(self, params: Theta, context: Context) -> FittedPooledLogistic:
        rows, aliases = self._completed(context), context.arrays.aliases
        params = params if aliases is None else aliases.reported @ params
        seen = rows.seen(stop_gradient(self.row_weights(context)) > 0, jnp)
        coef = rows.predictor.reported(params)
        coef = coef if aliases is None else coef[np.array(aliases.kept)]
        theta = rows.predictor.coefficients(params)
        return FittedPooledLogistic(rows, theta, seen, coef, self.formula, self.id, self.period)
