"""Each subject's predicted frailty, and the contrasts of their risks at that frailty."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from scipy import special

from eeq import Fit, ModelError
from eeq.estimators import common
from eeq.estimators.multistate.curves import hazards_of
from eeq.estimators.multistate.estimator import as_time
from eeq.estimators.multistate.methods import RiskTarget, ThreeHazards, after
from eeq.extend import (
    Summary,
    check_level,
    require,
    resampled,
    view,
)

# A risk at each subject's own frailty would cost n². Its log is smooth in the frailty, so it is
# interpolated from this many Chebyshev points, to about ten digits.
POINTS = 96


def individual_risks(
    fit: Fit,
    time: float,
    *,
    replicates: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    keep_replicates: bool = False,
) -> pd.DataFrame:
    """Each subject's predicted frailty E[b | history], and their risk differences and ratios at it.

    Args:
        fit: A fit of `illness_death` with a frailty, and a landmark for death after illness.
        time: The time at which to compare the risks.
        replicates: The number of Bayesian bootstrap refits, weights included, for the intervals.
        level: The intervals' coverage. That of a ratio is built on the log scale.
        seed: Fixes the bootstrap's weights.
        keep_replicates: Whether to add a column for each replicate.

    Returns:
        A row for each term and row of the data, as in `table.loc["frailty"]`. It has `estimate`
        and, with `replicates`, `se`, `lower` and `upper`.
    """
    (hazards, target), at = hazards_of(fit), as_time("time", time)
    if hazards.variance is None or at is None:
        raise ModelError("individual_risks needs a time, and a fit with frailty=True.")
    if keep_replicates and replicates is None:
        raise ModelError("keep_replicates=True needs replicates=, such as 500.")
    check_level(level)
    if target.landmark is not None:
        after(target.landmark, [at])
    estimate, values, failures = resampled(
        fit,
        lambda hazards, transitions: _predict(hazards, target, transitions.predict(), at),
        replicates,
        kind="bayesian",
        seed=seed,
    )
    labels = common.contrast_names([at])(hazards.group)
    kinds = [(risk, kind) for risk in target.transitions for kind in ("difference", "ratio")]
    terms = ["frailty", *(f"{risk}_{kind}[{label}]" for risk, kind in kinds for label in labels)]
    columns, notes = {"estimate": estimate.ravel()}, []
    if replicates is not None:
        notes = [f"{replicates:,} Bayesian bootstrap replicates.", *failures]
        ratios = np.array([False, *(kind == "ratio" for _, kind in kinds for _ in labels)])
        columns |= _intervals(estimate, values, ratios, level)
        if keep_replicates:
            columns |= {f"replicate {k}": each.ravel() for k, each in enumerate(values)}
    rows = view(fit).table.index
    index = pd.MultiIndex.from_product([terms, rows.to_flat_index()], names=["term", rows.name])
    table = Summary(columns, index)
    table.attrs["notes"] = tuple(notes)
    return table


def _predict(hazards: ThreeHazards, target: RiskTarget, frailty: Array, time: float) -> Array:
    """A row for the frailty, then for each risk's differences and its ratios."""
    middle, reach = (frailty.max() + frailty.min()) / 2, jnp.ptp(frailty) / 2 + 0.1
    angles, degrees = np.pi * (np.arange(POINTS) + 0.5) / POINTS, np.arange(POINTS)[:, None]
    transform = np.cos(degrees * angles) * np.where(degrees, 2, 1) / POINTS
    basis = jnp.cos(degrees * jnp.arccos((frailty - middle) / reach)[None, :])
    rows = [frailty[None, :]]
    for name in target.transitions:
        risk = jax.vmap(functools.partial(target.risk, hazards, name, np.array([time])))
        risks = risk(middle + reach * np.cos(angles))[:, :, 0]
        require(risks > 0, f"The risk {name!r} is still 0 at time {time:g}. Choose a later time.")
        risks = jnp.exp((transform @ jnp.log(risks)).T @ basis)
        rows += [risks[1:] - risks[:1], risks[1:] / risks[:1]]
    return jnp.concatenate(rows)


def _intervals(
    estimate: Float[np.ndarray, "terms n"],
    values: Float[np.ndarray, "replicates terms n"],
    ratios: Bool[np.ndarray, " terms"],
    level: float,
) -> dict[str, np.ndarray]:
    """Normal intervals; for ratios, on the log scale. Replicates that failed are NaN."""
    z, se = special.ndtri((1 + level) / 2), np.nanstd(values, axis=0, ddof=1)
    factor = np.exp(z * np.nanstd(np.log(values[:, ratios]), axis=0, ddof=1))
    lower, upper = estimate - z * se, estimate + z * se
    lower[ratios], upper[ratios] = estimate[ratios] / factor, estimate[ratios] * factor
    return {"se": se.ravel(), "lower": lower.ravel(), "upper": upper.ravel()}
