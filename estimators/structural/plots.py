"""Plots of the g-test. Importing this module loads Matplotlib."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from eeq.inference.style import COLOURS, plot_axes, plot_label


def curve(table: pd.DataFrame, estimate: float, pieces: np.ndarray, level: float, ax: Any) -> Any:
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


def region(table: pd.DataFrame, estimate: np.ndarray, level: float, ax: Any) -> Any:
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
