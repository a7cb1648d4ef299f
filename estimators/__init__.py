"""Published estimators. Each is a function that returns a `Stack`."""

import importlib
from typing import Any

from eeq.estimators.standardization.estimator import standardized_risk

__all__ = ["standardized_risk"]

_LAZY = {
    "competing_risks": "competing",
    "g_estimation": "structural",
    "g_interval": "structural",
    "g_test": "structural",
    "g_plot": "structural",
    "g_region": "structural",
    "nested_mean_model": "structural",
    "regime_survival": "structural",
    "illness_death": "multistate",
    "longitudinal_risk": "longitudinal",
    "mean_outcome": "uncensored",
    "person_periods": "longitudinal",
    "rank_preserving": "structural",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(f"eeq.estimators.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'eeq.estimators' has no attribute {name!r}")
