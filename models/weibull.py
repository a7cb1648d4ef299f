"""The Weibull accelerated failure time model: log T = Xβ + σW, with W of minimum extreme value."""

import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eeq.base.arrays import ByRow, Scalar, Theta
from eeq.base.checks import require
from eeq.base.errors import ModelError
from eeq.base.pytree import Frozen, Sum, by_row
from eeq.blocks.equations import weighted_sum
from eeq.engine.estimates import Estimates
from eeq.graph.context import Context
from eeq.models.base import Regression, WithOffset, design_for, result
from eeq.models.follow_up import as_times, own_outcome_cautions
from eeq.models.shared import block_diagonal, check_number
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.events import event_codes
from eeq.tables.formula import parse
from eeq.tables.table import Table

Values = Float[Array, "*rows"]


class WeibullArrays(Frozen):
    design: DesignMatrix
    time: ByRow = by_row()
    entry: ByRow | None = by_row()
    event: ByRow = by_row()
    start: Theta


def log_cumulative_hazard(log_time: Values, eta: Values, log_scale: Scalar) -> Values:
    return (log_time - eta) / jnp.exp(log_scale)


def log_time_at(log_hazard: Values, eta: Values, log_scale: Scalar) -> Values:
    """The inverse of `log_cumulative_hazard`."""
    return eta + jnp.exp(log_scale) * log_hazard


def censored_loss(log_time: Values, event: Values, eta: Values, log_scale: Scalar) -> Values:
    """Minus the log likelihood of each log time."""
    z = log_cumulative_hazard(log_time, eta, log_scale)
    return jnp.exp(z) - event * (z - log_scale)


def _cumulative_hazard(time: Values, eta: Values, log_scale: Scalar) -> Values:
    begun = time > 0
    z = log_cumulative_hazard(jnp.log(jnp.where(begun, time, 1)), eta, log_scale)
    return jnp.where(begun, jnp.exp(jnp.where(begun, z, 0)), 0)


class FittedWeibull(Frozen):
    """A fitted Weibull model. Its methods take new data, and columns to set: `risk(5, frame, A=1)`.

    Results have a row for each row of the data and, if `times` is a list, a column for each time.
    """

    design: DesignMatrix
    theta: Theta
    log_scale: Scalar

    @property
    def coef(self) -> Array:
        """The log time ratios, in the order of the terms."""
        return result(self.design.basis @ self.theta)

    @property
    def scale(self) -> Array:
        """σ, the reciprocal of the Weibull shape."""
        return result(jnp.exp(self.log_scale))

    def linear_predictor(self, data: object = None, /, **settings: object) -> Array:
        """Xβ plus any offset."""
        return result(design_for(self.design, data, settings).linear(self.theta, settings))

    def predict(self, data: object = None, /, **settings: object) -> Array:
        """The median time to the event."""
        return self.quantile(0.5, data, **settings)

    def quantile(self, q: float, data: object = None, /, **settings: object) -> Array:
        """The time by which the risk reaches `q`."""
        check_number("q", q, "one number between 0 and 1, such as 0.25", 0, 1)
        eta = self.linear_predictor(data, **settings)
        return result(jnp.exp(log_time_at(jnp.log(-math.log1p(-q)), eta, self.log_scale)))

    def cumulative_hazard(
        self, times: ArrayLike, data: object = None, /, **settings: object
    ) -> Array:
        """Λ(t | X). Past the end of follow-up it is an extrapolation."""
        times, eta = as_times(times), self.linear_predictor(data, **settings)
        hazard = _cumulative_hazard(times.reshape(1, -1), eta.reshape(-1, 1), self.log_scale)
        return result(hazard.reshape(eta.shape + times.shape))

    def survival(self, times: ArrayLike, data: object = None, /, **settings: object) -> Array:
        """S(t | X) = exp(-Λ(t | X))."""
        return result(jnp.exp(-self.cumulative_hazard(times, data, **settings)))

    def risk(self, times: ArrayLike, data: object = None, /, **settings: object) -> Array:
        """1 - S(t | X)."""
        return result(-jnp.expm1(-self.cumulative_hazard(times, data, **settings)))

    def survival_at(self, times: ArrayLike, *, before: bool = False) -> Array:
        """Survival at each row's own time. The curve is continuous, so `before` is the same."""
        hazard = _cumulative_hazard(jnp.asarray(times), self.linear_predictor(), self.log_scale)
        return result(jnp.exp(-hazard))

    def __repr__(self) -> str:
        return f"Fitted Weibull model {self.design.formula.text!r}; see .risk(times), .coef"


class Weibull(WithOffset, Regression):
    """A Weibull accelerated failure time model. Its terms are log time ratios, and `log(scale)`.

    Args:
        covariates: A formula's right-hand side.
        time: The column of exit times, which are positive.
        event: The column with 1 for an event and 0 for censoring.
        entry: The column of entry times; a row is at risk on (entry, time].
        cause: With competing causes, the code that counts as the event; 0 models censoring.
        where: The rows to fit on, as text or a function. Predictions cover all rows.
        weight: A function that gives further weights.
        offset: A function that gives an offset.
    """

    covariates: str
    time: str = eqx.field(kw_only=True)
    event: str = eqx.field(kw_only=True)
    entry: str | None = eqx.field(default=None, kw_only=True)
    cause: int | None = eqx.field(default=None, kw_only=True)

    divergence: ClassVar[str | None] = (
        "A group has no events, or the events' times do not vary given the covariates. "
        "Remove that covariate, or merge its sparse levels."
    )

    def __check_init__(self) -> None:
        if not parse(self.covariates, response=False).terms:
            raise ModelError(f"The formula {self.covariates!r} has no terms. Keep the intercept.")

    def describe(self) -> str:
        return f"Weibull({self.covariates!r}, time={self.time!r}, event={self.event!r})"

    def prepare(self, table: Table) -> WeibullArrays:
        formula, xp, used = parse(self.covariates, response=False), table.xp, table.used()
        table.check_present((self.time, self.event, *formula.variables))
        time, entry = table.numeric(self.time), None
        table.require(
            time > 0,
            f"The time {self.time!r} is not positive in {{rows}}, and the model takes its log. "
            "Correct or remove those rows, or use Cox.",
        )
        if self.entry is not None:
            entry = table.numeric(self.entry)
            table.require(
                (entry >= 0) & (entry < time),
                f"The entry {self.entry!r} is negative, or not before the time {self.time!r}, in "
                "{rows}. Correct or remove those rows.",
            )
        code = event_codes(table, self.event, causes=self.cause is not None)
        event = xp.equal(code, 1 if self.cause is None else self.cause).astype(float)
        design = self.build_design(formula, table)
        # The start is an exponential distribution that all rows share.
        exposure = time if design.offset is None else time * xp.exp(-design.offset)
        level = xp.log(used @ exposure / xp.maximum(used @ event, 1))
        return WeibullArrays(design, time, entry, event, level * used @ design.matrix / used.sum())

    def start(self, arrays: WeibullArrays) -> tuple[Theta, Float[np.ndarray, ""]]:
        return arrays.start, np.zeros(())

    def labels(self, arrays: WeibullArrays) -> tuple[str, ...]:
        return (*arrays.design.names, "log(scale)")

    def basis(self, arrays: WeibullArrays) -> Array:
        return block_diagonal(arrays.design.basis, np.eye(1))

    def review(self, estimates: Estimates, name: str) -> Sequence[str]:
        variables = parse(self.covariates, response=False).variables
        return own_outcome_cautions(variables, self.time, self.event)

    def loss(self, params: tuple[Theta, Scalar], context: Context) -> Sum:
        (theta, log_scale), arrays, weights = params, context.arrays, self.row_weights(context)
        require(
            weights @ arrays.event > 0,
            f"There are no events in the rows that the model uses. Check the coding of "
            f"{self.event!r}, and any where= or cause=.",
        )
        eta = self.with_offset(arrays.design, context).linear(theta)
        eta = jnp.where(weights != 0, eta, jnp.log(arrays.time))
        loss = censored_loss(jnp.log(arrays.time), arrays.event, eta, log_scale)
        if arrays.entry is not None:
            loss = loss - _cumulative_hazard(arrays.entry, eta, log_scale)
        return weighted_sum(loss, weights)

    def fitted(self, params: tuple[Theta, Scalar], context: Context) -> FittedWeibull:
        return FittedWeibull(self.with_offset(context.arrays.design, context), *params)
