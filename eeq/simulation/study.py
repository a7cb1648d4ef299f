"""The result of a simulation study."""

import functools
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eeq.base.errors import ModelError, check_choice, check_count, listing, nearest
from eeq.base.replicates import OK, commonest, kind_of
from eeq.base.transport import Transportable
from eeq.fit import Fit
from eeq.inference import summary
from eeq.simulation import checkpoint
from eeq.simulation.cells import Cell
from eeq.simulation.checkpoint import Record, Sheet
from eeq.simulation.performance import measures
from eeq.tables.frames import as_frame

SHOWN = ["truth", "bias", "bias_mcse", "empirical_se", "model_se", "coverage", "failures"]


class Study(Transportable):
    """Every replicate's estimates, and how the stacks performed. Made by `eeq.simulate`."""

    def __init__(self, record: Record, replicates: float, cells: list[Cell] | None) -> None:
        self._record, self._replicates, self._cells = record, replicates, cells
        self._keys = ["scenario", "stack", "term"]
        if not any(sheet.name for sheet in record.sheets):
            self._keys.remove("scenario")

    @functools.cached_property
    def results(self) -> pd.DataFrame:
        """A row for each scenario (if there are any), stack, replicate and term.

        `status` is "ok" or the reason for a failure. `lower` and `upper` are the 95% interval.
        `compiled` is false where the replicate was fitted on the host.
        """
        return self._results(0.95)

    @functools.cached_property
    def warnings(self) -> pd.DataFrame:
        """A row for each scenario, stack and kind of warning, the most frequent first.

        It has the number of `replicates` that drew it, the `first` of them, and that one's
        `message`. Warnings of one kind differ only in their numbers.
        """
        return self._tally("warnings", "message")

    @functools.cached_property
    def fallbacks(self) -> pd.DataFrame:
        """A row for each scenario, stack and `reason` for fitting on the host, which is slower.

        It has the number of `replicates`, and the `first` of them. With none, all were compiled.
        """
        return self._tally("fallbacks", "reason")

    def _tally(self, field: str, heading: str) -> pd.DataFrame:
        found: dict[tuple[str, str, str], tuple[str, dict[int, None]]] = {}
        for sheet in self._record.sheets:
            out = sheet.outcomes.rows(sheet.outcomes.replicate < self._replicates)
            texts = getattr(out, field)
            for row, column in np.argwhere(texts != ""):
                for text in texts[row, column].splitlines():
                    key = sheet.name, sheet.targets[column].stack, kind_of(text)
                    found.setdefault(key, (text, {}))[1][int(out.replicate[row])] = None
        rows = [(*key[:2], len(drew), min(drew), text) for key, (text, drew) in found.items()]
        table = pd.DataFrame(rows, columns=["scenario", "stack", "replicates", "first", heading])
        table = table.sort_values("replicates", ascending=False, kind="stable", ignore_index=True)
        return table if "scenario" in self._keys else table.drop(columns="scenario")

    def performance(self, *, level: float = 0.95, reference: str | None = None) -> pd.DataFrame:
        """A row for each scenario, stack and term. Each measure `x` has its error in `x_mcse`.

        Failed replicates are counted in `failures`, and left out of the other measures.

        Args:
            level: The intervals' coverage; power is that of the test at 1 - `level`.
            reference: The stack that `relative_efficiency` compares with; by default the first.
        """
        reference = _choose("reference", reference, self._record.options, first=True)
        results = self._results(level)
        groups = dict(iter(results.set_index("replicate").groupby(self._keys, sort=False)))
        rows = {}
        for sheet in self._record.sheets:
            for target in sheet.targets:
                key = (sheet.name, target.stack, target.label)[-len(self._keys) :]
                if key in groups:
                    other = groups.get((*key[:-2], reference, target.label))
                    rows[key] = measures(groups[key], other, target.scale, level)
        index = pd.MultiIndex.from_tuples(list(rows), names=self._keys)
        table = summary.Summary(list(rows.values()), index=index)
        table.attrs["notes"] = (
            *_failures(results),
            *cautions(self),
            *self._unreviewed(),
            *_on_host(self.fallbacks),
        )
        return table

    def _unreviewed(self) -> list[str]:
        """A note on the warnings that compiled replicates could not draw."""
        blocks: dict[str, None] = {}
        for sheet in self._record.sheets:
            out = sheet.outcomes.rows(sheet.outcomes.replicate < self._replicates)
            for target, compiled in zip(sheet.targets, out.compiled.T, strict=True):
                if compiled.any():
                    blocks |= dict.fromkeys(sheet.reviewers.get(target.stack, ()))
        note = (
            f"Not checked in compiled replicates: the warnings of {listing(blocks, 4)} that need a "
            "finished fit. study.fit gives them for one replicate."
        )
        return [note] if blocks else []

    def plot(
        self,
        kind: str = "box",
        *,
        term: str | None = None,
        scenario: str | None = None,
        level: float = 0.95,
    ) -> Any:
        """Draw the study. Gives the Matplotlib figure.

        Args:
            kind: "box" for the estimates beside the truth, "coverage" for coverage with its Monte
                Carlo interval, or "zip" for every interval, ranked by its distance from the truth.
            term: The term to draw. By default all of them, or the first in a zip plot.
            scenario: The scenario to draw; by default all.
            level: The intervals' coverage.
        """
        from eeq.simulation import plots

        check_choice("kind", kind, plots.KINDS)
        results = self._results(level, every_column=True)
        if term is not None or kind == "zip":
            results = results[results.term == _choose("term", term, results.term.unique(), True)]
        if scenario is not None:
            results = results[results.scenario == self._sheet(scenario).name]
        return plots.draw(kind, results, level)

    def data(self, replicate: int, scenario: str | None = None) -> Any:
        """One replicate's data again: a DataFrame, or a dictionary if a column is a matrix."""
        cell = self._cell(scenario)
        cell.check_unchanged()
        data = cell.generator.data(check_count("replicate", replicate, 0))
        frame, matrices = as_frame(data)
        return data if matrices else frame

    def fit(self, replicate: int, stack: str | None = None, scenario: str | None = None) -> Fit:
        """Fit one replicate as `Stack.fit` would, with its warnings or its error."""
        cell = self._cell(scenario)
        stack = _choose("stack", stack, cell.stacks)
        cell.check_unchanged([stack])
        return cell.stacks[stack].fit(self.data(replicate, scenario), **vars(cell.options[stack]))

    def _sheet(self, scenario: str | None) -> Sheet:
        sheets = {sheet.name: sheet for sheet in self._record.sheets}
        return sheets[_choose("scenario", scenario, sheets)]

    def _cell(self, scenario: str | None) -> Cell:
        if self._cells is None:
            raise ModelError(
                "A checkpoint holds results but no code. To have a replicate's data again, call "
                "eeq.simulate with the generator, the stacks and this checkpoint."
            )
        name = self._sheet(scenario).name
        return next(cell for cell in self._cells if cell.generator.scenario.name == name)

    def _results(self, level: float, every_column: bool = False) -> pd.DataFrame:
        parts = [part for sheet in self._record.sheets for part in self._rows(sheet, level)]
        results = pd.concat(parts, ignore_index=True)
        hidden = ["z"] if "scenario" in self._keys else ["z", "scenario"]
        return results if every_column else results.drop(columns=hidden)

    def _rows(self, sheet: Sheet, level: float) -> list[pd.DataFrame]:
        out = sheet.outcomes.rows(sheet.outcomes.replicate < self._replicates)
        stacks, labels, _, scales, truth = map(np.array, zip(*sheet.targets, strict=True))
        wald = summary.wald(out.estimate, out.se, list(scales), level)
        undefined = (out.status == OK) & (np.isnan(wald["lower"]) | np.isnan(wald["upper"]))
        columns: dict[str, Any] = {
            "scenario": sheet.name,
            "stack": stacks,
            "replicate": out.replicate[:, None],
            "term": labels,
            "truth": truth,
            **wald,
            "status": np.where(undefined, "The estimate or its interval is undefined.", out.status),
            "compiled": out.compiled,
            "z": _distance(out.estimate, out.se, truth, scales),
        }
        tables = {name: np.broadcast_to(each, out.se.shape) for name, each in columns.items()}
        return [
            pd.DataFrame({name: each[:, stacks == stack].ravel() for name, each in tables.items()})
            for stack in self._record.options
        ]

    def _display(self) -> tuple[str, Any]:
        count = self.results.replicate.nunique()
        each = " in each scenario" if "scenario" in self._keys else ""
        table = self.performance()
        shown = summary.Summary(table.reindex(columns=SHOWN))
        shown.attrs["notes"] = (*table.attrs["notes"], "More measures are in .performance().")
        return f"Simulation study of {count:,} replicates{each}, with 95% intervals", shown

    def __repr__(self) -> str:
        return "{}\n{!r}".format(*self._display())

    def _repr_html_(self) -> str:
        heading, shown = self._display()
        return summary.paragraphs([heading]) + (shown._repr_html_() or "")


def load(path: str | os.PathLike[str]) -> Study:
    """Open a checkpoint, finished or not, without the code that made it.

    Args:
        path: The file that was given to `simulate` as `checkpoint=`.
    """
    return Study(checkpoint.read(Path(path).expanduser()), np.inf, None)


def cautions(study: Study, most: int = 3) -> list[str]:
    """A line for each of the commonest kinds of warning."""
    table = study.warnings.assign(kind=lambda table: table.message.map(kind_of))
    kinds = sorted(
        (rows for _, rows in table.groupby("kind", sort=False)), key=lambda x: -x.replicates.sum()
    )
    lines = [
        f"Warning in {rows.replicates.sum():,} fits of {listing(rows['stack'].unique(), 4)}, "
        f"such as: {rows.message.iloc[0]}"
        for rows in kinds[:most]
    ]
    return lines + [f"{len(kinds) - most} more kinds are in .warnings."] * (len(kinds) > most)


def _on_host(fallbacks: pd.DataFrame, most: int = 3) -> list[str]:
    """A line for each of the commonest reasons for leaving compiled code."""
    reasons = sorted(fallbacks.groupby("reason", sort=False), key=lambda x: -x[1].replicates.sum())
    lines = [
        f"On the host, for {rows.replicates.sum():,} fits of {listing(rows['stack'].unique(), 4)}: "
        f"{reason}"
        for reason, rows in reasons[:most]
    ]
    return lines + [f"{len(reasons) - most} more reasons are in .fallbacks."] * (
        len(reasons) > most
    )


def _choose(option: str, name: str | None, known: Collection[str], first: bool = False) -> str:
    if name is None and (first or len(known) == 1):
        return next(iter(known))
    if name is None or name not in list(known):
        raise ModelError(f"{option}={name!r} is not in the study. {nearest(name, known)}")
    return name


def _distance(estimate: np.ndarray, se: np.ndarray, truth: np.ndarray, scales: Any) -> np.ndarray:
    """From the truth to the estimate, in standard errors on the term's own scale."""
    centre, unit = summary.rescaled(estimate, scales)
    with np.errstate(all="ignore"):
        return (centre - summary.rescaled(truth, scales)[0]) * unit / se


def _failures(results: pd.DataFrame) -> tuple[str, ...]:
    notes = []
    for stack, rows in results[results.status != OK].groupby("stack", sort=False):
        count = len(rows.filter(["scenario", "replicate"]).drop_duplicates())
        notes.append(
            f"{stack}: {count:,} failed, and left out. Most often: {commonest(rows.status)}"
        )
    return tuple(notes)
