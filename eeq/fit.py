"""The result of fitting a stack."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from eeq import summary
from eeq.backend import HOST
from eeq.errors import ConvergenceError, ModelError, check_dense, in_block, nearest, warn
from eeq.graph import Node
from eeq.plan import Solution
from eeq.problem import Problem
from eeq.requirements import report
from eeq.sandwich import Gates, Sweep
from eeq.scope import Evaluation, Gate, Point, Scope
from eeq.systems import CHUNK

if TYPE_CHECKING:
    from eeq.inference.joint import WaldTest
    from eeq.verification.derivatives import DerivativeCheck

# What follows a block's name, in `as_known`, to name each of its parts.
PARTS = {
    Gate.VALUE: "",
    Gate.BASELINE: ".baseline",
    Gate.PARAMETERS: ".coefficients",
    Gate.WEIGHTS: ".weights",
}


class Fit:
    """Estimates and their sandwich variance. Made by `Stack.fit`.

    Methods that take `*blocks` also take single terms, such as `"ps[age]"`; with none they
    cover every term. Derivatives are computed when they are first needed.
    """

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        cautions: Sequence[str] = (),
        gates: Gates | None = None,
    ) -> None:
        self._problem, self._solution, self._cautions = problem, solution, tuple(cautions)
        self._plan, self._terms = problem.plan, problem.plan.terms
        self._sweep = Sweep(HOST, problem.plan, problem.inputs, solution, gates)
        self._estimates = problem.plan.estimates(problem.inputs, solution.point.theta)
        self._computed: dict[str, np.ndarray] = {}

    @property
    def n(self) -> int:
        """The number of independent units: rows, subjects or clusters."""
        return self._problem.sampling.count

    @property
    def dropped(self) -> int:
        """The number of rows that `missing="drop"` left out."""
        return self._problem.dropped

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        return pd.Series(self._values(list(self._terms)), self._index, name="estimate")

    @property
    def se(self) -> pd.Series:
        """The standard errors, by term."""
        return pd.Series(self._errors(list(self._terms)), self._index, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, B⁻¹MB⁻ᵀ."""
        check_dense(len(self._terms), "The fit has")
        return pd.DataFrame(self._covariance(list(self._terms)), self._index, self._index)

    @property
    def bread(self) -> pd.DataFrame:
        """B = ∂U/∂θ, a row for each equation. That of a `Derived` term is f - θ = 0."""
        return pd.DataFrame(self._bread_and_meat[0], self._index, self._index, copy=True)

    @property
    def meat(self) -> pd.DataFrame:
        """M, the sum over units of the outer products of ∂U/∂w."""
        return pd.DataFrame(self._bread_and_meat[1], self._index, self._index, copy=True)

    def summary(self, *blocks: str, level: float = 0.95) -> pd.DataFrame:
        """A row for each term: `estimate`, `se`, `lower`, `upper` and `p`.

        `estimate` and `se` are on the natural scale. The interval, and the test against 0, are on
        the term's own scale: a ratio is tested against 1.
        """
        terms = self._select(blocks)
        df = self._df(terms)
        columns = summary.wald(
            self._values(terms), self._errors(terms), self._scales(terms), level, df
        )
        columns |= {} if df is None else {"df": df}
        return summary.table(columns, terms, self._notes())

    def influence(self, *blocks: str) -> pd.DataFrame:
        """The influence function φ: a row for each unit, scaled so that se² = Σφ²/n².

        A row that stands for f units holds √f times the share of one.
        """
        terms = self._select(blocks)
        values = np.stack(self._contributions(terms), axis=1)
        values *= self.n
        return pd.DataFrame(values, self._problem.sampling.index, terms, copy=False)

    def as_known(self, *blocks: str) -> "Fit":
        """The same estimates, with the estimation of these blocks ignored in the variance.

        A Cox model's name covers its baseline hazard too. `"name.baseline"` and
        `"name.coefficients"` ignore just that part; the baseline is that at covariates of 0.
        `"name.weights"` fixes the averages in a `Derived` block, but not the models that it reads.
        """
        gates = dict(self._sweep.gates)
        for block in map(str, blocks):
            gate = max(gate for gate, part in PARTS.items() if block.endswith(part))
            name = block.removesuffix(PARTS[gate])
            for node in self._nodes(name):
                if gate in (Gate.BASELINE, Gate.PARAMETERS) and not node.block.has_baseline:
                    raise ModelError(f"Block {name!r} has no baseline hazard. Give just {name!r}.")
                gates[node.name, gate] = 0.0
        return self._like(self._gated(gates))

    def influence_by_block(self, term: str) -> pd.DataFrame:
        """A term's influence values, split by the block whose sums they enter through.

        The columns add up to the influence function, before any small-sample correction.
        """
        from eeq.verification import nuisance

        return nuisance.split(self._plain, self._one(term))

    def nuisance(self, term: str) -> pd.DataFrame:
        """What estimating each model does to a term's variance, and whether that lasts as n grows.

        Returns:
            A row for each model: `se_if_known`; `variance_added`, which is negative where
            estimating it helps; `correction`, the relative size of its part of the influence
            function, and the `noise` in that; and `p` and `orthogonal`, from a test that it is 0.
        """
        from eeq.verification import nuisance

        return nuisance.table(self._plain, self._one(term))

    def check_derivatives(
        self, *blocks: str, units: int = 3, tolerance: float = 1e-5, seed: int = 0
    ) -> "DerivativeCheck":
        """Compare the influence values with refits under perturbed weights; see `.matches`.

        Args:
            blocks: The blocks or terms to check.
            units: How many of the most influential units to perturb singly. All units are also
                perturbed together, in two random directions.
            tolerance: The greatest relative error that passes.
            seed: For those directions.
        """
        from eeq.verification.derivatives import check_derivatives

        return check_derivatives(self._plain, self._select(blocks), units, tolerance, seed)

    def transform(self, /, **functions: Any) -> "Fit":
        """This fit with further terms, by the delta method. No model is solved again.

        Args:
            functions: By name, each a `Derived` block or a function for one, as in
                `transform(odds=lambda risk: risk / (1 - risk))`.
        """
        from eeq.held import transformed

        return self._like(transformed(self._plain, functions))

    def wald(self, *blocks: str, null: Any = None, contrast: Any = None) -> "WaldTest":
        """Test several terms jointly. The result has `.statistic`, `.df` and `.p`.

        Args:
            blocks: The blocks or terms. Each is tested on its own scale, as in `summary`.
            null: Their values under the null, on the natural scale; by default 0, or 1 for a ratio.
            contrast: "equal" to test that they are all equal. Or a matrix L with a column for each
                term, or a dictionary by term for one row, to test Lθ = `null` on the natural scale.
        """
        from eeq.inference.joint import wald_test

        return wald_test(self, self._select(blocks), null, contrast)

    def bands(self, *blocks: str, level: float = 0.95, seed: int = 0) -> pd.DataFrame:
        """Like `summary`, but the intervals (sup-t bands) and p-values hold for all rows at once.

        The critical value is simulated from `seed`, and kept in `.attrs["critical"]`.
        """
        from eeq.inference.joint import bands

        return bands(self, self._select(blocks), level, seed)

    def corrected(
        self, kind: str | None, *, df: float | str | None = None, refits: int | None = None
    ) -> "Fit":
        """The same estimates, with a small-sample variance and t intervals.

        Args:
            kind: "hc1", "fay-graubard" or "jackknife"; None keeps the plain sandwich.
            df: The degrees of freedom: by default n - p, or one less than the number of clusters.
                "satterthwaite" estimates them for each term, from its influence values' tails.
            refits: For the jackknife, refit without only this many of the most influential
                units, and use the influence values of the rest.
        """
        from eeq.inference.corrections import CorrectedFit, Correction

        return CorrectedFit(self._plain, Correction(kind, df, refits))

    def bootstrap(self, replicates: int, *, kind: str = "nonparametric", seed: int = 0) -> Any:
        """Refit every block under random weights, drawn by cluster where there are clusters.

        `kind` is "nonparametric" or "bayesian". The result has `.summary(*blocks)`, like a fit.
        """
        from eeq.bootstrap import bootstrap

        return bootstrap(self, replicates, kind=kind, seed=seed)

    def plot(
        self, block: str | None = None, *, level: float = 0.95, bands: bool = False, ax: Any = None
    ) -> Any:
        """Draw a block with its intervals, as curves if it has several times. Gives the axes.

        The default block is `risk`, or else the last target. `bands=True` adds bands that hold
        for all the block's terms at once.
        """
        from eeq.plots import plot_summary

        if block is None:
            groups = [node.group for node in self._targets]
            block = groups[-1] if groups and "risk" not in groups else "risk"
        band = self.bands(block, level=level) if bands else None
        return plot_summary(self.summary(block, level=level), block, level, ax, band)

    def __getitem__(self, block: str) -> Any:
        """The fitted block, as other blocks read it: parameters, or a model to predict from."""
        nodes = self._nodes(block)
        values = [self._fitted(node) for node in nodes]
        if nodes[0].is_member and block in self._plan.blocks:
            return {node.label: value for node, value in zip(nodes, values, strict=True)}
        return values[0]

    def __repr__(self) -> str:
        return summary.as_text(*self._display())

    def _repr_html_(self) -> str:
        return summary.as_html(*self._display())

    def _display(self) -> tuple[list[str], pd.DataFrame | None, list[str]]:
        sampling = self._problem.sampling
        units = "" if sampling.unit is None else f" in {self.n:,} units of {sampling.index.name!r}"
        nodes = [node for node in self._plan.nodes.values() if node.terms]
        targets = self._targets
        others = dict.fromkeys(node.group for node in nodes if node not in targets)
        rest = [f"Also estimated: {', '.join(others)}; see .summary()."] if others else []
        shown = self.summary(*(node.name for node in targets)) if targets else None
        heading = f"Fit to {sampling.rows:,} rows{units}, with 95% intervals"
        return [heading], shown, rest + self._notes()

    @property
    def _targets(self) -> list[Node]:
        nodes = [node for node in self._plan.nodes.values() if node.terms]
        return [node for node in nodes if node.block.is_target] or nodes

    def _notes(self) -> list[str]:
        notes = list(dict.fromkeys(self._plan.notes))
        if self.dropped:
            notes.append(f"Rows dropped for missing values: {self.dropped:,}.")
        known = [name + PARTS[kind] for (name, kind), f in self._sweep.gates.items() if f == 0]
        if known:
            notes.append(f"The variance treats as known: {', '.join(known)}.")
        return notes + [f"Warning: {text}" for text in self._cautions]

    def _reviewed(self) -> "Fit":
        """This new fit, with the warnings of its blocks issued and noted, each only once."""
        checks = [check for solved in self._solution.solved for check in solved.checks]
        self._caution(report(checks, quiet=True))
        for name, node in self._plan.nodes.items():
            self._caution([f"Block {name!r}: {text}" for text in node.block.review(self, name)])
        return self

    def _caution(self, texts: Sequence[str]) -> None:
        for text in texts:
            if text not in self._cautions:
                warn(text)
                self._cautions += (text,)

    def _gated(self, gates: Gates) -> "Fit":
        return Fit(self._problem, self._solution, self._cautions, gates)

    @property
    def _plain(self) -> "Fit":
        """This fit without its small-sample correction."""
        return self

    def _like(self, plain: "Fit") -> "Fit":
        """Another fit, given this one's small-sample correction."""
        return plain

    def _df(self, terms: Sequence[str]) -> np.ndarray | None:
        """The degrees of freedom of t intervals; None for normal ones."""
        return None

    @property
    def _index(self) -> pd.Index:
        return pd.Index(list(self._terms), name="term")

    def _nodes(self, name: str) -> list[Node]:
        nodes = [node for node in self._plan.nodes.values() if name in (node.name, node.group)]
        if not nodes:
            raise ModelError(f"The stack has no block {name!r}. {nearest(name, self._plan.blocks)}")
        return nodes

    def _select(self, names: Sequence[str]) -> list[str]:
        """The terms of the named blocks."""
        terms: list[str] = []
        for name in names:
            if not isinstance(name, str):
                raise ModelError(f"Name blocks one by one, as in summary('a', 'b'), not {name!r}.")
            if name in self._terms:
                terms.append(name)
            elif "[" in name and name not in self._plan.nodes:
                raise ModelError(f"The fit has no term {name!r}. {nearest(name, self._terms)}")
            elif found := [term for node in self._nodes(name) for term in node.terms]:
                terms += found
            else:
                raise ModelError(
                    f"Block {name!r} has no terms of its own. Read it in a Derived block, as in "
                    f"Derived(lambda {name}: {name}.risk([1, 5])) for a survival curve."
                )
        return list(dict.fromkeys(terms)) if names else list(self._terms)

    def _one(self, name: str) -> str:
        first, *others = self._select([name])
        if others:
            raise ModelError(f"Block {name!r} has several terms. Name one, such as {first!r}.")
        return first

    def _values(self, terms: Sequence[str]) -> np.ndarray:
        places = (self._terms[term] for term in terms)
        return np.array([self._estimates[node.name][position] for node, position in places])

    def _scales(self, terms: Sequence[str]) -> list[str | None]:
        return [self._terms[term][0].block.interval_scale for term in terms]

    def _errors(self, terms: Sequence[str]) -> np.ndarray:
        return np.array([np.linalg.norm(row) for row in self._contributions(terms)])

    def _covariance(self, terms: Sequence[str]) -> np.ndarray:
        rows = np.array(self._contributions(terms)).reshape(len(terms), self.n)
        return rows @ rows.T

    def _contributions(self, terms: Sequence[str]) -> list[np.ndarray]:
        """For each term, φ/n by unit."""
        sampling = self._problem.sampling
        wanted = [term for term in terms if term not in self._computed]
        step = max(CHUNK // len(sampling.weights), 1)
        for first in range(0, len(wanted), step):
            chunk = wanted[first : first + step]
            with np.errstate(invalid="ignore"):
                rows = sampling.contributions(self._sweep.sensitivity(chunk))
            for term, estimate, row in zip(chunk, self._values(chunk), rows, strict=True):
                if not np.isfinite(row).all():
                    with in_block(self._terms[term][0].name):
                        raise ConvergenceError(
                            f"The derivative of {term!r} is not finite, so it has no standard "
                            "error. In it or a block that it reads, look for a square root, log or "
                            "division at 0, also in the unused branch of a jnp.where."
                        )
                self._computed[term] = row if np.isfinite(estimate) else row * np.nan
        return [self._computed[term] for term in terms]

    @functools.cached_property
    def _bread_and_meat(self) -> tuple[np.ndarray, np.ndarray]:
        check_dense(len(self._terms), "The fit has")
        position = {term: index for index, term in enumerate(self._terms)}
        places = {n.name: [position[t] for t in n.terms] for n in self._plan.nodes.values()}
        bread, scores = np.zeros((len(position),) * 2), np.zeros((len(position), self.n))
        for system in self._plan.systems:
            if system.reported:
                rows = [index for node in system.members for index in places[node.name]]
                by_node, by_weight = self._sweep.equations(system)
                scores[rows] = self._problem.sampling.contributions(by_weight)
                for name, part in by_node.items():
                    bread[np.ix_(rows, places[name])] = part
        return bread, scores @ scores.T

    @functools.cached_property
    def _unpadded(self) -> Point:
        table = self._problem.table.rebuilt(pad=False)
        columns = {name: table.column(name) for name in self._problem.inputs.columns}
        weights = self._problem.sampling.weights[: table.n]
        arrays = self._plan.prepare(table)
        return jax.device_put(Point(self._solution.point.theta, arrays, columns, weights))

    def _fitted(self, node: Node) -> Any:
        value = Evaluation(Scope([node], self._plan.nodes), self._unpadded).value(node)
        return np.array(value)[()] if isinstance(value, jax.Array) else value
