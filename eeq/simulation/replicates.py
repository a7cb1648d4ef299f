"""Run one scenario's replicates: compiled where that can be done, and else on the host."""

import functools
import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from eeq.base.checks import Check, report
from eeq.base.errors import collected_warnings
from eeq.base.replicates import OK, reason
from eeq.engine.estimates import Estimates
from eeq.simulation.cells import Cell
from eeq.simulation.compiled import Answer, CompiledCell, Untraced
from eeq.tables.encoding import Coding
from eeq.tables.frames import as_frame
from eeq.tables.table import Table

# Where there is doubt, the first of this many replicates that compiled code solves is also fitted
# on the host. The two must agree to this share of a standard error.
WITNESSES, TOLERANCE = 8, 1e-5
# A step function's secant depends a little on where its search began.
STEP_TOLERANCE = 1e-2


class Outcomes(NamedTuple):
    """But for `replicate`, each has a row for each replicate and a column for each target."""

    replicate: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    status: np.ndarray
    compiled: np.ndarray
    warnings: np.ndarray  # those of the fit, a line each
    fallbacks: np.ndarray  # why it was fitted on the host

    @staticmethod
    def blank(replicates: Any, targets: int) -> "Outcomes":
        shape = (len(replicates), targets)
        return Outcomes(
            np.array(replicates, dtype=np.int64),
            np.full(shape, np.nan),
            np.full(shape, np.nan),
            np.full(shape, OK, dtype=object),
            np.zeros(shape, dtype=bool),
            np.full(shape, "", dtype=object),
            np.full(shape, "", dtype=object),
        )

    @staticmethod
    def join(parts: list["Outcomes"]) -> "Outcomes":
        whole = Outcomes(*map(np.concatenate, zip(*parts, strict=True)))
        return whole.rows(np.argsort(whole.replicate))

    def rows(self, chosen: np.ndarray) -> "Outcomes":
        return Outcomes(*(each[chosen] for each in self))


class Runner:
    def __init__(self, cell: Cell, batch: int | None = None, threaded: bool = True) -> None:
        self.cell, self.batch, self.threaded = cell, batch, threaded
        self._owner = np.array([target.stack for target in cell.targets])
        self._lock = threading.Lock()
        cell.check_unchanged(() if cell.generator.traceable else cell.stacks)

    def __call__(self, replicates: np.ndarray) -> Outcomes:
        generator, owner = self.cell.generator, self._owner
        with self._lock:
            refused = self._refused
        out = self._compiled(replicates, refused)
        # Compiled code has one solver and no words. The host rescues a replicate, or says why not.
        for row in np.flatnonzero(~out.compiled.all(axis=1)).tolist():
            data = functools.cache(functools.partial(generator.data, replicates[row]))
            for name in dict.fromkeys(owner[~out.compiled[row]]):
                with collected_warnings() as texts:
                    self._on_host(data, str(name), out, row)
                out.warnings[row, owner == name] = _lines(texts)
        return out

    @functools.cached_property
    def _code(self) -> CompiledCell:
        return CompiledCell(self.cell, self.batch, self.threaded)

    @functools.cached_property
    def _refused(self) -> dict[str, str]:
        """The stacks that run on the host alone, each with the reason. This compiles the others."""
        generator = self.cell.generator
        if not generator.traceable:
            return dict.fromkeys(self.cell.stacks, generator.refusal)
        if self._code.pilots:
            self._code.program.compiled(generator.keys([0])[0], generator.arguments)
        return self._code.refused | self._unlike_fits(self._code.refused)

    def _unlike_fits(self, refused: dict[str, str]) -> dict[str, str]:
        """The stacks whose compiled results are not those of an ordinary fit.

        A block's `prepare` may take absent rows for real ones, and a release of formulaic may
        compute a term otherwise than compiled code does. Only a result shows either.
        """
        grid, pilots = self.cell.generator.grid, self._code.pilots
        doubted = [name for name, pilot in pilots.items() if grid or Coding.all_of(pilot.table)]
        if not doubted:
            return {}
        ours, found = self._compiled(np.arange(WITNESSES), refused), {}
        theirs = Outcomes.blank(ours.replicate, len(self._owner))
        for name in doubted:
            columns = self._owner == name
            for row in np.flatnonzero(ours.compiled[:, columns].all(axis=1))[:1].tolist():
                with collected_warnings():
                    data = functools.partial(self.cell.generator.data, row)
                    self._on_host(data, name, theirs, row)
                a, b = (np.stack([x.estimate, x.se])[:, row, columns] for x in (ours, theirs))
                smooth = all(node.block.smooth for node in pilots[name].plan.nodes.values())
                share = TOLERANCE if smooth else STEP_TOLERANCE
                if not np.allclose(a, b, 1e-9, share * ours.se[row, columns]):
                    found[name] = f"In replicate {row}, compiled code and an ordinary fit disagree."
                    if grid:
                        found[name] += " A `prepare` may count rows that are not table.real."
        return found

    def _compiled(self, replicates: np.ndarray, refused: dict[str, str]) -> Outcomes:
        generator = self.cell.generator
        out = Outcomes.blank(replicates, len(self._owner))
        found: dict[str, Answer | Untraced] = {}
        if len(refused) < len(self.cell.stacks):
            found = self._code.program(generator.keys(replicates), generator.arguments)
        for name, each in (found | {k: Untraced(why) for k, why in refused.items()}).items():
            columns = self._owner == name
            if isinstance(each, Untraced):
                out.fallbacks[:, columns] = each.reason
                continue
            solved = np.asarray(each.fault < 0)
            place = np.ix_(solved, columns)
            out.estimate[place], out.se[place] = each.estimate[solved], each.se[solved]
            out.compiled[place] = True
            out.fallbacks[:, columns] = np.array([*each.reasons, ""], object)[each.fault, None]
            for row in np.flatnonzero(solved).tolist():
                out.warnings[row, columns] = self._worded(name, each.cautions, row)
        return out

    def _worded(self, name: str, cautions: list[Check], row: int) -> str:
        failed = [jax.tree.map(lambda x: x[row], each) for each in cautions if not each.passed[row]]
        return _lines([*self._code.standing[name], *report(failed, quiet=True)])

    def _room(self, name: str) -> int | None:
        """A compiled stack's few fits on the host take the whole grid, and so compile only once."""
        grid = self.cell.generator.grid
        return grid + 1 if grid and name in self._code.pilots else None

    def _on_host(self, data: Any, name: str, out: Outcomes, row: int) -> None:
        cell, levels = self.cell, self.cell.forms[name].levels
        columns = [index for index, target in enumerate(cell.targets) if target.stack == name]
        try:
            # As a table, it is padded alike whatever this worker has fitted before.
            table = Table(*as_frame(data()), room=self._room(name))
            fit = Estimates.of(cell.stacks[name].fit(table, **vars(cell.options[name])))
            levels.check(fit.problem.table)
        except Exception as error:
            out.status[row, columns] = reason(error)
            return
        terms = cell.terms(name)
        try:
            out.estimate[row, columns], out.se[row, columns] = _read(fit, terms)
        except Exception:
            # One term's failure is not another's.
            for column, term in zip(columns, terms, strict=True):
                try:
                    if term not in fit.plan.terms:
                        levels.check(fit.problem.table, rare_too=True)
                    out.estimate[row, [column]], out.se[row, [column]] = _read(fit, [term])
                except Exception as error:
                    out.status[row, column] = reason(error)


def _lines(texts: Iterable[str]) -> str:
    return "\n".join(dict.fromkeys(" ".join(text.split()) for text in texts))


def _read(fit: Estimates, terms: list[str]) -> tuple[np.ndarray, np.ndarray]:
    return fit.values(fit.select(terms)), fit.errors(terms)
