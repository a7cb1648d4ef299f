"""How rows were sampled: their weights, and the independent units that they form."""

import dataclasses
import functools

import numpy as np
import pandas as pd
from jaxtyping import Float

from eeq.base.arrays import Either, namespace
from eeq.base.errors import ModelError
from eeq.tables.survey import Strata, Survey, one_each, sums
from eeq.tables.table import Table


@dataclasses.dataclass(frozen=True)
class Sampling:
    weights: np.ndarray  # sampling weights times frequencies; padded with 0
    unit: np.ndarray | None  # each real row's unit; None where rows are units
    copies: np.ndarray | None  # how many independent units each stands for; None for 1
    index: pd.Index  # the units' labels
    rows: int
    frequencies: Float[Either, " rows"] | None = None
    survey: Strata | None = None  # None without strata= and fpc=
    implied_weights: bool = False

    @staticmethod
    def of(
        table: Table,
        weights: str | None,
        frequencies: str | None,
        cluster: str | None,
        subject: str | None,
        strata: str | None = None,
        fpc: str | None = None,
        whole: Table | None = None,
    ) -> "Sampling":
        """`whole` is the table before any rows were dropped."""
        options = {"weights": weights, "frequencies": frequencies, "cluster": cluster}
        options |= {"strata": strata, "fpc": fpc}
        for option, name in options.items():
            if name is not None and not isinstance(name, str):
                raise ModelError(
                    f"{option}= names a column. Add the values to the data, and give their name."
                )
        table.check_present(name for name in (*options.values(), subject) if name is not None)
        xp, n, grouping = table.xp, table.n, cluster or subject
        repeats = None if frequencies is None else _frequencies(table, frequencies)
        # Traced padding is among the n rows, and has no weight and no frequency.
        real = xp.asarray(table.real[:n], float)
        repeats = None if repeats is None else repeats * real
        total = real if weights is None else real * _positive(table, weights)
        total = total if repeats is None else total * repeats
        unit, copies, index = None, repeats, table.index
        if grouping is not None:
            unit, labels = table.groups(grouping)
            index = labels.rename(grouping)
            if cluster is not None and subject is not None:
                _per_group(table, subject, unit, _changes(cluster))
            if repeats is not None:
                # Rows repeat within their cluster, but a subject's rows repeat as a new subject.
                changes = _changes(frequencies)
                copies = None if cluster else _per_group(table, grouping, repeats, changes)
        padding = xp.zeros(table.size - n)
        sampling = Sampling(xp.concatenate([total, padding]), unit, copies, index, n, repeats)
        table.require(
            sampling.counted.sum() >= 2,
            "A variance needs at least two independent units, and "
            f"{'rows' if grouping is None else repr(grouping)} give fewer. "
            "Check the data, its weights and its clusters.",
        )
        if strata is None and fpc is None:
            return sampling
        survey, population = Survey(strata, fpc, cluster, subject, frequencies).read(
            table,
            whole or table,
            lambda values, message: _per_group(table, grouping, values, message),
            sampling.standing_for(real if repeats is None else repeats),
        )
        sampling = dataclasses.replace(sampling, survey=survey)
        if weights is not None or population is None:
            return sampling
        implied = survey.spread(population / xp.maximum(survey.sampled, 1))
        total = total * (implied if unit is None else implied[unit])
        return dataclasses.replace(
            sampling, weights=xp.concatenate([total, padding]), implied_weights=True
        )

    def standing_for(self, by_row: Float[Either, " rows"]) -> Float[Either, " units"]:
        """How many independent units each stands for; 0 where `by_row` is 0 in all its rows."""
        present = self.by_unit(by_row[None, :])[0] > 0
        return present * (1.0 if self.copies is None else self.copies)

    @functools.cached_property
    def counted(self) -> Float[Either, " units"]:
        """How many independent units each stands for; 0 if it has no weight."""
        return self.standing_for(self.weights[: self.rows])

    @property
    def strata(self) -> Strata:
        """The survey's strata, or else one for all the units that have weight."""
        return self.survey or Strata(None, self.counted.sum()[None], np.ones(1))

    @property
    def df(self) -> float:
        """The units less the strata, without those that have no weight."""
        counted = self.strata.totals(self.counted[None, :])
        return float(counted.sum() - np.count_nonzero(counted))

    @property
    def notes(self) -> list[str]:
        if self.survey is None:
            return []
        units, count = self.survey.sampled.sum(), np.count_nonzero(self.survey.sampled)
        finite = ", from a finite population" if (self.survey.unsampled < 1).any() else ""
        notes = [
            f"The variance is that of a survey of {units:,.0f} units in {count:,} "
            f"{'stratum' if count == 1 else 'strata'}{finite}, which has {self.df:,.0f} degrees "
            "of freedom."
        ]
        if self.implied_weights:
            notes.append("No weights were given, so they are each stratum's N/n, from fpc=.")
        return notes

    @property
    def counts(self) -> np.ndarray:
        """How many independent units each unit stands for; at least 1."""
        return np.ones(self.count) if self.copies is None else np.maximum(self.copies, 1)

    def scaled(self, factors: np.ndarray) -> np.ndarray:
        """The weights, with each unit's times its factor."""
        weights = self.weights.copy()
        weights[: self.rows] *= factors if self.unit is None else factors[self.unit]
        return weights

    @property
    def count(self) -> int:
        return len(self.index)

    def by_unit(self, values: Float[Either, "k rows"]) -> Float[Either, "k units"]:
        """Add up the columns of `values`, one for each real row, within units."""
        return values if self.unit is None else sums(values, self.unit, self.count)

    def contributions(self, derivatives: Float[Either, "k n"]) -> Float[Either, "k units"]:
        """From derivatives in the weights, values by unit whose squares add up to a variance.

        They are centred, as the number of units is fixed. Without strata that changes only an
        estimate that depends on the weights' scale, such as a total.
        """
        values = self.strata.centred(self.scores(derivatives), self.counted)
        if self.survey is None:
            return values
        return values * self.survey.spread(self.survey.inflation**0.5)[None, :]

    def null_scores(self, derivatives: Float[Either, "k n"]) -> Float[Either, "k units"]:
        """The same for a statistic whose mean is 0 by hypothesis; a stratum's mean need not be."""
        return self.scores(derivatives) if self.survey is None else self.contributions(derivatives)

    def scores(self, derivatives: Float[Either, "k n"]) -> Float[Either, "k units"]:
        """Each unit's derivative in a factor on its weight, over the root of its copies."""
        xp, weights = namespace(derivatives), self.weights[None, : self.rows]
        values = derivatives[:, : self.rows] * weights
        if xp is not np or not weights.all():
            values = xp.where(weights != 0, values, 0)
        values = self.by_unit(values)
        return (
            values if self.copies is None else values / xp.sqrt(xp.maximum(self.copies, 1))[None, :]
        )


def _positive(table: Table, name: str) -> Float[Either, " rows"]:
    values = table.numeric(name)[: table.n]
    table.require(values >= 0, f"Column {name!r} is negative in {{rows}}. Weights cannot be.")
    return values


def _frequencies(table: Table, name: str) -> Float[Either, " rows"]:
    values = _positive(table, name)
    table.require(
        values == table.xp.round(values),
        f"The frequencies {name!r} are not whole numbers in {{rows}}. "
        "For sampling weights, use weights= instead.",
    )
    return values


def _changes(name: str | None) -> str:
    return f"Column {name!r} changes within subject {{value}}. Give each subject one value."


def _per_group(
    table: Table, column: str | None, values: Float[Either, " rows"], message: str
) -> Float[Either, " groups"]:
    """The one value of each group of rows, or of each row; `message` refuses several."""
    if column is None:
        return values
    group, labels = table.groups(column)
    each = one_each(values, group, len(labels))
    table.require(each[group] == values, message, column)
    return each
