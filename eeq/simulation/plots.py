"""Box, coverage and zip plots of a study's results. Importing this module loads Matplotlib."""

import math
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from scipy import special

from eeq.base.errors import ModelError
from eeq.base.replicates import OK
from eeq.inference.style import COLOURS, plot_label

KINDS = ("box", "coverage", "zip")
ACROSS = 4
_GUIDE = {"color": "0.25", "linewidth": 0.9, "linestyle": "--"}


def draw(kind: str, results: pd.DataFrame, level: float) -> Any:
    results = results[results.status == OK]
    if kind != "box":
        results = results[results.truth.notna()]
    if results.empty:
        raise ModelError(f"A {kind} plot needs replicates that did not fail, and a known truth.")
    results = results.assign(covers=results.truth.between(results.lower, results.upper))
    if kind == "zip":
        return _zip(results, level)
    stacks = list(results["stack"].unique())
    figure, panels = _panels(results, "term", 1.1 + 0.3 * len(stacks), share=kind == "coverage")
    for ax, rows in panels:
        for name, own in rows.groupby("stack", sort=False):
            (_box if kind == "box" else _coverage)(ax, own, stacks.index(name))
        if kind == "coverage":
            ax.axvline(level, zorder=0, **_GUIDE)
        ax.set_yticks(range(len(stacks)), [plot_label(name) for name in stacks])
        ax.set_ylim(len(stacks) - 0.5, -0.5)
    captions = {
        "box": "estimate (dashed: truth; dot: mean)",
        "coverage": f"coverage of {level * 100:g}% intervals, with its 95% Monte Carlo interval",
    }
    figure.supxlabel(captions[kind], fontsize="medium")
    return figure


def _panels(
    results: pd.DataFrame, by: str, height: float, share: bool
) -> tuple[Any, Iterator[tuple[Any, pd.DataFrame]]]:
    """A panel for each scenario and each value of `by`."""
    groups = list(results.groupby(["scenario", by], sort=False))
    count = results[by].nunique()
    across = min(count if count > 1 else len(groups), ACROSS)
    down = math.ceil(len(groups) / across)
    size = (max(1.2 + 2.6 * across, 5.5), 0.4 + height * down)
    figure, grid = plt.subplots(
        down, across, figsize=size, sharex=share, sharey=True, squeeze=False, layout="constrained"
    )
    for ax in grid.flat[len(groups) :]:
        ax.remove()
    for ax, (names, _) in zip(grid.flat, groups, strict=False):
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelbottom=True)
        ax.set_title(plot_label("\n".join(filter(None, names))), fontsize="medium")
    return figure, zip(grid.flat, (rows for _, rows in groups), strict=False)


def _box(ax: Any, rows: pd.DataFrame, position: int) -> None:
    line = {"color": COLOURS[0]}
    ax.boxplot(
        rows.estimate,
        positions=[position],
        widths=0.6,
        orientation="horizontal",
        manage_ticks=False,
        boxprops=line,
        whiskerprops=line,
        capprops=line,
        medianprops=line,
        flierprops={"marker": ".", "markersize": 2, "markeredgecolor": "0.6"},
    )
    ax.plot(rows.estimate.mean(), position, "o", color=COLOURS[1], markersize=4)
    # Each stack has its own piece of the line, as the truth may differ between them.
    ax.plot([rows.truth.iloc[0]] * 2, [position - 0.5, position + 0.5], **_GUIDE)


def _wilson(covers: pd.Series) -> np.ndarray:
    """A 95% interval for a share, which stays inside (0, 1)."""
    share, extra = covers.mean(), special.ndtri(0.975) ** 2 / len(covers)
    half = np.sqrt(extra * share * (1 - share) + extra**2 / 4)
    return (share + extra / 2 + np.array([-half, half])) / (1 + extra)


def _coverage(ax: Any, rows: pd.DataFrame, position: int) -> None:
    ax.hlines(position, *_wilson(rows.covers), color=COLOURS[0])
    ax.plot(rows.covers.mean(), position, "o", color=COLOURS[0])


def _zip(results: pd.DataFrame, level: float) -> Any:
    """Morris, White and Crowther's plot: the zip should close at the nominal level."""
    figure, panels = _panels(results, "stack", 2.8, share=results.scenario.nunique() == 1)
    for ax, rows in panels:
        rows = rows.sort_values("z", key=np.abs)
        centile = 100 * np.arange(1, len(rows) + 1) / len(rows)
        colours = np.where(rows.covers, COLOURS[5], COLOURS[1])
        width = min(max(200 / len(rows), 0.4), 2)
        ax.hlines(centile, rows.lower, rows.upper, colours, linewidth=width, rasterized=True)
        ax.axvline(rows.truth.iloc[0], **_GUIDE)
        ax.axhline(100 * level, **_GUIDE)
        ax.set_ylim(0, 101)
    keys = [Line2D([], [], color=colour) for colour in (COLOURS[5], COLOURS[1])]
    figure.legend(keys, ["covers", "misses"], loc="outside upper right", ncols=2, frameon=False)
    term = plot_label(results.term.iloc[0])
    figure.supxlabel(f"{level * 100:g}% intervals for {term}", fontsize="medium")
    figure.supylabel("centile of |z| against the truth", fontsize="medium")
    return figure
