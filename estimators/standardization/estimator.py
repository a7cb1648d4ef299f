"""The risk under each treatment, standardized to the exposed, the unexposed or everyone.

With R_a(X) the outcome model's risk in level a, π_a(X) the propensity, and π*(X) the chance of
being in the target population:

    regression   the mean of R_a(X) over the target
    ipw          the Kaplan-Meier risk (or mean) in level a, weighted by π*/π_a
    dr           ipw + regression - the mean of R_a(X) in level a, weighted by π*/π_a

Without censoring, the last term is divided by the size of the target rather than by the sum of
the weights, as in section 1 of the paper's supplement.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from eeq.block import Block, Group
from eeq.equations import Derived, Intermediate
from eeq.errors import DataError, ModelError, check_choice, listing
from eeq.estimators import common
from eeq.formula import parse
from eeq.models import Cox, KaplanMeier, Logistic
from eeq.models.base import Model
from eeq.models.cox import BASELINES
from eeq.models.follow_up import event_codes
from eeq.models.multinomial import Coded, Levels
from eeq.scope import Context
from eeq.stack import Stack
from eeq.table import Table

# The position of the target population's level; None is everyone.
TARGETS = {"exposed": 1, "unexposed": 0, "all": None}


def standardized_risk(
    *,
    treatment: str,
    event: str,
    time: str | None = None,
    times: float | Sequence[float] | None = None,
    outcome: str | None = None,
    propensity: str | None = None,
    target: str = "exposed",
    method: str = "dr",
    baseline: str = "product-limit",
    ties: str = "efron",
    reference: Any = None,
) -> Stack:
    """Standardized risks, their difference and their ratio (Shinozaki and Matsuyama 2015).

    Args:
        treatment: The treatment column. It has two levels, or any number if `target` is "all".
        event: The column with 1 for an event, and 0 for none or for censoring.
        time: The column of follow-up times. Without it the outcome is binary.
        times: The times at which to estimate the risk.
        outcome: Covariates of the Cox (or logistic) model, fitted within a level of treatment.
        propensity: Covariates of the model for treatment.
        target: The population to standardize to: "exposed", "unexposed" or "all".
        method: "regression", "ipw" or "dr" (doubly robust).
        baseline: The Cox model's baseline: "product-limit" or "breslow".
        ties: "efron" or "breslow".
        reference: The untreated level; by default the first.

    Returns:
        A stack whose targets are the blocks `risk`, `difference` and `ratio`.
    """
    check_choice("target", target, TARGETS)
    check_choice("method", method, ("regression", "ipw", "dr"))
    check_choice("baseline", baseline, BASELINES)
    check_choice("ties", ties, ("efron", "breslow"))
    if time is None and (times is not None or (baseline, ties) != ("product-limit", "efron")):
        raise ModelError("times=, baseline= and ties= need time=, the column of follow-up times.")
    at = None if time is None else common.horizons(times)
    population = TARGETS[target]

    def in_level(level: int) -> Any:
        return lambda treatment: treatment.index == level

    def by_level(make: Any, about: str, uses: tuple[str, ...]) -> Group:
        def members(table: Table) -> dict[Any, Block]:
            return {a: make(k) for k, a in enumerate(table.levels(treatment, reference))}

        return Group(members, about, uses)

    def outcome_model(covariates: str) -> Block:
        if treatment in parse(covariates, response=False).variables:
            raise ModelError(
                f"The outcome model is fitted within a level of {treatment!r}. "
                "Remove that column from outcome=."
            )

        def model(level: int) -> Block:
            if time is None:
                return Logistic(common.with_response(event, covariates), where=in_level(level))
            options = {"ties": ties, "baseline": baseline, "where": in_level(level)}
            return Cox(covariates, time=time, event=event, **options)

        if population is not None:
            return model(1 - population)
        return by_level(model, f"{model(0).describe()} in each level", ("treatment",))

    def observed_risk(level: int) -> Block:
        """The risk in one level, weighted to resemble the target unless it is the target."""
        weight = None
        if method != "regression" and level != population:
            weight = lambda standardizing: standardizing[level]  # noqa: E731
        if time is None:
            return _Proportion(event, where=in_level(level), weight=weight)
        return KaplanMeier(time=time, event=event, where=in_level(level), weight=weight)

    def standardizing(treatment: Coded, propensity: Any, weights: Array) -> Array:
        """Shape (levels, n): π*/π_a in the rows of level a, and 0 in the others."""
        chance = propensity.probabilities()
        wanted = 1.0 if population is None else chance[population][None, :]
        own = treatment.indicators
        extra = own * wanted / jnp.where(own > 0, chance, 1)
        common.expect_moderate(extra, weights, "propensity")
        return extra

    def risk_in(
        level: int, treatment: Coded, weights: Array, curves: Any, models: Any, extra: Any
    ) -> Array:
        label = treatment.levels[level]
        if level == population or method == "ipw":
            return curves[label].risk(at)
        model = models[label] if population is None else models
        predicted = model.predict()[:, None] if at is None else model.risk(at)
        chosen = weights if population is None else weights * treatment.indicators[population]
        regression = chosen @ predicted / chosen.sum()
        if method == "regression":
            return regression
        reweighted = weights * extra[level]
        correction = curves[label].risk(at) - reweighted @ predicted / reweighted.sum()
        return regression + correction * (reweighted.sum() / chosen.sum() if at is None else 1)

    def risk(
        treatment: Coded,
        weights: Array,
        observed: Any = None,
        outcome: Any = None,
        standardizing: Any = None,
    ) -> Array:
        if population is not None and len(treatment.levels) != 2:
            raise DataError(
                f"target={target!r} needs two levels of {treatment.name!r}, not "
                f'{listing(treatment.levels)}. Keep two of them, or use target="all".'
            )
        levels = range(len(treatment.levels))
        return jnp.stack(
            [risk_in(a, treatment, weights, observed, outcome, standardizing) for a in levels]
        )

    blocks: dict[str, Block] = {"treatment": Levels(treatment, reference)}
    blocks |= common.working_model(
        "propensity",
        propensity,
        method,
        method != "regression",
        lambda covariates: common.propensity_model(treatment, covariates, reference),
    )
    blocks |= common.working_model("outcome", outcome, method, method != "ipw", outcome_model)
    weighted = () if method == "regression" else ("standardizing",)
    if weighted:
        blocks["standardizing"] = Intermediate(standardizing)
    kind = "The proportion with the event" if time is None else "KaplanMeier"
    blocks["observed"] = by_level(observed_risk, f"{kind} in each level", ("treatment", *weighted))
    blocks["risk"] = Derived(risk, names=common.level_names(at))
    return Stack(**blocks, **common.contrasts(at))


class _Proportion(Model):
    """The weighted mean of a binary outcome, read like a curve."""

    event: str

    def prepare(self, table: Table) -> Array:
        events = event_codes(table, self.event, causes=False)
        table.require(events.any(), f"Column {self.event!r} has no events. Check its coding.")
        return events

    def fitted(self, params: Any, context: Context) -> "_Mean":
        weights = self.row_weights(context)
        return _Mean(weights @ context.arrays / weights.sum())


class _Mean(eqx.Module):
    value: Array

    def risk(self, times: None) -> Array:
        return self.value[None]
