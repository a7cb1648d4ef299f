"""Read the rows of a regular text file with pandas' parser, to just what the careful path gives.

pandas pads short rows, forgives stray quotation marks and reads 007 as 7. So the bytes are checked
for those, and whatever is not plainly a number stays text, for the same rules as in a small file.
"""

import io
import itertools
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from eeq.tables.reading.cells import CellGrid, CellOptions, Cells, Column, Unsettled, marks_shown
from eeq.tables.reading.layout import LINE, SAMPLE, FileLayout, filled
from eeq.tables.text import MISSING

_QUOTE, _NEWLINE, _RETURN, _ZERO = b'"\n\r0'
_PIECE = 2**18  # bytes scanned at once, to stay in the processor's cache
# A cell that may need the rules for text: it is not trimmed ASCII, or has no digit, as NA, true and
# Total have none, or may be a number or a date.
_DOUBTFUL = r"[^ -~]|^ | $|^\D*$|^[+-]?[\d.,' ]+(?:[eE][+-]?\d+)?$|^\d{4}-\d\d-\d\d"
_PANDAS = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
# Before 3.1, pandas' own conversion can be wrong in the last digit.
_ROUNDS_EXACTLY = _PANDAS >= (3, 1)


def parsed(text: str, layout: FileLayout, options: CellOptions) -> CellGrid:
    """The grid of a long and regular file. Any other raises `Unsettled`."""
    delimiter, width, first = layout.delimiter or "", layout.width, layout.sample[0][0]
    _require(len(layout.sample) > SAMPLE / 2 and delimiter.isascii())
    body = Body.of(text, first, delimiter)
    rows, padded = _scan(body, ord(delimiter), width)

    # The first rows tell which columns hold numbers, and with which decimal mark.
    numbered = layout._replace(names=[name and str(j) for j, name in enumerate(layout.names)])
    sample = numbered.grid(layout.sample)
    columns = {
        int(name.removeprefix("Unnamed: ")): Column.of(name, cells, sample.lines, options)
        for name, cells in zip(sample.names, sample.columns, strict=True)
        if isinstance(cells, Cells)
    }
    shown = marks_shown(list(columns.values()))
    mark = options.decimal or ("," if shown == {","} else ".")
    numeric = {j for j, column in columns.items() if mark in column.marks and j < width} - padded
    _require(mark != delimiter)

    texts = {j: _type_for(columns.get(j)) for j in range(width) if j not in numeric}
    found = _parse(body, rows, layout, range(width), texts, mark, options)
    if again := [j for j in range(width) if j not in found]:
        found |= _parse(body, rows, layout, again, dict.fromkeys(again, object), mark, options)
    whole = [found[j] for j in range(width)]
    _require(not any(map(filled, whole[len(layout.names) :])) and not _has_empty_row(whole, rows))
    proven = any(columns[j].marks == [mark] for j in numeric if not isinstance(found[j], Cells))
    # Unless some column shows otherwise, 1,234 is in doubt, and so is 1.234 beside semicolons.
    _require(
        proven
        or bool(options.decimal)
        or (mark == "." and (delimiter != ";" or not body.holds(b".")))
    )
    return layout.named(whole, np.arange(first, first + rows))._replace(mark=mark, proven=proven)


def _type_for(sample: Column | None) -> object:
    """The type in which pandas reads a column of text fastest; None to leave that to it."""
    if sample is None:
        return object
    few = len(sample.cells) < SAMPLE / 4
    words = not sample.marks and not {"true", "false"} & set(np.strings.lower(sample.cells))
    if words and (_PANDAS >= (3, 1) or not few):
        return None
    # pandas makes no Python string for each cell of a categorical, but sorts its levels.
    return "category" if few else object


def _require(regular: bool | np.bool_) -> None:
    if not regular:
        raise Unsettled


class Body(NamedTuple):
    """Rows that each end in a line feed. They are not cut out, as a copy takes time."""

    content: bytes
    start: int
    end: int

    @staticmethod
    def of(text: str, first: int, delimiter: str) -> "Body":
        """From line `first` to the last row that is not empty."""
        head = text[: next(itertools.islice(LINE.finditer(text), first - 1, None)).start()]
        content = (text if text.endswith("\n") else text + "\n").encode()
        start, end, blank = len(head.encode()), len(content), f"\r\n{delimiter}".encode()
        while content[end - 1] in blank:
            end -= 1
        body = Body(content, start, content.index(b"\n", end) + 1)
        _require(head.endswith("\n"))
        _require(delimiter != " " or not any(map(body.holds, (b"  ", b" \r", b" \n", b"\n "))))
        return body

    def holds(self, part: bytes) -> bool:
        return self.content.find(part, self.start - 1, self.end) >= 0

    def pieces(self) -> Iterator[np.ndarray]:
        """Runs of whole rows, each with the line feed before it."""
        start, last = self.start - 1, self.end - 1
        while start < last:
            end = self.content.index(b"\n", min(start + _PIECE, last))
            yield np.frombuffer(self.content, np.uint8, end + 1 - start, start)
            start = end


def _scan(body: Body, delimiter: int, width: int) -> tuple[int, set[int]]:
    """The number of rows, each of `width` fields, and the columns with a cell such as 007."""
    rows, padded, returns, quoting = 0, set(), body.holds(b"\r"), body.holds(b'"')
    for piece in body.pieces():
        if returns:
            _require((piece[np.flatnonzero(piece == _RETURN) + 1] == _NEWLINE).all())
        breaks = piece == _NEWLINE
        between = (piece == delimiter) | breaks
        if quoting:
            quotes = np.flatnonzero(piece == _QUOTE)
            beside = piece[np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])]
            _require(not beside.tobytes().strip(bytes([delimiter, _NEWLINE, _RETURN, _QUOTE])))
            lengths = np.diff(quotes, prepend=0, append=len(piece))
            quoted = np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
            _require(not (breaks & quoted).any())
            between &= ~quoted
        fields, count = np.flatnonzero(between), np.count_nonzero(breaks) - 1
        _require(len(fields) - 1 == count * width and breaks[fields[::width]].all())
        rows += int(count)
        zeros = (piece[1:-1] == _ZERO) & (piece[2:] - np.uint8(_ZERO) < 10)
        # A blank or a quotation mark may stand before the cell.
        zeros &= between[:-2] | (piece[:-2] <= _QUOTE)
        cells = np.searchsorted(fields, np.flatnonzero(zeros), "right") - 1
        padded.update(np.unique(cells % width).tolist())
    return rows, padded


def _parse(
    body: Body,
    rows: int,
    layout: FileLayout,
    wanted: Collection[int],
    texts: Mapping[int, object],
    mark: str,
    options: CellOptions,
) -> dict[int, Cells | np.ndarray]:
    """The columns `wanted`, less any that turn out not to be the numbers or words expected.

    `texts` has a type for each column of text, or None for words.
    """
    stream = io.BytesIO(body.content)
    stream.seek(body.start)
    # Skipping blanks slows the parser by half.
    starts = (f"{layout.delimiter} ".encode(), b"\n ")
    spaced = body.holds(b" ") and any(map(body.holds, starts))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        try:
            frame = pd.read_csv(
                stream,
                sep=layout.delimiter,
                header=None,
                nrows=rows,
                names=range(layout.width),
                usecols=list(wanted),
                dtype={j: kind for j, kind in texts.items() if kind},
                decimal=mark,
                keep_default_na=False,
                na_values={j: [*MISSING, *options.na] for j in wanted if j not in texts},
                skip_blank_lines=False,
                skipinitialspace=spaced,
                **({} if _ROUNDS_EXACTLY else {"float_precision": "round_trip"}),
            )
        except (ValueError, OverflowError):
            raise Unsettled from None
    found: dict[int, Cells | np.ndarray] = {}
    for j in wanted:
        if j in texts:
            column = frame.pop(j)
            if texts[j]:
                found[j] = Cells.of(column.values)
            elif pd.api.types.infer_dtype(column, skipna=False) == "string":
                found[j] = _words(column, options)
            continue
        values = frame.pop(j).to_numpy(copy=True)
        if values.dtype in (np.int64, np.float64) and not _merges_identifiers(values):
            if (missing := np.isin(values, options.missing_numbers)).any():
                values = np.where(missing, np.nan, values)
            found[j] = values
    return found


def _words(column: pd.Series, options: CellOptions) -> Cells:
    if not _are_identifiers(column[:SAMPLE], options) or not _are_identifiers(column, options):
        return Cells.of(column.values)
    first = Cells.of(column[:1].to_numpy(object)).distinct
    return Cells(np.zeros(len(column), np.intp), first, column.array)


def _are_identifiers(column: pd.Series, options: CellOptions) -> bool:
    """Whether the rules for text would leave each cell as it is, and so can be spared."""
    doubtful = column.str.contains(_DOUBTFUL).to_numpy(bool)
    if doubtful[0] or (options.na and (doubtful.any() or column.isin(options.na).any())):
        return False
    # A hexadecimal one may spell a number, which is harmless among more distinct words.
    count = 2 * int(doubtful.sum())
    return bool(
        column[: max(2 * count, SAMPLE)].nunique() > max(count, SAMPLE / 4)
        and column[doubtful].str.fullmatch(r"[0-9]+(?:[eE]-?[0-9]+)?").all()
    )


def _merges_identifiers(values: np.ndarray) -> bool:
    """Whether whole numbers this long might have been rounded on their way."""
    long = np.fmax.reduce(values) >= 2**53 or np.fmin.reduce(values) <= -(2**53)
    return bool(long and np.array_equal(values, np.floor(values), equal_nan=True))


def _has_empty_row(columns: list[Cells | np.ndarray], count: int) -> bool:
    """Whether a row may be all blank. Among parsed numbers, a blank looks like NA."""
    rows = np.arange(count)
    for each in columns:
        if isinstance(each, Cells):
            rows = rows[(each.distinct == "")[each.codes[rows]]]
        else:
            rows = rows[np.isnan(each[rows])]
    return bool(len(rows))
