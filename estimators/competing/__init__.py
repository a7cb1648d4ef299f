"""Average treatment effects with competing risks (Ozenne et al. 2020)."""

from eeq.estimators.competing.estimator import competing_risks

__all__ = ["competing_risks"]
