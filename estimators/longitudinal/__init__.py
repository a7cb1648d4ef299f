"""Risks under censoring that depends on time-varying covariates (Kawahara et al. 2020)."""

from eeq.estimators.longitudinal.estimator import longitudinal_risk
from eeq.estimators.longitudinal.periods import person_periods

__all__ = ["longitudinal_risk", "person_periods"]
