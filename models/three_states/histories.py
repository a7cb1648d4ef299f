"""Each subject's times of illness and death, checked and laid out as three transitions."""

from collections.abc import Hashable
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from eeq.base.arrays import ByRow, Codes, Either, Scalar
from eeq.base.pytree import Frozen, by_row
from eeq.blocks.levels import Coded
from eeq.engine.estimates import Estimates
from eeq.graph.block import Block
from eeq.graph.context import Context
from eeq.models.follow_up import FollowUp
from eeq.models.three_states.frailty import Transition
from eeq.models.ties import Copies
from eeq.numerics.near_ties import merge_near_ties, slack
from eeq.tables.events import event_codes
from eeq.tables.table import Table

TRANSITIONS = ("illness", "death", "death_after_illness")
# The `coarseness` past which the hazard ratios are biased by a few percent, by the rule for ties;
# and with a frailty, whose variance is read from the order of events.
COARSE = {"efron": 0.1, "breslow": 0.04}
COARSE_WITH_FRAILTY = {"efron": 0.03, "breslow": 0.002}


class Observed(Frozen):
    group: Coded
    healthy: FollowUp  # to illness, or to death without it
    alive: FollowUp  # to death
    leaves: ByRow = by_row()  # 1 for a subject who fell ill or died
    eligible: ByRow = by_row()  # 1 for one who was followed after illness
    onset: Codes  # by row: the last item of `alive` at or before the end of `healthy`
    same_time: Scalar  # how many rows fell ill and died at one time
    copies: Copies | None
    untied: bool = eqx.field(static=True)  # no event shares its time


class IllnessHistories(Block):
    """Adds the columns that the transitions' models read. It estimates nothing."""

    treatment: str
    reference: Hashable
    time1: str
    event1: str
    time2: str
    event2: str
    ties: str
    frailty: bool

    steps: ClassVar[bool] = True

    def describe(self) -> str:
        return (
            f"Illness ({self.time1!r}, {self.event1!r}) and death ({self.time2!r}, {self.event2!r})"
        )

    @property
    def transitions(self) -> tuple[Transition, Transition, Transition]:
        ill, dead = self.event1, self.event2
        return (
            Transition(TRANSITIONS[0], self.time1, ill),
            Transition(TRANSITIONS[1], self.time1, f"{dead} without {ill}"),
            Transition(
                TRANSITIONS[2],
                self.time2,
                f"{dead} after {ill}",
                f"entry at {ill}",
                f"followed after {ill}",
            ),
        )

    def indicator(self, level: Hashable) -> str:
        """The column that is 1 in a level of treatment."""
        return f"{self.treatment}={level}".replace("`", "'")

    def extend(self, table: Table) -> None:
        table.check_present((self.treatment, self.time1, self.event1, self.time2, self.event2))
        xp, group = table.xp, Coded.of(table, self.treatment, self.reference)
        first, last = merge_near_ties(table.numeric(self.time1), table.numeric(self.time2))
        ill, dead = (event_codes(table, e, causes=False) == 1 for e in (self.event1, self.event2))
        self._check_order(table, first, last, ill, dead)
        _, direct, later = self.transitions
        # A death at the time of the illness ends no follow-up after it. Counting it, without the
        # time at risk of those who survived that interval, would inflate the hazard.
        followed = ill & (first < last)
        events = ill, dead & ~ill, dead & followed
        columns = {
            direct.event: events[1],
            later.event: events[2],
            later.eligible: followed,
            # Other rows need some valid entry, in the data's unit.
            later.entry: xp.where(followed, first, -xp.maximum(last.max(), 1e-300)),
        }
        for code, level in enumerate(group.levels):
            columns[self.indicator(level)] = chosen = group.index == code
            for name, event in zip(TRANSITIONS, events, strict=True):
                table.require(
                    (event & chosen).any(),
                    f"No subject with {self.treatment}={level} has the transition {name!r}, so its "
                    f"hazard ratio is 0 or infinite. Check the coding of {self.event1!r} and "
                    f"{self.event2!r}, merge sparse levels, or use competing_risks.",
                )
        for column, values in columns.items():
            table.add(str(column), values[: table.n].astype(float))

    def _check_order(
        self,
        table: Table,
        first: Float[Either, " n"],
        last: Float[Either, " n"],
        ill: Bool[Either, " n"],
        dead: Bool[Either, " n"],
    ) -> None:
        one, two = repr(self.time1), repr(self.time2)
        table.require(first >= 0, f"The time {one} is negative in {{rows}}. Correct it.")
        table.require(
            ~(ill & dead & (first > last)),
            f"Illness comes after death in {{rows}}: {one} is later than {two}. Correct those "
            "times, and check that time1= is the illness and time2= the death.",
        )
        table.require(
            first <= last,
            f"The time {one} is later than {two} in {{rows}}, but follow-up for illness cannot "
            f"outlast that for death. End both at one time.",
        )
        table.require(
            ill | (first == last),
            f"Follow-up for illness ({one}) ends before that for death ({two}) in {{rows}}, with "
            f"no illness, so the state between is unknown. Set {one} to {two} if they stayed free "
            f"of illness, or else censor {two} at {one}.",
        )

    def prepare(self, table: Table) -> Observed:
        xp, later = table.xp, self.transitions[2]
        healthy = FollowUp.of(table, self.time1, self.event1, None, None, causes=False)
        alive = FollowUp.of(table, self.time2, self.event2, None, None, causes=False)
        assert alive.sets.scale is not None
        latest = healthy.time + slack(healthy.time, alive.sets.scale)
        onset = xp.searchsorted(alive.sets.time, latest, side="right") - 1
        eligible, died = table.numeric(str(later.eligible)), table.numeric(later.event)
        same_time = xp.asarray((healthy.code * alive.code - died)[: table.n].sum())
        leaves, copies = xp.maximum(healthy.code, alive.code), Copies.of(table)
        # Both are asked whatever the first says, as a compiled study borrows both answers.
        asked = (healthy, leaves, "leaving"), (alive, died, "dying")
        answers = [x.untied(table, event, (key, self.describe())) for x, event, key in asked]
        untied = copies is None and all(answers)
        group = Coded.of(table, self.treatment, self.reference)
        return Observed(group, healthy, alive, leaves, eligible, onset, same_time, copies, untied)

    def notes(self, arrays: Observed) -> tuple[str, ...]:
        if not (count := int(arrays.same_time)):
            return ()
        rows = "1 row" if count == 1 else f"{count:,} rows"
        return (
            f"Illness and death share a time in {rows}; the illness is taken to come first. Death "
            "after illness is modelled among those who outlive the time of their illness.",
        )

    def review(self, estimates: Estimates, name: str) -> tuple[str, ...]:
        arrays: Observed = estimates.point.arrays[name]
        count = (estimates.sampling.weights > 0) * np.asarray(
            1.0 if arrays.copies is None else arrays.copies.count
        )
        start, end = np.asarray(arrays.healthy.time), np.asarray(arrays.alive.time)
        share = max(
            coarseness(np.full(len(start), -np.inf), start, np.asarray(arrays.leaves), count),
            coarseness(
                start, end, np.asarray(arrays.alive.code), count * np.asarray(arrays.eligible)
            ),
        )
        if share <= (COARSE_WITH_FRAILTY if self.frailty else COARSE)[self.ties]:
            return ()
        finer = "Use finer times" + ', or ties="efron"' * (self.ties == "breslow")
        harm = (
            "The frailty variance is read from the order of events, so it and the hazard ratios "
            f"can be badly biased. {finer}, or the model without a frailty."
            if self.frailty
            else "That pulls the log hazard ratios towards 0, by up to about that share, though it "
            f"hardly affects the risks. {finer}."
        )
        return (
            f"The times are coarse: an event is tied with those of {share:.1%} of the subjects at "
            f"risk, on average. {harm}",
        )

    def fitted(self, params: None, context: Context) -> Observed:
        return context.arrays


def coarseness(
    entry: Float[np.ndarray, " n"],
    time: Float[np.ndarray, " n"],
    event: Float[np.ndarray, " n"],
    count: Float[np.ndarray, " n"],
) -> float:
    """The share of its risk set that has an event at the same time, for the average event."""
    happens = event * count > 0
    times, which = np.unique(time[happens], return_inverse=True)
    tied, size = np.bincount(which, count[happens]), len(times) + 1
    joined, left = (np.bincount(times.searchsorted(t, "right"), count, size) for t in (entry, time))
    return float(tied * (tied - 1) @ (1 / np.cumsum(joined - left)[:-1]) / tied.sum())
