"""The plot of a coefficient against time. Importing this module loads Matplotlib."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import interpolate, special

from eeq.base.errors import check_level
from eeq.inference.style import COLOURS, plot_axes, plot_label
from eeq.models.glm import Linear
from eeq.stack import Stack

KNOTS = 4


def plot_residuals(
    residuals: pd.Series, events: pd.DataFrame, coef: float, level: float, ax: Axes | None
) -> Axes:
    """The curve is a natural spline, fitted to the residuals as a stack of its own."""
    check_level(level)
    places = np.unique(events.place)
    knots = np.quantile(places, np.linspace(0, 1, min(KNOTS, len(places))))
    spline = interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    basis = {f"b{j}": column for j, column in enumerate(spline(events.place).T)}
    data = events.assign(y=residuals.to_numpy(), weight=events.weight / events.copies, **basis)
    fit = Stack(curve=Linear(f"y ~ 0 + {' + '.join(basis)}")).fit(
        data, weights="weight", frequencies="copies", cluster="unit" if "unit" in data else None
    )
    grid = np.linspace(places[0], places[-1], 200)
    rows = spline(grid)
    curve, variance = rows @ fit.params.to_numpy(), ((rows @ fit.cov.to_numpy()) * rows).sum(axis=1)
    margin = special.ndtri((1 + level) / 2) * np.sqrt(np.maximum(variance, 0))
    ax = plot_axes(ax)
    ax.scatter(data.place, data.y, s=9, color="0.45", alpha=0.35, linewidths=0, rasterized=True)
    label = f"smoothed, with its {level * 100:g}% interval"
    ax.fill_between(grid, curve - margin, curve + margin, color=COLOURS[0], alpha=0.25, linewidth=0)
    ax.plot(grid, curve, color=COLOURS[0], label=label)
    ax.axhline(coef, color=COLOURS[1], linestyle="--", linewidth=1, label="the model's constant")
    # Round times, about evenly spaced on the transformed scale.
    even = np.interp(np.linspace(places[0], places[-1], 7), events.place, events.time)
    times = np.unique([float(f"{time:.2g}") for time in even])
    times = times[(times >= events.time.min()) & (times <= events.time.max())]
    times = times if len(times) > 2 else np.unique(even)
    ax.set_xticks(np.interp(times, events.time, events.place), [f"{time:g}" for time in times])
    ax.set(xlabel="time", ylabel=plot_label(f"log hazard ratio for {residuals.name}"))
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax
