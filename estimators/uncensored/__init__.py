"""The g-formula, IPW and AIPW for an outcome that is always observed."""

from eeq.estimators.uncensored.estimator import mean_outcome

__all__ = ["mean_outcome"]
