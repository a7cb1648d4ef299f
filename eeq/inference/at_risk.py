"""The numbers at risk, below a plot's axis. Importing this module loads Matplotlib."""

import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.text import Annotation

from eeq.inference.curves import Curve

_CURVES: weakref.WeakKeyDictionary[Line2D, Curve] = weakref.WeakKeyDictionary()
_WRITTEN: weakref.WeakSet[Annotation] = weakref.WeakSet()


class _OwnTicks(ticker.FixedLocator):
    """Ticks that are not the user's, and so may be chosen again."""


def follow(ax: Axes, curves: Mapping[Line2D, Curve]) -> None:
    """Write these lines' numbers, and any earlier ones', whenever the limits of time are set."""
    _CURVES.update(curves)
    ax.callbacks.connect("xlim_changed", _write)


def _write(ax: Axes) -> None:
    for text in [each for each in ax.texts if each in _WRITTEN]:
        text.remove()
    lines = [line for line in ax.lines if line in _CURVES]
    left, right = ax.get_xlim()
    if isinstance(ax.xaxis.get_major_locator(), _OwnTicks | ticker.AutoLocator):
        # Automatic ticks would move with the figure's size, and leave their numbers behind.
        round_times = ticker.MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(left, right)
        ax.xaxis.set_major_locator(_OwnTicks([t for t in round_times if left <= t <= right]))
    ticks = np.array([tick for tick in ax.get_xticks() if left <= tick <= right])
    if not lines or not len(ticks):
        return
    rows = [(x.get_label(), _CURVES[x].at_risk(ticks), x.get_color()) for x in lines]
    # Competing causes share their numbers at risk.
    shared = not any(_CURVES[x].survival for x in lines)
    if len(rows) == 1 or (shared and all(np.array_equal(row[1], rows[0][1]) for row in rows)):
        rows = [("", rows[0][1], "black")]

    def write(text: object, x: float, line: int, right: float = 0, **style: Any) -> None:
        place = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        style |= place | {"va": "top", "fontsize": "small", "annotation_clip": False}
        _WRITTEN.add(ax.annotate(str(text), (x, 0), (-right, -38 - 12 * line), **style))

    margin = 6 + 3 * len(f"{max(counts[0] for _, counts, _ in rows):,.0f}")
    write("at risk", left, 0, margin, ha="right", fontweight="bold")
    for line, (label, counts, colour) in enumerate(rows, len(rows) > 1):
        if label:
            write(label, left, line, margin, ha="right", color=colour)
        for time, count in zip(ticks, counts, strict=True):
            write(f"{count:,.0f}", time, line, ha="center", color=colour)
