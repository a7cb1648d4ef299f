"""The files of SAS, SPSS and Stata.

pyreadstat reads them. Without it, pandas reads those that it gets right, to the same frame.
"""

import importlib.util
import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from eeq.base.errors import DataError, ModelError
from eeq.tables.reading import readstat, transport
from eeq.tables.reading.decoding import decode
from eeq.tables.reading.unpacking import MOST_BYTES, check_size

INSTALL = 'In a copy of eeq\'s source, run pip install ".[files]".'
# By column, the label of each code.
ValueLabels = dict[str, dict[float, str]]

_SPSS_DATE = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*")
_STATA_DATE = re.compile(r"%-?(?:t([cdwmqhy])|(d))")
_DAY = 86_400


def read(
    kind: str, content: bytes, encoding: str | None, sheet: str | None, notes: list[str]
) -> tuple[pd.DataFrame, ValueLabels]:
    """The table with its codes as numbers, and their labels."""
    # The labels come last, and a factor that has lost them would pass for numbers.
    if content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-1024:]:
        raise DataError("It ends before its closing tag. Copy or export it again.")
    labels: ValueLabels = {}
    helped = importlib.util.find_spec("pyreadstat") is not None
    # Latin-1 keeps every byte, for `_decoded` to give them their meaning.
    undeclared = encoding is not None or kind == "SAS transport"
    raw = "latin1" if undeclared else None
    if kind == "SAS transport":
        frame = _transport(transport.table(content, sheet), helped)
    elif helped or kind == "SPSS":
        frame, labels = _by_readstat(kind, content, raw)
    elif kind == "SAS":
        frame = _sas_by_pandas(content, raw)
    elif encoding is not None:
        raise ModelError(f"For Stata files, encoding= needs eeq's `files` extra. {INSTALL}")
    else:
        frame, labels = _stata_by_pandas(content)
    return _decoded(frame, labels, encoding, notes) if undeclared else (frame, labels)


def _readstat(reader: str, content: bytes, **options: object) -> tuple[pd.DataFrame, Any]:
    importlib.import_module("pyreadstat")  # without the extra, this is what says so
    columns, about = readstat.read(reader, content, options)
    return pd.DataFrame(columns), about


def _by_readstat(kind: str, content: bytes, raw: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    reader = {"SAS": "read_sas7bdat", "SPSS": "read_sav", "Stata": "read_dta"}[kind]
    width = most = 0
    if _is_compressed(kind, content):
        _, about = _readstat(reader, content, encoding=raw, metadataonly=True)
        width = sum(max(8, each) for each in about.variable_storage_width.values()) or 1
        check_size((about.number_rows or 0) * width)
        # SPSS may leave the number of rows unsaid.
        most = 0 if about.number_rows else MOST_BYTES // width + 1
    frame, about = _readstat(reader, content, encoding=raw, row_limit=most)
    check_size(len(frame) * width if most else 0)
    for name, stored in about.readstat_variable_types.items():
        if stored == "string":
            continue
        values = frame[name].to_numpy(np.float32 if stored == "float" else float, na_value=np.nan)
        shown = about.original_variable_types.get(name) or ""
        if (dates := _DATES[kind](values.astype(float), shown)) is not None:
            frame[name] = dates
        else:
            whole = stored.startswith("int") and not np.isnan(values).any()
            frame[name] = values.astype(np.int64) if whole else values
    return frame, about.variable_value_labels


def _is_compressed(kind: str, content: bytes) -> bool:
    if kind == "SPSS":
        return any(content[72:76])
    return kind == "SAS" and b"SASYZCR" in content


# Dates are converted here, as pyreadstat knows fewer formats than pandas, and turns durations into
# times of day.
def _after(origin: str, seconds: np.ndarray) -> np.ndarray:
    return np.datetime64(origin, "ms") + np.round(seconds * 1000).astype("timedelta64[ms]")


def _sas_dates(values: np.ndarray, shown: str) -> np.ndarray | None:
    from pandas.io.sas.sas_constants import sas_date_formats, sas_datetime_formats

    name = shown.upper().rstrip("0123456789.")
    unit = _DAY if name in sas_date_formats else 1 if name in sas_datetime_formats else None
    return None if unit is None else _after("1960-01-01", values * unit)


def _spss_dates(values: np.ndarray, shown: str) -> np.ndarray | None:
    return _after("1582-10-14", values) if _SPSS_DATE.fullmatch(shown) else None


def _stata_dates(values: np.ndarray, shown: str) -> np.ndarray | None:
    if not (found := _STATA_DATE.match(shown)):
        return None
    unit = found[1] or found[2]
    if unit in "cd":
        return _after("1960-01-01", values / 1000 if unit == "c" else values * _DAY)
    months = {"w": values // 52 * 12, "m": values, "q": values * 3, "h": values * 6}
    start = np.datetime64("1960-01") + months.get(unit, (values - 1960) * 12).astype("m8[M]")
    days = values % 52 * 7 if unit == "w" else np.zeros(len(values))
    return start.astype("M8[ms]") + days.astype("m8[D]")


_DATES: dict[str, Callable[[np.ndarray, str], np.ndarray | None]] = {
    "SAS": _sas_dates,
    "SPSS": _spss_dates,
    "Stata": _stata_dates,
}


def _transport(table: transport.TransportTable, helped: bool) -> pd.DataFrame:
    if not table.rows:
        return pd.DataFrame()
    if helped or table.version != 5:
        if not helped:
            raise DataError(f"Transport files of version 8 need eeq's `files` extra. {INSTALL}")
        return _readstat("read_xport", table.content, encoding="latin1")[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "xport file may be corrupted")  # its end is checked
        reader = pd.read_sas(
            io.BytesIO(table.content), format="xport", encoding="latin1", iterator=True
        )
    # pandas takes any blank text in the last card for padding, and so loses rows.
    reader.nobs = table.rows
    frame = reader.read()
    for name in frame.select_dtypes("float"):
        # pandas reads the transport format's 0 as 5.4e-79, which is no valid event code.
        frame[name] = frame[name].mask(frame[name].abs() == 16.0**-65, 0.0)
    return frame


def _sas_by_pandas(content: bytes, raw: str | None) -> pd.DataFrame:
    frame = pd.read_sas(io.BytesIO(content), format="sas7bdat", encoding=raw or "infer")
    if _deleted_rows(content, len(frame)) != 0:
        raise DataError(
            "It may hold rows that were deleted in SAS, and leaving them out needs eeq's `files` "
            f"extra. {INSTALL}"
        )
    if "" in frame.columns or not frame.columns.is_unique:  # as in files that R has written
        raise DataError(f"Its columns can only be read with eeq's `files` extra. {INSTALL}")
    for name, column in frame.items():
        if pd.api.types.infer_dtype(column) == "bytes":  # the file names no encoding
            cells = column.dropna().unique()
            words = decode(b"\x1f".join(cells), None, []).split("\x1f")
            frame[name] = column.map(dict(zip(cells, words, strict=True)))
    return frame


def _deleted_rows(content: bytes, rows: int) -> int | None:
    """The count that follows that of all rows in the row-size subheader, if that is found."""
    size, order = 8 if content[32:33] == b"3" else 4, "<" if content[37] else ">"
    for found in re.finditer(b"\xf7{4}", content):
        start = found.start() - (4 if (size, order) == (8, ">") else 0)
        fields = np.frombuffer(content[start : start + 8 * size], f"{order}u{size}")
        if len(fields) == 8 and fields[6] == rows:
            return int(fields[7])
    return None


def _stata_by_pandas(content: bytes) -> tuple[pd.DataFrame, ValueLabels]:
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False).infer_objects()
        # Which set of labels a column has is not public.
        sets, chosen = reader.value_labels(), reader._lbllist  # noqa: SLF001
    pairs = zip(frame.columns, chosen, strict=True)
    return frame, {name: sets[each] for name, each in pairs if each in sets}


def _decoded(
    frame: pd.DataFrame, labels: ValueLabels, encoding: str | None, notes: list[str]
) -> tuple[pd.DataFrame, ValueLabels]:
    """Text that was read as Latin-1, in the encoding given or inferred from all of it."""
    texts = [name for name, column in frame.items() if column.dtype.kind == "O"]
    found = [*frame.columns, *(word for each in labels.values() for word in each.values())]
    found += [cell for name in texts for cell in frame[name].dropna().unique()]
    found = [cell for cell in dict.fromkeys(found) if not cell.isascii()]
    words = decode("\x1f".join(found).encode("latin1"), encoding, notes)
    meant = dict(zip(found, words.split("\x1f"), strict=False))

    def right(cell: str) -> str:
        return meant.get(cell, cell)

    for name in texts if meant else ():
        frame[name] = frame[name].map(right, na_action="ignore")
    return frame.rename(columns=right), {
        right(name): {code: right(word) for code, word in each.items()}
        for name, each in labels.items()
    }
