"""A weight for each row: 1/P(A = a | X), or P(A = a)/P(A = a | X) when stabilized."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from eeq import Intermediate, ModelError
from eeq.estimators import common
from eeq.extend import Block, ByRow, Coded, Either, Frozen, Levels, by_row, check_choice


def result(values: Either) -> Either:
    """A NumPy array for a user at the prompt; inside a stack, the traced value."""
    return values if isinstance(values, jax.core.Tracer) else np.array(values)


def shares(treatment: Coded, weights: ByRow) -> Array:
    """P(A = a) for each level."""
    return treatment.indicators @ weights / weights.sum()


class FittedScores(Frozen):
    """Propensities of the fit's own rows, with no model to predict from."""

    response: Coded
    scores: Float[Array, "levels n"] = by_row(axis=1)
    shares: Float[Array, " levels"]

    @property
    def levels(self) -> tuple[Hashable, ...]:
        """The treatment's levels, the reference first."""
        return self.response.levels

    def probabilities(self, *data: object, **settings: object) -> Array:
        """Shape (levels, n): each level's probability."""
        if data or settings:
            raise ModelError(
                "Boosted and given propensities exist only for the rows that were fitted. "
                "To predict for others, give propensity= a formula."
            )
        return result(self.scores)

    def predict(self, *data: object, **settings: object) -> Array:
        """With two levels, the probability of the treated one; else shape (n, levels)."""
        scores = self.probabilities(*data, **settings)
        return scores[1] if len(scores) == 2 else scores.T


def inverse_probability(
    treatment: Coded, propensity: PyTree, weights: ByRow, stabilized: bool
) -> Array:
    if hasattr(propensity, "weight"):
        return propensity.weight
    own = treatment.indicators
    weight = 1 / jnp.where(weights != 0, jnp.sum(own * propensity.probabilities(), axis=0), 1)
    if stabilized:
        # Where the model holds the numerator, treating it as known fixes the whole weight.
        known = hasattr(propensity, "shares")
        weight = weight * ((propensity.shares if known else shares(treatment, weights)) @ own)
    return weight


def treatment_weights(
    *,
    treatment: str,
    propensity: str | common.Specification,
    stabilized: bool = True,
    reference: Hashable = None,
) -> dict[str, Block]:
    """Blocks that give each row its inverse probability of treatment weight.

    Put them in a stack, and read the weight as in `weight=lambda treatment_weight:
    treatment_weight`. `fit.as_known("propensity")` then treats the whole weight as known.

    Args:
        treatment: The treatment column.
        propensity: Covariates of the logistic model for treatment, or a `Boosted` or `Given`.
        stabilized: Whether to multiply each weight by the share of its level of treatment.
            Weights that are given stay as they are.
        reference: The untreated level; by default the first.

    Returns:
        The blocks `treatment`, `propensity` and `treatment_weight`, by name.
    """
    check_choice("stabilized", stabilized, (True, False))
    model = common.propensity_model(treatment, propensity, reference)

    def weight(treatment: Coded, propensity: PyTree, weights: ByRow) -> Array:
        values = inverse_probability(treatment, propensity, weights, stabilized)
        common.expect_moderate(treatment.indicators * values[None, :], weights, "propensity")
        return values

    return {
        "treatment": Levels(treatment, reference),
        "propensity": model,
        "treatment_weight": Intermediate(weight),
    }
