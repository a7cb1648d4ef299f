"""The correction of one regression: a regression of its residuals on the terms of α."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float, PyTree

from eeq.base.arrays import ByRow, Either, Scalar, namespace
from eeq.base.checks import checked
from eeq.base.errors import ModelError, NeedsHost
from eeq.base.pytree import Frozen, Sum, by_row
from eeq.blocks.bases import LossBlock
from eeq.blocks.equations import as_array, weighted_sum
from eeq.blocks.levels import Coded
from eeq.graph.block import Block
from eeq.graph.context import Context
from eeq.graph.evaluation import Evaluation, Point, Scope
from eeq.graph.nodes import Node
from eeq.models.base import Function, Model, design_for, per_row, result
from eeq.models.glm import GLM, LINKS
from eeq.models.learner import Learner
from eeq.models.multinomial import FittedMultinomial, Multinomial
from eeq.models.network import Network
from eeq.models.tabulated import HeldOut, Tabulated
from eeq.runtime.kernels import Kernel
from eeq.tables.design_matrix import DesignMatrix, Setting
from eeq.tables.formula import Formula
from eeq.tables.table import Level, Table

# The scale on which a correction keeps each family's mean in its range.
SCALES = {"gaussian": "identity", "binomial": "logit", "poisson": "log", "gamma": "log"}
# A combination of standardised terms that varies less than this, in the rows fitted on, is 0.
NO_SPREAD = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Decided:
    """What a trial fit found out about one regression."""

    curved: bool = False  # whether the target is not linear in each row's prediction
    terms: int = 1  # how many estimates an α is learned for
    fold: np.ndarray | None = None
    models: Sequence[Any] = (None,)  # None for an α that is not learned yet
    outside: tuple[float, str] = (0.0, "")  # the share of slopes beyond a feature's range; its name


@dataclasses.dataclass(eq=False)
class Learned(HeldOut):
    """The learned α's. A row of zeros for each level follows them, for a probe to move."""

    width: int
    levels: int

    def predict(self, model: Any, x: np.ndarray) -> Float[np.ndarray, "outputs rows"]:
        values = np.zeros((self.width + self.levels, len(x)))
        if model is None:
            values[0] = 1  # so that a target in the regression's response still moves it
        else:
            values[: self.width] = model(x).T
        return values


class Directions(Frozen):
    """The terms along which a regression is corrected."""

    terms: DesignMatrix | Tabulated
    whitening: Float[Either, "p p"]
    free: Float[Either, "p p"]  # projects on those combinations that the rows do not determine
    levels: int = eqx.field(static=True)  # of the response but its reference; 1 for a mean
    # 0, except while overlap is checked: an α, and the size beyond which no row has it.
    probe: Float[Either, "levels p"]
    edge: Float[Either, "levels n"] = by_row(-1)

    @staticmethod
    def of(terms: DesignMatrix | Tabulated, used: Float[Either, " n"], levels: int) -> "Directions":
        values = _values(terms, levels)
        xp = namespace(values, used)
        values = values * xp.sqrt(used / used.sum())[None, :]
        size = xp.linalg.norm(values, axis=1)
        size = xp.where(size > 0, size, 1)[:, None]
        _, spread, axes = xp.linalg.svd(xp.linalg.qr((values / size).T, mode="r"))
        spread = xp.pad(spread, (0, len(axes) - len(spread)))
        free = spread < NO_SPREAD
        # Unlike the axes themselves, these symmetric forms do not turn on rounding.
        root = axes.T @ (axes / xp.where(free, 1, spread)[:, None])
        idle = np.zeros((levels, len(axes))), np.zeros((levels, len(used)))
        return Directions(terms, root / size, axes.T @ (axes * free[:, None]), levels, *idle)

    @property
    def values(self) -> Float[Either, "p n"]:
        """The terms in the data as they are."""
        return _values(self.terms, self.levels)

    def shift(
        self, theta: Float[Either, "levels p"], data: object, settings: Setting
    ) -> Float[Array, "levels *settings n"]:
        """bᵀγ for each row."""
        slopes = theta @ self.whitening.T
        if isinstance(self.terms, Tabulated):
            return slopes @ self.terms.outputs(data, settings)[: -self.levels]
        design = design_for(self.terms, data, settings)
        return jnp.stack([design.linear(row, settings) for row in slopes])

    def beyond(self, settings: Setting) -> Float[Array, "levels *settings n"]:
        """The sign of the probe's α where it lies beyond the edge, and otherwise 0."""
        alpha = jax.lax.stop_gradient(self.shift(self.probe, None, settings))
        edge = jnp.expand_dims(self.edge, range(1, alpha.ndim - 1))
        return jnp.where(jnp.abs(alpha) > edge, jnp.sign(alpha), 0)


def _values(terms: DesignMatrix | Tabulated, levels: int) -> Float[Either, "p n"]:
    return terms.matrix.T if isinstance(terms, DesignMatrix) else terms.values[0, :-levels]


def _moved(mean: Array, shift: Array, scale: str) -> Array:
    """Means, or the probabilities of all levels but the reference, shifted on a scale."""
    if scale == "identity":
        return mean + shift
    tilted = mean * jnp.exp(shift)
    return tilted if scale == "log" else tilted / (1 + (tilted - mean).sum(axis=0, keepdims=True))


def _means(model: PyTree, data: object, settings: Setting) -> Float[Array, "levels *settings n"]:
    if getattr(model, "levels", None) is None:
        return model.predict(data, **settings)[None]
    return model.probabilities(data, **settings)[1:]


class FittedCorrection(Frozen):
    """A corrected regression. It predicts as the regression does."""

    model: PyTree
    directions: Directions
    theta: Float[Array, "levels p"]
    nudge: Scalar | None  # 0, with the derivative of the first parameter
    scale: str = eqx.field(static=True)
    name: str = eqx.field(static=True)
    exposures: tuple[str, ...] = eqx.field(static=True)

    def _corrected(self, data: object, settings: Setting) -> Float[Array, "levels *settings n"]:
        mean, terms = _means(self.model, data, settings), self.directions.terms
        self._check(settings)
        settings = {name: x for name, x in settings.items() if name in terms.formula.variables}
        values = _moved(mean, self.directions.shift(self.theta, data, settings), self.scale)
        if self.nudge is not None:
            values += self.nudge * self.directions.beyond(settings)
        if isinstance(terms, Tabulated):
            return values + terms.outputs(data, settings)[-self.directions.levels :]
        return values

    def _check(self, settings: Setting) -> None:
        terms = self.directions.terms
        for name in settings:
            if name in self.exposures and isinstance(terms, Tabulated):
                raise ModelError(
                    f"It sets {name!r}, which {self.name!r} holds only in an offset, and a learned "
                    f"α would not keep that form. Give riesz= a right-hand side, without {name!r}."
                )
            if name not in (*terms.formula.variables, *self.exposures):
                raise ModelError(
                    f"It sets {name!r} in predicting from {self.name!r}, so α depends on that, but "
                    f"riesz={terms.formula.text!r} lacks it. Add it, and its products with the "
                    f'other terms, as in "{name} * (...)".'
                )

    def probabilities(self, data: object = None, /, **settings: Level) -> Array:
        """Shape (levels, n): each level's probability."""
        if getattr(self.model, "levels", None) is None:
            raise ModelError(f"{self.name!r} gives a mean, not probabilities. Use .predict().")
        others = self._corrected(data, settings)
        return result(jnp.concatenate([1 - others.sum(axis=0, keepdims=True), others]))

    def predict(self, data: object = None, /, **settings: Level) -> Array:
        """The corrected mean or probabilities, shaped as the regression's own."""
        if self.directions.levels > 1 or type(self.model) is FittedMultinomial:
            return result(jnp.moveaxis(self.probabilities(data, **settings), 0, -1))
        return result(self._corrected(data, settings)[0])

    def linear_predictor(self, data: object = None, /, **settings: Level) -> ByRow:
        """The link of the corrected mean."""
        link, mean = self.model.link, self.predict(data, **settings)
        return result(special.ndtri(mean) if link == "probit" else LINKS[link].of_mean(jnp, mean))

    def __getattr__(self, name: str) -> Any:
        if name in ("levels", "link", "response", "shares"):  # facts that no correction moves
            return getattr(self.model, name)
        self._refuse(name)

    def _refuse(self, name: str) -> NoReturn:
        if name != "coef":
            raise AttributeError(f"A corrected regression has only predictions, and no {name!r}")
        raise ModelError(
            f"It reads the coefficients of {self.name!r}, and only predictions can be corrected. "
            "Write it with .predict(); or, if that model defines the target, as a marginal "
            f"structural model does, leave it parametric with riesz={{{self.name!r}: False}}."
        )

    def __repr__(self) -> str:
        return f"The regression {self.name!r}, corrected; see .predict()"


class CorrectionBlock(Model, LossBlock):
    """Fitted on its regression's rows, to a response in which other regressions are corrected."""

    regression: str
    label: Level  # within a group
    formula: Formula  # the terms of α; or, if it is learned, its features
    learned: bool
    response: Function
    scale: str
    # The columns that are only in an offset. Correcting on the link's scale keeps their part.
    exposures: tuple[str, ...]
    # Only `prepare` and the trial use these, so they do not tell compiled code apart.
    model: GLM | Multinomial | Learner = eqx.field(compare=False)
    network: Network | None = eqx.field(compare=False)
    decide: Callable[[Mapping[str, Block], Table], Mapping[str, Decided]] = eqx.field(compare=False)
    decided: Decided = eqx.field(compare=False, default=Decided())

    whitened: ClassVar[bool] = True
    divergence: ClassVar[str | None] = (
        "Some combination of the terms of riesz= predicts the response perfectly, so positivity "
        "fails. Coarsen those terms, or restrict the population."
    )

    @property
    def convex(self) -> bool:
        return True

    @property
    def range_scale(self) -> str:
        """The scale that keeps its predictions in their range."""
        family = getattr(self.model, "family", "gaussian")
        return "logit" if _has_levels(self.model) else SCALES[family]

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.regression,)

    @property
    def functions(self) -> tuple[Callable[..., ArrayLike], ...]:
        return super().functions + (() if self.response is None else (self.response,))

    def reads_member(self, group: str, label: Any) -> bool:
        return group != self.regression or label == self.label

    def describe(self) -> str:
        learner = "a penalised basis" if self.network is None else "a network"
        return f"Correction by {learner if self.learned else repr(self.formula.text)}"

    def settled(self, blocks: Mapping[str, Block], table: Table) -> "CorrectionBlock":
        if not self.learned and (self.exposures or self.range_scale == "identity"):
            return self
        name = table.block
        decided = self.decide(blocks, table).get(name, self.decided)
        return self.replace(
            decided=decided, scale=self.range_scale if decided.curved else "identity"
        )

    def prepare(self, table: Table) -> Directions:
        levels = max(len(self.levels(table)) - 1, 1)
        if not self.learned:
            design = DesignMatrix.build(self.formula, table, whiten=False)
            if not table.traced and self.where is not None:
                self._check_varies(table)
            directions = Directions.of(design, table.used(), levels)
            if table.traced:  # only the host can tell whether that matters
                table.require(~directions.free.any(), "Some terms of riesz= are redundant.")
            return directions
        if table.traced:
            raise NeedsHost("Its α is learned on the host.")
        rows, decided = table.rebuilt(pad=False), self.decided
        features = DesignMatrix.build(self.formula, rows, intercept=False, whiten=False)
        fold = np.zeros(table.n, int) if decided.fold is None else decided.fold
        source = Learned(rows, features, fold, decided.models, decided.terms * levels, levels)
        return Directions.of(Tabulated.of(source, self.formula, table), table.used(), levels)

    def _check_varies(self, table: Table) -> None:
        used = np.asarray(table.used()[: table.n]) > 0
        for name in self.formula.variables:
            if name not in self.model.parsed.variables and table.series(name)[used].nunique() == 1:
                raise ModelError(
                    f"riesz= holds {name!r}, which has one value in this regression's rows. If "
                    "where= chooses those rows by it, as in a model for one arm, leave it out."
                )

    def levels(self, table: Table) -> tuple[Level, ...]:
        """Those of its response; none for a mean."""
        model, response = self.model, self.model.parsed.response
        if isinstance(model, GLM) or not _has_levels(model):
            return ()
        if response is None:
            return tuple(getattr(model, "levels", ()))
        return Coded.of(table, response.text, model.reference).levels

    def start(self, arrays: Directions) -> np.ndarray:
        return np.zeros((arrays.levels, len(arrays.whitening)))

    def labels(self, arrays: Directions) -> list[str]:
        count = len(arrays.whitening)
        names = getattr(arrays.terms, "names", [f"α{j + 1}" for j in range(count)])
        if arrays.levels == 1:
            return list(names)
        return [f"level {k + 1}: {name}" for k in range(arrays.levels) for name in names]

    def basis(self, arrays: Directions) -> Array:
        terms, own = arrays.terms, arrays.whitening
        own = terms.basis @ own if isinstance(terms, DesignMatrix) else own
        return namespace(own).kron(np.eye(arrays.levels), own)

    def _model(self, context: Context) -> PyTree:
        model = context.read(self.regression)
        return model[self.label] if isinstance(model, dict) else model

    def observed(self, context: Context) -> tuple[ByRow, Array, Array]:
        """Each row's weight, response and uncorrected mean; harmless where the weight is 0."""
        model, weights = self._model(context), self.row_weights(context)
        mean = _means(model, None, {})
        if self.response is not None and _has_levels(self.model):
            y = as_array(context.call(self.response)).T[1:]
        elif self.response is not None:
            y = per_row("response=", context.call(self.response), context) * jnp.ones(mean.shape[1])
        elif _has_levels(self.model):
            codes = getattr(model.response, "index", model.response)
            y = codes[None, :] == 1 + np.arange(len(mean))[:, None]
        else:
            y = model.response
        inside, neutral = (weights != 0)[None, :], 1 / (len(mean) + 1)
        y = jnp.reshape(jnp.asarray(y, float), mean.shape)
        return weights, jnp.where(inside, y, neutral), jnp.where(inside, mean, neutral)

    def loss(self, params: Array, context: Context) -> Sum:
        """On each scale, its gradient is -Σ w b (y - the corrected mean)."""
        (weights, y, mean), directions = self.observed(context), context.arrays
        shift = jnp.where((weights != 0)[None, :], directions.shift(params, None, {}), 0)
        if self.scale == "identity":
            values = ((y - mean - shift) ** 2).sum(axis=0) / 2
        elif self.scale == "log":
            values = (mean * jnp.exp(shift) - y * shift).sum(axis=0)
        else:
            # The constant gives the loss a size at the start, by which to judge convergence.
            values = 1 + jnp.log1p((mean * jnp.expm1(shift)).sum(axis=0)) - (y * shift).sum(axis=0)
        loss = weighted_sum(values, weights)
        held = jax.lax.stop_gradient(weights.sum()) * jnp.sum((params @ directions.free) ** 2) / 2
        return Sum(loss.total + held, loss.size)

    def fitted(self, params: Array, context: Context) -> FittedCorrection:
        directions = context.arrays
        if self.learned:
            directions = directions.replace(terms=directions.terms.nudged(context))
        nudge = None
        if context.baseline_gate is not None:  # so derivatives are being taken
            nudge = params[0, 0] - jax.lax.stop_gradient(params[0, 0])
        model = self._model(context)
        return FittedCorrection(
            model, directions, params, nudge, self.scale, self.regression, self.exposures
        )


def _has_levels(model: Block) -> bool:
    return isinstance(model, Multinomial) or (isinstance(model, Learner) and model.classifies)


class Residuals(NamedTuple):
    weights: Float[np.ndarray, " n"]  # with the regression's where= and weight=
    values: Float[np.ndarray, "levels n"]  # after the correction


def residuals(node: Node, nodes: Mapping[str, Node], point: Point) -> Residuals:
    block, scope = node.block, Scope([node], nodes)
    assert isinstance(block, CorrectionBlock)

    def compute(point: Point) -> tuple[ByRow, Array]:
        evaluation = Evaluation(scope, point)
        context = evaluation.context(node)
        weights, y, mean = block.observed(context)
        shift = context.arrays.shift(evaluation.params(node), None, {})
        values = y - _moved(mean, shift, block.scale)
        return weights, jnp.where((weights != 0)[None, :], values, 0)

    kernel = Kernel(("residuals", scope.key), lambda x: checked(compute, x)[0], quick=True)
    return Residuals(*kernel(scope.restrict(point)))
