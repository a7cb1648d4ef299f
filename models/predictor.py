"""The linear predictor of a model that is pooled over periods."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eeq.base.arrays import Either
from eeq.base.pytree import Frozen, Sum
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.formula import Factor, Formula, parse
from eeq.tables.panel import find_lags
from eeq.tables.table import Table

Term = tuple[Factor, ...]

# With more periods than this, no smooth function of time has a coefficient for each.
FEW_PERIODS = 12


class PeriodRows(Protocol):
    """Person-period data, as an `Arm` lays them out or row by row."""

    @property
    def period(self) -> str: ...

    @property
    def table(self) -> Table: ...

    def design(self, formula: Formula) -> DesignMatrix: ...

    def encoded_names(self, formula: Formula) -> tuple[str, ...]: ...


def lagged_formula(text: str) -> Formula:
    """A right-hand side in which each `lag(...)` is a column."""
    return parse(find_lags(text)[0], response=False)


def without_time(formula: Formula, rows: PeriodRows) -> tuple[Formula, list[Term]]:
    """The formula with `C(period)` taken out of its terms, and the terms that had it."""
    period = rows.period

    def is_dummy(factor: Factor) -> bool:
        categorical = factor.bare and not rows.table.is_numeric(period)
        return factor.variables == (period,) and (categorical or factor.text.startswith("C("))

    reduced = {term: tuple(f for f in term if not is_dummy(f)) for term in formula.terms}
    varying = [new for old, new in reduced.items() if new != old]
    varying = [(), *varying] if varying else []
    terms = {frozenset(term): term for term in [*varying, *reduced.values()]}
    return dataclasses.replace(formula, terms=tuple(terms.values())), varying


def without_trend(formula: Formula, rows: PeriodRows) -> tuple[Formula, tuple[Term, ...]]:
    """The formula with an intercept for its terms in the period alone, and those terms."""
    alone = (rows.period,)
    trend = tuple(t for t in formula.terms if t and all(f.variables == alone for f in t))
    rest = (term for term in formula.terms if term and term not in trend)
    return dataclasses.replace(formula, terms=((), *rest)), trend


def for_periods(formula: Formula, rows: PeriodRows, count: int) -> Formula:
    """A trend with as many coefficients as `count` periods is an intercept for each of them."""
    rest, trend = without_trend(formula, rows)
    if not trend or without_time(formula, rows)[1] or count > FEW_PERIODS:
        return formula
    if count > 2:
        alone = dataclasses.replace(formula, terms=((), *trend), offsets=())
        if len(rows.encoded_names(alone)) < count:
            return formula
    dummies = parse(f"C(`{rows.period}`)", response=False).terms[1:]
    return dataclasses.replace(rest, terms=(*rest.terms, *dummies))


class Predictor(Frozen):
    """A pooled linear predictor. The terms that met `C(period)` have coefficients by period.

    Those need no indicator columns, which would multiply the design's size by the periods.
    """

    design: DesignMatrix  # on a grid, a row for each cell, period by period
    rotation: Float[
        Either, "p p"
    ]  # from (one period's own parameters, the shared ones) to the design's
    slot: Int[
        Either, " periods"
    ]  # each period's position among those with coefficients of their own
    slotted: Int[Either, " slots"]  # the positions of those periods
    varying: tuple[int, ...] = eqx.field(static=True)  # the design's columns that go by period

    @staticmethod
    def build(formula: Formula, rows: PeriodRows, fitted: np.ndarray) -> "Predictor":
        """`fitted` marks the periods that inform the model."""
        formula, varying = without_time(formula, rows)
        if not fitted.any():
            formula, varying = lagged_formula("1"), [()]
        design = rows.design(formula)
        assert design.source is not None
        terms = formula.terms if design.source.encoder is None else design.source.encoder.terms
        by_period = np.array([frozenset(t) in map(frozenset, varying) for t in terms], bool)
        # A period's own parameters span the directions that leave the shared coefficients alone.
        rotation = np.linalg.qr(design.basis[~by_period].T, mode="complete")[0]
        return Predictor(
            design,
            np.roll(rotation, by_period.sum(), axis=1),
            np.maximum(np.cumsum(fitted) - 1, 0),
            np.flatnonzero(fitted & bool(varying)),
            tuple(np.flatnonzero(by_period).tolist()),
        )

    @property
    def size(self) -> int:
        return len(self.design.names) + (len(self.slotted) - 1) * len(self.varying)

    @property
    def shared(self) -> list[int]:
        return [j for j in range(len(self.design.names)) if j not in self.varying]

    def labels(self, period: str, periods: Float[np.ndarray, " periods"]) -> list[str]:
        names = [name.replace("`", "") for name in self.design.names]
        cells = itertools.product(periods[self.slotted], self.varying)
        own = [f"C({period})[{t:.12g}]:{names[j]}".removesuffix(":Intercept") for t, j in cells]
        return own + [names[j] for j in self.shared]

    def basis(self) -> np.ndarray:
        whole, k, count = self.design.basis @ self.rotation, len(self.varying), len(self.slotted)
        own, shared = whole[list(self.varying)], whole[self.shared]
        top = [np.kron(np.eye(count), own[:, :k]), np.tile(own[:, k:], (count, 1))]
        return np.block([top, [np.zeros((len(shared), count * k)), shared[:, k:]]])

    def constant(self, levels: Float[np.ndarray, " periods"], overall: float) -> np.ndarray:
        """Parameters for a predictor of about `levels` by period, or else `overall`."""
        one, k = self.design.matrix.mean(axis=0) @ self.rotation, len(self.varying)
        if k:
            # The first column of a whitened design is its intercept.
            own = np.outer(levels[self.slotted], self.rotation[0, :k])
            return np.concatenate([own.ravel(), np.zeros(len(self.shared))])
        return overall * one

    def split(self, params: Array) -> tuple[Array, Array]:
        """The periods' own parameters, a row for each period that has them, and the shared."""
        shape = (len(self.slotted), len(self.varying))
        return params[: shape[0] * shape[1]].reshape(shape), params[shape[0] * shape[1] :]

    def coefficients(self, params: Array | None) -> Array:
        """The design's parameters, a row for each period."""
        if params is None:
            return jnp.zeros((len(self.slot), len(self.design.names)))
        own, shared = self.split(params)
        parts = [own[self.slot]] if self.varying else []
        parts.append(jnp.broadcast_to(shared[None, :], (len(self.slot), len(shared))))
        return jnp.concatenate(parts, axis=1) @ self.rotation.T

    def _by_period(self, params: Array) -> Float[Array, "periods p"]:
        """The coefficients of the design's terms in each period."""
        return self.coefficients(params) @ self.design.basis.T

    def reported(self, params: Array) -> Array:
        """The coefficients, in the order of `labels`."""
        table = self._by_period(params)
        own = table[self.slotted][:, np.array(self.varying, int)]
        return jnp.concatenate([own.ravel(), table[0, np.array(self.shared, int)]])

    def on_grid(self, theta: Array) -> Array:
        matrix, offset = self.design.matrix, self.design.offset
        eta = jnp.einsum("tnp,tp->tn", matrix.reshape(len(theta), -1, matrix.shape[1]), theta)
        return eta if offset is None else eta + offset.reshape(eta.shape)

    def at(self, theta: Array, t: Array, subjects: Array, values: Mapping[str, Array]) -> Array:
        """The predictor in period `t` with columns set to `values`, of shape (draws, subjects).

        A column inside `C()` is binary, and the predictor is chosen from its two settings.
        """
        design, cells = self.design, t * (len(self.design) // len(theta)) + subjects
        by_row = {
            name: jax.tree.map(lambda x: jnp.asarray(x)[cells], getattr(design, name))
            for name in ("matrix", "offset", "columns", "encoded", "variants")
        }
        design = design.replace(**by_row)
        values = {name: values[name] for name in design.formula.variables if name in values}
        coded = [name for name in values if name in design.encoded_variables]
        total = jnp.zeros((1, len(subjects)))
        for levels in itertools.product((0.0, 1.0), repeat=len(coded)):
            setting = dict(zip(coded, levels, strict=True))
            eta = jnp.atleast_2d(design.linear(theta[t], values | setting))
            for name, level in setting.items():
                eta = jnp.where(values[name] == level, eta, 0)
            total = total + eta
        return total

    def held(self, loss: Sum, params: Array, informed: Array) -> Sum:
        """The loss, with a penalty to keep still the parameters that no weighted row informs.

        They touch no fitted value, and a period's own coefficients are held at 0. This happens
        in a bootstrap replicate, whose terms are fixed.
        """
        columns, shared = np.array(self.varying, int), self.split(params)[1]
        units = jnp.linalg.norm(self.design.basis[columns], axis=1)
        own = self._by_period(params)[self.slotted][:, columns] / units[None, :]
        idle = jnp.sum(jnp.where(informed[self.slotted][:, None], 0, own) ** 2)
        idle += jnp.where(informed.any(), 0, shared @ shared)
        # On the loss's scale, so that the units of the weights do not matter.
        penalty = idle * jax.lax.stop_gradient(jnp.where(loss.size > 0, loss.size, 1))
        return Sum(loss.total + penalty, loss.size + penalty)
