"""From columns of text to numbers, booleans, dates and labels."""

import contextlib
import dataclasses
import functools
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from eeq.base.errors import DataError, listing, warn
from eeq.tables.text import MISSING, UNREADABLE, are_strays

TEXT = np.dtypes.StringDType()


def _number(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)


# How a number is written, by decimal mark.
NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_SPECIAL_MISSING = re.compile(r"\.[A-Za-z_]")  # of SAS and Stata
_STARTS = np.array([*map(ord, "0123456789+-.,iI")])  # of a number in ASCII
_WITHIN = "0123456789+-.,' eEinftyINFTY"
_TOTAL = re.compile(r"(grand |sub)?totals?|sum|summe|gesamt|mean|average|合計|总计", re.IGNORECASE)


Values: TypeAlias = np.ndarray | list[str] | pd.api.extensions.ExtensionArray | pd.Index


class CellOptions(NamedTuple):
    """What the user said of the cells."""

    decimal: str | None
    na: Sequence[str]
    categories: Collection[str]

    @property
    def missing_numbers(self) -> list[float]:
        """With -99 in `na`, -99.0 is missing too."""
        return [value for each in self.na if not np.isnan(value := _value(each, "."))]


class Cells(NamedTuple):
    """A column of text: its distinct cells as they first appear, and each row's position there."""

    codes: np.ndarray
    distinct: np.ndarray
    # All its rows, if each is plainly an identifier. The first then stands for them in `distinct`.
    identifiers: pd.api.extensions.ExtensionArray | None = None

    @staticmethod
    def of(texts: np.ndarray | pd.api.extensions.ExtensionArray) -> "Cells":
        codes, found = pd.factorize(texts)
        typed = np.asarray(found, object).astype(TEXT)
        distinct = np.strings.strip(typed)
        if (distinct == typed).all():
            return Cells(codes, distinct)
        merged, found = pd.factorize(distinct.astype(object))
        return Cells(merged[codes], found.astype(TEXT))


class CellGrid(NamedTuple):
    """A column is text, or numbers that a fast parser has read with the decimal mark `mark`."""

    names: list[str]
    columns: list[Cells | np.ndarray]
    lines: np.ndarray  # each row's line in the file
    delimiter: str | None
    mark: str | None = None
    proven: bool = False  # whether some of those numbers allow no other mark


class Unsettled(Exception):
    """The fast parser may read this file otherwise than the careful one, which must take over."""


@dataclasses.dataclass
class Column:
    """The distinct cells that are present, and their values by decimal mark (NaN for a word)."""

    name: str
    codes: np.ndarray  # by row; -1 where the cell is missing
    cells: np.ndarray
    lines: np.ndarray
    readings: dict[str, np.ndarray]

    @staticmethod
    def of(
        name: str, text: Cells, lines: np.ndarray, options: CellOptions, level: str | None = None
    ) -> "Column":
        """`level` is a spelling of a missing value that is not missing here."""

        def without(missing: np.ndarray) -> Column:
            codes = np.where(missing, -1, np.cumsum(~missing) - 1)
            cells = text.distinct[~missing] if missing.any() else text.distinct
            return Column(name, codes[text.codes], cells, lines, _readings(cells))

        spellings = {*MISSING, *options.na} - {level}
        # Only short cells are looked up, as there may be a million identifiers.
        missing = np.strings.str_len(text.distinct) <= max(map(len, spellings))
        missing[missing] = [cell in spellings for cell in text.distinct[missing].tolist()]
        column = without(missing)
        numbers = np.where(np.isnan(column.best), column.readings["."], column.best)
        more = np.isin(numbers, options.missing_numbers)
        for at in np.flatnonzero(np.isnan(column.best) & np.strings.startswith(column.cells, ".")):
            more[at] = bool(_SPECIAL_MISSING.fullmatch(column.cells[at]))
        missing[~missing] = more
        return without(missing) if more.any() else column

    @functools.cached_property
    def marks(self) -> list[str]:
        """The decimal marks under which every cell is a number."""
        return [mark for mark, values in self.readings.items() if not np.isnan(values).any()]

    @functools.cached_property
    def best(self) -> np.ndarray:
        """The reading that leaves the fewest rows as words."""
        return min(self.readings.values(), key=lambda values: self._counts @ np.isnan(values))

    @functools.cached_property
    def _counts(self) -> np.ndarray:
        return np.bincount(self.codes + 1, minlength=len(self.cells) + 1)[1:]

    @functools.cached_property
    def strays(self) -> np.ndarray:
        """Which cells are words, if this is a column of numbers."""
        words, codes = np.isnan(self.best), self.codes[self.codes >= 0]
        return words & bool(words.any() and not words.all() and are_strays(words[codes], codes))

    def spread(self, values: Values) -> pd.api.extensions.ExtensionArray:
        """Values for the distinct cells as a whole column."""
        distinct = pd.Series(values)
        if len(distinct) == len(self.codes):  # each row has its own, in order
            return distinct.array
        return distinct.array.take(self.codes, allow_fill=True)

    def fault(self, at: int, cause: str) -> DataError:
        line = self.lines[np.argmax(self.codes == at)]
        return DataError(f"Column {self.name!r} holds {self.cells[at]!r} on line {line}, {cause}")


def _readings(cells: np.ndarray) -> dict[str, np.ndarray]:
    with contextlib.suppress(ValueError), np.errstate(over="ignore"):
        values = cells.astype(float)
        # Python reads 1_2 as 12. The other mark is tried only while it remains possible.
        if "_" not in (joined := "".join(cells.tolist())):
            if "." not in joined:
                return {".": values, ",": values}
            if not all(map(NUMBERS[","].fullmatch, cells)):
                return {".": values}
    first = _initials(cells)
    possible = np.isin(first, _STARTS) | (first > 127)
    # Identifiers such as ID17 and 4f2a only start like numbers.
    other = _initials(np.strings.lstrip(cells[possible], _WITHIN))
    possible[possible] = (other == 0) | (other > 127)
    plain = [unicodedata.normalize("NFKC", cell).replace("−", "-") for cell in cells[possible]]
    readings = {mark: np.full(len(cells), np.nan) for mark in NUMBERS}
    for mark, values in readings.items():
        values[possible] = [_value(cell, mark) for cell in plain]
    return readings


def _initials(cells: np.ndarray) -> np.ndarray:
    """The code of each cell's first character; 0 if it is empty."""
    return cells.astype("U1").view(np.uint32)


def _value(cell: str, mark: str) -> float:
    return float(cell.translate(_PLAIN[mark])) if NUMBERS[mark].fullmatch(cell) else np.nan


def marks_shown(columns: Sequence[Column]) -> set[str]:
    """The decimal marks that some column cannot be read without."""
    return {column.marks[0] for column in columns if len(column.marks) == 1}


def to_frame(grid: CellGrid, options: CellOptions, source: str, notes: list[str]) -> pd.DataFrame:
    """A frame by line. A column that cannot be read stays text, with its fault in `attrs`."""
    texts = {j: each for j, each in enumerate(grid.columns) if isinstance(each, Cells)}
    columns = {j: Column.of(grid.names[j], text, grid.lines, options) for j, text in texts.items()}
    evidence = marks_shown(list(columns.values()))
    if grid.mark is not None and options.decimal is None:
        ambiguous = any(len(c.marks) == 2 and _differ(c).any() for c in columns.values())
        if evidence - {grid.mark} or (ambiguous and not grid.proven):
            raise Unsettled
        evidence |= {grid.mark} if grid.proven else set()
    _check_rows(columns, grid, options.categories)
    levels = [j for j in texts if _na_is_a_level(columns[j], texts[j], options, source, notes)]
    for j in levels:
        columns[j] = Column.of(grid.names[j], texts[j], grid.lines, options, "NA")
    _check_na_means_one_thing([columns[j] for j in levels], source)
    values: dict[int, object] = dict(enumerate(grid.columns))
    faults = {}
    for j, column in columns.items():
        try:
            mark = _mark(column, options.decimal, evidence, grid.delimiter)
            converted = _labels(column) if mark is None else _numbers(column, mark)
        except DataError as error:
            converted = column.cells.tolist()
            if column.name not in options.categories:
                faults[column.name] = error.args[0]
        given = texts[j].identifiers
        values[j] = column.spread(converted) if given is None else given
    frame = pd.DataFrame(values, index=pd.Index(grid.lines), copy=False)
    frame.columns = pd.Index(grid.names)
    if faults:
        frame.attrs[UNREADABLE] = faults
    return frame


def _na_is_a_level(
    column: Column, text: Cells, options: CellOptions, source: str, notes: list[str]
) -> bool:
    """Whether NA stands for something such as North America. It may, among declared categories."""
    if column.marks or "NA" in options.na or not (text.distinct == "NA").any():
        return False
    name, labels = column.name, column.cells[:20].tolist()
    # R quotes every label, and leaves a missing value bare.
    if all(f'"{label}"' in source for label in labels) and '"NA"' not in source:
        return False
    if {label.lower() for label in labels} <= {"true", "false"}:
        return False
    if name in options.categories:
        notes.append(f"NA is a level of column {name!r}. If it means missing, give na=['NA'].")
    elif all(label.isupper() and 2 <= len(label) <= 5 for label in labels):
        notes.append(
            f"NA is missing in column {name!r}. If it is a level, give categories=[{name!r}]."
        )
    return name in options.categories


def _check_na_means_one_thing(columns: Sequence[Column], source: str) -> None:
    kept = sum(np.sum(each.codes == np.argmax(each.cells == "NA")) for each in columns)
    if columns and len(re.findall(r"NA(?<!\wNA)(?!\w)", source)) > kept:
        warn(
            f"NA is read as a level of {listing(each.name for each in columns)}, but as missing "
            "in the file's other columns. If it always means missing, give na=['NA']."
        )


def _differ(column: Column) -> np.ndarray:
    return column.readings["."] != column.readings[","]


def _mark(
    column: Column, decimal: str | None, evidence: set[str], delimiter: str | None
) -> str | None:
    """A number column's decimal mark; None for other columns. `evidence` is the whole file's."""
    marks, readings = column.marks, column.readings
    if not marks:
        for at in np.flatnonzero(column.strays)[:1].tolist():
            raise column.fault(
                at,
                f"among numbers. Correct that cell; or pass na=[{column.cells[at]!r}] if it means "
                f"missing, or categories=[{column.name!r}] if the column is meant as categories.",
            )
        return None
    if decimal is not None:
        if decimal not in marks:
            at = next(i for i, cell in enumerate(column.cells) if np.isnan(_value(cell, decimal)))
            raise column.fault(at, f"which is no number with decimal={decimal!r}. Correct it.")
        return decimal
    commas = np.strings.find(column.cells, ",") >= 0
    if marks == [","] and "." in evidence and delimiter != ";":
        raise column.fault(
            int(commas.argmax()),
            "but other columns have decimal points. Write its numbers as theirs are, or pass "
            f"categories=[{column.name!r}].",
        )
    if len(marks) == 1 or not _differ(column).any():
        return marks[0]
    # Each cell is like 1.234 or 1,234, and only the rest of the file can tell what that means.
    if evidence == {"."} or not (commas.any() or evidence or delimiter == ";"):
        return "."
    if evidence == {","} and commas.any():
        return ","
    at = int(_differ(column).argmax())
    raise column.fault(
        at,
        f"which may be {readings['.'][at]:.15g} or {readings[','][at]:.15g}. "
        'Say which with decimal="." or decimal=",".',
    )


def _numbers(column: Column, mark: str) -> Values:
    values, cells = column.readings[mark], column.cells
    if not len(cells) or not np.strings.isdecimal(np.strings.lstrip(cells, "+-")).all():
        return values
    # As numbers, identifiers such as 007 and 7, or those of 17 digits, would be merged.
    risky = (
        np.abs(values).max() >= 2**53 or (np.strings.startswith(cells, "0") & (values > 0)).any()
    )
    if risky and len(np.unique(values)) < len(cells):
        return cells.tolist()
    return cells.astype(np.int64) if np.abs(values).max() < 2**63 else cells.tolist()


def _labels(column: Column) -> Values:
    cells = column.cells.tolist()
    if all(cell.lower() in ("true", "false") for cell in cells):
        truths = np.strings.lower(column.cells) == "true"
        return truths if column.codes.min() >= 0 else pd.array(truths, "boolean")
    # Only the ISO form is converted: 01/02/2024 has two meanings.
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?", cell) for cell in cells):
        with contextlib.suppress(ValueError):
            return pd.to_datetime(cells, format="ISO8601")
    return cells


def _check_rows(columns: dict[int, Column], grid: CellGrid, categories: Collection[str]) -> None:
    """Refuse rows that are no observations: a second header, units or totals."""
    strays, numbers, sums, labelled = 0, 0, 0, False
    for j, (name, each) in enumerate(zip(grid.names, grid.columns, strict=True)):
        if name in categories:
            continue
        if not isinstance(each, Cells):
            numbers += not np.isnan(each).all()
            sums += _ends_in_its_sum(each)
            continue
        column, last = columns[j], each.codes[-1]
        if len(each.codes) > 2 and _TOTAL.fullmatch(each.distinct[last].rstrip(":")):
            labelled |= last not in each.codes[:-1]
        if column.strays.any():
            numbers += 1
            strays += bool(column.codes[0] >= 0 and column.strays[0])
        elif len(column.cells) and column.marks:
            numbers += 1
            sums += _ends_in_its_sum(np.append(column.best, np.nan)[column.codes])
    if strays >= max(2, numbers / 2):
        words = [each.distinct[0] for each in grid.columns if isinstance(each, Cells)]
        raise DataError(
            f"Line {grid.lines[0]} has words where the other rows have numbers "
            f"({listing(filter(None, words), 4)}), like units or a "
            "second header. Delete it, or give header=; or na= for a word that means missing."
        )
    if labelled or sums > 1:
        raise DataError(f"Line {grid.lines[-1]} holds totals, not an observation. Delete it.")


def _ends_in_its_sum(values: np.ndarray) -> bool:
    above, last = values[:-1], values[-1]
    with np.errstate(all="ignore"):
        total = above.sum(dtype=float)
        total = np.nansum(above) if np.isnan(total) else total
    equal = last and np.isfinite(total) and np.isclose(last, total, rtol=1e-6, atol=0)
    return bool(equal and np.count_nonzero(np.nan_to_num(above)) > 3)
