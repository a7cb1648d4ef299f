"""The model for a treatment."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eeq.base.arrays import Either, Theta
from eeq.base.errors import DataError, ModelError, check_choice, listing
from eeq.base.pytree import Sum
from eeq.graph.context import Context
from eeq.models.base import design_for, result
from eeq.models.multinomial import FittedMultinomial, Multinomial, MultinomialArrays
from eeq.models.unmatched import APART, Unmatched, free_penalty, held, unmatched
from eeq.tables.table import Level, Table

# The position of the target population's level; None is everyone.
POPULATIONS = {"exposed": 1, "unexposed": 0, "all": None}


class FittedPropensity(FittedMultinomial):
    """A fitted model for a treatment. Its methods take new data, and columns to set.

    Attributes:
        shares: Each level's share of the population, which is a stabilized weight's numerator.
    """

    shares: Float[Array, " levels"]
    away: Theta | None  # as in `Unmatched`
    population: int | None = eqx.field(static=True)

    def probabilities(self, data: object = None, /, **settings: Level) -> Float[Array, "levels n"]:
        """Shape (levels, n): each level's probability."""
        chance = super().probabilities(data, **settings)
        if self.away is None:
            return chance
        design = design_for(self.design, data, settings)
        reach = design.linear(self.away, settings) - design.linear(0 * self.away, settings)
        other = jnp.not_equal(jnp.arange(len(chance)), self.population or 0)
        other = other.reshape((-1,) + (1,) * reach.ndim)
        return result(jnp.where(jax.lax.stop_gradient(reach)[None] > APART, other, chance))

    def predict(self, data: object = None, /, **settings: Level) -> Array:
        """With two levels, the probability of the treated one; else shape (n, levels)."""
        if len(self.levels) > 2:
            return super().predict(data, **settings)
        return result(self.probabilities(data, **settings)[1])


class Propensity(Multinomial):
    """A model for a treatment: logistic for two levels, multinomial for more.

    Args:
        formula: As in `"treated ~ age + sex"`.
        target: The population that its weights will stand for: "all", "exposed" or "unexposed".
            Rows that are like nobody in it, such as a site that has only controls when it is
            "exposed", get a probability of 0 of being in it. Other separation is an error.
        reference: The untreated level; by default the first.
        where: The rows to fit on, as text or a function.
        weight: A function that gives further weights.
    """

    target: str = eqx.field(default="all", kw_only=True)

    can_be_widened: ClassVar[bool] = True
    divergence: ClassVar[str | None] = (
        "The data are separated: for some covariate values everyone has the same treatment, so "
        "positivity fails. Remove or coarsen that covariate, or restrict the population."
    )

    def __check_init__(self) -> None:
        check_choice("target", self.target, ("all", "exposed", "unexposed"))
        if self.is_computed:
            raise ModelError(
                f"{type(self).__name__} takes no response= or offset=. Name the treatment, and "
                "any offset(...), in the formula."
            )
        if self.population is not None and self.functions:
            raise ModelError(
                f"Propensity with target={self.target!r} takes no where= or weight=. Leave out "
                "target=, or choose and weight the rows when you fit the stack."
            )

    @property
    def population(self) -> int | None:
        """The level that other rows may be unlike."""
        return POPULATIONS[self.target]

    def prepare(self, table: Table) -> MultinomialArrays:
        arrays = super().prepare(table)
        if self.population is not None and len(arrays.response.levels) != 2:
            raise DataError(
                f"The exposed and the unexposed need two levels of {arrays.response.name!r}, not "
                f'{listing(arrays.response.levels)}. Keep two of them, or use target="all".'
            )
        return arrays

    def labels(self, arrays: MultinomialArrays) -> tuple[str, ...]:
        return arrays.design.names if len(arrays.response.levels) == 2 else super().labels(arrays)

    def _unmatched(self, arrays: MultinomialArrays, weights: Float[Either, " n"]) -> Unmatched:
        target = arrays.response.index == self.population
        present = (weights > 0) * 1.0
        return unmatched(arrays.design.matrix, present * target, present * ~target)

    def notes(self, arrays: MultinomialArrays) -> tuple[str, ...]:
        design, response = arrays.design, arrays.response
        if self.population is None:
            return super().notes(arrays)
        away = self._unmatched(arrays, np.ones(len(design))).away
        if not (design.matrix @ away > APART).any():
            return super().notes(arrays)
        sizes = np.abs(design.basis @ away) * np.asarray(design.raw).std(axis=0)
        terms = ", ".join(np.array(design.names)[sizes > APART * sizes.max()])
        return (
            *super().notes(arrays),
            f"Some rows differ, in {terms}, from all in which {response.name} is "
            f"{response.levels[self.population]!r}, so they have weight 0. The propensity's "
            "coefficients are those of the other rows; an infinite one shows as 0.",
        )

    def loss(self, params: Float[Array, "levels p"], context: Context) -> Sum:
        if self.population is None:
            return super().loss(params, context)
        design, weights = context.arrays.design, context.weights
        free, away = self._unmatched(context.arrays, jax.lax.stop_gradient(weights))
        matched = jnp.where(design.matrix @ away > APART, 0, weights)
        loss = super().loss(params, dataclasses.replace(context, weights=matched))
        return held(loss, free_penalty(design, free, params[0]), weights)

    def fitted(self, params: Float[Array, "levels p"], context: Context) -> FittedPropensity:
        arrays, weights, away = context.arrays, context.weights, None
        if self.population is not None:
            away = self._unmatched(arrays, jax.lax.stop_gradient(weights)).away
        shares = arrays.response.indicators @ weights / weights.sum()
        return FittedPropensity(
            arrays.design, arrays.response, params, shares, away, self.population
        )
