"""Whatever a user passes as data, as a pandas frame with clean column types."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eeq.errors import DataError, listing


def as_frame(data: Any) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The data's ordinary columns, and apart from them those that hold a matrix."""
    matrices: dict[str, np.ndarray] = {}
    if isinstance(data, str | os.PathLike):
        from eeq.reading import read

        frame = read(data)
    elif isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif isinstance(data, Mapping):
        frame, matrices = _from_mapping(data)
    elif hasattr(data, "to_pandas"):
        frame = data.to_pandas()
    else:
        raise DataError(
            f"The data is a {type(data).__name__}. "
            "Give a DataFrame, a mapping from column names to arrays, or the path of a file."
        )
    if len(frame) == 0:
        raise DataError("The data has no rows. Check the filter or the file that it came from.")
    return frame, matrices


def _from_mapping(data: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    kept = (pd.Series, pd.api.extensions.ExtensionArray)
    columns = {k: v if isinstance(v, kept) else np.asarray(v) for k, v in data.items()}
    lengths = {name: len(values) if values.ndim else 0 for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        shown = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
        raise DataError(f"The columns differ in length: {shown}. Give each one value for each row.")
    series = {name: values for name, values in columns.items() if isinstance(values, pd.Series)}
    index = next((values.index for values in series.values()), None)
    if unlike := [name for name, values in series.items() if not values.index.equals(index)]:
        raise DataError(
            f"The index of {listing(unlike)} differs from that of the other columns. "
            "Align them in a DataFrame first."
        )
    if index is None:
        index = pd.RangeIndex(max(lengths.values(), default=0))
    vectors = {k: getattr(v, "array", v) for k, v in columns.items() if v.ndim == 1}
    matrices = {k: np.array(v, float) for k, v in columns.items() if v.ndim > 1}
    return pd.DataFrame(vectors, index=index), matrices


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is numbers or booleans, however they are stored."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
        return pd.api.types.infer_dtype(column) in kinds
    return column.dtype.kind in "iufb"


def check_is_text(name: str, column: pd.Series) -> None:
    """Refuse dates, and numbers that a stray word has turned into text, as categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    dates = ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period", "time")
    if column.dtype.kind in "Mm" or pd.api.types.infer_dtype(column) in dates:
        raise DataError(
            f"Column {name!r} holds dates or durations. Give a number instead, such as the days "
            "since the start of follow-up: (end - start).dt.days."
        )
    codes, values = pd.factorize(column)
    numeric = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").notna().to_numpy()
    words = (codes >= 0) & ~numeric[codes]
    if words.any() and words.sum() <= (codes >= 0).sum() / 2:
        first = int(words.argmax())
        raise DataError(
            f"Column {name!r} holds numbers, but row {listing([column.index[first]])} holds "
            f"{column.iloc[first]!r}. Correct that cell or make it missing; if the column is "
            "meant as categories, convert it with .astype('category')."
        )
