"""The levels of a study's categorical terms, of which one data set may lack some."""

import collections
import dataclasses
from collections.abc import Iterable

import numpy as np

from eeq.base.errors import DataError, listing
from eeq.simulation.generation import Generator
from eeq.tables.encoding import Coding
from eeq.tables.frames import as_frame
from eeq.tables.labels import Level
from eeq.tables.table import Table

# A column's usual levels are those that most of this many data sets have.
SURVEYED = 15


def of_terms(table: Table) -> dict[str, tuple[Level, ...]]:
    """The levels of each categorical term in the formulas that were built on a table."""
    return {text: levels for each in Coding.all_of(table) for text, levels in each.levels.items()}


def categorical_columns(table: Table) -> frozenset[str]:
    """The columns whose levels a stack has read."""
    names = {key[1] for key in table.statics if isinstance(key, tuple) and key[0] == "levels"}
    return frozenset(names.union(*(each.columns.values() for each in Coding.all_of(table))))


@dataclasses.dataclass(frozen=True)
class Census:
    """The values of some categorical columns in each of the first data sets; None if it failed."""

    found: list[dict[str, set[Level]] | None]

    @staticmethod
    def of(generator: Generator, names: frozenset[str]) -> "Census":
        def values(replicate: int) -> dict[str, set[Level]] | None:
            try:
                frame = as_frame(generator.data(replicate))[0]
                return {name: set(frame[name].dropna().unique()) for name in names if name in frame}
            except Exception:
                return None

        return Census(list(map(values, range(SURVEYED if names else 0))))

    @property
    def usual(self) -> dict[str, set[Level]]:
        made = [each for each in self.found if each is not None]
        counts: dict[str, collections.Counter[Level]] = collections.defaultdict(collections.Counter)
        for each in made:
            for name, levels in each.items():
                counts[name].update(levels)
        return {k: {x for x, n in each.items() if 2 * n > len(made)} for k, each in counts.items()}

    def more_usual_than(self, replicate: int) -> Iterable[int]:
        """The data sets whose levels are nearer the usual ones, the nearest first."""
        usual = self.usual
        apart = [
            np.inf if each is None else sum(len(each[k] ^ usual[k]) for k in each)
            for each in self.found
        ]
        least = apart[replicate] if replicate < len(apart) else 0
        return [int(i) for i in np.argsort(apart, kind="stable") if apart[i] < least]


@dataclasses.dataclass(frozen=True)
class Expected:
    """By categorical term: the levels in the pilot, and those of them that are usual."""

    levels: dict[str, tuple[Level, ...]]
    usual: dict[str, tuple[Level, ...]]

    @staticmethod
    def of(pilot: Table, census: Census) -> "Expected":
        columns = {text: k for each in Coding.all_of(pilot) for text, k in each.columns.items()}
        levels, common = of_terms(pilot), census.usual
        usual = {
            text: tuple(x for x in each if x in common.get(columns.get(text, ""), each))
            for text, each in levels.items()
        }
        return Expected(levels, usual)

    def check(self, table: Table, *, rare_too: bool = False) -> None:
        """Refuse a replicate whose terms are not the study's."""
        for text, own in of_terms(table).items():
            wanted = (self.levels if rare_too else self.usual).get(text, ())
            if lacking := [level for level in wanted if level not in own]:
                raise DataError(
                    f"This data set has no row with the level {listing(lacking)} of {text}, so its "
                    "model is not the study's. Merge rare levels, or draw more rows."
                )
            if wanted and wanted[0] == self.levels[text][0] != own[0]:
                raise DataError(
                    f"This data set has the rare level {listing(own[:1])} of {text}, which comes "
                    f"before {listing(wanted[:1])}, so its terms may mean something else than the "
                    "study's. Merge rare levels, or draw more rows."
                )
