"""The events as they were recorded: their share in a level, and whether their times are fine."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eeq import risk_set_sum
from eeq.extend import Block, ByRow, Context, Frozen, Scalar, Table, event_codes, expect, require

# Breslow's rule draws a warning if ties make it understate hazards by this share.
MOST_SHORTFALL = 0.02


class FittedProportion(Frozen):
    value: Scalar

    def risk(self, times: None = None) -> Float[Array, " 1"]:
        return self.value[None]


class Proportion(Block):
    """The share of a level's rows with a binary event, read like a curve that has one time."""

    event: str
    level: int
    reweighted: bool

    @property
    def needs(self) -> tuple[str, ...]:
        return ("treatment", "standardizing") if self.reweighted else ("treatment",)

    def describe(self) -> str:
        return f"Proportion({self.event!r})"

    def prepare(self, table: Table) -> ByRow:
        events = event_codes(table, self.event)
        table.require(
            events.any(), f"Column {self.event!r} has no events. Check its coding: 0 is none."
        )
        return events

    def fitted(self, params: None, context: Context) -> FittedProportion:
        weights = context.weights * context.read("treatment").indicators[self.level]
        require(jnp.any(weights > 0), "A level of treatment has no row with any weight.")
        if self.reweighted:
            weights = weights * context.read("standardizing")[self.level]
        return FittedProportion(weights @ context.arrays / weights.sum())


def expect_fine_times(time: ByRow, event: ByRow, weights: ByRow) -> None:
    """Breslow's rule keeps tied events at risk, where on average half of them have gone."""
    weights = jax.lax.stop_gradient(weights)
    deaths = weights * event
    at_risk, later = risk_set_sum(jnp.column_stack([weights, deaths]), time).T
    tied = later + risk_set_sum(deaths, -time) - deaths.sum()
    shortfall = deaths @ ((tied - deaths) / jnp.where(deaths > 0, at_risk, 1)) / deaths.sum() / 2
    expect(
        shortfall <= MOST_SHORTFALL,
        'Many events are tied, so ties="breslow" understates the outcome model\'s hazards by about '
        "{}%, and biases its risks. Leave that option out, for Efron's rule.",
        jnp.round(100 * shortfall),
    )
