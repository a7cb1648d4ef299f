"""The times, causes and strata of the subjects, checked."""

import re
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from eeq import DataError, ModelError
from eeq.extend import (
    Block,
    ByRow,
    Context,
    Either,
    Frozen,
    Mask,
    Scalar,
    Table,
    by_row,
    event_codes,
    expect,
    listing,
    may_be_tied,
    merge_near_ties,
    on_host,
    parse_formula,
)

CENSORED = 0
# More codes than this, and the column is surely not one of events.
MOST_CAUSES = 30
# Under riskRegression's convention, ties that distort risks by this share earn a remark.
NOTABLE_DISTORTION = 0.01

_COLUMN = r"\s*(?:`[^`]*`|[^\W\d]\w*)\s*"
_STRATA = rf"\bstrata\({_COLUMN}(?:,{_COLUMN})*(?:,\s*)?\)"


def split_strata(formula: str) -> tuple[str, tuple[str, ...]]:
    """A right-hand side without its `strata(...)` terms, and the columns that those name."""
    parsed = parse_formula(formula, response=False)
    columns: list[str] = []
    for term in parsed.terms:
        for factor in (each for each in term if each.text.startswith("strata(")):
            if len(term) > 1 or not re.fullmatch(_STRATA, factor.text):
                raise ModelError(
                    f"In {formula!r}, strata() must stand alone and name columns, as in "
                    '"age + strata(sex, centre)". Add a column for any other grouping.'
                )
            columns += factor.variables
    rest = re.sub(rf"\+\s*{_STRATA}|{_STRATA}\s*\+?", "", parsed.text).strip(" +")
    return rest or "1", tuple(dict.fromkeys(columns))


def causes_in(table: Table, event: str) -> tuple[int, ...]:
    """The causes that occur. Traced data may lack some of those of the first data set."""

    def find() -> tuple[int, ...]:
        codes = np.unique(event_codes(table, event, causes=True)).astype(int).tolist()
        if len(codes) > MOST_CAUSES:
            raise DataError(
                f"The event {event!r} has {len(codes)} distinct values. Check that it is the "
                "right column, and merge the competing causes into a few."
            )
        return tuple(code for code in codes if code != CENSORED)

    return table.static(("causes", event), find)


class Stratified(Frozen):
    """A model's strata."""

    own: Int[Either, " n"] = by_row()
    needed: Int[Either, "levels n"] = by_row(1)  # those in which a row gets a prediction
    columns: tuple[str, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @staticmethod
    def of(table: Table, columns: tuple[str, ...], varied: str | None) -> "Stratified":
        """Each row is predicted under every level of the column `varied`."""
        own, count = np.zeros(table.size, int), 1
        needed = own[None, :]
        for name in columns:
            levels = table.levels(name)
            codes = table.codes(name, levels)
            wanted = np.arange(len(levels))[:, None] if name == varied else codes[None, :]
            own, needed, count = own + count * codes, needed + count * wanted, count * len(levels)
        return Stratified(own, needed, columns, count)


class Exits(Frozen):
    time: ByRow = by_row()
    code: ByRow = by_row()
    outcome: list[Stratified]
    censoring: list[Stratified]
    distortion: Scalar  # about the share by which riskRegression's convention would move a risk
    tied: bool = eqx.field(static=True)  # if not, no jump needs splitting


class Timeline(Block):
    """Checks the event codes, and gives the `Exits`. It estimates nothing."""

    time: str
    event: str
    declared: tuple[int, ...] | None  # the causes, if the user named them
    cause: int = on_host()
    horizons: tuple[float, ...] = on_host()
    events_first: bool = on_host()
    # The formulas of the models that are fitted; and the treatment, if it is set in the first.
    outcome: tuple[str, ...] = on_host()
    censoring: tuple[str, ...] = on_host()
    varied: str | None = on_host()

    fitted_reads: ClassVar[bool] = False

    def describe(self) -> str:
        return f"The times {self.time!r} and causes {self.event!r}, up to {max(self.horizons):g}"

    def prepare(self, table: Table) -> Exits:
        xp, horizon = table.xp, max(self.horizons)
        table.check_present((self.time, self.event))
        (time,) = merge_near_ties(table.numeric(self.time), horizons=self.horizons)
        code = event_codes(table, self.event, causes=True)
        self._check_codes(table, code)
        counted = xp.where(
            code == CENSORED, (time < horizon) & bool(self.censoring), time <= horizon
        )
        distortion = 0.0
        if not (table.traced or self.events_first):
            distortion = _distortion(time[table.real], code[table.real], counted[table.real])

        def strata(formulas: tuple[str, ...], varied: str | None) -> list[Stratified]:
            found = dict.fromkeys(split_strata(each)[1] for each in formulas)
            return [Stratified.of(table, columns, varied) for columns in found if columns]

        models = strata(self.outcome, self.varied), strata(self.censoring, None)
        return Exits(time, code, *models, xp.asarray(distortion), may_be_tied(table, time, counted))

    def notes(self, arrays: Exits) -> tuple[str, ...]:
        if arrays.distortion < NOTABLE_DISTORTION:
            return ()
        return (
            'Many times are tied, and convention="riskRegression" can then bias a risk by about '
            f"{float(arrays.distortion):.0%} of itself. Leave that option out to put events first "
            "and allow for large jumps.",
        )

    def _check_codes(self, table: Table, code: ByRow) -> None:
        found = causes_in(table, self.event)
        table.require(
            (code == self.cause).any(),
            f"No row has cause={self.cause} in {self.event!r}, whose causes are "
            f"{listing(found) or 'none'}. Check its coding: 0 for censored, else the cause.",
        )
        table.require(
            table.xp.isin(code, np.array([CENSORED, *(self.declared or found)], float)),
            f"The event {self.event!r} is {{value}} in {{rows}}, and outcome= has no formula for "
            "that cause. Give one for each cause.",
            self.event,
        )

    def fitted(self, params: None, context: Context) -> Exits:
        code = context.arrays.code
        if self.declared is None:
            expect(
                ~(jnp.all((code == 1) | (code == 2)) & jnp.any(code == 1) & jnp.any(code == 2)),
                f"The event {self.event!r} is coded 1 and 2, and is read as two causes with no "
                "censoring. If it follows R's convention, 1 for censored and 2 for an event, "
                "subtract 1. If these are two causes, say so with outcome={1: ..., 2: ...}.",
            )
        return context.arrays


def _distortion(time: ByRow, code: ByRow, counted: Mask) -> float:
    """By crude hazards, the greater of what censoring weights lose and what large jumps add."""
    _, slot, exits = np.unique(time[counted], return_inverse=True, return_counts=True)
    censored = np.bincount(slot, code[counted] == CENSORED, len(exits))
    at_risk, events = (len(time) - np.cumsum(exits) + exits).astype(float), exits - censored
    overlap = np.sum(censored * events / at_risk**2)
    jumps = np.sum(events * (events - 1) / at_risk) / max(2 * events.sum(), 1)
    return float(max(overlap, jumps))
