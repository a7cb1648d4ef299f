"""The rank estimator of Robins and Tsiatis, for a trial in which patients switch treatment.

    H(ψ) = T (1 - exposure + exposure × exp(ψ))    the lifetime without treatment
    X(ψ) = min(H(ψ), C min(1, exp(ψ)))             recensored, in an arm where anyone switches
    U(ψ) = expected - observed events in the treated arm, on that scale

Randomization makes H the same in both arms at the true ψ, so the log-rank statistic has mean 0.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eeq import DataError, Stack, risk_set_sum
from eeq.estimators import common
from eeq.estimators.structural import histories
from eeq.estimators.structural import treatment as tr
from eeq.estimators.structural.estimator import effects
from eeq.estimators.structural.histories import ROUNDING, End
from eeq.estimators.structural.methods import Untreated, censor
from eeq.estimators.structural.score import FailureTimeScore
from eeq.extend import (
    Block,
    ByRow,
    Codes,
    Context,
    Frozen,
    Mask,
    Sum,
    Table,
    by_row,
    event_codes,
    listing,
    merge_near_ties,
    on_host,
    weighted_sum,
)


class Trial(Frozen):
    arm: ByRow = by_row()
    time: ByRow = by_row()
    died: Mask = by_row()
    exposure: ByRow = by_row()
    end: ByRow | None = by_row()
    stratum: Codes | None = by_row()  # as the number of rows in earlier strata

    first: ClassVar[bool] = True  # each row is a subject

    def untreated(self, psi: Array, counted: Mask) -> Untreated:
        reached = self.time + self.time * self.exposure * jnp.expm1(psi)
        if self.end is None:
            return censor(reached, None, self.died)

        def anyone_switches(arm: int) -> Array:
            own = counted & (self.arm == arm)
            return jnp.where(own, self.exposure, 0).max() > jnp.where(own, self.exposure, 1).min()

        switches = jnp.where(self.arm == 1, anyone_switches(1), anyone_switches(0))
        limit = self.end + self.end * jnp.expm1(jnp.minimum(psi, 0))
        return censor(reached, jnp.where(switches, limit, reached), self.died)

    def unrounded(self, counted: Mask) -> "Trial | None":
        """With each death that looks rounded up moved halfway back; None if there is none."""
        time = np.asarray(self.time)
        back = histories.rounding_of(time, np.asarray(self.died & counted), np.zeros(0))
        return self.replace(time=time - back) if back.any() else None


class Arms(Block):
    """Checks the trial's columns, and gives its readers a `Trial`."""

    arm: str = on_host()
    time: str = on_host()
    event: str = on_host()
    exposure: str = on_host()
    end: End = on_host()
    strata: tuple[str, ...] = on_host()
    reference: object = on_host()

    def describe(self) -> str:
        return f"The arms of {self.arm!r}"

    def prepare(self, table: Table) -> Trial:
        levels = table.levels(self.arm, self.reference)
        if len(levels) != 2:
            raise DataError(f"The arm {self.arm!r} has the levels {listing(levels)}. Keep two.")
        arm, time = table.codes(self.arm, levels) * 1.0, table.numeric(self.time)
        exposure, end = table.numeric(self.exposure), histories.end_column(table, self.end)
        time = merge_near_ties(time)[0]
        died = event_codes(table, self.event, causes=False)
        table.require(died.any(), f"There are no events. Check the coding of {self.event!r}.")
        table.require(time > 0, f"The time {self.time!r} is not positive in {{rows}}. Correct it.")
        table.require(
            (exposure >= 0) & (exposure <= 1 + ROUNDING),
            f"The exposure {self.exposure!r} is {{value}} in {{rows}}. Give the share of each "
            "subject's time that was on treatment, from 0 to 1.",
            self.exposure,
        )
        if end is not None:
            table.require(
                time <= end * (1 + ROUNDING),
                "Follow-up goes past its stated end in {rows}. Correct end_of_follow_up=, or "
                "censor those subjects at that time.",
            )
        codes = tr.crossed(table, self.strata)
        stratum = table.xp.searchsorted(table.xp.sort(codes), codes) if self.strata else None
        return Trial(arm, time, died == 1, exposure, end, stratum)

    def fitted(self, params: None, context: Context) -> Trial:
        return context.arrays


class LogRank(FailureTimeScore):
    smooth: ClassVar[bool] = False
    needs: ClassVar[tuple[str, ...]] = ("history",)
    has_model_variance: ClassVar[bool] = True

    def describe(self) -> str:
        return "The log-rank statistic of the untreated times"

    def prepare(self, table: Table) -> tr.Parameters:
        return tr.Parameters(np.eye(1), ("",))

    def counts(self, params: Array, context: Context) -> tuple[ByRow, ByRow, ByRow, Codes]:
        """By row: its event; at its time, the number at risk and their treated share; its tie."""
        trial, weights = context.read("history"), context.weights
        time, event, _ = self.untreated(params, context)
        counted = jnp.column_stack([weights, weights * trial.arm, jnp.ones_like(time)])
        at_risk, treated, rows = risk_set_sum(counted, time, strata=trial.stratum).T
        # Within a stratum, two rows are tied if as many rows are at risk at their times.
        tie = rows.astype(int) - 1 + (0 if trial.stratum is None else trial.stratum)
        return event, at_risk, treated / jnp.where(at_risk > 0, at_risk, 1), tie

    def score(self, params: Array, context: Context) -> Sum:
        event, _, share, _ = self.counts(params, context)
        rows = event * (share - context.read("history").arm)
        return weighted_sum(rows[:, None], context.weights)

    def model_variance(self, context: Context) -> Callable[[Array], Array]:
        def hypergeometric(params: Array) -> Array:
            event, at_risk, share, tie = self.counts(params, context)
            tied = jax.ops.segment_sum(context.weights * event, tie, len(tie))[tie]
            rows = event * share * (1 - share) * (at_risk - tied) / jnp.maximum(at_risk - 1, 1)
            return (context.weights @ rows).reshape(1, 1)

        return hypergeometric


@common.estimator
def rank_preserving(
    *,
    arm: str,
    time: str,
    event: str,
    exposure: str,
    end_of_follow_up: End = None,
    strata: tr.Strata = None,
    reference: Any = None,
    weibull: bool = False,
) -> Stack:
    """The rank-preserving failure time model, for treatment switching in a randomized trial.

    Treatment uses up the untreated lifetime at the rate exp(ψ), so ψ < 0 is a benefit.

    Args:
        arm: The column of the two randomized arms. There is a row for each subject.
        time: The column of follow-up times.
        event: The column with 1 for an event and 0 for censoring.
        exposure: The column with the share of the subject's time that was on treatment.
        end_of_follow_up: The time at which follow-up was due to end, also for those who died: a
            column or a number. Without it nobody is recensored, which can bias the estimate.
        strata: Columns on which the log-rank test is stratified.
        reference: The control arm; by default the first.
        weibull: Whether to fit a Weibull law to the untreated times, for the causal rate ratio.

    Returns:
        A stack whose targets are `psi`; `life_expectancy`, the relative change exp(-ψ) - 1; and
        with `weibull=True`, `rate_ratio`.
    """
    histories.check_end(end_of_follow_up)
    return Stack(
        history=Arms(arm, time, event, exposure, end_of_follow_up, tr.strata_of(strata), reference),
        psi=LogRank(blip=None),
        **effects([exposure], weibull, time=time, weighted=False),
    )
