"""The blocks of an illness-death model.

In level a, a subject falls ill, dies without illness, and dies after it, at the hazards

    λ₁(t) exp(β₁a + b)      λ₂(t) exp(β₂a + b)      λ₃(t) exp(β₃a + b)

In the usual Markov model b = 0, and these are three Cox models. In the general one the frailty b
is N(0, σ²).
"""

from collections.abc import Hashable

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from eeq.base.arrays import ByRow, Scalar
from eeq.base.errors import ModelError, check_choice
from eeq.blocks.equations import Derived, Intermediate
from eeq.blocks.stored import Stored
from eeq.graph.block import Block, Group, check_function
from eeq.graph.context import arguments
from eeq.models.base import Function
from eeq.models.cox import Cox, FittedCox
from eeq.models.three_states.frailty import NODES, Frailty, Transition, beta_labels
from eeq.models.three_states.hazards import Hazards
from eeq.models.three_states.histories import TRANSITIONS, IllnessHistories, Observed
from eeq.models.three_states.variance import FrailtyVariance
from eeq.tables.table import Table


def illness_death_model(
    group: str,
    *,
    time1: str,
    event1: str,
    time2: str,
    event2: str,
    weight: Function = None,
    frailty: bool = False,
    ties: str = "efron",
    reference: Hashable = None,
    nodes: int = NODES,
    penalized: bool = False,
) -> dict[str, Block]:
    """Blocks for the hazards of illness, of death and of death after illness, between groups.

    Put them in a stack, as in `Stack(**illness_death_model(...))`.

    Args:
        group: The column whose levels have proportional hazards.
        time1: The column of times of illness; for a subject with none, equal to `time2`.
        event1: The column with 1 for illness and 0 for none.
        time2: The column of times of death or censoring.
        event2: The column with 1 for death and 0 for censoring.
        weight: A function that gives further weights, such as overlap weights.
        frailty: Whether a subject's three hazards share a normal frailty.
        ties: "efron" or "breslow".
        reference: The level that the others are compared with; by default the first.
        nodes: The number of quadrature nodes for the frailty.
        penalized: Whether to offset the likelihood's bias towards a frailty variance of 0.

    Returns:
        By name: `beta`, the log hazard ratios; `hazards`, which gives risks; `transitions`, the
        three Cox models or the frailty model; with a frailty, `frailty_variance`; and the
        working blocks `histories` and `jumps`.
    """
    check_choice("frailty", frailty, (True, False))
    check_choice("ties", ties, ("efron", "breslow"))
    check_choice("penalized", penalized, (True, False))
    if not frailty and (nodes, penalized) != (NODES, False):
        raise ModelError("nodes= and penalized= need frailty=True.")
    if weight is not None:
        check_function("weight=", weight)
    histories = IllnessHistories(group, reference, time1, event1, time2, event2, ties, frailty)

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
        treated = table.levels(group, reference)[1:]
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
        weights: ByRow,
        jumps: Float[Array, "3 n"],
        beta: Float[Array, "3 others"],
        frailty_variance: Scalar | None = None,
    ) -> Hazards:
        return Hazards(histories, weights, jumps, beta, frailty_variance, ties)

    blocks: dict[str, Block] = {"histories": histories}
    if frailty:
        blocks["transitions"] = Frailty(
            group,
            histories.transitions,
            weight=weight,
            reference=reference,
            ties=ties,
            nodes=nodes,
            penalized=penalized,
        )
    else:
        reads = () if weight is None else arguments(weight, None)
        blocks["transitions"] = Group(cox_models, "Cox for each transition", reads)
    blocks["beta"] = Derived(beta, lambda histories: beta_labels(TRANSITIONS, histories.group))
    if frailty:
        blocks["frailty_variance"] = FrailtyVariance()
    return blocks | {"jumps": Stored(jumps), "hazards": Intermediate(hazards)}


def _jumps(cox: FittedCox) -> ByRow:
    """A Cox model's baseline at covariates of 0, as a jump for each row."""
    return cox.sets.rows(cox.increments()) * (cox.relative_hazard()[0] / cox.predict()[0])
