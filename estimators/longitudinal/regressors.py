"""The terms of the sequential regressions.

They must predict the later risk, which a hazard's terms need not: where the hazard steps up at
L < 0, the later risk is smooth in L, since L foretells its own future. So by default they are the
terms of every model, and a spline in each covariate that varies in time.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from eeq.base.errors import DataError
from eeq.extend import Lag
from eeq.models.person_time import Arm, HostCells, as_lag
from eeq.models.predictor import lagged_formula, without_time, without_trend
from eeq.tables.formula import Formula

# The quantiles, of a covariate's distinct values, at which its spline has knots.
KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)


@dataclasses.dataclass(frozen=True)
class Regressors:
    formulas: tuple[str, ...]
    flexible: bool = False  # whether to add the splines
    regimes: tuple[str, ...] = ()  # the variables that they read
    covariates: tuple[str, ...] = ()  # the variables of covariate models, which are not fitted

    def of(
        self, arm: Arm, settings: Sequence[Mapping[str, HostCells]]
    ) -> Float[np.ndarray, "regimes periods subjects p"]:
        """With each regime's treatment set. The first term is 1, and the others are whitened."""
        formula, used = self._formula(arm), _counted(arm)
        observed, *assigned = arm.terms(formula, [{}, *filter(None, settings)])
        splines = [
            column[:, :, None]
            for name in (self._variables(arm, formula) if self.flexible else ())
            for column in _spline(arm, name, used)
        ]

        def columns(terms: np.ndarray) -> np.ndarray:
            x = np.concatenate([terms[:, :, 1:], *splines], axis=2)
            if not np.isfinite(x[arm.grid.present]).all():
                raise DataError(
                    f"A term of {formula.text!r} is undefined or infinite in some rows. "
                    "Change the term, or correct the values that it reads."
                )
            return np.where(arm.grid.present[:, :, None], x, 0)

        centre, whitening = _whitening(columns(observed)[used])
        found = np.ones((len(settings), *used.shape, 1 + whitening.shape[1]))
        for own, setting in zip(found, settings, strict=True):
            x = columns(assigned.pop(0) if setting else observed)
            own[:, :, 1:] = (x - centre) @ whitening * arm.grid.present[:, :, None]
        return found

    def _formula(self, arm: Arm) -> Formula:
        """Each period has its own regression, so terms in the period alone are its intercept."""
        parts = [without_time(lagged_formula(text), arm)[0] for text in self.formulas]
        terms = {frozenset(t): t for part in parts for t in without_trend(part, arm)[0].terms}
        return Formula(" + ".join(self.formulas), None, tuple(terms.values()), ())

    def _variables(self, arm: Arm, formula: Formula) -> list[str]:
        """The numeric columns and lags that get terms beyond the formulas' own."""
        table, columns = arm.table, arm.columns
        # Next period's lag(L, 2) is this period's lag(L). A model that is not fitted needs no data.
        foretelling = [
            name
            for name in map(_a_period_earlier, self.covariates)
            if _source(name) in table.frame and table.series(_source(name)).notna().all()
        ]
        read = [*formula.variables, *self.regimes]
        varying = [name for name in [*read, *map(_source, read)] if _varies(arm, _source(name))]
        return [
            name
            for name in dict.fromkeys([*varying, *self.regimes, *foretelling])
            if _source(name) not in (columns.period, columns.treatment)
            and table.is_numeric(_source(name))
        ]


def _source(name: str) -> str:
    return lag.column if (lag := as_lag(name)) else name


def _a_period_earlier(name: str) -> str:
    lag = as_lag(name)
    return _source(name) if lag is None or lag.steps == 1 else Lag(lag.column, lag.steps - 1).name


def _varies(arm: Arm, name: str) -> bool:
    if not arm.table.is_numeric(name):
        return False
    values = arm.values(name)
    return bool((values != values[:1]).any())


def _counted(arm: Arm) -> Bool[np.ndarray, "periods subjects"]:
    """The cells of subjects whose weight is not 0."""
    counts, grid = arm.table.counts(), arm.grid
    counted = grid.present & (True if counts is None else counts[grid.rows] > 0)
    return counted if counted.any() else grid.present


def _spline(arm: Arm, name: str, used: Bool[np.ndarray, "periods subjects"]) -> Iterator[HostCells]:
    """A restricted cubic spline, or just a line in a column that is fixed or has two values.

    The knots go by distinct values, so that frequencies and repeated rows give the same ones.
    """
    x = arm.values(name)
    yield x
    distinct = np.unique(x[used])
    if len(distinct) > 2 and _varies(arm, _source(name)):
        *inner, last = distinct if len(distinct) <= len(KNOTS) else np.quantile(distinct, KNOTS)
        cubes = [
            (np.maximum(x - k, 0) ** 3 - np.maximum(x - last, 0) ** 3) / (last - k) for k in inner
        ]
        yield from (cube - cubes[-1] for cube in cubes[:-1])


def _whitening(
    x: Float[np.ndarray, "cells q"],
) -> tuple[Float[np.ndarray, " q"], Float[np.ndarray, "q p"]]:
    """The centre, and a map to uncorrelated columns of variance 1 that span the same space."""
    centre = x.mean(axis=0)
    spread = x.std(axis=0)
    scale = np.where(spread > 1e-13 * np.abs(centre), spread, np.inf)
    standard = (x - centre) / scale
    values, vectors = np.linalg.eigh(standard.T @ standard / len(x))
    kept = values > 1e-12 * len(values)
    return centre, vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
