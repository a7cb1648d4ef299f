"""The score test of a block's parameters, as users get it."""

import itertools
import numbers
from collections.abc import Mapping
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from eeq.base.errors import ModelError, check_choice, check_level, listing, warn
from eeq.engine.estimates import Estimates, HasEstimates
from eeq.engine.problem import Options, Problem
from eeq.graph.block import Block
from eeq.inference.test_inversion import LEAST_SHARE, Statistic, unsolved

# The most points that a region's grid may have.
MOST_POINTS = 200_000


@runtime_checkable
class HasBlocks(Protocol):
    """A `Stack`, as the packages below it see one."""

    @property
    def blocks(self) -> Mapping[str, Block]: ...


class ScoreTest:
    """The test of each value of a block's parameters. Made by `eeq.score_test`."""

    def __init__(self, statistic: Statistic, estimated: bool) -> None:
        self._statistic, self._estimated = statistic, estimated
        self._terms = list(statistic.node.terms)

    def at(self, values: ArrayLike) -> pd.DataFrame:
        """The test of these values; with several parameters, a row for each value.

        Returns:
            The values, `z` and `p`, where z has the sign of the equation; or, with several
            parameters, `chi2` and `p`. They are NaN where the equations have no variance.
        """
        grid = self._grid(values)
        z, table = self._statistic.standardized(grid)[0], pd.DataFrame(grid, columns=self._terms)
        chi2 = (z**2).sum(axis=1)
        statistic = {"z": z[:, 0]} if len(self._terms) == 1 else {"chi2": chi2}
        found = pd.DataFrame(statistic | {"p": special.chdtrc(len(self._terms), chi2)})
        return pd.concat([table, found], axis=1)

    def intervals(self, level: float = 0.95) -> Float[np.ndarray, "pieces 2"]:
        """The values of a lone parameter that are not rejected: a row of bounds for each stretch.

        There is usually one. A bound is infinite if no value is rejected on its side, out to
        thousands of standard errors.
        """
        self._check(level)
        if len(self._terms) > 1:
            raise ModelError(
                f"The block has the parameters {listing(self._terms)}. Use .region() for them all."
            )
        return self._statistic.confidence_set(level)

    def region(self, level: float = 0.95, *, points: int = 25) -> pd.DataFrame:
        """The table of `at` with a column `inside`, on a grid of `points` values a parameter.

        The grid is widened, twice at most, until it holds the joint confidence region. If it never
        does, that is warned.
        """
        self._check(level)
        statistic, k = self._statistic, len(self._terms)
        if not isinstance(points, numbers.Integral) or points < 3 or int(points) ** k > MOST_POINTS:
            raise ModelError(
                f"points={points!r} must be a whole number from 3 to "
                f"{int(MOST_POINTS ** (1 / k))}, for {k} parameters."
            )
        steps = np.array(list(itertools.product(np.linspace(-1, 1, points), repeat=k)))
        radius = np.sqrt(special.chdtri(k, 1 - level)) * statistic.fit.errors(self._terms)
        for width in (1.75, 3.5, 7):
            values = statistic.estimate[None, :] + width * steps * radius[None, :]
            table = self.at(values)
            table["inside"] = ~(table.iloc[:, -1] <= 1 - level)
            edge = values[table.inside & (np.abs(steps).max(axis=1) == 1)]
            if not len(edge) or (statistic.scores(edge, variance=False).share < LEAST_SHARE).all():
                return table
        warn(
            "The region reaches the edge of its grid, 7 times as wide as the sandwich's region, "
            "and may be unbounded. Test values that lie further out."
        )
        return table

    def __repr__(self) -> str:
        return f"Score test of {listing(self._terms)}; see .at(values), .intervals(), .region()"

    def _check(self, level: float) -> None:
        check_level(level)
        if not self._estimated:
            raise ModelError("The search starts at the estimate. Give a fit, not a stack and data.")

    def _grid(self, given: ArrayLike) -> Float[np.ndarray, "values p"]:
        terms = self._terms
        if isinstance(given, pd.DataFrame) and set(terms) <= set(given.columns):
            given = given[terms]
        try:
            values = np.array(given, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if values.ndim == 1:
            values = values[:, None] if len(terms) == 1 else values[None, :]
        if values.shape[1:] != (len(terms),) or not values.size or not np.isfinite(values).all():
            raise ModelError(
                f"The grid must be finite numbers, with a column for each of {listing(terms)}."
            )
        return values


def score_test(
    fit: HasEstimates | HasBlocks,
    block: str,
    *,
    robust: bool | None = None,
    data: object = None,
    **options: Any,
) -> ScoreTest:
    """Test values of an `Equation`'s parameters by how far its sum is from 0 there.

    Inverting the test gives intervals that hold where the estimate is far from normal, as with a
    weak instrument. The variance at each value is the sandwich's, without any small-sample
    correction. It allows for the blocks that the equation reads, which may not read it in turn.

    Args:
        fit: A fit. Or a stack, with `data`, to test without estimating.
        block: The name of the block. All its parameters are tested together.
        robust: For a block that has a model's variance too, as that of `g_estimation` does,
            whether to use the sandwich's. By default it is used where the model's does not hold.
        data: The data, if `fit` is a stack.
        options: For a stack, the options of `Stack.fit`.

    Returns:
        The test, with `.at(values)`, `.intervals()` and `.region()`.
    """
    check_choice("robust", robust, (None, True, False))
    fitted = hasattr(type(fit), "__estimates__")
    if fitted and data is None and not options:
        return ScoreTest(Statistic(Estimates.of(cast(HasEstimates, fit)), block, robust), True)
    if fitted or data is None or not isinstance(fit, HasBlocks):
        raise ModelError("Give a fit alone; or a stack, with data= and any options of Stack.fit.")
    for option in options:
        check_choice("option", option, list(vars(Options())))
    problem = Problem.pose(fit.blocks, data, Options(**options))
    return ScoreTest(Statistic(unsolved(problem, block), block, robust), False)
