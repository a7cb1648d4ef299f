"""The model of each treatment given the history, and its residuals."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from eeq.estimators.common import with_response
from eeq.estimators.structural import methods
from eeq.estimators.structural import treatment as tr
from eeq.estimators.structural.histories import TreatmentHistories, starting
from eeq.extend import Block, ByRow, Context, Either, Group, LinearPredictor, Table, on_host
from eeq.models import Cox, Linear, Logistic


def models(
    chosen: Sequence[tr.Treatment],
    rows: TreatmentHistories | None = None,
    strata: tr.Strata = None,
    ties: str = "efron",
) -> dict[str, Block]:
    """The blocks `propensity` and `residuals`. They read `history`; `rows` is a failure time's."""
    ends = [EndTerm.of(rows, k, tr.strata_of(strata)) for k in range(len(chosen))]

    def model(k: int, table: Table | None) -> Block:
        each, end, formula = chosen[k], ends[k], tr.quoted(chosen[k].propensity)
        if table is not None and end is not None and end.is_added(table):
            formula += f" + `{end.column}`"
        options: dict[str, Any] = {"where": lambda history: history.exposures[k].decides}
        if each.model == "cox":
            options |= starting(each) | {"strata": strata, "ties": ties, "exact_times": True}
            return Cox(formula, **options)
        kind = Linear if each.model == "linear" else Logistic
        return kind(with_response(each.modelled, formula), **options)

    def members(table: Table) -> Block | dict[str, Block]:
        found = {each.name: model(k, table) for k, each in enumerate(chosen)}
        return found if len(chosen) > 1 else found[chosen[0].name]

    about = "; ".join(model(k, None).describe() for k in range(len(chosen)))
    return {
        "propensity": Group(members, about, ("history",)),
        "residuals": TreatmentResiduals(tuple(filter(None, ends))),
    }


@dataclasses.dataclass(frozen=True)
class EndTerm:
    """The end of follow-up, as a term of one treatment's model.

    X(ψ) is a function of it. So if late entrants are treated differently, treatment predicts X(ψ)
    at the true ψ, unless the model has this term.
    """

    rows: TreatmentHistories
    position: int
    column: str
    strata: tuple[str, ...]

    @staticmethod
    def of(rows: TreatmentHistories | None, k: int, strata: tuple[str, ...]) -> "EndTerm | None":
        """A formula that has the column, or removes it with "- end", has settled the matter."""
        if rows is None or not isinstance(end := rows.end, str):
            return None
        each, formula = rows.treatments[k], tr.quoted(rows.treatments[k].propensity)
        if end in tr.variables(formula) or end not in tr.variables(f"`{end}` + {formula}"):
            return None
        return EndTerm(rows, k, end, strata if each.model == "cox" else ())

    def is_added(self, table: Table) -> bool:
        key = ("end term", self.column, self.rows.treatments[self.position], self.strata)
        added = table.static(key, lambda: self._has_coefficient(table))
        if table.traced and not added:
            end = table.numeric(self.column)
            table.require(end == end[0], "The treatment model may need the end of follow-up.")
        return added

    def _has_coefficient(self, table: Table) -> bool:
        """Not if the other terms determine it, or it separates the treated from the rest."""
        exposure = self.rows.prepare(table).exposures[self.position]
        used = np.flatnonzero(exposure.decides[: table.n] & (table.weights() > 0))
        end, level = table.numeric(self.column)[used], exposure.modelled[used]
        sides = end[level == 1], end[level == 0]
        apart = (a.min(initial=np.inf) >= b.max(initial=0) for a, b in (sides, sides[::-1]))
        if np.isin(level, (0, 1)).all() and any(apart):
            return False
        formula = tr.quoted(self.rows.treatments[self.position].propensity)
        design = LinearPredictor.of(formula, table)
        both = np.column_stack([end, design.terms()[used] @ design.basis])
        stratum = np.unique(tr.crossed(table, self.strata)[used], return_inverse=True)[1]
        means = np.column_stack([np.bincount(stratum, x) / np.bincount(stratum) for x in both.T])
        own, rest = np.split(both - means[stratum], [1], axis=1)
        left = own - rest @ np.linalg.lstsq(rest, own, rcond=1e-9)[0]
        return bool(np.linalg.norm(left) > 1e-6 * np.linalg.norm(end))


class TreatmentResiduals(Block):
    """Its readers get a list by treatment."""

    ends: tuple[EndTerm, ...] = on_host()

    needs: ClassVar[tuple[str, ...]] = ("history", "propensity")

    def describe(self) -> str:
        return "Observed less expected treatment"

    def prepare(self, table: Table) -> Either:
        return np.array([each.is_added(table) for each in self.ends], bool).any()

    def notes(self, has_end: Either) -> tuple[str, ...]:
        note = "The end of follow-up, {!r}, varies, so the treatment model has it."
        return (note.format(self.ends[0].column),) if has_end else ()

    def fitted(self, params: None, context: Context) -> list[ByRow]:
        fits = context.read("propensity")
        fits = fits.values() if isinstance(fits, dict) else [fits]
        return list(map(methods.residual, fits, context.read("history").exposures))
