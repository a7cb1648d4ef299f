"""A study's record and its file, whose format is in docs/simulation.md."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eeq.base import archives
from eeq.base.errors import DataError
from eeq.base.replicates import OK
from eeq.base.version import __version__
from eeq.simulation.cells import Cell, Target
from eeq.simulation.replicates import Outcomes
from eeq.simulation.scenarios import plain

FORMAT, VERSION = "eeq simulation", 1
# Recomputed replicates must agree with stored ones to this share of a standard error.
TOLERANCE = 1e-6
# The tables that are stored as positions in a list of texts, and the names of those lists.
TEXTS = {"status": "statuses", "warnings": "warnings", "fallbacks": "fallbacks"}


@dataclasses.dataclass
class Sheet:
    """One scenario's settings and finished replicates."""

    name: str
    n: int
    settings: dict[str, Any]
    targets: tuple[Target, ...]
    parts: list[Outcomes]
    reviewers: dict[str, list[str]]  # by stack, the blocks that look over a finished fit

    @property
    def outcomes(self) -> Outcomes:
        if len(self.parts) != 1:
            self.parts = [Outcomes.join([Outcomes.blank([], len(self.targets)), *self.parts])]
        return self.parts[0]

    def witnesses(self) -> np.ndarray:
        """Replicates to compute again: the last, and each target's first success and failure."""
        stored = self.outcomes
        if not len(stored.replicate):
            return stored.replicate
        ok = stored.status == OK
        return np.unique(stored.replicate[[-1, *ok.argmax(axis=0), *ok.argmin(axis=0)]])

    def disagreement(self, again: Outcomes, upgraded: bool) -> str | None:
        stored = self.outcomes.rows(np.isin(self.outcomes.replicate, again.replicate))
        # Another release may solve what this one could not.
        excused = (stored.status != OK) & (stored.status == OK).any(axis=0) & upgraded
        slack = TOLERANCE * np.nan_to_num(stored.se) + 1e-10 * np.nan_to_num(abs(stored.estimate))
        for what in ("estimate", "se"):
            old, new = getattr(stored, what), getattr(again, what)
            agrees = np.isclose(old, new, 0, slack, equal_nan=True) | excused
            for row, column in np.argwhere(~agrees):
                target = self.targets[column]
                return (
                    f"in replicate {stored.replicate[row]}, the stack {target.stack!r} now gives "
                    f"{new[row, column]:.9g} as the {what} of {target.label!r}, where the file has "
                    f"{old[row, column]:.9g}; the generator or the stack has changed"
                )
        return None


@dataclasses.dataclass
class Record:
    seed: int
    options: dict[str, dict[str, Any]]  # by stack
    sheets: list[Sheet]
    release: str = __version__  # of the eeq that began the study

    @staticmethod
    def of(cells: list[Cell]) -> "Record":
        options = {
            name: {k: v for k, v in vars(each).items() if v != getattr(type(each), k)}
            for name, each in cells[0].options.items()
        }
        scenarios = [cell.generator.scenario for cell in cells]
        sheets = [
            Sheet(each.name, each.n, plain(each.settings), cell.targets, [], cell.reviewers)
            for each, cell in zip(scenarios, cells, strict=True)
        ]
        return Record(cells[0].generator.seed, options, sheets)

    def adopt(self, stored: "Record", path: Path) -> None:
        """Take a file's replicates, if its settings are these. Order and truth may differ."""
        for (what, ours), theirs in zip(self.identity(), stored.identity(), strict=False):
            if ours != theirs[1]:
                raise another_study(path, f"it has the {what} {theirs[1]}, not {ours}")
        self.release = stored.release
        found = {sheet.name: sheet for sheet in stored.sheets}
        for sheet in self.sheets:
            places = _places(found[sheet.name])
            order = [places.index(place) for place in _places(sheet)]
            replicate, *tables = found[sheet.name].outcomes
            sheet.parts = [Outcomes(replicate, *(table[:, order] for table in tables))]

    def identity(self) -> list[tuple[str, Any]]:
        sheets = sorted(self.sheets, key=lambda sheet: sheet.name)
        facts: list[tuple[str, Any]] = [
            ("seed", self.seed),
            ("stacks", sorted(self.options)),
            ("fit options", self.options),
            ("scenarios", [sheet.name for sheet in sheets if sheet.name]),
        ]
        for sheet in sheets:
            facts += [("settings", {"n": sheet.n} | sheet.settings)]
            facts += [("terms", sorted(_places(sheet)))]
        return facts


def _places(sheet: Sheet) -> list[tuple[str, str]]:
    return [(target.stack, target.term) for target in sheet.targets]


def another_study(path: Path, why: str) -> DataError:
    return DataError(
        f"The checkpoint {str(path)!r} is another study's: {why}. "
        "Give a new path, or delete the file to start again."
    )


def write(record: Record, path: Path) -> None:
    """The file is whole or as it was, whenever the process dies."""
    scenarios = []
    arrays: dict[str, np.ndarray] = {}
    for index, sheet in enumerate(record.sheets):
        tables, texts = sheet.outcomes._asdict(), {}
        for name, key in TEXTS.items():
            texts[key], tables[name] = _coded(tables[name])
        arrays |= {f"{index}/{name}": values for name, values in tables.items()}
        targets = [
            t._asdict() | {"truth": t.truth if np.isfinite(t.truth) else None}
            for t in sheet.targets
        ]
        about = {"name": sheet.name, "n": sheet.n, "settings": sheet.settings}
        scenarios.append(about | {"targets": targets, "reviewers": sheet.reviewers} | texts)
    header = {"format": FORMAT, "version": VERSION, "eeq": record.release, "seed": record.seed}
    header |= {"stacks": record.options, "scenarios": scenarios}
    members = {f"{name}.npy": values for name, values in arrays.items()}
    archives.write(path, "checkpoint", {"study.json": json.dumps(header, indent=1), **members})


def _coded(texts: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The distinct texts, and each one's position among them."""
    codes, distinct = pd.factorize(texts.ravel())
    return list(distinct), codes.astype(np.int32).reshape(texts.shape)


def read(path: Path) -> Record:
    advice = "Check the path: an existing file must be one that eeq.simulate wrote."
    with archives.opened(path, "checkpoint", advice) as archive:
        header = archive.header("study.json", FORMAT, VERSION, archives.MOST_BYTES)
        sheets = [_sheet(archive, *each) for each in enumerate(header["scenarios"])]
        return Record(header["seed"], header["stacks"], sheets, header["eeq"])


def _sheet(archive: archives.Archive, index: int, about: dict[str, Any]) -> Sheet:
    def array(name: str) -> np.ndarray:
        return archive.array(f"{index}/{name}.npy")

    tables = {name: array(name) for name in Outcomes._fields if name not in TEXTS}
    for name, key in TEXTS.items():
        if key in about or name == "status":
            tables[name] = np.array(about[key], object)[array(name)]
        else:
            tables[name] = np.full(tables["se"].shape, "", object)
    targets = tuple(
        Target(**each | {"truth": np.nan if each["truth"] is None else each["truth"]})
        for each in about["targets"]
    )
    parts, reviewers = [Outcomes(**tables)], about.get("reviewers", {})
    return Sheet(about["name"], about["n"], about["settings"], targets, parts, reviewers)
