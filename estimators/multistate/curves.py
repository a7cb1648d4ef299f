"""The fitted risks and baseline hazards as step functions, and their plot."""

from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from eeq.base.arrays import Either
from eeq.base.checks import Check, checked, report
from eeq.base.errors import ModelError
from eeq.engine.estimates import Estimates
from eeq.estimators.multistate.estimator import as_number
from eeq.estimators.multistate.histories import TRANSITIONS
from eeq.estimators.multistate.risks import Hazards, Risks, Times
from eeq.fit import Fit


def hazards_of(fit: Fit) -> Hazards:
    known = isinstance(fit, Fit) and "hazards" in Estimates.of(fit).blocks
    if not (known and isinstance(hazards := fit["hazards"], Hazards)):
        raise ModelError("Give a fit of illness_death, as in illness_death(...).fit(data).")
    return hazards


def baseline_hazards(fit: Fit) -> pd.DataFrame:
    """The baseline hazards: those of the reference level, at a frailty of 0.

    Args:
        fit: A fit of `illness_death`.

    Returns:
        A row for each transition and event time: `transition`, `time`, `jump` and `cumulative`.
    """
    hazards = hazards_of(fit)
    healthy, alive = hazards.observed.healthy, hazards.observed.alive
    parts = []
    for name, jumps, at in zip(TRANSITIONS, hazards.jumps, (healthy, healthy, alive), strict=True):
        steps = pd.DataFrame({"transition": name, "time": at.time, "jump": jumps}).query("jump > 0")
        steps = steps.groupby(["transition", "time"], as_index=False).sum()
        parts.append(steps.assign(cumulative=steps["jump"].cumsum()))
    return pd.concat(parts, ignore_index=True)


def risk_curves(fit: Fit, *, frailty_value: float | None = None) -> pd.DataFrame:
    """The risks at every time at which they step, without standard errors.

    Args:
        fit: A fit of `illness_death`. Death after illness is included if it has a landmark.
        frailty_value: The frailty b at which to give the risks; by default as in the fit.

    Returns:
        A row for each risk, level and time: `risk`, `level`, `time` and `estimate`.
    """
    hazards, b = hazards_of(fit), as_number("frailty_value", frailty_value)
    if b is not None and hazards.variance is None:
        raise ModelError("frailty_value= needs a fit with frailty=True.")
    steps, landmark = baseline_hazards(fit), hazards.target.landmark
    parts = []
    for k, start in enumerate([0.0, 0.0] if landmark is None else [0.0, 0.0, landmark]):
        times = steps["time"][(steps["transition"] == TRANSITIONS[k]) & (steps["time"] > start)]
        times = np.append(start, times)
        risks, checks = _risk(hazards, k, times, None if b is None else np.asarray(b))
        report(checks)
        for level, values in zip(hazards.treatment.levels, np.asarray(risks), strict=True):
            columns = {"risk": TRANSITIONS[k], "level": level, "time": times, "estimate": values}
            parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


@eqx.filter_jit
def _risk(
    hazards: Hazards, transition: int, times: Times, b: Either | None
) -> tuple[Risks, list[Check]]:
    return checked(hazards.risk, transition, times, b)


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

    from eeq.inference.style import COLOURS, plot_label

    curves, name = risk_curves(fit, frailty_value=frailty_value), hazards_of(fit).treatment.name
    panels = curves.groupby("risk", sort=False)
    if axes is None:
        size = (3.4 * len(panels), 3.4)
        axes = plt.subplots(1, len(panels), figsize=size, layout="constrained", sharex=True)[1]
    if np.size(axes) != len(panels):
        raise ModelError(f"axes= must be {len(panels)} Matplotlib axes, one for each risk.")
    for ax, (risk, panel) in zip(np.ravel(axes), panels, strict=True):
        groups = panel.groupby("level", sort=False)
        has_intervals = frailty_value is None and risk in Estimates.of(fit).blocks
        for index, (group, rows) in enumerate(groups):
            colour, label = COLOURS[index % len(COLOURS)], f"{name}={group}"
            ax.step(rows["time"], rows["estimate"], where="post", c=colour, label=plot_label(label))
            if has_intervals:
                table = fit.summary(risk, level=level)
                table = table[table.index.str.startswith(f"{risk}[{label}, t=")]
                times = np.array([float(term[:-1].rpartition("=")[2]) for term in table.index])
                # Side by side, so that the levels' intervals do not hide each other.
                times += 0.012 * curves["time"].max() * (index - (len(groups) - 1) / 2)
                ax.vlines(times, table["lower"], table["upper"], color=colour, alpha=0.55)
        ax.set(title=risk.replace("_", " "), xlabel="time", ylim=(0, None))
        ax.spines[["top", "right"]].set_visible(False)
    np.ravel(axes)[0].set_ylabel("risk")
    np.ravel(axes)[0].legend(frameon=False)
    return axes
