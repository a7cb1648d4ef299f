"""Generalised linear models."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float

from eeq.base.arrays import ByRow, Either, Namespace, Theta, namespace
from eeq.base.checks import require
from eeq.base.errors import DataError, ModelError, check_choice, listing
from eeq.base.pytree import Frozen, Sum, by_row, by_term
from eeq.blocks.equations import weighted_sum
from eeq.graph.context import Context
from eeq.models.base import Function, Regression, Where, design_for, result
from eeq.models.response import RANGES, WithResponse, least_squares
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.formula import Factor
from eeq.tables.table import Level, Table


@dataclasses.dataclass(frozen=True)
class Link:
    """The mean μ, log μ and log(1 - μ) as functions of η, each in a form that keeps precision."""

    mean: Callable[[Array], Array]
    log_mean: Callable[[Array], Array]
    log_rest: Callable[[Array], Array]
    of_mean: Callable[
        [Namespace, Either], Either
    ]  # η from μ; for a starting value, so it may be rough


def _plain(mean: Callable[[Array], Array], of_mean: Callable[[Namespace, Either], Either]) -> Link:
    return Link(mean, lambda e: jnp.log(mean(e)), lambda e: jnp.log1p(-mean(e)), of_mean)


LINKS = {
    "identity": _plain(lambda e: e, lambda xp, m: m),
    "inverse": _plain(lambda e: 1 / e, lambda xp, m: 1 / m),
    "sqrt": _plain(lambda e: e**2, lambda xp, m: xp.sqrt(m)),
    "log": Link(jnp.exp, lambda e: e, lambda e: jnp.log(-jnp.expm1(e)), lambda xp, m: xp.log(m)),
    "logit": _plain(jax.nn.sigmoid, lambda xp, m: xp.log(m / (1 - m))),
    "probit": Link(
        special.ndtr,
        special.log_ndtr,
        lambda e: special.log_ndtr(-e),
        lambda xp, m: xp.log(m / (1 - m)) / 1.8,
    ),
    "cloglog": Link(
        lambda e: -jnp.expm1(-jnp.exp(e)),
        lambda e: jnp.log(-jnp.expm1(-jnp.exp(e))),
        lambda e: -jnp.exp(e),
        lambda xp, m: xp.log(-xp.log1p(-m)),
    ),
}

# The first link of each family is its default.
FAMILIES = {
    "gaussian": ("identity", "log", "inverse"),
    "binomial": ("logit", "probit", "cloglog", "log", "identity"),
    "poisson": ("log", "identity", "sqrt"),
    "gamma": ("inverse", "log", "identity"),
}


@jax.custom_jvp
def softplus(eta: Array) -> Array:
    """log(1 + exp(η)), with a derivative that traces to one operation."""
    return jnp.maximum(eta, 0) + jnp.log1p(jnp.exp(-jnp.abs(eta)))


softplus.defjvps(lambda tangent, _, eta: tangent * jax.nn.sigmoid(eta))


def negative_log_likelihood(family: str, link: str, y: Array, eta: Array) -> Array:
    """By row, up to the dispersion and terms free of η. NaN where μ is outside its range."""
    functions = LINKS[link]
    if family == "gaussian":
        return (y - functions.mean(eta)) ** 2 / 2
    if link == "logit":
        return softplus(eta) - y * eta
    if family == "binomial":
        return -y * functions.log_mean(eta) - (1 - y) * functions.log_rest(eta)
    if family == "poisson":
        return functions.mean(eta) - y * functions.log_mean(eta)
    return y / functions.mean(eta) + functions.log_mean(eta)


class GLMArrays(Frozen):
    design: DesignMatrix
    response: ByRow = by_row()  # a stand-in, where response= gives it
    start: Theta = by_term()
    note: str | None = eqx.field(static=True, default=None)


class FittedGLM(Frozen):
    """A fitted GLM. Its methods take new data, and columns to set: `predict(frame, A=1)`."""

    design: DesignMatrix
    response: Array
    theta: Array
    link: str = eqx.field(static=True)

    @property
    def coef(self) -> Array:
        """The coefficients, in the order of the terms."""
        return result(self.design.basis @ self.theta)

    def linear_predictor(self, data: object = None, /, **settings: Level) -> ByRow:
        """Xβ plus any offset, for each row."""
        return result(design_for(self.design, data, settings).linear(self.theta, settings))

    def predict(self, data: object = None, /, **settings: Level) -> ByRow:
        """The mean of the response, for each row, whether or not it was fitted on."""
        return result(LINKS[self.link].mean(self.linear_predictor(data, **settings)))

    def __repr__(self) -> str:
        return f"Fitted GLM {self.design.formula.text!r}, {self.link} link; see .predict(), .coef"


class GLM(WithResponse, Regression):
    """A generalised linear model. The dispersion cancels from the sandwich, and is not estimated.

    Args:
        formula: As in `"y ~ x + C(group) + offset(log(years))"`.
        family: "gaussian", "binomial", "poisson" or "gamma".
        link: "identity", "log", "logit", "probit", "cloglog", "inverse" or "sqrt", as the family
            allows. By default, the family's canonical link.
        where: The rows to fit on, as text or a function. Predictions cover all rows.
        weight: A function that gives further weights. If they are estimated, the variance says so.
        response: A function that gives the response, for a formula with no left side.
        offset: A function that gives an offset.
    """

    family: str
    link: str

    # Whether a penalty determines the coefficients even where the terms are collinear.
    penalised: ClassVar[bool] = False
    can_be_widened: ClassVar[bool] = True
    divergence: ClassVar[str | None] = (
        "The data are separated: some rows' responses are predicted perfectly, or their fitted "
        "means reach the edge of their range. Remove that covariate, or merge its sparse levels."
    )

    def __init__(
        self,
        formula: str,
        family: str = "gaussian",
        link: str | None = None,
        *,
        where: Where = None,
        weight: Function = None,
        response: Function = None,
        offset: Function = None,
    ) -> None:
        check_choice("family", family, FAMILIES)
        self.link = FAMILIES[family][0] if link is None else link
        check_choice("link", self.link, FAMILIES[family])
        self.formula, self.family, self.where, self.weight = formula, family, where, weight
        self.response, self.offset = response, offset

    @property
    def convex(self) -> bool:
        return self.link == FAMILIES[self.family][0] != "inverse" or self.link in (
            "probit",
            "cloglog",
        )

    def describe(self) -> str:
        options = f", family={self.family!r}, link={self.link!r}" if type(self) is GLM else ""
        return f"{type(self).__name__}({self.formula!r}{options})"

    def prepare(self, table: Table) -> GLMArrays:
        formula, y, note = self.parsed, table.xp.full(table.size, 0.5), None
        if formula.response is not None:
            table.check_present((*formula.response.variables, *formula.variables))
            y, note = self._response(formula.response, table)
        design = self.build_design(formula, table, whiten=not self.penalised)
        if not design.names:
            raise ModelError(f"The formula {self.formula!r} has no terms. Keep the intercept, 1.")
        arrays = GLMArrays(design, y, table.xp.zeros(len(design.names)), note)
        return arrays.replace(start=self.guess(arrays, table.used()))

    def _response(self, factor: Factor, table: Table) -> tuple[Array, str | None]:
        xp, name = table.xp, factor.text
        if self.family == "binomial" and factor.bare and not table.is_numeric(name):
            levels = table.levels(name)
            if len(levels) > 2:
                table.require_seen(table.codes(name, levels), [name], repr(name))
            if len(levels) != 2:
                raise DataError(
                    f"The response {name!r} has the levels {listing(levels)}, not two. "
                    "Recode it as 0 and 1, or use Multinomial."
                )
            note = f"The model for {name} gives the probability of {levels[1]!r}."
            return table.codes(name, levels).astype(float), note
        if not factor.elementwise:
            raise ModelError(
                f"The response {name!r} is not arithmetic on columns. Make it a column."
            )
        with np.errstate(all="ignore"):
            y = factor.evaluate({each: table.numeric(each) for each in factor.variables}, xp)
        words, allowed = RANGES[self.family]
        table.require(
            xp.isfinite(y) & allowed(y),
            f"The response {name!r} must be {words} in the {self.family} family, and is not in "
            "{rows}. Recode it, or choose another family.",
        )
        return y, None

    def guess(self, arrays: GLMArrays, weights: Float[Either, " n"]) -> Theta:
        """Parameters that give every row about the mean response."""
        design, xp = arrays.design, namespace(arrays.response, arrays.design.offset, weights)
        used, count = weights > 0, xp.sum(weights > 0)
        shares = weights / weights.sum()
        mean = shares @ arrays.response
        if self.family in ("binomial", "poisson"):
            mean = (mean * count + 0.5) / (count + 1)
        if self.link != "identity":
            mean = xp.abs(mean) + 1e-300
        level = LINKS[self.link].of_mean(xp, mean)
        if design.offset is not None and self.link == "log":
            offset = xp.where(used, design.offset, -xp.inf)
            level = level - offset.max() - xp.log(shares @ xp.exp(offset - offset.max()))
        elif design.offset is not None:
            level = level - shares @ xp.where(used, design.offset, 0)
        if design.names[0] == "Intercept":  # whitened, it is 1 or -1
            return level / design.whitening[0, 0] * np.eye(len(design.names))[0]
        return level * least_squares(design, xp.ones(len(design)), weights)

    def notes(self, arrays: GLMArrays) -> tuple[str, ...]:
        return () if arrays.note is None else (arrays.note,)

    def start(self, arrays: GLMArrays) -> Array:
        return arrays.start

    def loss(self, params: Array, context: Context) -> Sum:
        arrays, weights = self.completed(context), self.row_weights(context)
        y, eta = arrays.response, arrays.design.linear(params)
        unbounded = (self.family, self.link) in (("binomial", "logit"), ("gaussian", "identity"))
        if self.offset is not None or not unbounded:
            # Rows that are not fitted on may leave the mean's range.
            eta = jnp.where(weights != 0, eta, LINKS[self.link].of_mean(np, 0.5))
        if self.family in ("binomial", "poisson"):
            varies = weights @ y > 0
            require(
                varies & (weights @ (1 - y) > 0) if self.family == "binomial" else varies,
                "Its response has no events, or nothing but events, in the rows that the model "
                "uses. Check its coding, and any where=.",
            )
        return weighted_sum(negative_log_likelihood(self.family, self.link, y, eta), weights)

    def fitted(self, params: Array, context: Context) -> FittedGLM:
        design = self.with_offset(context.arrays.design, context)
        return FittedGLM(design, context.arrays.response, params, self.link)


class Logistic(GLM):
    """Logistic regression: a `GLM` with the binomial family and the logit link."""

    can_be_widened: ClassVar[bool] = True

    def __init__(
        self,
        formula: str,
        *,
        where: Where = None,
        weight: Function = None,
        response: Function = None,
        offset: Function = None,
    ) -> None:
        super().__init__(
            formula, "binomial", where=where, weight=weight, response=response, offset=offset
        )

    def guess(self, arrays: GLMArrays, weights: Float[Either, " n"]) -> Theta:
        """Newton's first step from there, which needs no Jacobian as the terms are orthonormal."""
        design, theta = arrays.design, super().guess(arrays, weights)
        if design.offset is not None or design.names[0] != "Intercept":
            return theta
        xp = namespace(theta, design.matrix, arrays.response, weights)
        mean = 1 / (1 + xp.exp(-theta[0] * design.whitening[0, 0]))
        residuals = weights * xp.where(weights > 0, arrays.response - mean, 0)
        step = residuals @ design.matrix / (weights.sum() * mean * (1 - mean))
        # A rare level's rows could be sent so far that the loss is flat there.
        return theta + step / xp.maximum(xp.abs(design.matrix @ step).max() / 4, 1)


class Linear(GLM):
    """Least squares: a `GLM` with the Gaussian family and the identity link."""

    can_be_widened: ClassVar[bool] = True

    def __init__(
        self,
        formula: str,
        *,
        where: Where = None,
        weight: Function = None,
        response: Function = None,
        offset: Function = None,
    ) -> None:
        super().__init__(
            formula, "gaussian", where=where, weight=weight, response=response, offset=offset
        )

    def guess(self, arrays: GLMArrays, weights: Float[Either, " n"]) -> Theta:
        """The terms are orthonormal, so under equal weights this is the root."""
        design, xp = arrays.design, namespace(arrays.response, arrays.design.offset, weights)
        y = arrays.response if design.offset is None else arrays.response - design.offset
        return (weights * xp.where(weights > 0, y, 0)) @ design.matrix / weights.sum()
