"""Reusable blocks."""

from eeq.models.added_terms import added_information, martingale_residuals
from eeq.models.balancing import CBPS
from eeq.models.cox import Cox
from eeq.models.curves import AalenJohansen, KaplanMeier
from eeq.models.fine_gray import FineGray
from eeq.models.gee import GEE
from eeq.models.glm import GLM, Linear, Logistic
from eeq.models.instrumental import TwoStageLeastSquares
from eeq.models.learner import Learner
from eeq.models.location import Mean, Quantile, QuantileRegression
from eeq.models.multinomial import Multinomial
from eeq.models.network import Network
from eeq.models.pooled import PooledModel
from eeq.models.pooled_logistic import PooledLogistic
from eeq.models.processes import average_at, counting_process, integral, product_integral
from eeq.models.propensity import Propensity
from eeq.models.proportionality import proportional_hazards
from eeq.models.robust import Huber, Ridge
from eeq.models.three_states.model import illness_death_model
from eeq.models.unmatched import for_own_rows
from eeq.models.weibull import Weibull

__all__ = [
    "CBPS",
    "GEE",
    "GLM",
    "AalenJohansen",
    "Cox",
    "FineGray",
    "Huber",
    "KaplanMeier",
    "Learner",
    "Linear",
    "Logistic",
    "Mean",
    "Multinomial",
    "Network",
    "PooledLogistic",
    "PooledModel",
    "Propensity",
    "Quantile",
    "QuantileRegression",
    "Ridge",
    "TwoStageLeastSquares",
    "Weibull",
    "added_information",
    "average_at",
    "counting_process",
    "for_own_rows",
    "illness_death_model",
    "integral",
    "martingale_residuals",
    "product_integral",
    "proportional_hazards",
]
