"""The block that checks the rows, and says which risks are estimated and what they are called."""

from collections.abc import Hashable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from eeq import DataError, Derived
from eeq.estimators.longitudinal import made_from_treatment
from eeq.estimators.longitudinal.rows import PersonTime
from eeq.extend import Block, Coded, Codes, Context, FitView, Frozen, Table, on_host, require

# The summary gives the followers in at most this many periods.
SHOWN = 12


class Targets(Frozen):
    """The risks are laid out as (what is compared, arms within it, times)."""

    previous: Codes  # each row's predecessor in its subject
    compared: tuple[tuple[str, Hashable], ...] = eqx.field(static=True)
    within: tuple[str, ...] = eqx.field(static=True)
    times: tuple[float, ...] = eqx.field(static=True)
    periods: tuple[float, ...] = eqx.field(static=True)  # all of them, to the last of `times`
    notes: tuple[str, ...] = eqx.field(static=True)

    def names(self, *, contrast: bool = False, every_period: bool = False) -> list[str]:
        groups = [f"{name}={level}" for name, level in self.compared] or [""]
        if contrast:
            groups = [f"{group} vs {self.compared[0][1]}" for group in groups[1:]]
        return [
            ", ".join(filter(None, [group, arm, f"t={time:.12g}"]))
            for group in groups
            for arm in self.within or [""]
            for time in (self.periods if every_period else self.times)
        ]


class FollowUpBlock(Block):
    columns: PersonTime
    times: tuple[float, ...] | None
    reference: Hashable
    regimes: tuple[str, ...]
    caveats: tuple[str, ...] = ()  # about the options, for the summary
    # The columns that the hazards' models read, and that keep their values as a regime is applied.
    kept: tuple[str, ...] = on_host(default=())
    before_censoring: tuple[str, ...] = on_host(default=())  # those that its model reads

    @property
    def subject(self) -> str:
        return self.columns.id

    def describe(self) -> str:
        return f"Rows by {self.columns.id!r} and {self.columns.period!r}"

    def levels(self, table: Table) -> tuple[Hashable, ...]:
        by = self.columns.by
        return (None,) if by is None else Coded.of(table, by, self.reference).levels

    def horizons(self, table: Table) -> tuple[float, ...]:
        """The periods asked for; by default, all in which each arm has someone at risk."""
        arms = [self.columns.arm(table, level) for level in self.levels(table)]
        counts = table.xp.stack([arm.uncensored.any(axis=1).sum() for arm in arms])
        count = table.settled(
            ("possible", self), counts.min(), "the last period with someone at risk"
        )
        possible = arms[0].grid.periods[:count].tolist()
        if not possible:
            raise DataError(
                "Everyone in an arm is censored in the first period. Check that "
                f"{self.columns.censored!r} is 1 for censoring."
            )
        for time in self.times or ():
            if time not in possible:
                raise DataError(
                    f"times= has {time:.12g}, but risks can be estimated only for the periods "
                    f"{possible[0]:.12g} to {possible[-1]:.12g}, in which each arm has someone "
                    f"uncensored. Give values of {self.columns.period!r} among those."
                )
        return self.times or tuple(possible)

    def prepare(self, table: Table) -> Targets:
        columns, times, levels = self.columns, self.horizons(table), self.levels(table)
        panel, period = columns.panel(table), table.numeric(columns.period)
        censored, competing, event = columns.endings(table)
        for name in [*self.before_censoring, *filter(None, [columns.treatment])]:
            if not table.traced and name in table.names and (table.observed(name) | censored).all():
                columns.require(
                    table,
                    table.observed(name),
                    f"has no {name!r} in period {{period}}, when it is censored. Covariates and "
                    "treatment come before censoring, so that row needs them. If it was lost "
                    "before they were measured, carry its last values forward, and let censoring= "
                    "read only lags.",
                )
        table.require(event.any(), f"Column {columns.event!r} has no events. Check its coding.")
        columns.require(
            table,
            ~panel.last | censored | competing | event | (period >= max(times)),
            "stops after period {period} with neither the event nor censoring, although a risk "
            f"at {max(times):.12g} is wanted. Add its next period with {columns.censored!r} = 1, "
            "or ask for earlier times=.",
        )
        notes, every = [], max((columns.arm(table, a).grid.periods for a in levels), key=len)
        if self.times is None and max(times) < every[-1]:
            notes.append(
                f"Risks end at period {max(times):.12g}: later, an arm has nobody at risk."
            )
        arms = () if columns.by is None else tuple((columns.by, level) for level in levels)
        compared, within = arms, ()
        if len(self.regimes) > 1:
            compared = tuple(("regime", name) for name in self.regimes)
            within = tuple(f"{name}={level}" for name, level in arms)  # type: ignore[assignment]
        if compared:
            notes.append("The reference level of {} is {!r}.".format(*compared[0]))
        periods = tuple(every[every <= max(times)].tolist())
        return Targets(panel.previous, compared, within, times, periods, (*notes, *self.caveats))

    def notes(self, arrays: Targets) -> tuple[str, ...]:
        return arrays.notes

    def review(self, fit: FitView, name: str) -> list[str]:
        return made_from_treatment.cautions(fit.table, self.columns, self.kept) if self.kept else []

    def fitted(self, params: None, context: Context) -> Targets:
        require(
            jnp.all(context.weights == context.weights[context.arrays.previous]),
            "The weights change within a subject. Give all of a subject's rows the same weight.",
        )
        return context.arrays


class Diagnostic(Derived):
    """Values that say how far to trust the risks. They have no standard errors."""

    is_target: ClassVar[bool] = False

    def remarks(self, fit: FitView, name: str) -> list[str]:
        if name != "followers" or "effective_size" not in fit.blocks:
            return []
        terms = fit.select([name])
        counts, sizes = (fit.values(fit.select([b])) for b in (name, "effective_size"))
        curves: dict[str, list[str]] = {}
        for term, count, size in zip(terms, counts, sizes, strict=True):
            curve, _, period = term[len(name) + 1 : -1].rpartition("t=")
            curves.setdefault(curve, []).append(f"t={period}: {count:,.0f} ({size:,.0f})")
        lines = ["Followers, uncensored, by period (effective sample size):"]
        for curve, cells in curves.items():
            shown = np.unique(np.linspace(0, len(cells) - 1, SHOWN).round().astype(int))
            lines.append(f"  {curve}{'; '.join(cells[k] for k in shown)}")
        if len(terms) > SHOWN * len(curves):
            lines.append('  For every period, see .summary("followers", "effective_size").')
        return lines
