"""Marginal structural illness-death models (Zhang and Xu 2022).

Under treatment a, a subject falls ill, dies without illness, and dies after it, at the hazards

    λ₁(t) exp(β₁a + b)      λ₂(t) exp(β₂a + b)      λ₃(t) exp(β₃a + b)

with b = 0, or a normal frailty. That is `models.illness_death_model`, fitted with inverse
probability of treatment weights. The targets are each transition's risk under each treatment, at
one frailty or averaged over it, and their contrasts.
"""

from collections.abc import Sequence
from typing import Protocol

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from eeq import Derived, ModelError
from eeq.estimators import common
from eeq.extend import Block, Coded, Either, Scalar, expect

TRANSITIONS = ("illness", "death", "death_after_illness")


class ThreeHazards(Protocol):
    """What the readers of the model's block `hazards` get."""

    group: Coded
    variance: Scalar | None

    def steps(self) -> pd.DataFrame: ...
    def baseline(self, transition: str, times: Either) -> Float[Array, " times"]: ...
    def risk(self, transition: str, times: Either, **whose: object) -> Array: ...


class RiskTarget(Block):
    """Whose risks are wanted. It stays in the stack for the functions that report on a fit."""

    landmark: float | None
    frailty_value: float | None
    population: str

    def describe(self) -> str:
        return f"Risks with landmark={self.landmark}, frailty_value={self.frailty_value}"

    @property
    def transitions(self) -> tuple[str, ...]:
        return TRANSITIONS[: 2 if self.landmark is None else 3]

    def risk(
        self, hazards: ThreeHazards, transition: str, times: Either, b: ArrayLike | None = None
    ) -> Float[Array, "levels times"]:
        return hazards.risk(
            transition,
            times,
            frailty=self.frailty_value if b is None else b,
            landmark=self.landmark if transition == TRANSITIONS[2] else None,
            population=self.population,
        )


def risks(times: tuple[float, ...], target: RiskTarget) -> dict[str, Block]:
    def baseline(hazards: ThreeHazards) -> Float[Array, "3 times"]:
        return jnp.stack([hazards.baseline(each, times) for each in TRANSITIONS])

    def risk(transition: str, at: tuple[float, ...]) -> dict[str, Block]:
        def value(hazards: ThreeHazards) -> Float[Array, "levels times"]:
            found = target.risk(hazards, transition, at)
            expect(
                found <= 1,
                "A risk is {}, above 1: a hazard's single jumps are too large for its sum to be a "
                "probability. Choose an earlier time, or a lower frailty_value=.",
                found,
            )
            return found

        return {transition: Derived(value, common.level_names(at))} | common.contrasts(
            at, transition
        )

    names = [f"{name}, t={time:.12g}" for name in TRANSITIONS for time in times]
    blocks = {
        "baseline_hazard": Derived(baseline, names),
        **risk("illness", times),
        **risk("death", times),
    }
    if target.landmark is not None:
        blocks |= risk("death_after_illness", after(target.landmark, times))
    return blocks


def after(landmark: float, times: Sequence[float]) -> tuple[float, ...]:
    if max(times) <= landmark:
        raise ModelError(
            f"No time is after landmark={landmark:g}, where the risk of death after illness "
            "starts. Give a later time, or an earlier landmark."
        )
    return tuple(time for time in times if time > landmark)
