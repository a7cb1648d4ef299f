"""What tables, tests and plots are made from, whether a fit is at hand or was saved."""

import abc
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from eeq.inference import summary
from eeq.inference.term_index import term_index


class Term(NamedTuple):
    """What is known of a term besides its numbers. Saved fits hold these fields by name."""

    block: str
    member: str  # the block's name, or that of its member of a group
    scale: str | None  # of its interval
    least: float | None  # a bound below it
    target: bool  # whether a fit's display shows it
    steps: bool  # whether a curve through it is a step function
    alias: str | None  # its name by position, if it has taken another's name


class Sample(NamedTuple):
    rows: int
    dropped: int
    units: pd.Index
    grouped: bool  # whether units are clusters or subjects, rather than rows


class Reported(abc.ABC):
    """Estimates, and the units' contributions to their variance."""

    @property
    @abc.abstractmethod
    def terms(self) -> Mapping[str, Term]: ...

    @property
    @abc.abstractmethod
    def sample(self) -> Sample: ...

    @property
    @abc.abstractmethod
    def notes(self) -> list[str]: ...

    @abc.abstractmethod
    def _select(self, names: Sequence[str]) -> list[str]: ...

    @abc.abstractmethod
    def values(self, terms: Sequence[str]) -> Float[np.ndarray, " terms"]: ...

    @abc.abstractmethod
    def contributions(self, terms: Sequence[str]) -> list[Float[np.ndarray, " units"]]:
        """For each term, values whose squares add up to its variance."""

    @abc.abstractmethod
    def df(self, terms: Sequence[str]) -> Float[np.ndarray, " terms"] | None:
        """The degrees of freedom of t intervals; None for normal ones."""

    @functools.cached_property
    def aliases(self) -> dict[str, str]:
        return {about.alias: term for term, about in self.terms.items() if about.alias}

    def index(self, terms: Sequence[str], name: str | None = "term") -> pd.Index:
        return term_index(terms, self.aliases, name)

    def resolve(self, name: str) -> str:
        """The term that a name by position stands for; any other name as it is."""
        known = not isinstance(name, str) or name in self.terms
        return name if known else self.aliases.get(name, name)

    def select(self, names: Sequence[str]) -> list[str]:
        """The terms of the named blocks; all of them if none is named."""
        return self._select([self.resolve(name) for name in names])

    def scales(self, terms: Sequence[str]) -> list[str | None]:
        return [self.terms[term].scale for term in terms]

    def errors(self, terms: Sequence[str]) -> Float[np.ndarray, " terms"]:
        return np.array([np.linalg.norm(row) for row in self.contributions(terms)])

    def matrix(self, terms: Sequence[str]) -> Float[np.ndarray, "terms units"]:
        return np.array(self.contributions(terms)).reshape(len(terms), len(self.sample.units))

    def covariance(self, terms: Sequence[str]) -> Float[np.ndarray, "terms terms"]:
        rows = self.matrix(terms)
        return rows @ rows.T

    def table(self, terms: Sequence[str], level: float, exp: bool = False) -> pd.DataFrame:
        df = self.df(terms)
        columns = summary.wald(
            self.values(terms), self.errors(terms), self.scales(terms), level, df
        )
        columns |= {} if df is None else {"df": df}
        return self.finished(columns, terms, self.notes, level, exp)

    def finished(
        self,
        columns: summary.Columns,
        terms: Sequence[str],
        notes: Sequence[str],
        level: float,
        exp: bool,
    ) -> pd.DataFrame:
        """A table of intervals, kept within the terms' bounds and exponentiated if asked."""
        columns = summary.bounded(columns, [self.terms[term].least for term in terms])
        if summary.wants_exp(exp, terms, self.scales(terms)):
            columns, notes = summary.exponentiated(columns), [summary.EXPONENTIATED, *notes]
        table = summary.table(columns, self.index(terms), notes)
        table.attrs["level"] = level
        return table

    def heading(self, level: float) -> str:
        rows, _, units, grouped = self.sample
        within = f" in {len(units):,} units of {units.name!r}" if grouped else ""
        return f"Fit to {rows:,} rows{within}, with {100 * level:g}% intervals"

    def display(self) -> tuple[list[str], pd.DataFrame | None, list[str]]:
        """A heading, the targets' table, and the lines below it."""
        others = dict.fromkeys(about.block for about in self.terms.values() if not about.target)
        rest = [f"Also estimated: {', '.join(others)}; see .summary()."] if others else []
        if not self.terms:
            rest = ["Its blocks have no terms. For a survival curve, use .plot() or .predict()."]
        terms = [term for term, about in self.terms.items() if about.target]
        return [self.heading(0.95)], self.table(terms, 0.95) if terms else None, rest + self.notes
