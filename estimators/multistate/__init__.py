"""Marginal structural illness-death models (Zhang and Xu 2022)."""

from eeq.estimators.multistate.curves import baseline_hazards, plot_risks, risk_curves
from eeq.estimators.multistate.design import generate
from eeq.estimators.multistate.estimator import illness_death
from eeq.estimators.multistate.individual import individual_risks

__all__ = [
    "baseline_hazards",
    "generate",
    "illness_death",
    "individual_risks",
    "plot_risks",
    "risk_curves",
]
