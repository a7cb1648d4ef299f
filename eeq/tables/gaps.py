"""Cells that have no usable value, and what stands in for them."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from eeq.base.errors import DataError, listing
from eeq.tables.frames import holds_numbers

RowMask: TypeAlias = Bool[np.ndarray, " rows"]
# The row that lends its value to a column's gaps; or one for each row.
Donor: TypeAlias = int | Int[np.ndarray, " rows"]
Donors: TypeAlias = Int[np.ndarray, "trials rows"]

# The most stand-ins that are tried for a column of categories, and for a measurement.
LEVELS, QUANTILES = 12, 5
# About this many random ones are tried as well, over all of a column's gaps.
DRAWS = 400
# In place of donors, for a column with one value, which could not show a dependence on it.
SHIFTS = {-1: 1.0, -2: -1.0}


class MissingValues(DataError):
    """Carries the rows, so that `missing="drop"` can leave them out and start again."""

    rows: RowMask

    @staticmethod
    def of(
        gaps: Mapping[str, RowMask], describe: Callable[[RowMask], str], why: str = ""
    ) -> "MissingValues":
        rows = np.any(list(gaps.values()), axis=0)
        error = MissingValues(
            f"{'Columns' if len(gaps) > 1 else 'Column'} {listing(gaps)} "
            f"{'have' if len(gaps) > 1 else 'has'} missing values in {describe(rows)}{why}. "
            'Fill them in, or pass missing="drop" to leave those rows out of every block. But if '
            "they are missing by design, dropping them is wrong: give the model where=, or have "
            "the function ask data.observed()."
        )
        error.rows = rows
        return error


def observed_key(name: str) -> str:
    """The name under which functions read whether each row has a value in a column."""
    return f"\0{name}"


# The name under which functions read whether each row is real, rather than padding.
REAL = observed_key("\0")


class Gap(NamedTuple):
    """Some cells of one column."""

    rows: RowMask
    fault: str | None  # why a model refused their values; None if they are missing

    def joined(self, other: "Gap | None") -> "Gap":
        return self if other is None else Gap(self.rows | other.rows, self.fault or other.fault)


def donors(values: pd.Series | np.ndarray, among: RowMask) -> list[int]:
    """Rows whose values are spread over all that the column holds."""
    rows = np.flatnonzero(among)
    if isinstance(values, np.ndarray):
        values = pd.Series(values.reshape(len(values), -1).sum(axis=1))
    try:
        codes = pd.factorize(values.iloc[rows], sort=True)[0]
    except TypeError:
        codes = pd.factorize(values.iloc[rows])[0]
    firsts = rows[np.unique(codes, return_index=True)[1]]
    if len(firsts) > LEVELS:
        firsts = firsts[np.linspace(0, len(firsts) - 1, QUANTILES).astype(int)]
    found = firsts.tolist()
    return found if len(found) > 1 else [*found, *SHIFTS]


def filled(
    frame: pd.DataFrame,
    matrices: Mapping[str, np.ndarray],
    fills: Mapping[str, tuple[RowMask, Donor]],
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The data, in which some rows of some columns have the value of a donor row."""
    frame, matrices = frame.copy(deep=False), dict(matrices)
    for name, (rows, donor) in fills.items():
        shift = SHIFTS.get(donor, 0) if isinstance(donor, int) else 0
        source = np.where(rows, rows.argmin() if shift else donor, np.arange(len(rows)))
        if name in matrices:
            matrices[name] = matrices[name][source]
            matrices[name][rows] += shift
            continue
        frame[name] = frame[name].array.take(source)
        if shift and holds_numbers(frame[name]):
            frame[name] = frame[name].to_numpy(float) + rows * shift
    return frame, matrices
