"""A trial fit of a debiased stack, which sets the scale of each correction and learns its α.

For each fold, the stack is solved without it, with learners that have not seen it. The slopes in
the last regression's predictions give its α. With that in place, the sweep reaches the regression
that its response reads, and so on backwards. So nothing in a fold helps to learn its own α.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PyTree

from eeq.base.errors import (
    ConvergenceError,
    DataError,
    Error,
    ModelError,
    collected_warnings,
    in_block,
    listing,
)
from eeq.engine.needs import prepare_within
from eeq.engine.plan import Inputs, Plan
from eeq.engine.sandwich import Solution
from eeq.graph.block import Block
from eeq.graph.evaluation import Point
from eeq.graph.nodes import Node
from eeq.models import crossfit
from eeq.models.debiasing.correction import CorrectionBlock, Decided, Directions, Learned, residuals
from eeq.models.debiasing.curvature import is_curved
from eeq.models.debiasing.regressors import Functional, NoOverlap, PenalisedBasis, RieszNetwork
from eeq.models.learner import Learner
from eeq.models.trained import Trained
from eeq.models.upstream import behind
from eeq.runtime.backend import HOST
from eeq.solvers.system import Solved, System
from eeq.tables.design_matrix import RowValues
from eeq.tables.table import Table

# Without a learner to share them with, these are the folds, and their seed.
FOLDS, SEED = 5, 0
# A column that is set, and has at most this many values, gets an α of its own for each.
FEW = 5


def decide(target: str, stack: Mapping[str, Block], table: Table) -> Mapping[str, Decided]:
    """By correction. It is found once for each fit, whose table keeps it."""
    key = ("debias", target)
    if key not in table.kept:
        own = table.rebuilt(pad=table.size > table.n)
        own.kept = table.kept | {key: {}}
        # The stack's own fit gives these blocks' warnings.
        with collected_warnings():
            own.kept[key] = _decided(behind([target], stack), own, key)
        table.kept.update({k: x for k, x in own.kept.items() if not isinstance(k, str)})
    return table.kept[key]


def _decided(blocks: Mapping[str, Block], table: Table, key: object) -> dict[str, Decided]:
    plan, inputs = Plan.build(blocks, table)
    point = Point(inputs.start, inputs.arrays, inputs.columns, table.sampling.weights)
    corrections = {
        k: x.block for k, x in plan.nodes.items() if isinstance(x.block, CorrectionBlock)
    }
    terms = _readers(plan, list(corrections))
    found = {k: Decided(is_curved(plan.systems, point, [k]), len(terms)) for k in corrections}
    if not any(block.learned for block in corrections.values()):
        return found
    nested = is_curved(plan.systems, point, list(corrections))
    rescaled = (found[k].curved and x.range_scale != "identity" for k, x in corrections.items())
    if len(terms) > 1 or any(rescaled):
        table.kept[key] = found
        plan, inputs = Plan.build(blocks, table)
    trial = TrialFit(plan, inputs, table, terms)
    models = [trial.learn(left_out, nested) for left_out in range(trial.fold.max() + 1)]
    for name in models[0]:
        each = [by_name[name] for by_name in models]
        found[name] = dataclasses.replace(
            found[name], fold=trial.fold, models=each, outside=min(trial.outside[name])
        )
    return found


def _readers(plan: Plan, corrections: Sequence[str]) -> list[str]:
    """The first estimates that the predictions reach. All others are functions of these."""
    reached, terms = list(corrections), list[str]()
    for name in reached:
        for node in plan.nodes.values():
            if name in node.reads and node.name not in reached:
                terms += node.terms
                # A baseline hazard, say, passes them on apart from its block's terms.
                reached += [node.name] if node.block.fitted_reads or not node.terms else []
    return list(dict.fromkeys(terms))


class TrialFit:
    """A debiased stack whose learned α's are constant so far."""

    def __init__(self, plan: Plan, inputs: Inputs, table: Table, terms: Sequence[str]) -> None:
        self.plan, self.inputs, self.table, self.terms = plan, inputs, table, terms
        nodes = [node for system in reversed(plan.systems) for node in system.members]
        self.learned = [
            x for x in nodes if isinstance(x.block, CorrectionBlock) and x.block.learned
        ]
        self.sources: dict[str, Learned] = {
            node.name: prepare_within(node, table)[0].terms.source for node in self.learned
        }
        self.learners: dict[str, Trained] = {
            name: table.kept["learner", name]
            for name, node in plan.nodes.items()
            if isinstance(node.block, Learner)
        }
        self.asked = {name: inputs.arrays[name].terms.asked for name in self.sources}
        self.features = {
            name: np.stack([source.features(source.table, key) for key in self.asked[name]])
            for name, source in self.sources.items()
        }
        self.outside: dict[str, list[tuple[float, str]]] = {name: [] for name in self.sources}
        self.fold = self._folds()
        self.seed = next((each.seed for each in self.learners.values()), SEED)
        self.start = plan.solve(HOST, inputs, table.sampling.weights, sampling=table.sampling)

    def _folds(self) -> np.ndarray:
        if not self.learners:
            units = np.unique(crossfit.units(self.table)[self.table.weights() > 0])
            return crossfit.assign_folds(self.table, min(FOLDS, len(units)), SEED)
        first, *others = (each.fold for each in self.learners.values())
        if not all(np.array_equal(first, fold) for fold in others):
            raise ModelError(
                f"The learners {listing(self.learners)} have different folds, through which a row "
                "would help to learn its own α. Give them the same folds= and seed=."
            )
        return first

    def learn(self, left_out: int, nested: bool) -> dict[str, Any]:
        """Each learned α, from the other folds.

        If the slopes depend on the learners' predictions (`nested`), those are held-out ones too.
        """
        table, arrays, models = self.table, dict(self.inputs.arrays), {}
        weights = table.sampling.weights * table.pad(self.fold != left_out)
        for name, trained in self.learners.items():
            with in_block(name):
                again = nested and len(trained.models) > 2
                source = (
                    trained.within(left_out) if again else trained.by_one(trained.models[left_out])
                )
                arrays[name] = arrays[name].filled(source)
        for node in self.learned:
            solution = self._solve(arrays, weights, left_out, nested)
            used = residuals(node, self.plan.nodes, solution.point).weights
            with in_block(node.name):
                models[node.name] = self._regress(node, self._functional(node, solution, used))
            old = arrays[node.name]
            terms = old.terms.filled(self.sources[node.name].by_one(models[node.name]))
            arrays[node.name] = Directions.of(terms, 1.0 * (used > 0), old.levels)
        return models

    def _solve(
        self, arrays: dict[str, PyTree], weights: np.ndarray, left_out: int, nested: bool
    ) -> Solution:
        sampling = dataclasses.replace(self.table.sampling, weights=weights)
        inputs = self.inputs._replace(arrays=dict(arrays))
        start = self.start.point.theta
        solve = functools.partial(self.plan.solve, HOST, inputs, weights, start, sampling=sampling)
        try:
            try:
                return solve()
            except ConvergenceError:
                # As under separation. Slopes that are free of the predictions need no refit.
                if nested:
                    raise
                return solve(held=self._regression)
        except Error as error:
            error.args = (
                f"{error.args[0]} This was without fold {left_out}, in cross-fitting α. A formula "
                "as riesz= needs no folds.",
            )
            raise

    def _regression(self, system: System, point: Point) -> Solved | None:
        """For an uncorrected regression, its solution on all the rows."""
        blocks = (node.block for node in self.plan.nodes.values())
        regressions = {block.regression for block in blocks if isinstance(block, CorrectionBlock)}
        if not all(node.group in regressions for node in system.members):
            return None
        return self.start.solved[self.plan.systems.index(system)]

    def _functional(self, node: Node, solution: Solution, used: np.ndarray) -> Functional:
        point, rows = solution.point, self.table.n
        directions = point.arrays[node.name]

        def sensitivity(probe: np.ndarray) -> np.ndarray:
            probed = directions.replace(terms=directions.terms.replace(probe=probe))
            moved = point._replace(arrays=point.arrays | {node.name: probed})
            sweep = self.plan.sweep(HOST, self.inputs, solution._replace(point=moved))
            return sweep.sensitivity(self.terms)[:, :rows]

        shape, levels = directions.terms.probe.shape, directions.levels
        base, slopes = (
            sensitivity(np.zeros(shape)),
            np.zeros((shape[0], levels, len(self.terms), rows)),
        )
        for setting, level in np.ndindex(shape[0], levels):
            probe = np.zeros(shape)
            probe[setting, level - levels] = 1
            slopes[setting, level] = sensitivity(probe) - base
        slopes = slopes.reshape(shape[0], -1, rows).swapaxes(1, 2) * point.weights.sum()
        if not np.isfinite(slopes).all():
            raise DataError(
                "The target's slope in some row's prediction is not finite. Look for a probability "
                "of 0 in a denominator or a log, and smooth that model or give it clip=."
            )
        slopes[np.abs(slopes) < 1e-10 * np.abs(slopes).max(axis=(0, 1))] = 0
        kept = point.weights[:rows] > 0
        return Functional(self.features[node.name][:, kept], slopes[:, kept], used[:rows][kept])

    def _regress(self, node: Node, functional: Functional) -> Any:
        assert isinstance(node.block, CorrectionBlock)
        names = self._splitting(node.name)
        design = self.sources[node.name].design
        encoder = design.source and design.source.encoder
        terms = encoder.terms[encoder.first :] if encoder else design.factors
        splits = np.array([set(term[0].variables) <= set(names) for term in terms])
        shares = functional.outside(splits)
        self.outside[node.name].append((shares.max(), design.names[shares.argmax()]))
        if node.block.network is not None:
            return RieszNetwork.fit(functional, node.block.network)
        try:
            return PenalisedBasis.fit(functional, splits, self.seed)
        except NoOverlap:
            raise DataError(
                f"The target reads {node.block.regression!r} at values of {listing(names)} that "
                "none of its rows has, outside one fold. So positivity fails, and α is infinite. "
                "Use values that occur; shift a continuous column, as in "
                'predict(dose=data["dose"] + 1), rather than fixing it; or give riesz= a formula.'
            ) from None

    def _splitting(self, name: str) -> list[str]:
        """The columns in which α is not smooth: those that are set to levels."""

        def is_constant(value: object) -> bool:
            return not isinstance(value, RowValues) or not np.ptp(np.frombuffer(value.content))

        table = self.sources[name].table
        fixed = {k for key in self.asked[name] for k, value in key if is_constant(value)}
        anywhere = {k for keys in self.asked.values() for key in keys for k, _ in key}
        return [
            k
            for k in self.sources[name].design.formula.variables
            if k in fixed or (k in anywhere and table.series(k).nunique() <= FEW)
        ]
