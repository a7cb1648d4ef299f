"""Tell text that holds categories from spoilt numbers, dates and slips in typing."""

import re
import unicodedata

import numpy as np
import pandas as pd

from eeq.base.errors import DataError, listing

# What files write for a missing value. "None" is not among them, being a common treatment.
MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null")
# Keys of a frame's `attrs`, by column: why the reader left it as text, and its labels' numbers.
UNREADABLE, CODES = "eeq.unreadable", "eeq.codes"
# The key of the reader's notes, where a fit was given a path and its user never sees the frame.
FILE_NOTES = "eeq.notes"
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

    def cell(code: int) -> str:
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
