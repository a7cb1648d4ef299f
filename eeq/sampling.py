"""How rows were sampled: their weights, and the independent units that they form."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from eeq.errors import DataError, ModelError
from eeq.table import Table


@dataclasses.dataclass(frozen=True)
class Sampling:
    weights: np.ndarray  # sampling weights times frequencies; padded with 0
    unit: np.ndarray | None  # each real row's unit; None where rows are units
    copies: np.ndarray | None  # how many independent units each stands for; None for 1
    index: pd.Index  # the units' labels
    rows: int

    @staticmethod
    def of(
        table: Table,
        weights: str | None,
        frequencies: str | None,
        cluster: str | None,
        subject: str | None,
    ) -> "Sampling":
        options = {"weights": weights, "frequencies": frequencies, "cluster": cluster}
        for option, name in options.items():
            if name is not None and not isinstance(name, str):
                raise ModelError(
                    f"{option}= names a column. Add the values to the data, and give their name."
                )
        table.check_present(name for name in (*options.values(), subject) if name is not None)
        n = table.n
        total = np.zeros(table.size)
        total[:n] = 1 if weights is None else _positive(table, weights)
        copies = None if frequencies is None else _positive(table, frequencies)
        if copies is not None:
            table.require(
                copies == np.round(copies),
                f"The frequencies {frequencies!r} are not whole numbers in {{rows}}. "
                "For sampling weights, use weights= instead.",
            )
            total[:n] *= copies
        grouping = cluster or subject
        if grouping is None:
            return Sampling(total, None, copies, table.frame.index, n)._checked("rows")
        unit, labels = _factorize(table.series(grouping))
        if cluster is not None and subject is not None:
            _per_subject(table, subject, unit, cluster)
        if copies is not None:
            # Rows repeat within their cluster, but a subject's rows repeat as a new subject.
            copies = None if cluster else _per_subject(table, grouping, copies, str(frequencies))
        return Sampling(total, unit, copies, labels.rename(grouping), n)._checked(repr(grouping))

    def _checked(self, what: str) -> "Sampling":
        counted = self.by_unit(self.weights[None, : self.rows])[0] > 0
        if (counted.sum() if self.copies is None else self.copies[counted].sum()) < 2:
            raise DataError(
                f"A variance needs at least two independent units, and {what} give "
                f"{counted.sum()}. Check the data, its weights and its clusters."
            )
        return self

    @property
    def count(self) -> int:
        return len(self.index)

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Add up the columns of `values`, one for each real row, within units."""
        if self.unit is None:
            return values
        return np.stack([np.bincount(self.unit, row, self.count) for row in values])

    def contributions(self, derivatives: np.ndarray) -> np.ndarray:
        """From derivatives in the weights, values by unit whose squares add up to a variance."""
        weights = self.weights[: self.rows]
        values = derivatives[:, : self.rows] * weights
        if not weights.all():
            values[:, weights == 0] = 0
        values = self.by_unit(values)
        return values if self.copies is None else values / np.sqrt(np.maximum(self.copies, 1))


def _factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    try:
        return pd.factorize(column, sort=True)
    except TypeError:
        return pd.factorize(column)


def _positive(table: Table, name: str) -> np.ndarray:
    values = table.numeric(name)[: table.n]
    table.require(values >= 0, f"Column {name!r} is negative in {{rows}}. Weights cannot be.")
    return values


def _per_subject(table: Table, subject: str, values: Any, name: str) -> np.ndarray:
    unit, labels = _factorize(table.series(subject))
    each = np.zeros(len(labels))
    each[unit] = values
    table.require(
        each[unit] == values,
        f"Column {name!r} changes within subject {{value}}. Give each subject one value.",
        subject,
    )
    return each
