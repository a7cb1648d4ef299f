"""Inverse probability of treatment weights, and their diagnostics."""

from eeq.estimators.weighting.weights import treatment_weights

__all__ = ["treatment_weights"]
