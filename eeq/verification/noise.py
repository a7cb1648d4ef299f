"""Tell what is 0 in the limit from what is not, by the sampling noise of influence values.

Estimated influence values are themselves statistics, with errors of order n^(-1/2). Refits under
random weights show those errors, whatever the blocks are.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from eeq.errors import ConvergenceError, Error
from eeq.fit import Fit
from eeq.plan import Solution
from eeq.refitting import copies, reweighted

REFITS = 24
# Weights move by half of a bootstrap's spread: none reaches 0, so no refit loses an event.
SPREAD = 0.5
# A p-value below this says that something will not vanish.
SIGNIFICANT = 0.01


class Noise:
    """A fit's refits under random weights."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @functools.cached_property
    def _solutions(self) -> list[Solution]:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (REFITS, self.fit.n))
        factors = 1 + SPREAD * signs / np.sqrt(copies(self.fit))
        try:
            # Whole fits would keep their derivatives, which are many times larger.
            return [reweighted(self.fit, each)._solution for each in factors]
        except Error as error:
            raise ConvergenceError(
                "The fit does not survive a moderate change in its weights, so the sampling noise "
                f"of its influence values is unknown. {error}"
            ) from None

    def errors(self, statistic: Callable[[Fit], np.ndarray]) -> np.ndarray:
        """Draws, on the first axis, of the sampling error in `statistic(fit)`."""
        problem, gates = self.fit._problem, self.fit._sweep.gates
        draws = np.stack([statistic(Fit(problem, each, gates=gates)) for each in self._solutions])
        return (draws - statistic(self.fit)[None]) / SPREAD


def length(errors: np.ndarray) -> float:
    """The root mean square of the errors' lengths."""
    return float(np.linalg.norm(errors) / np.sqrt(len(errors)))


def p_value(gap: np.ndarray, errors: np.ndarray) -> float:
    """The chance of an error as long as `gap`, by Satterthwaite's fit to its squared length."""
    products = errors @ errors.T
    mean = np.diagonal(products).mean()
    if not mean > 0:
        return float(not gap.any())
    overlap = np.mean((products[np.triu_indices(len(errors), 1)] / mean) ** 2)
    df = 1 / np.clip(overlap, 1 / len(gap), 1)
    return float(special.fdtrc(df, df * len(errors), gap @ gap / mean))
