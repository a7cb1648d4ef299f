"""The confounding that boosted weights leave, where a balance table of means would hide it."""

import numpy as np
from jaxtyping import Float
from scipy import special

from eeq.estimators.weighting.calibration import solve_tilt
from eeq.estimators.weighting.covariates import Imbalance
from eeq.estimators.weighting.sample import WeightedSample
from eeq.extend import listing

# The chance of taking any square or product for a predictor of treatment when none is.
FALSE_ALARM = 0.01
# An outcome that followed such a term would be biased by this many standard errors.
MOST_BIAS = 0.75


def cautions(
    sample: WeightedSample,
    covariates: str,
    probabilities: Float[np.ndarray, "levels n"],
    population: int | None,
    *,
    exact: bool,
) -> list[str]:
    """Warnings about a fit's weights. `exact` says that they should balance every term's mean."""
    names, compare = sample.compare(covariates)
    own = probabilities[sample.level, np.arange(len(sample.level))]
    wanted = 1 if population is None else probabilities[population]
    weight = wanted / np.where(sample.sampling > 0, own, 1)
    left = np.abs(compare.smd(weight)).max(axis=0)
    if exact and left.max() > 1e-6:
        worst = [names[j] for j in np.argsort(-left) if left[j] > left.max() / 4]
        return [
            f"The weights leave a standardized mean difference of {left.max():.3g} in "
            f"{listing(worst)}. Some covariate values are not found in every level of treatment, "
            "so positivity fails. Coarsen that covariate, or restrict the population."
        ]
    linear = _linear_weights(sample, compare, population)
    if linear is None:
        return []
    # Chance imbalance is in the standard errors already. Only a term that treatment depends on
    # leaves a bias, and it shows under weights that know of nothing but the terms' means.
    before, after = (_products(sample, compare, each) for each in (linear, weight))
    tests = len(before) * len(names) * (len(names) + 1) / 2
    predicts = np.abs(before) > -special.ndtri(FALSE_ALARM / (2 * tests))
    bias = np.triu((predicts * np.sign(before) * after).max(axis=0))
    if bias.max() <= MOST_BIAS:
        return []
    first, second = (names[j] for j in np.unravel_index(bias.argmax(), bias.shape))
    term = f"the square of {first!r}" if first == second else f"{first!r} times {second!r}"
    return [
        f"Treatment depends on {term}, which the boosted weights leave out of balance by "
        f"{bias.max():.2g} standard errors. If the outcome depends on it too, confounding remains. "
        "Add that term to the covariates, or use a doubly robust method."
    ]


def _linear_weights(
    sample: WeightedSample, compare: Imbalance, population: int | None
) -> Float[np.ndarray, " n"] | None:
    """Weights that balance the terms' means without any trees; None if there are none."""
    share, weight = sample.sampling / sample.sampling.sum(), np.ones(len(sample.level))
    for level, centre in enumerate(compare.means(1.0)):
        if level == population:
            continue
        own, x = sample.level == level, np.insert(compare.x - centre, 0, 1, axis=1)
        coef, _, found = solve_tilt(x, np.zeros(len(x)), share * own, (share * ~own) @ x)
        if not found:
            return None
        rows = own & (share > 0)
        weight[rows] = (population is None) + np.exp(x[rows] @ coef)
    return weight


def _products(
    sample: WeightedSample, compare: Imbalance, weight: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "others p p"]:
    """Each level's covariance of each pair of terms less the reference's, in standard errors."""
    means, variances = [], []
    for share in compare.shares(weight):
        x, noise = compare.x - share @ compare.x, share**2 / sample.copies
        mean = x.T * share @ x
        squares = (x**2).T * noise @ x**2 - 2 * mean * (x.T * noise @ x) + mean**2 * noise.sum()
        means.append(mean)
        variances.append(np.maximum(squares, 0))
    # Where the means fix a product, as they do the square of an indicator, only rounding is left.
    scale = np.where(compare.scale > 0, compare.scale, np.inf)
    least = 1e-6 * scale[:, :, None] * scale[:, None, :]
    spread = np.maximum(np.sqrt(np.stack(variances[1:]) + variances[0]), least)
    return (np.stack(means[1:]) - means[0]) / spread
