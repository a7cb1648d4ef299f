"""Marginal structural illness-death models (Zhang and Xu 2022)."""

from eeq.estimators.multistate.estimator import illness_death

__all__ = ["illness_death"]
