"""The g-test, the intervals and regions that invert it, and their plots."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from eeq import Fit, ModelError, Stack, score_test
from eeq.extend import (
    COLOURS,
    check_choice,
    check_level,
    listing,
    plot_axes,
    plot_label,
    view,
    warn,
)


def g_test(
    fit: Fit | Stack, grid: Any, *, robust: bool | None = None, data: Any = None, **options: Any
) -> pd.DataFrame:
    """The score test of each value of ψ. No model is fitted again along the grid.

    Args:
        fit: A fit of `g_estimation`, `rank_preserving` or `nested_mean_model`. Or the stack, with
            `data`, to test without estimating.
        grid: Values of ψ; 0 tests for no effect. With several parameters, a row for each value.
        robust: Whether to use the sandwich's variance in place of the model's. By default it is
            used where the model's does not hold: with weights, clusters, drop-out, a dose,
            several treatments or a mean model.
        data: The data, if `fit` is a stack.
        options: For a stack, the options of `Stack.fit`.

    Returns:
        The columns `psi`, `z` and `p`, where z > 0 if the treated have the larger X(ψ). With
        several parameters: their values, `chi2` and `p`. Where the score has no variance, as when
        everyone is censored artificially, the statistic is NaN.
    """
    table = score_test(fit, "psi", robust=robust, data=data, **options).at(grid)
    return table.set_axis(["psi", "z", "p"], axis=1) if "z" in table else table


def g_interval(
    fit: Fit, level: float = 0.95, *, of: str = "psi", robust: bool | None = None
) -> tuple[float, float]:
    """The least and greatest values of ψ that the g-test does not reject.

    It warns if a bound is infinite, or if values between the bounds are rejected. A separate
    stretch of values is left out if artificial censoring removes over 3/4 of the events in it.

    Args:
        fit: A fit with one parameter. For several, see `g_region`.
        level: The confidence level.
        of: "psi", or "life_expectancy" for the bounds of exp(-ψ) - 1.
        robust: As for `g_test`.
    """
    fitted = view(fit)
    if len(terms := fitted.select(["psi"])) > 1:
        raise ModelError(
            f"The fit has the parameters {listing(terms)}. Use g_region for their joint region, "
            "or fit.summary('psi') for an interval for each."
        )
    check_choice("of", of, [name for name in ("psi", "life_expectancy") if name in fitted.blocks])
    pieces = score_test(fit, "psi", robust=robust).intervals(level)
    lower, upper = pieces[0, 0], pieces[-1, 1]
    if not np.isfinite([lower, upper]).all():
        side = "on both sides" if -lower == upper else "above" if upper == np.inf else "below"
        warn(f"The interval for psi is unbounded {side}: the g-test rejects no effect that large.")
    if len(pieces) > 1:
        listed = " and ".join(f"({a:.4g}, {b:.4g})" for a, b in pieces)
        warn(f"The values of psi that are not rejected are {listed}. The interval spans them all.")
    if of == "life_expectancy":
        lower, upper = np.expm1(-upper), np.expm1(-lower)
    return float(lower), float(upper)


def g_region(
    fit: Fit, level: float = 0.95, *, points: int = 25, robust: bool | None = None
) -> pd.DataFrame:
    """The joint confidence region of several parameters, on a grid around the estimate.

    The grid is widened, twice at most, until it holds the region; if it never does, that is warned.

    Args:
        fit: A fit with several parameters.
        level: The confidence level.
        points: The number of values of each parameter.
        robust: As for `g_test`.

    Returns:
        The table of `g_test`, with a column `inside`.
    """
    table = score_test(fit, "psi", robust=robust).region(level, points=points)
    return table.set_axis(["psi", "z", "p", "inside"], axis=1) if "z" in table else table


def g_plot(
    fit: Fit, grid: Any = None, *, level: float = 0.95, robust: bool | None = None, ax: Any = None
) -> Any:
    """Draw z against ψ, with the interval; or, for two parameters, the joint region.

    Args:
        fit: A fit with one or two parameters.
        grid: For one parameter, its values; by default, 5 standard errors around the estimate.
        level: The confidence level.
        robust: As for `g_test`.
        ax: The Matplotlib axes to draw on.

    Returns:
        The axes.
    """
    check_level(level)
    test, table = score_test(fit, "psi", robust=robust), fit.summary("psi")
    estimate = table.estimate.to_numpy()
    if len(estimate) == 2 and grid is None:
        return _region(test.region(level, points=41), estimate, level, ax)
    if len(estimate) > 1:
        raise ModelError("g_plot draws one parameter, or two without a grid. Use g_test for more.")
    if grid is None:
        grid = estimate[0] + np.linspace(-5, 5, 201) * table.se.iloc[0]
    return _curve(g_test(fit, grid, robust=robust), estimate[0], test.intervals(level), level, ax)


def _curve(table: pd.DataFrame, estimate: float, pieces: np.ndarray, level: float, ax: Any) -> Any:
    ax, table = plot_axes(ax), table.sort_values("psi")
    critical, span = special.ndtri((1 + level) / 2), (table.psi.min(), table.psi.max())
    ax.plot(table.psi, table.z, color=COLOURS[0])
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    for bound in (-critical, critical):
        ax.axhline(bound, color="0.6", linewidth=0.8, linestyle="--", zorder=0)
    for index, (lower, upper) in enumerate(np.clip(pieces, *span)):
        label = None if index else f"{level * 100:g}% interval"
        ax.axvspan(lower, upper, color=COLOURS[0], alpha=0.12, linewidth=0, label=label)
    ax.plot(estimate, 0, "o", color=COLOURS[1], label=f"estimate, {estimate:.3g}")
    ax.set(xlabel="ψ", ylabel="z of the g-test")
    ax.legend(frameon=False)
    return ax


def _region(table: pd.DataFrame, estimate: np.ndarray, level: float, ax: Any) -> Any:
    ax, (x, y) = plot_axes(ax, (5.2, 4.6)), table.columns[:2]
    chi2 = table.pivot(index=y, columns=x, values="chi2").fillna(0)
    critical = special.chdtri(2, 1 - level)
    ax.contourf(chi2.columns, chi2.index, chi2, [-1, critical], colors=[COLOURS[0]], alpha=0.12)
    ax.contour(chi2.columns, chi2.index, chi2, [critical], colors=[COLOURS[0]])
    ax.plot(*estimate, "o", color=COLOURS[1])
    ax.set(
        xlabel=plot_label(x), ylabel=plot_label(y), title=f"Estimate and {level * 100:g}% region"
    )
    return ax
