"""Reusable blocks."""

from eeq.models.cox import Cox
from eeq.models.curves import AalenJohansen, KaplanMeier
from eeq.models.glm import GLM, Linear, Logistic
from eeq.models.multinomial import Multinomial

__all__ = ["GLM", "AalenJohansen", "Cox", "KaplanMeier", "Linear", "Logistic", "Multinomial"]
