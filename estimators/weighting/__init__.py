"""Inverse probability of treatment weights, and their diagnostics."""

from eeq.estimators.weighting.boosting import Boosted
from eeq.estimators.weighting.diagnostics import (
    balance,
    plot_balance,
    plot_propensity,
    propensities,
)
from eeq.estimators.weighting.given import Given
from eeq.estimators.weighting.weights import treatment_weights

__all__ = [
    "Boosted",
    "Given",
    "balance",
    "plot_balance",
    "plot_propensity",
    "propensities",
    "treatment_weights",
]
