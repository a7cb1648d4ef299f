"""Tell a file's format, and read those that are not text."""

import contextlib
import datetime
import io
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from eeq.base.errors import DataError, Error, listing, nearest
from eeq.tables.decimals import to_decimals
from eeq.tables.reading.cells import NUMBERS
from eeq.tables.reading.decoding import tidy
from eeq.tables.reading.packages import INSTALL
from eeq.tables.reading.unpacking import check_archive, check_size

_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1\x15": "Parquet",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*******": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"$FL2@(#)": "SPSS",
    b"$FL3@(#)": "SPSS",
}
_SUFFIXES = {
    ".dta": "Stata", ".parquet": "Parquet", ".sas7bdat": "SAS", ".sav": "SPSS",
    ".xpt": "SAS transport", ".zsav": "SPSS",
}  # fmt: skip
_UNREAD = (
    ".7z", ".arrow", ".bz2", ".docx", ".feather", ".htm", ".html", ".json", ".numbers", ".ods",
    ".pdf", ".pkl", ".por", ".rda", ".rdata", ".rds", ".sas7bcat", ".xlsb", ".xml", ".xz", ".zip",
    ".zst",
)  # fmt: skip


def kind_of(content: bytes, suffix: str) -> str:
    """By the first bytes where they tell, as many an `.xls` file is text."""
    if content.startswith(b"PK") and content[30:38] == b"fit.json":
        raise DataError("It holds a fit's results, and no data. Open it with eeq.load.")
    unread = suffix if suffix in _UNREAD else None
    if content[:200].lstrip().lower().startswith((b"<html", b"<!doctype", b"<?xml", b"<tab")):
        unread = "HTML or XML"
    elif content.startswith((b"**COMPRESSED**", b"LIB CONTROL")):
        unread = "PROC CPORT"
    if unread:
        raise DataError(
            f"eeq does not read {unread} files. "
            "Save the table as CSV, Excel, Parquet, Stata, SPSS or SAS (.sas7bdat)."
        )
    found = (kind for start, kind in _SIGNATURES.items() if content.startswith(start))
    return next(found, _SUFFIXES.get(suffix, "text"))


@contextlib.contextmanager
def explained(kind: str) -> Iterator[None]:
    """Word what a format's library raises. That may be its own limit, so blame nothing."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            yield
    except ImportError:
        raise DataError(f"Reading {kind} needs eeq's `files` extra. {INSTALL}") from None
    except (Error, MemoryError):
        raise
    except Exception as error:  # each format's library has errors of its own
        reason = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
        raise DataError(
            f"It cannot be read as {kind} ({reason}). Open it in the program that wrote it, and "
            "save it again with no password, or as CSV."
        ) from error


def excel(content: bytes, sheet: str | None, decimal: str, notes: list[str]) -> list[list[str]]:
    """A sheet's cells as text, for the same checks as a CSV file gets."""

    def text(value: object) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else repr(float(value)).replace(".", decimal)
        return value.isoformat() if isinstance(value, datetime.date) else tidy(str(value))

    sheets = (_xlsx if content.startswith(b"PK") else _xls)(content, sheet)
    filled = {name: cells for name, cells in sheets.items() if cells.size}
    if len(filled) > 1:
        # A sheet with no number on it is a cover page or a codebook.
        numeric = {name: cells for name, cells in filled.items() if _has_numbers(cells)}
        if len(numeric) != 1:
            shown = listing(numeric or filled)
            raise DataError(f"The sheets {shown} all hold data. Choose one with sheet=.")
        filled = numeric
        notes.append(f"Read the sheet {listing(filled)}, the only one with numbers.")
    return [list(map(text, row)) for cells in filled.values() for row in cells.to_numpy()]


def _chosen(sheet: str | None, names: list[str]) -> list[str]:
    if sheet is not None and sheet not in names:
        raise DataError(f"It has no sheet {sheet!r}. {nearest(sheet, names)}")
    return names if sheet is None else [sheet]


def _xlsx(content: bytes, sheet: str | None) -> dict[str, pd.DataFrame]:
    check_archive(content)
    with pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
        names = _chosen(sheet, book.sheet_names)
        return pd.read_excel(book, names, header=None, dtype=object, na_filter=False)


def _xls(content: bytes, sheet: str | None) -> dict[str, pd.DataFrame]:
    """Straight from xlrd, which pandas is ceasing to support."""
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            with contextlib.suppress(OverflowError):
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        kinds = {xlrd.XL_CELL_ERROR: "", xlrd.XL_CELL_BOOLEAN: bool(cell.value)}
        return kinds.get(cell.ctype, cell.value)

    return {
        name: pd.DataFrame([[*map(value, row)] for row in book[name].get_rows()], dtype=object)
        for name in _chosen(sheet, book.sheet_names())
    }


def _has_numbers(cells: pd.DataFrame) -> bool:
    return any(NUMBERS["."].fullmatch(str(cell)) for cell in cells.to_numpy().flat)


def with_plain_types(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame from a file whose columns have types already, with its rows numbered from 1."""
    for name, column in frame.items():
        if column.dtype in (np.int8, np.int16, np.int32):
            frame[name] = column.astype(np.int64)
        elif column.dtype != "category" and pd.api.types.infer_dtype(column) == "string":
            labels = {cell: tidy(cell).strip() or None for cell in column.dropna().unique()}
            frame[name] = column.map(labels)
    return to_decimals(frame, computed=True).set_axis(pd.RangeIndex(1, len(frame) + 1))


def parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    about = pyarrow.parquet.read_metadata(io.BytesIO(content))
    check_size(8 * about.num_rows * about.num_columns)
    check_size(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
    frame = pd.read_parquet(io.BytesIO(content))
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named) if named else frame
