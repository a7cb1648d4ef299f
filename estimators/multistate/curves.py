"""The fitted risks and baseline hazards as step functions, and their plot."""

from typing import Any

import numpy as np
import pandas as pd

from eeq import Fit, ModelError
from eeq.estimators.multistate.estimator import as_number
from eeq.estimators.multistate.methods import RiskTarget, ThreeHazards
from eeq.extend import (
    COLOURS,
    plot_label,
    view,
)


def hazards_of(fit: Fit) -> tuple[ThreeHazards, RiskTarget]:
    target = view(fit).blocks.get("risk_target") if isinstance(fit, Fit) else None
    if not isinstance(target, RiskTarget):
        raise ModelError("Give a fit of illness_death, as in illness_death(...).fit(data).")
    return fit["hazards"], target


def baseline_hazards(fit: Fit) -> pd.DataFrame:
    """The baseline hazards: those of the reference level, at a frailty of 0.

    Args:
        fit: A fit of `illness_death`.

    Returns:
        A row for each transition and event time: `transition`, `time`, `jump` and `cumulative`.
    """
    return hazards_of(fit)[0].steps()


def risk_curves(fit: Fit, *, frailty_value: float | None = None) -> pd.DataFrame:
    """The risks at every time at which they step, without standard errors.

    Args:
        fit: A fit of `illness_death`. Death after illness is included if it has a landmark.
        frailty_value: The frailty b at which to give the risks; by default as in the fit.

    Returns:
        A row for each risk, level and time: `risk`, `level`, `time` and `estimate`.
    """
    (hazards, target), b = hazards_of(fit), as_number("frailty_value", frailty_value)
    if b is not None and hazards.variance is None:
        raise ModelError("frailty_value= needs a fit with frailty=True.")
    steps, parts = hazards.steps(), []
    for name in target.transitions:
        start = (target.landmark or 0.0) if name == "death_after_illness" else 0.0
        times = steps["time"][(steps["transition"] == name) & (steps["time"] > start)]
        times = np.append(start, times)
        risks = target.risk(hazards, name, times, b)
        for level, values in zip(hazards.group.levels, risks, strict=True):
            columns = {"risk": name, "level": level, "time": times, "estimate": values}
            parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def plot_risks(
    fit: Fit, *, frailty_value: float | None = None, level: float = 0.95, axes: Any = None
) -> Any:
    """Draw each risk's curve by level of treatment, with intervals at the fit's `times`.

    Args:
        fit: A fit of `illness_death`.
        frailty_value: The frailty b at which to draw the risks, without intervals.
        level: The intervals' confidence level.
        axes: Matplotlib axes, one for each risk.

    Returns:
        The axes.
    """
    import matplotlib.pyplot as plt

    curves, name = risk_curves(fit, frailty_value=frailty_value), hazards_of(fit)[0].group.name
    panels = curves.groupby("risk", sort=False)
    if axes is None:
        size = (3.4 * len(panels), 3.4)
        axes = plt.subplots(1, len(panels), figsize=size, layout="constrained", sharex=True)[1]
    if np.size(axes) != len(panels):
        raise ModelError(f"axes= must be {len(panels)} Matplotlib axes, one for each risk.")
    for ax, (risk, panel) in zip(np.ravel(axes), panels, strict=True):
        groups = panel.groupby("level", sort=False)
        has_intervals = frailty_value is None and risk in view(fit).blocks
        for index, (group, rows) in enumerate(groups):
            colour, label = COLOURS[index % len(COLOURS)], f"{name}={group}"
            style = {"c": colour, "ls": ("-", "--", "-.", ":")[index % 4]}
            ax.step(rows["time"], rows["estimate"], where="post", label=plot_label(label), **style)
            if has_intervals:
                table = fit.summary(risk, level=level)
                table = table[table.index.str.startswith(f"{risk}[{label}, t=")]
                times = np.array([float(term[:-1].rpartition("=")[2]) for term in table.index])
                # Side by side, so that the levels' intervals do not hide each other.
                times += 0.012 * curves["time"].max() * (index - (len(groups) - 1) / 2)
                ax.vlines(times, table["lower"], table["upper"], color=colour, alpha=0.55)
        ax.set(title=risk.replace("_", " "), xlabel="time", ylim=(0, None))
        ax.spines[["top", "right"]].set_visible(False)
    for ax in np.ravel(axes):
        ax.set_xlim(left=0)
    np.ravel(axes)[0].set_ylabel("risk")
    np.ravel(axes)[0].legend(frameon=False)
    return axes
