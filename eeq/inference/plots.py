"""The plots of a fit. Importing this module loads Matplotlib."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib import cbook, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection

from eeq.graph.nodes import Node
from eeq.inference.curves import Curve, Line
from eeq.inference.reported import Term
from eeq.inference.style import COLOURS, plot_axes, plot_label

DASHES = ("-", "--", "-.", (0, (4, 1.5, 1, 1.5, 1, 1.5)))
MARKERS = "os^Dv"
# A curve with so few times shows where they are.
MOST_MARKED = 12


def plot_summary(
    table: pd.DataFrame,
    block: str,
    level: float,
    ax: Axes | None = None,
    band: pd.DataFrame | None = None,
    terms: Mapping[str, Term] | None = None,
    exp: bool = False,
) -> Axes:
    """Curves for terms named `block[group, t=time]`, and otherwise a forest plot.

    The bounds in `band` are drawn as thin lines outside the intervals. `terms` says which are
    ratios, and which are on step functions.
    """
    about = [terms[term] for term in table.index] if terms else []
    name = block.partition("[")[0]
    ratio = exp or name.endswith("ratio") or {each.scale for each in about} == {"log"}
    if band is not None:
        table = table.assign(band_lower=band.lower, band_upper=band.upper)
    labels = [term.partition("[")[2][:-1] or term for term in table.index]
    found = [re.fullmatch(r"(?:(.*), )?t=([-+]?[.\d]+(?:e[-+]?\d+)?)", label) for label in labels]
    parts = [part for part in found if part]
    title = name.replace("_", " ")
    caption = _caption(f"{title}, as ratios" if exp else title, level, band is not None)
    logged = ratio and bool((table.filter(like="lower").fillna(1) >= 0).all(axis=None))
    logged = logged and bool((table.estimate > 0).any())
    if logged:
        table = table.mask(table.estimate <= 0)
    if all(found) and len({part[2] for part in parts}) > 1:
        ax, steps = plot_axes(ax), any(each.steps for each in about)
        table = table.set_axis([float(part[2]) for part in parts])
        groups = table.groupby(np.array([part[1] or "" for part in parts]), sort=False)
        start = None if ratio else _start(name, [rows.sort_index() for _, rows in groups], steps)
        for index, (group, rows) in enumerate(groups):
            rows, marked = rows.sort_index(), slice(None) if len(rows) <= MOST_MARKED else None
            if start is not None and rows.index[0] > 0:
                rows, marked = (
                    pd.concat([rows[:1].set_axis([0.0]), rows]),
                    marked and slice(1, None),
                )
                rows.iloc[0] = start
            line = Line(group or block, rows.index.to_numpy(), rows.estimate.to_numpy(), rows)
            _draw(ax, line, index, steps, marked)
        ax.set(xlabel="time", ylabel=caption)
        if table.index.min() >= 0 and (start is not None or steps):
            ax.set_xlim(left=0)
        if groups.ngroups > 1 or parts[0][1]:
            ax.legend(frameon=False)
        if logged:
            ax.set_yscale("log")
            _plain_ticks(ax.yaxis)
        reference_line: Callable[..., object] = ax.axhline
    else:
        ax = plot_axes(ax, (6.4, max(1.8, 1 + 0.3 * len(table))))
        _forest(ax, table, labels, logged)
        ax.set(xlabel=caption)
        reference_line = ax.axvline
    if ratio or name.endswith("difference"):
        reference_line(1 if ratio else 0, color="0.5", linewidth=0.8, zorder=0)
    return ax


def plot_curves(
    curves: Sequence[Curve], lines: Sequence[Line], node: Node, level: float, ax: Axes | None
) -> Axes:
    """A block's own curves, with the numbers at risk below the axis."""
    ax = plot_axes(ax, (6.4, 4.2 + 0.2 * len(curves)))
    for index, line in enumerate(lines):
        _draw(ax, line, index, True, None)
    start, end = min(line.times[0] for line in lines), max(line.times[-1] for line in lines)
    what = f"{'survival' if curves[0].survival else 'risk'} {curves[0].about}".strip()
    caption = _caption(what, level, "band_lower" in lines[0].intervals)
    ax.set(xlabel=plot_label(getattr(node.block, "time", "time")), ylabel=caption)
    ax.set_xlim(start, end + 0.02 * (end - start) or 1)
    ax.set_ylim(0, 1.02 if curves[0].survival else None)
    if any(line.label for line in lines):
        ax.legend(frameon=False, loc="lower left" if curves[0].survival else "upper left")
    ticks = np.array([tick for tick in ax.get_xticks() if start <= tick <= end])
    ax.set_xticks(ticks)
    counts = [np.asarray(curve.at_risk(ticks)) for curve in curves]
    # Competing causes share their numbers at risk.
    if all(np.array_equal(each, counts[0]) for each in counts) and not curves[0].survival:
        _at_risk(ax, ticks, [("", counts[0], "black")])
    else:
        colours = itertools.cycle(COLOURS if len(curves) > 1 else ["black"])
        labels = [curve.label if len(curves) > 1 else "" for curve in curves]
        _at_risk(ax, ticks, list(zip(labels, counts, colours, strict=False)))
    return ax


def _caption(what: str, level: float, banded: bool) -> str:
    gap, shown = ("\n", "interval and simultaneous band") if banded else (" ", "interval")
    return plot_label(f"{what}{gap}({level * 100:g}% {shown})")


def _start(block: str, curves: Sequence[pd.DataFrame], steps: bool) -> float | None:
    """The value at time 0, if these are risks, survival, or differences of them."""
    values, word = np.concatenate([rows.estimate for rows in curves]), block.split("_")[-1]
    if word == "difference":
        return 0.0 if steps and (np.abs(values) <= 1).all() else None
    if word in ("risk", "incidence", "survival"):
        return float(word == "survival")
    moves = np.concatenate([np.diff(rows.estimate) for rows in curves])
    if not steps or not ((values >= 0) & (values <= 1)).all() or not moves.any():
        return None
    return 0.0 if (moves >= 0).all() else 1.0 if (moves <= 0).all() else None


def _draw(ax: Axes, line: Line, index: int, steps: bool, marked: slice | None) -> None:
    """Each group has its own colour and dashes, which also edge its band, to tell in grey print."""
    colour, dashes = COLOURS[index % len(COLOURS)], DASHES[index % len(DASHES)]
    bounds, style = line.intervals, "steps-post" if steps else "default"
    times = bounds.index.to_numpy()
    step: Literal["post"] | None = "post" if steps else None
    ax.fill_between(times, bounds.lower, bounds.upper, step=step, color=colour, alpha=0.14, lw=0)
    edges = [(times, bounds[name].to_numpy()) for name in ("lower", "upper")]
    paths = [np.transpose(cbook.pts_to_poststep(*edge) if steps else edge) for edge in edges]
    ax.add_collection(LineCollection(paths, color=colour, linestyle=dashes, lw=0.6, alpha=0.8))
    if marked:
        # Only these times were estimated, and the last has no step to show its interval.
        shown = bounds.iloc[marked]
        ax.vlines(shown.index, shown.lower, shown.upper, color=colour, linewidth=0.8)
        ax.scatter([*shown.index] * 2, [*shown.lower, *shown.upper], 25, colour, marker="_", lw=0.8)
    if "band_lower" in bounds:
        outer = bounds[["band_lower", "band_upper"]]
        ax.plot(times, outer, ":", color=colour, linewidth=1, drawstyle=style)
    ax.plot(
        line.times,
        line.values,
        color=colour,
        linestyle=dashes,
        linewidth=1.8,
        drawstyle=style,
        marker=MARKERS[index % len(MARKERS)] if marked else None,
        markevery=marked,
        markersize=4,
        label=plot_label(line.label),
    )


def _forest(ax: Axes, table: pd.DataFrame, labels: Sequence[str], logged: bool) -> None:
    position, colour = -np.arange(len(table)), COLOURS[0]
    if logged:
        ax.set_xscale("log")
        _plain_ticks(ax.xaxis)
    unbounded = np.isinf(table.upper).to_numpy()
    ax.hlines(position, table.lower, table.upper.mask(unbounded, table.estimate), color=colour)
    if "band_lower" in table:
        outer = table.band_upper.mask(unbounded, table.estimate)
        ax.hlines(position, table.band_lower, outer, color=colour, lw=0.5)
    ax.plot(table.estimate, position, "o", color=colour)
    for place, estimate in zip(position[unbounded], table.estimate[unbounded], strict=True):
        arrow = {"arrowstyle": "->", "color": colour, "linewidth": 1.5}
        edge = ax.get_yaxis_transform()
        ax.annotate("", (1, place), (estimate, place), edge, "data", arrowprops=arrow)
    ax.set_yticks(position, [plot_label(label) for label in labels])
    ax.set_ylim(0.5 - len(table), 0.5)


class _RoundRatios(ticker.Locator):
    """Ticks for a log axis that are round numbers, however short or long it is."""

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high < 4 * low:
            return ticker.MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, high)
        within = (1.0, 2.0, 5.0) if high < 1000 * low else (1.0,)
        return ticker.LogLocator(subs=within, numticks=9).tick_values(low, high)


def _plain_ticks(axis: Axis) -> None:
    axis.set_major_locator(_RoundRatios())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def _at_risk(ax: Axes, times: np.ndarray, rows: Sequence[tuple[str, np.ndarray, str]]) -> None:
    def write(text: str, x: float, line: int, right: float = 0, **style: Any) -> None:
        place = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        style |= place | {"va": "top", "fontsize": "small", "annotation_clip": False}
        ax.annotate(text, (x, 0), (-right, -38 - 12 * line), **style)

    left = ax.get_xlim()[0]
    margin = 6 + 3 * len(f"{max(counts[0] for _, counts, _ in rows):,.0f}")
    write("at risk", left, 0, margin, ha="right", fontweight="bold")
    for line, (label, counts, colour) in enumerate(rows, len(rows) > 1):
        if label:
            write(plot_label(label), left, line, margin, ha="right", color=colour)
        for time, count in zip(times, counts, strict=True):
            write(f"{count:,.0f}", time, line, ha="center", color=colour)


def plot_agreement(
    values: pd.DataFrame, worst: pd.DataFrame, term: str, ax: Axes | None = None
) -> Axes:
    """The column `given` against `exact`, and against `explained` if there is one."""
    ax = plot_axes(ax, (5.2, 4.6))
    labels = {"exact": "exact", "explained": "with the faults found"}
    for (column, label), colour in zip(labels.items(), COLOURS[1::-1], strict=True):
        if column in values:
            points = ax.scatter(values[column], values.given, s=12, color=colour, label=label)
            points.set(alpha=0.6, linewidth=0, rasterized=True)
    for unit, row in worst.iterrows():
        place = (row.exact, row.given)
        ax.annotate(plot_label(unit), place, (4, 2), textcoords="offset points", fontsize="small")
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8, zorder=0)
    ax.set(xlabel=plot_label(f"influence on {term}, by eeq"), ylabel="given")
    ax.legend(frameon=False)
    return ax
