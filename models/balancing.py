"""Covariate-balancing propensity scores."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from eeq.base.errors import DataError, listing
from eeq.base.pytree import Sum
from eeq.blocks.equations import weighted_sum
from eeq.graph.context import Context
from eeq.models.multinomial import MultinomialArrays
from eeq.models.propensity import Propensity
from eeq.models.shared import as_propensity
from eeq.tables.table import Table


class CBPS(Propensity):
    """A logistic propensity whose weights balance each term exactly (Imai and Ratkovic 2014).

    An estimator's `propensity=` takes it in place of a formula.

    Args:
        formula: As in `"treated ~ age + sex"`. The treatment has two levels.
        target: The population that the groups are weighted to: "all", "exposed" or "unexposed".
        reference: The untreated level; by default the first.
        where: A function that gives the rows to fit on.
        weight: A function that gives further weights.
    """

    divergence: ClassVar[str | None] = (
        "No weights can balance the groups, as they do not overlap on that covariate. Remove or "
        "coarsen it, or restrict the population."
    )

    @property
    def population(self) -> None:
        """No rows are set apart: its weights must balance them all."""
        return None

    def propensity_block(self, treatment: str, reference: Any) -> "CBPS":
        return as_propensity(self, treatment, reference)

    def prepare(self, table: Table) -> MultinomialArrays:
        arrays = super().prepare(table)
        if len(arrays.response.levels) != 2:
            raise DataError(
                f"CBPS needs two levels of {arrays.response.name!r}, not "
                f"{listing(arrays.response.levels)}. Keep two of them, or use Multinomial."
            )
        return arrays

    def loss(self, params: Array, context: Context) -> Sum:
        """Its gradient is the untreated group's weighted total of each term, less the treated's."""
        treated, weights = context.arrays.response.index == 1, self.row_weights(context)
        eta = jnp.where(weights != 0, context.arrays.design.linear(params[0]), 0)
        # The log odds of the other level: a row weighs 1 in its own group, and its odds in that.
        other = jnp.where(treated, -eta, eta)
        if self.target == "all":
            return weighted_sum(other + jnp.exp(other), weights)
        is_target = treated == (self.target == "exposed")
        return weighted_sum(jnp.where(is_target, other, jnp.exp(other * ~is_target)), weights)
