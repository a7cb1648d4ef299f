"""`illness_death`: its options, checked, and the stack that `methods` describes."""

import math
import numbers
from collections.abc import Hashable, Sequence

from eeq import ModelError, Stack
from eeq.estimators import common
from eeq.estimators.multistate.methods import RiskTarget, risks
from eeq.estimators.weighting import treatment_weights
from eeq.extend import (
    check_choice,
)
from eeq.models import illness_death_model

NODES = 32  # as in `illness_death_model`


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
    check_choice("landmark_population", landmark_population, ("ill", "all"))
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
    weighting = treatment_weights(
        treatment=treatment, propensity=propensity, stabilized=stabilized, reference=reference
    )
    model = illness_death_model(
        treatment,
        time1=time1,
        event1=event1,
        time2=time2,
        event2=event2,
        weight=lambda treatment_weight: treatment_weight,
        frailty=frailty,
        ties=ties,
        reference=reference,
        nodes=nodes,
        penalized=penalized,
    )
    stack = Stack(**weighting, **model, risk_target=target)
    return stack if times is None else stack.add(**risks(common.horizons(times), target))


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
