"""Bias and coverage of both illness-death models, in the design of the semicmprskcoxmsm manual."""

import math
import warnings

import pandas as pd

from eeq import EstimationWarning, Stack, simulate
from eeq.estimators.multistate.design import BETA, generate, true_risks
from eeq.estimators.multistate.estimator import illness_death
from eeq.estimators.multistate.methods import TRANSITIONS
from eeq.extend import Summary

SIZE, TIME, LANDMARK = 500, 0.4, 0.1
# Each model's name, and the frailty variance of the data that it is fitted to.
MODELS = {"usual": 0.0, "general": 1.0, "penalized": 1.0}


def estimator(frailty: bool, penalized: bool = False) -> Stack:
    return illness_death(
        treatment="A",
        time1="X1",
        event1="delta1",
        time2="X2",
        event2="delta2",
        propensity="Z1 + Z2 + Z3",
        frailty=frailty,
        penalized=penalized,
        times=TIME,
        landmark=LANDMARK,
    )


def truth(frailty_variance: float) -> dict[str, float]:
    """The log hazard ratios, the frailty variance if there is one, and the risk differences."""
    values = {f"beta[{name}]": each for name, each in zip(TRANSITIONS, BETA, strict=True)}
    if frailty_variance:
        values["frailty_variance"] = frailty_variance
    risks = zip(TRANSITIONS, true_risks(frailty_variance, TIME, LANDMARK), strict=True)
    return values | {f"{name}_difference": float(r1 - r0) for name, (r0, r1) in risks}


def reproduce(*, replicates: int = 500, seed: int = 0, n: int = SIZE) -> pd.DataFrame:
    """Bias and coverage of the usual and general Markov illness-death models (Zhang and Xu).

    Args:
        replicates: The number of data sets for each model.
        seed: Fixes the data.
        n: The number of subjects in each.
    """
    parts, notes = {}, []
    for model, variance in MODELS.items():
        # The table's notes count the replicates' warnings.
        with warnings.catch_warnings(action="ignore", category=EstimationWarning):
            study = simulate(
                generate,
                {model: estimator(variance > 0, model == "penalized")},
                n=n,
                replicates=replicates,
                truth=truth(variance),
                scenarios={"general" if variance else model: {"frailty_variance": variance}},
                seed=seed,
            )
        found = study.performance()
        parts[model] = found.set_axis(found.index.get_level_values("term"))
        notes += found.attrs["notes"]
        if model == "general":
            zeros = len(study.results.query("term == 'frailty_variance' and estimate == 0"))
            notes.append(f"The general model's frailty variance was 0 in {zeros:,} data sets.")
    columns = ["truth", "bias", "bias_mcse", "empirical_se", "model_se", "coverage", "failures"]
    table = Summary(pd.concat(parts, names=["model"])[columns].round(4))
    table.attrs["notes"] = (
        f"{replicates:,} data sets of {n:,} from each model. Risks are at time {TIME}, with the "
        f"landmark {LANDMARK}. Coverage is of 95% intervals, with a Monte Carlo error near "
        f"{math.sqrt(0.95 * 0.05 / replicates):.3f}.",
        "In small samples the general model's likelihood favours too low a frailty variance, which "
        "biases beta too. The penalized model is fitted to the same data sets.",
        *notes,
    )
    return table
