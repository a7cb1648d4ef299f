"""G-estimation of structural nested models (Robins et al. 1992)."""

from eeq.estimators.structural.estimator import g_estimation
from eeq.estimators.structural.inversion import g_interval, g_plot, g_region, g_test
from eeq.estimators.structural.means import nested_mean_model
from eeq.estimators.structural.rank import rank_preserving
from eeq.estimators.structural.regimes import regime_survival

__all__ = [
    "g_estimation",
    "g_interval",
    "g_plot",
    "g_region",
    "g_test",
    "nested_mean_model",
    "rank_preserving",
    "regime_survival",
]
