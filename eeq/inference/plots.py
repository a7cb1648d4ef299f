"""The plots of a fit. Importing this module loads Matplotlib."""

import re
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib import cbook, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from eeq.graph.nodes import Node
from eeq.inference import at_risk
from eeq.inference.curves import Curve, Line
from eeq.inference.reported import Term
from eeq.inference.style import COLOURS, plot_axes, plot_label

DASHES = ("-", "--", "-.", (0, (4, 1.5, 1, 1.5, 1, 1.5)))
MARKERS = "os^Dv"
# A curve with so few times shows where they are.
MOST_MARKED = 12
_OURS: weakref.WeakSet[Line2D] = weakref.WeakSet()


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
        for group, rows in groups:
            rows, marked = rows.sort_index(), slice(None) if len(rows) <= MOST_MARKED else None
            if start is not None and rows.index[0] > 0:
                rows, marked = (
                    pd.concat([rows[:1].set_axis([0.0]), rows]),
                    marked and slice(1, None),
                )
                rows.iloc[0] = start
            line = Line(group or block, rows.index.to_numpy(), rows.estimate.to_numpy(), rows)
            _draw(ax, line, steps, marked)
        ax.set(xlabel="time", ylabel=caption)
        if table.index.min() >= 0 and (start is not None or steps):
            ax.set_xlim(left=0)
        if len(_drawn(ax)) > 1 or parts[0][1]:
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
    drawn = [_draw(ax, line, True, None) for line in lines]
    at_risk.follow(ax, dict(zip(drawn, curves, strict=True)))
    shown = _drawn(ax)
    times = np.concatenate([np.asarray(each.get_xdata()) for each in shown])
    start, end = times.min(), times.max()
    what = f"{'survival' if curves[0].survival else 'risk'} {curves[0].about}".strip()
    caption = _caption(what, level, "band_lower" in lines[0].intervals)
    ax.set(xlabel=plot_label(getattr(node.block, "time", "time")), ylabel=caption)
    ax.set_xlim(start, end + 0.02 * (end - start) or 1)
    ax.set_ylim(0, 1.02 if curves[0].survival else 1.05 * ax.dataLim.y1 or 1)
    if len(shown) > 1 or curves[0].label:
        ax.legend(frameon=False, loc="lower left" if curves[0].survival else "upper left")
    return ax


def _drawn(ax: Axes) -> list[Line2D]:
    """The curves that eeq has on these axes, from this call or an earlier one."""
    return [line for line in ax.lines if line in _OURS]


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


def _draw(ax: Axes, line: Line, steps: bool, marked: slice | None) -> Line2D:
    """Each group has its own colour and dashes, which also edge its band, to tell in grey print."""
    index = len(_drawn(ax))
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
    (drawn,) = ax.plot(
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
    _OURS.add(drawn)
    return drawn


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
        if high < 12 * low:
            return ticker.LogLocator(subs=(1.0, 1.5, 2.0, 3.0, 5.0, 7.0)).tick_values(low, high)
        within = (1.0, 2.0, 5.0) if high < 1000 * low else (1.0,)
        return ticker.LogLocator(subs=within, numticks=9).tick_values(low, high)


def _plain_ticks(axis: Axis) -> None:
    axis.set_major_locator(_RoundRatios())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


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
