"""The terms of the sequential regressions.

They must predict the later risk, which a hazard's terms need not: where the hazard steps up at
L < 0, the later risk is smooth in L, since L foretells its own future. So by default they are the
terms of every model, and a spline in each covariate that varies in time.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Mapping

import jax
import numpy as np
from jaxtyping import Float, PyTree

from eeq.estimators.longitudinal.rows import Cells, Marks, PersonTime, source
from eeq.estimators.visits import lagged_formula
from eeq.extend import Either, Formula, Frozen, Grid, Lag, Table

# The quantiles, of a covariate's distinct values, at which its spline has knots.
KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)


class RegressorCells(Frozen):
    """The terms in one arm. They are computed a period at a time, to save memory."""

    design: PyTree
    splines: tuple[tuple[Cells, Float[Either, " knots"]], ...]
    centre: Float[Either, "1 q"] = None
    whitening: Float[Either, "q p"] = None

    def raw(self, t: Either, settings: Mapping[str, Cells], xp: PyTree) -> Float[Either, "n q"]:
        x = self.design.matrix(t, settings)
        parts = [
            xp.broadcast_to(column, len(x))
            for values, knots in self.splines
            for column in _spline(xp.asarray(values)[t if len(values) > 1 else 0], knots, xp)
        ]
        return xp.column_stack([x, *parts])

    def at(self, t: Either, settings: Mapping[str, Cells]) -> Float[Either, "subjects 1+p"]:
        """In one period, with the treatment set. The first term is 1; the others are whitened."""
        xp = jax.numpy
        x = (self.raw(t, settings, xp) - self.centre) @ self.whitening
        return xp.column_stack([xp.ones(len(x)), x])


@dataclasses.dataclass(frozen=True)
class Regressors:
    columns: PersonTime
    formulas: tuple[str, ...]
    flexible: bool = False  # whether to add the splines
    regimes: tuple[str, ...] = ()  # the variables that they read
    covariates: tuple[str, ...] = ()  # the variables of covariate models, which are not fitted

    def of(self, table: Table, grid: Grid, level: Hashable) -> RegressorCells:
        xp, key, formula = table.xp, (self, level), self._formula()
        counted = grid.present & (table.weights()[grid.rows] > 0)
        counted = xp.where(counted.any(), counted, grid.present)
        treated = [name for name in formula.variables if name == self.columns.treatment]
        design = grid.design(table, formula, settable=treated, whiten=False)
        splines = []
        for name in self._variables(table, grid, formula) if self.flexible else ():
            values, curved = grid.values(table, name), _varies(table, grid, source(name))
            knots = _knots(table, (*key, name), values, counted) if curved else np.zeros(0)
            splines.append((values, knots))
        cells = RegressorCells(design, tuple(splines))

        def mean(fn: Callable[[Either, Either], Either]) -> Either:
            """Over the cells that count, of a sum over a period's terms and its marks."""

            def each(t: Either) -> Either:
                return fn(cells.raw(t, {}, xp), counted[t][:, None])

            periods = np.arange(len(counted))
            sums = jax.vmap(each)(periods) if table.traced else np.array([*map(each, periods)])
            return sums.sum(axis=0) / counted.sum()

        centre = mean(lambda x, used: (x * used).sum(axis=0, keepdims=True))
        covariance = mean(lambda x, used: ((x - centre) * used).T @ (x - centre))
        return cells.replace(centre=centre, whitening=_whitening(table, key, centre[0], covariance))

    def _formula(self) -> Formula:
        """Each period has its own regression, so terms in the period alone are its intercept."""
        every = (term for text in self.formulas for term in lagged_formula(text).terms)
        alone = (self.columns.period,)
        terms = {frozenset(t): t for t in every if any(f.variables != alone for f in t)}
        base = lagged_formula("1")
        return dataclasses.replace(
            base, text=" + ".join(self.formulas), terms=((), *terms.values())
        )

    def _variables(self, table: Table, grid: Grid, formula: Formula) -> list[str]:
        """The numeric columns and lags that get terms beyond the formulas' own."""
        # Next period's lag(L, 2) is this period's lag(L). A model that is not fitted needs no data.
        foretelling = [
            name
            for name in map(_a_period_earlier, self.covariates)
            if source(name) in table.names and _is_complete(table, source(name))
        ]
        read = [*formula.variables, *self.regimes]
        varying = [
            name for name in [*read, *map(source, read)] if _varies(table, grid, source(name))
        ]
        return [
            name
            for name in dict.fromkeys([*varying, *self.regimes, *foretelling])
            if source(name) not in (self.columns.period, self.columns.treatment)
            and table.is_numeric(source(name))
        ]


def _a_period_earlier(name: str) -> str:
    lag = Lag.named(name)
    return source(name) if lag is None or lag.steps == 1 else Lag(lag.column, lag.steps - 1).name


def _is_complete(table: Table, name: str) -> bool:
    return bool(table.settled(("complete", name), table.observed(name).all(), "its missing values"))


def _varies(table: Table, grid: Grid, name: str) -> bool:
    return table.is_numeric(name) and len(grid.values(table, name)) > 1


def _knots(table: Table, key: Hashable, values: Cells, counted: Marks) -> Float[Either, " knots"]:
    """They go by distinct values, so that frequencies and repeated rows give the same ones."""
    xp = table.xp
    ordered = xp.sort(xp.where(counted, values, np.inf).ravel())
    rank = xp.cumsum((ordered > xp.roll(ordered, 1)) & (ordered < np.inf))
    count = table.settled(
        key, xp.minimum(rank[-1] + 1, len(KNOTS) + 1), "a spline's number of knots"
    )
    place = rank[-1] * np.array(KNOTS) if count > len(KNOTS) else np.arange(int(count))
    low, high = (ordered[xp.searchsorted(rank, each(place))] for each in (xp.floor, xp.ceil))
    return low + (high - low) * (place % 1)


def _spline(x: Either, knots: Either, xp: PyTree) -> Iterator[Either]:
    """A restricted cubic spline, which with fewer than three knots is a line."""
    yield x
    if len(knots) > 2:
        inner, last = knots[:-1, None], knots[-1]
        cubes = xp.maximum(x[None, :] - inner, 0) ** 3 - xp.maximum(x[None, :] - last, 0) ** 3
        cubes = cubes / (last - inner)
        yield from cubes[:-1] - cubes[-1:]


def _whitening(
    table: Table, key: Hashable, centre: Float[Either, " q"], covariance: Float[Either, "q q"]
) -> Float[Either, "q p"]:
    """A map to uncorrelated columns of variance 1 that span the same space."""
    xp = table.xp
    spread = xp.sqrt(xp.diagonal(covariance))
    scale = xp.where(spread > 1e-13 * xp.abs(centre), spread, np.inf)
    values, vectors = xp.linalg.eigh(covariance / scale[:, None] / scale[None, :])
    first = table.settled(
        key, (values <= 1e-12 * len(values)).sum(), "which regressors are redundant"
    )
    return vectors[:, first:] / xp.sqrt(values[None, first:]) / scale[:, None]
