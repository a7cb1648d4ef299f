"""Marginal structural illness-death models (Zhang and Xu 2022).

Under treatment a, a subject falls ill, dies without illness, and dies after it, at the hazards

    λ₁(t) exp(β₁a + b)      λ₂(t) exp(β₂a + b)      λ₃(t) exp(β₃a + b)

In the usual Markov model b = 0, and these are three Cox models. In the general one the frailty b
is N(0, σ²). Either is fitted with inverse probability of treatment weights.
"""

import math
import numbers
from collections.abc import Hashable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from eeq.base.arrays import ByRow, Scalar
from eeq.base.checks import expect
from eeq.base.errors import ModelError, check_choice
from eeq.blocks.equations import Derived, Intermediate
from eeq.blocks.stored import Stored
from eeq.estimators import common
from eeq.estimators.multistate.histories import TRANSITIONS, IllnessHistories, Observed
from eeq.estimators.multistate.risks import Hazards, RiskTarget
from eeq.estimators.multistate.variance import FrailtyVariance
from eeq.estimators.weighting import treatment_weights
from eeq.graph.block import Block, Group
from eeq.models import Cox
from eeq.models.cox import FittedCox
from eeq.models.frailty import NODES, Frailty, Transition, beta_labels
from eeq.models.multinomial import Coded
from eeq.stack import Stack
from eeq.tables.table import Table


@common.estimator
def illness_death(
    *,
    treatment: str,
    time1: str,
    event1: str,
    time2: str,
    event2: str,
    propensity: str | common.Specification,
    frailty: bool = False,
    times: float | Sequence[float] | None = None,
    landmark: float | None = None,
    ties: str = "efron",
    reference: Hashable = None,
    stabilized: bool = True,
    frailty_value: float | None = None,
    landmark_population: str = "ill",
    nodes: int = NODES,
    penalized: bool = False,
) -> Stack:
    """Hazard ratios and risks in a marginal structural illness-death model (Zhang and Xu 2022).

    Args:
        treatment: The treatment column.
        time1: The column of times of illness; for a subject with none, equal to `time2`.
        event1: The column with 1 for illness and 0 for none.
        time2: The column of times of death or censoring.
        event2: The column with 1 for death and 0 for censoring.
        propensity: Covariates of the model for treatment, or a specification of the weights.
        frailty: Whether a subject's three hazards share a normal frailty.
        times: The times at which to estimate the risks and baseline hazards.
        landmark: The time at which a subject is ill and alive, for the risk of death after
            illness. That risk is estimated at the `times` after it.
        ties: "efron" or "breslow".
        reference: The untreated level; by default the first.
        stabilized: Whether to multiply each weight by the share of its level of treatment.
        frailty_value: The frailty b at which to give the risks; by default they average over it.
        landmark_population: Whose frailties the risk of death after illness is averaged over:
            those "ill" and alive at the landmark under each treatment, or "all".
        nodes: The number of quadrature nodes for the frailty.
        penalized: Whether to offset the likelihood's bias towards a frailty variance of 0, and keep
            it off that boundary. Unless there are thousands of subjects, the intervals need it.

    Returns:
        A stack with the blocks `beta` and, with a frailty, `frailty_variance`. With `times` it has
        `baseline_hazard` and the risks `illness`, `death` and (with a landmark)
        `death_after_illness`, each with contrasts such as `illness_difference` and `illness_ratio`.
    """
    check_choice("frailty", frailty, (True, False))
    check_choice("ties", ties, ("efron", "breslow"))
    check_choice("landmark_population", landmark_population, ("ill", "all"))
    check_choice("penalized", penalized, (True, False))
    chosen = frailty_value, landmark_population, nodes, penalized
    if not frailty and chosen != (None, "ill", NODES, False):
        raise ModelError(
            "frailty_value=, landmark_population=, nodes= and penalized= need frailty=True."
        )
    target = RiskTarget(
        as_time("landmark", landmark),
        as_number("frailty_value", frailty_value),
        landmark_population,
    )
    histories = IllnessHistories(treatment, reference, time1, event1, time2, event2, ties, frailty)

    def weight(treatment_weight: ByRow) -> ByRow:
        return treatment_weight

    def cox(each: Transition, covariates: str) -> Cox:
        where = None if each.eligible is None else lambda data: data[each.eligible]
        return Cox(
            covariates,
            time=each.time,
            event=each.event,
            entry=each.entry,
            ties=ties,
            where=where,
            weight=weight,
        )

    def cox_models(table: Table) -> dict[str, Block]:
        treated = table.levels(treatment, reference)[1:]
        covariates = " + ".join(f"`{histories.indicator(level)}`" for level in treated)
        return {each.name: cox(each, covariates) for each in histories.transitions}

    def beta(transitions: PyTree) -> Float[Array, "3 others"]:
        return (
            transitions.beta if frailty else jnp.stack([transitions[k].coef for k in TRANSITIONS])
        )

    def jumps(transitions: PyTree) -> Float[Array, "3 n"]:
        if frailty:
            return transitions.baseline()[0]
        return jnp.stack([_jumps(transitions[k]) for k in TRANSITIONS])

    def hazards(
        histories: Observed,
        treatment: Coded,
        weights: ByRow,
        jumps: Float[Array, "3 n"],
        beta: Float[Array, "3 others"],
        frailty_variance: Scalar | None = None,
    ) -> Hazards:
        return Hazards(histories, treatment, weights, jumps, beta, frailty_variance, ties, target)

    blocks = treatment_weights(
        treatment=treatment, propensity=propensity, stabilized=stabilized, reference=reference
    )
    blocks["histories"] = histories
    blocks["transitions"] = (
        Frailty(
            treatment,
            histories.transitions,
            weight=weight,
            reference=reference,
            ties=ties,
            nodes=nodes,
            penalized=penalized,
        )
        if frailty
        else Group(cox_models, "Cox for each transition", ("treatment_weight",))
    )
    blocks["beta"] = Derived(beta, names=lambda treatment: beta_labels(TRANSITIONS, treatment))
    if frailty:
        blocks["frailty_variance"] = FrailtyVariance()
    blocks |= {"jumps": Stored(jumps), "hazards": Intermediate(hazards)}
    if times is not None:
        blocks |= _risks(common.horizons(times), target.landmark)
    return Stack(**blocks)


def _jumps(cox: FittedCox) -> ByRow:
    """A Cox model's baseline at covariates of 0, as a jump for each row."""
    return cox.sets.rows(cox.increments()) * (cox.relative_hazard()[0] / cox.predict()[0])


def _risks(times: tuple[float, ...], landmark: float | None) -> dict[str, Block]:
    def baseline(hazards: Hazards) -> Array:
        return jnp.stack([hazards.baseline(k, times) for k in range(3)])

    def risk(transition: int, at: tuple[float, ...]) -> dict[str, Block]:
        def value(hazards: Hazards) -> Array:
            hazards.require_followed(at, transition)
            risks = hazards.risk(transition, at)
            expect(
                risks <= 1,
                "A risk is {}, above 1: a hazard's single jumps are too large for its sum to be a "
                "probability. Choose an earlier time, or a lower frailty_value=.",
                risks,
            )
            return risks

        name = TRANSITIONS[transition]
        return {name: Derived(value, common.level_names(at))} | common.contrasts(at, of=name)

    names = [f"{name}, t={time:.12g}" for name in TRANSITIONS for time in times]
    blocks = {"baseline_hazard": Derived(baseline, names), **risk(0, times), **risk(1, times)}
    if landmark is not None:
        blocks |= risk(2, after(landmark, times))
    return blocks


def after(landmark: float, times: Sequence[float]) -> tuple[float, ...]:
    if max(times) <= landmark:
        raise ModelError(
            f"No time is after landmark={landmark:g}, where the risk of death after illness "
            "starts. Give a later time, or an earlier landmark."
        )
    return tuple(time for time in times if time > landmark)


def as_number(option: str, value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ModelError(f"{option}={value!r} must be one finite number.")
    return float(value)


def as_time(option: str, value: object) -> float | None:
    time = as_number(option, value)
    if time is not None and time < 0:
        raise ModelError(f"{option}={value!r} is a time, and cannot be negative.")
    return time
