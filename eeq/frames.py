"""Whatever a user passes as data, as a pandas frame with clean column types."""

import os
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eeq.errors import DataError, listing

# What files write for a missing value. "None" is not among them, being a common treatment.
MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null")
# Keys of a frame's `attrs`, by column: why the reader left it as text, and its labels' numbers.
UNREADABLE, CODES = "eeq.unreadable", "eeq.codes"

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){{1,2}}"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})(?:[T :].*)?",
    re.IGNORECASE,
)
_AMOUNT = re.compile(r"([$€£¥]?) ?[-+]?\d[\d.,]* ?([^\d\s.,]*)")
# Numbers with a unit are taken for levels, such as doses, up to this many.
_MOST_DOSES = 5
_AS_CATEGORIES = "if they are meant as categories, convert the column with .astype('category')"


def as_frame(data: Any) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The data's ordinary columns, and apart from them those that hold a matrix."""
    matrices: dict[str, np.ndarray] = {}
    if isinstance(data, str | os.PathLike):
        frame = _from_file(data)
    elif isinstance(data, pd.DataFrame):
        frame = _with_arrow_categories(data.copy(deep=False))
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
    return frame, matrices


def _from_file(path: str | os.PathLike[str]) -> pd.DataFrame:
    from eeq.reading import load

    def advised(message: str) -> str:
        return f"{message} Options go to eeq.read(path, ...)." if "=" in message else message

    try:
        frame = load(path)
    except DataError as error:
        raise DataError(advised(error.args[0])) from error.__cause__
    if faults := frame.attrs.get(UNREADABLE):
        frame.attrs[UNREADABLE] = {name: advised(fault) for name, fault in faults.items()}
    return frame


def _with_arrow_categories(frame: pd.DataFrame) -> pd.DataFrame:
    """An Arrow dictionary lists its values as they first appear, which is no order for levels."""
    for position, dtype in enumerate(frame.dtypes.values):
        if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered"):
            column = pd.Categorical(frame.iloc[:, position].array.__arrow_array__().to_pandas())
            order = column.categories if column.ordered else column.categories.sort_values()
            frame.isetitem(position, column.reorder_categories(order))
    return frame


def _from_mapping(data: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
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
    return pd.DataFrame(vectors, index=index), matrices


def _as_column(values: Any) -> Any:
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


def _from_polars(column: Any) -> Any:
    kind = column.dtype.base_type().__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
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


def are_strays(words: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the cells `words` are strays among numbers. `codes` tell distinct cells apart."""
    if words.sum() <= len(words) / 2:
        return bool(words.any())
    return len(np.unique(codes[~words])) > max(len(np.unique(codes[words])), _MOST_DOSES)


def check_is_text(name: str, column: pd.Series) -> None:
    """Refuse, as categories, what is more likely a date, a spoilt number or a slip in typing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    if fault := column.attrs.get(UNREADABLE, {}).get(name):
        raise DataError(fault)
    column = column.dropna()
    codes, values = pd.factorize(column)
    labels = [str(value).strip() for value in values]

    def cell(code: Any) -> str:
        at = int(np.argmax(codes == code))
        return f"row {listing([column.index[at]])} holds {column.iloc[at]!r}"

    dates = ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period", "time")
    if (
        column.dtype.kind in "Mm"
        or pd.api.types.infer_dtype(column) in dates
        or sum(bool(_DATE.fullmatch(label)) for label in labels) > len(labels) / 2
    ):
        raise DataError(
            f"Column {name!r} holds dates or durations. Give a number instead, such as the days "
            "since the start of follow-up: (end - start).dt.days."
        )
    words = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").isna().to_numpy()[codes]
    if are_strays(words, codes):
        raise DataError(
            f"Column {name!r} holds numbers, but {cell(codes[words][0])}. Correct that cell or "
            f"make it missing; {_AS_CATEGORIES}."
        )
    units = {found and found.groups() for found in map(_AMOUNT.fullmatch, labels)}
    if len(labels) > _MOST_DOSES and len(units) == 1 and None not in units and words.any():
        raise DataError(
            f"Column {name!r} holds numbers with a unit or a separator: {cell(0)}. Keep just the "
            f"numbers; {_AS_CATEGORIES}."
        )
    seen: dict[str, int] = {}
    for code, label in enumerate(labels):
        if label in MISSING:
            raise DataError(
                f"In column {name!r}, {cell(code)} as text. Make such cells missing; "
                f"{_AS_CATEGORIES}."
            )
        first = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), code)
        if first != code:
            raise DataError(
                f"In column {name!r}, {cell(first)} and {cell(code)}. Spell them alike; "
                f"{_AS_CATEGORIES}."
            )
