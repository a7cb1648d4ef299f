"""Propensities or weights that were computed elsewhere."""

from collections.abc import Hashable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq import DataError, ModelError
from eeq.estimators.weighting.weights import FittedScores, result, shares
from eeq.extend import (
    Block,
    ByRow,
    Coded,
    Context,
    Either,
    Frozen,
    Table,
    by_row,
    check_choice,
    expect,
    listing,
    require,
)

# Inverse probabilities add up to about n in each level; beyond this factor they draw a warning.
TOTAL_FACTOR = 1.5


class Given(Frozen):
    """Propensities or weights from a column, for `propensity=`. The variance treats them as known.

    Args:
        scores: A column with each row's probability of the treated level, of two.
        weights: A column of treatment weights. A weighted model uses them as they are. An
            estimator that needs probabilities reads them as 1/P(own level | X).
        stabilized: Whether `weights` are P(own level)/P(own level | X) instead.
    """

    scores: str | None = eqx.field(default=None, kw_only=True)
    weights: str | None = eqx.field(default=None, kw_only=True)
    stabilized: bool = eqx.field(default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("stabilized", self.stabilized, (True, False))
        named = [column for column in (self.scores, self.weights) if column is not None]
        if len(named) != 1 or not isinstance(named[0], str):
            raise ModelError('Give one column\'s name: Given(scores="ps") or Given(weights="w").')
        if self.stabilized and self.weights is None:
            raise ModelError("Given's stabilized= describes weights=. Leave it out with scores=.")

    def propensity_block(self, treatment: str, reference: Hashable) -> Block:
        if self.scores is not None:
            return GivenScores(self.scores, treatment, reference)
        return GivenWeights(str(self.weights), treatment, reference, self.stabilized)


class WeightColumn(Block):
    column: str
    treatment: str
    reference: Hashable

    def describe(self) -> str:
        return f"{type(self).__name__}({self.column!r})"


class GivenScores(WeightColumn):
    def prepare(self, table: Table) -> tuple[Coded, Either]:
        response, scores = (
            Coded.of(table, self.treatment, self.reference),
            table.numeric(self.column),
        )
        if len(response.levels) > 2:
            raise DataError(
                f"One column of scores serves two levels, and {self.treatment!r} has "
                f"{listing(response.levels)}. Use Given(weights=...) instead."
            )
        table.require(
            (scores > 0) & (scores < 1),
            f"Column {self.column!r} holds {{value}} in {{rows}}, and a propensity lies strictly "
            "between 0 and 1. For a column of weights, use Given(weights=...).",
            self.column,
        )
        return response, scores

    def notes(self, arrays: tuple[Coded, Either]) -> tuple[str, ...]:
        return (
            f"The variance treats as known the propensities in {self.column!r}, which are read as "
            f"the probability that {self.treatment} is {arrays[0].levels[1]!r}.",
        )

    def fitted(self, params: None, context: Context) -> FittedScores:
        response, scores = context.arrays
        share = shares(response, context.weights)
        means = (response.indicators @ (context.weights * scores)) / share
        expect(
            means[1] >= means[0] * (1 - 1e-9),
            f"The propensities in {self.column!r} are lower among the treated, so they may be "
            "those of the reference level. Check reference=.",
        )
        return FittedScores(response, jnp.stack([1 - scores, scores]), share)


class FittedWeights(Frozen):
    response: Coded
    weight: ByRow = by_row()  # as given
    inverse: ByRow = by_row()  # 1/P(own level | X)
    totals: Float[Array, " levels"]  # of `inverse` in each level, as a share of the population
    column: str = eqx.field(static=True)

    @property
    def levels(self) -> tuple[Hashable, ...]:
        return self.response.levels

    def probabilities(self) -> Array:
        """Shape (levels, n). The levels that a row did not get share the rest equally."""
        require(
            self.inverse >= 1 - 1e-9,
            f"This needs probabilities, and a weight of {{}} in {self.column!r} implies one above "
            "1. Check Given's stabilized=, or give the propensities with Given(scores=...).",
            self.weight,
        )
        expect(
            (self.totals < TOTAL_FACTOR) & (self.totals > 1 / TOTAL_FACTOR),
            f"As inverse probabilities, the weights {self.column!r} make one level {{}} times the "
            "size of the population. Check them, and Given's stabilized=.",
            jnp.round(self.totals, 2),
        )
        own = 1 / jnp.maximum(self.inverse, 1)[None, :]
        others = (1 - own) / (len(self.levels) - 1)
        return result(jnp.where(self.response.indicators > 0, own, others))


class GivenWeights(WeightColumn):
    stabilized: bool

    def prepare(self, table: Table) -> tuple[Coded, Either]:
        weight = table.numeric(self.column)
        table.require(
            weight >= 0, f"Column {self.column!r} is negative in {{rows}}. Weights cannot be."
        )
        return Coded.of(table, self.treatment, self.reference), weight

    def notes(self, arrays: tuple[Coded, Either]) -> tuple[str, ...]:
        return (f"The variance treats as known the weights in {self.column!r}.",)

    def fitted(self, params: None, context: Context) -> FittedWeights:
        (response, weight), weights = context.arrays, context.weights
        inverse = weight
        if self.stabilized:
            inverse = weight / (shares(response, weights) @ response.indicators)
        totals = response.indicators @ (weights * inverse) / weights.sum()
        return FittedWeights(response, weight, inverse, totals, self.column)
