"""Whatever a user passes as data, as a pandas frame with clean column types."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from eeq.base.errors import DataError, listing
from eeq.tables.decimals import to_decimals
from eeq.tables.reading import load
from eeq.tables.text import CODES, FILE_NOTES, UNREADABLE

Values: TypeAlias = pd.Series | pd.api.extensions.ExtensionArray | np.ndarray
# From version 3, pandas itself copies a shared column before anyone edits it.
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def as_frame(data: object) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The data's ordinary columns, and apart from them those that hold a matrix.

    Both are a snapshot: later edits of the data do not reach them.
    """
    matrices: dict[str, np.ndarray] = {}
    if isinstance(data, str | os.PathLike):
        frame = _from_file(data)
    elif isinstance(data, pd.DataFrame):
        frame = _with_arrow_categories(data.copy(deep=not _COPIES_ON_WRITE))
    elif isinstance(data, Mapping):
        frame, matrices = _from_mapping(data)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        frame, matrices = _from_mapping({name: data[name] for name in data.dtype.names})
    elif hasattr(data, "get_columns"):  # Polars, whose own conversion needs pyarrow
        frame, matrices = _from_mapping({each.name: each for each in data.get_columns()})
    elif hasattr(data, "to_pandas") and hasattr(data, "columns"):
        frame = data.to_pandas()
    elif hasattr(data, "collect"):
        raise DataError("The data is a lazy frame. Give its .collect().")
    else:
        raise DataError(
            f"The data is a {type(data).__name__}. "
            "Give a DataFrame, a mapping from column names to arrays, or the path of a file."
        )
    if len(frame) == 0:
        raise DataError("The data has no rows. Check the filter or the file that it came from.")
    return to_decimals(frame, computed=False), matrices


def _from_file(path: str | os.PathLike[str]) -> pd.DataFrame:
    def advised(message: str) -> str:
        return f"{message} Options go to eeq.read(path, ...)." if "=" in message else message

    try:
        frame = load(path)
    except DataError as error:
        raise DataError(advised(error.args[0])) from error.__cause__
    if faults := frame.attrs.get(UNREADABLE):
        frame.attrs[UNREADABLE] = {name: advised(fault) for name, fault in faults.items()}
    if notes := frame.attrs.get("notes"):
        frame.attrs[FILE_NOTES] = tuple(map(advised, notes))
    return frame


def _with_arrow_categories(frame: pd.DataFrame) -> pd.DataFrame:
    """An Arrow dictionary lists its values as they first appear, which is no order for levels."""
    for position, dtype in enumerate(frame.dtypes.values):
        if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered"):
            column = pd.Categorical(frame.iloc[:, position].array.__arrow_array__().to_pandas())
            order = column.categories if column.ordered else column.categories.sort_values()
            frame.isetitem(position, column.reorder_categories(order))
    return frame


def _from_mapping(data: Mapping[str, object]) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    columns = {name: _as_column(values) for name, values in data.items()}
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
    return pd.DataFrame(vectors, index=index, copy=True), matrices


def _as_column(values: object) -> Values:
    if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        return values
    if type(values).__module__.startswith("polars"):
        return _from_polars(values)
    if isinstance(values, np.ma.MaskedArray):
        kind = float if values.dtype.kind in "iufb" else object
        return np.ma.filled(values.astype(kind), np.nan)
    array = np.asarray(values)
    # NumPy would spell a NaN among words as "nan".
    return np.asarray(values, object) if array.dtype.kind == "U" else array


def _from_polars(column: Any) -> Values:
    kind = column.dtype.base_type().__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    # A Polars Categorical has no order of its own, and that of appearance would set the reference.
    return pd.Categorical(column.to_list()) if kind == "Categorical" else column.to_numpy()


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is numbers or booleans, however they are stored."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
        return pd.api.types.infer_dtype(column) in kinds
    return column.dtype.kind in "iufb"


def numbers_behind(name: str, column: pd.Series) -> np.ndarray | None:
    """The numbers that a categorical column stands for: its categories, or their Stata codes."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if column.cat.categories.dtype.kind in "iufb":
        return column.astype(float).to_numpy()
    codes = column.attrs.get(CODES, {}).get(name, {})
    if all(label in codes for label in column.cat.categories):
        return column.map(codes).astype(float).to_numpy()
    return None
