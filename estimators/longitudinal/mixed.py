"""A linear mixed model for a time-varying covariate: a random intercept, and perhaps a slope.

    L_t = X_t β + b₀ + b₁ t + ε_t,    b ~ N(0, G),    ε_t ~ N(0, σ²)

A subject's likelihood is the product over periods of the normal density of L_t given its past,
whose mean and variance follow Kalman's recursion. The g-formula draws from those same densities.
"""

import re
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from eeq import DataError, ModelError
from eeq.estimators.longitudinal.regressions import ArmModel
from eeq.estimators.longitudinal.rows import PersonTime, is_binary, source
from eeq.estimators.visits import lagged_formula
from eeq.extend import Context, Either, Frozen, Sum, Table, weighted_sum

_RANDOM = re.compile(r"(?:^|\+)\s*\(([^()|]*)\|([^()|]*)\)")


def split_random(formula: str, columns: PersonTime) -> tuple[str, int]:
    """The fixed part of `"x + (1 + period | id)"`, and the number of random effects: 0 to 2."""
    found = list(_RANDOM.finditer(formula)) if isinstance(formula, str) else []
    if not found:
        return formula, 0
    effects = {part.strip(" `") for part in found[0][1].split("+")}
    known = effects <= {"1", columns.period} and found[0][2].strip(" `") == columns.id
    if len(found) > 1 or not known:
        raise ModelError(
            f"In {formula!r}, the random effects must be (1 | {columns.id}) or "
            f"(1 + {columns.period} | {columns.id})."
        )
    return _RANDOM.sub("", formula).strip().removeprefix("+"), 1 + (columns.period in effects)


class FittedMixed(Frozen):
    """A fitted linear mixed model."""

    fixed: PyTree  # the pooled regression that is its fixed part
    root: Array  # of G
    sigma: Array
    z: Array  # the random effects' covariates, a row for each period
    gain: Array  # how far each period's surprise moves the expected random effects
    sd: Array  # of L_t given its past

    @property
    def covariance(self) -> Either:
        """G, with the intercept at the first period and the slope per period."""
        root = _per_period(len(self.z), len(self.root))[:, None] * self.root
        return root @ root.T if isinstance(root, jax.core.Tracer) else np.array(root @ root.T)

    def at(self, t: Array, subjects: Array, values: Mapping[str, Array]) -> Array:
        """The fixed part in period `t`, with columns set to `values`."""
        return self.fixed.at(t, subjects, values)

    def expected(self, t: Array, effects: Array) -> Array:
        """The random part in period `t`, given expected effects with the effect on axis 0."""
        return sum(self.z[t, j] * effect for j, effect in enumerate(effects))  # type: ignore[return-value]

    def updated(self, t: Array, effects: Array, surprise: Array) -> Array:
        """The expected effects, once period `t` is seen to exceed its mean by `surprise`."""
        return effects + jnp.stack([gain * surprise for gain in self.gain[t]])

    def __repr__(self) -> str:
        return "Fitted linear mixed model; see .covariance, .sigma"


def _per_period(periods: int, effects: int) -> np.ndarray:
    """The slope is solved for over the whole follow-up, to keep it on the intercept's scale."""
    return np.array([1, 1 / (periods - 1)])[:effects]


class Mixed(ArmModel):
    """The model, by maximum likelihood on all periods. G is reported by its Cholesky factor.

    Its parameters are in units of the response's standard deviation, which is `arrays.extra`.
    """

    divergence: ClassVar[str | None] = (
        "The data may not tell the variances apart. Keep only a random intercept, or use lag()."
    )

    @property
    def convex(self) -> bool:
        return False

    @property
    def _effects(self) -> int:
        return split_random(self.formula, self.columns)[1]

    def prepare(self, table: Table) -> PyTree:
        grid = self.columns.arm(table, self.level).grid
        formula = lagged_formula(split_random(self.formula, self.columns)[0])
        if any(name != source(name) == self.response for name in formula.variables):
            raise ModelError(
                f"A mixed model also fits the first period, where {self.response!r} has no lag. "
                "Keep the random effects or its lags, not both."
            )
        response = table.xp.broadcast_to(grid.values(table, self.response), grid.present.shape)
        scale = response.std(where=grid.present)
        constant = table.settled(("constant", self), scale == 0, "whether a covariate is constant")
        if is_binary(table, self.response) or constant:
            raise DataError(
                f"{self.response!r} is binary or constant, and the mixed model is for a "
                "measurement. Use lag() in place of the random effects."
            )
        cells = self.on_cells(table, formula, response, grid.present, binary=False, saturate=False)
        return cells.replace(extra=scale)

    def _variances(self, arrays: PyTree) -> list[tuple[str, float, float]]:
        """Each variance parameter's name, starting value and reported unit."""
        period, count = self.columns.period, len(arrays.grid.periods)
        unit = _per_period(count, 2)[1]
        slope = [(f"chol({period}, Intercept)", 0.0, unit), (f"chol({period})", 0.5, unit)]
        # Two periods cannot tell ε from a random slope, and need not: L is any bivariate normal.
        noise = [("sigma", 0.7, 1.0)] * (count > self._effects)
        return [("chol(Intercept)", 0.5, 1.0), *slope * (self._effects - 1), *noise]

    def start(self, arrays: PyTree) -> Float[Either, " p"]:
        fixed = super().start(arrays) / arrays.extra
        xp = fixed.__array_namespace__()
        return xp.append(fixed, np.array([start for _, start, _ in self._variances(arrays)]))

    def labels(self, arrays: PyTree) -> list[str]:
        return super().labels(arrays) + [name for name, _, _ in self._variances(arrays)]

    def basis(self, arrays: PyTree) -> Float[Either, "p p"]:
        fixed, units = super().basis(arrays), np.diag([x for _, _, x in self._variances(arrays)])
        xp, apart = fixed.__array_namespace__(), np.zeros((len(fixed), len(units)))
        return arrays.extra * xp.block([[fixed, apart], [apart.T, units]])

    def fitted(self, params: PyTree, context: Context) -> FittedMixed:
        cells, q, count = context.arrays, self._effects, len(context.arrays.grid.periods)
        fixed, variances = jnp.split(cells.extra * params, [self._fixed_size(params, cells)])
        root = variances[:1, None]
        if q == 2:
            root = jnp.array([[variances[0], 0], [variances[1], variances[2]]])
        sigma = variances[-1] if count > q else jnp.zeros(())
        z = jnp.asarray(np.vander(np.linspace(0, 1, count), q, increasing=True))

        def see(spread: Array, z: Array) -> tuple[Array, tuple[Array, Array]]:
            variance = z @ spread @ z + sigma**2
            gain = spread @ z / variance
            return spread - jnp.outer(gain, gain) * variance, (gain, jnp.sqrt(variance))

        gain, sd = jax.lax.scan(see, root @ root.T, z)[1]
        return FittedMixed(super().fitted(fixed, context), root, sigma, z, gain, sd)

    def _fixed_size(self, params: Array, arrays: PyTree) -> int:
        return len(params) - len(self._variances(arrays))

    def loss(self, params: Array, context: Context) -> Sum:
        cells, model = context.arrays, self.fitted(params, context)
        weights, residuals = (
            cells.grid.weights(context.weights),
            cells.response - model.fixed.on_grid(),
        )

        def see(effects: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
            surprise = period[1] - model.expected(period[0], effects)
            return model.updated(period[0], effects, surprise), surprise

        # The recursion is linear and the same for everyone, so it is run once, on the identity.
        count = len(residuals)
        effects, each_alone = jnp.zeros((self._effects, count)), (jnp.arange(count), jnp.eye(count))
        standardize = jax.lax.scan(see, effects, each_alone)[1] / model.sd[:, None]
        each = (standardize @ residuals) ** 2 / 2 + jnp.log(model.sd / cells.extra)[:, None]
        fit = weighted_sum(jnp.where(cells.used, each, 0).sum(axis=0), weights)
        # These two enter by their squares. A wall just below 0 keeps them positive.
        signs = jnp.minimum(model.sigma, model.root[-1, -1]) / cells.extra
        fit = fit._replace(total=fit.total + jnp.where(signs < -1e-3, jnp.inf, 0))
        return self.held(fit, params[: self._fixed_size(params, cells)], context)
