"""A learner's response that is a function of other blocks, which are fitted before it trains."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from eeq.base.errors import ModelError, collected_warnings, in_block
from eeq.blocks.levels import ByLevel
from eeq.engine.estimates import Estimates
from eeq.engine.plan import Plan
from eeq.engine.problem import Options, Problem
from eeq.graph.block import Block
from eeq.graph.context import RESERVED, Data, arguments
from eeq.models.trained import FittedLearner
from eeq.tables.gaps import RowMask
from eeq.tables.subset import Subset
from eeq.tables.table import Columns, Table


def sources(block: Block, stack: Mapping[str, Block]) -> list[str]:
    """The stack's blocks that one needs, whether it reads them as it is solved or beforehand."""
    model = block.example.replace(wiring=block.wiring) if isinstance(block, ByLevel) else block
    response, like = (getattr(model, option, None) for option in ("response", "like"))
    names = [*model.reads(stack), *(arguments(response, stack) if callable(response) else ())]
    names += [str(like)] if like in stack else []
    return [block.wired(name) for name in dict.fromkeys(names) if name not in RESERVED]


def behind(names: Iterable[str], stack: Mapping[str, Block]) -> dict[str, Block]:
    """These blocks and all that they need, in the stack's order."""
    found, pending = set(RESERVED), list(names)
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            with in_block(name):
                pending += sources(stack[name], stack)
    return {name: block for name, block in stack.items() if name in found}


@dataclasses.dataclass(frozen=True, eq=False)
class Upstream:
    fn: Callable[..., ArrayLike]
    reads: tuple[str, ...]
    blocks: Mapping[str, Block]  # those that it reads, and all that they read

    @staticmethod
    def of(learner: Block, fn: Callable[..., ArrayLike], stack: Mapping[str, Block]) -> "Upstream":
        reads = arguments(fn, stack)
        blocks = behind(reads, stack)
        if any(block is learner for block in blocks.values()):
            raise ModelError(
                "Its response= needs its own predictions, and a learner is trained only "
                "once. Use a regression, which is solved jointly."
            )
        return Upstream(fn, reads, blocks)

    def responses(
        self, table: Table, fold: np.ndarray, needed: RowMask
    ) -> list[Float[np.ndarray, " rows"]]:
        """For each fold, the response from learners that did not see it, so nothing leaks in."""
        values = self._fitted(table) | {"data": Data(Columns(table)), "weights": table.weights()}
        responses = []
        for left_out in range(fold.max() + 1):
            given = {name: _without(values[name], fold, left_out) for name in self.reads}
            y = np.asarray(self.fn(**given), float)
            if y.shape != (table.n,):
                raise ModelError(f"response= gives shape {y.shape}. Give one value for each row.")
            table.require(
                np.isfinite(y) | ~needed,
                "response= is missing or infinite in {rows}. Look for a missing covariate of a "
                "model that it reads, or leave those rows out with where=.",
            )
            responses.append(y)
        return responses

    def _fitted(self, table: Table) -> dict[str, PyTree]:
        if not self.blocks:
            return {}
        whole = (table.whole if isinstance(table, Subset) else table).rebuilt(pad=False)
        weights = whole.weights()
        whole.sampling = dataclasses.replace(whole.sampling, weights=weights)
        # The stack's own fit gives these blocks' warnings.
        with collected_warnings():
            whole.kept = dict(table.kept)
            problem = Problem(*Plan.build(self.blocks, whole), whole, whole.sampling, Options(), 0)
            fit = Estimates(problem, problem.solve())
        table.kept.update({key: x for key, x in whole.kept.items() if not isinstance(key, str)})
        values = {}
        for name in set(self.reads).difference(RESERVED):
            nodes = fit.nodes_of(name)
            by_label = {node.label: fit.fitted(node) for node in nodes}
            values[name] = by_label if nodes[0].is_member else by_label[None]
            if problem.plan.gaps and isinstance(values[name], np.ndarray) and not nodes[0].size:
                raise ModelError(
                    f"Its response= reads {name!r}, which hides whose values are missing. Read "
                    "the models behind that block directly."
                )
        return values


def _without(value: PyTree, fold: np.ndarray, left_out: int) -> PyTree:
    """A learner that predicts every row by its model for one fold; anything else as it is."""
    if isinstance(value, dict):
        return {key: _without(each, fold, left_out) for key, each in value.items()}
    if not isinstance(value, FittedLearner) or value.source is None:
        return value
    if not np.array_equal(value.source.fold, fold):
        raise ModelError(
            "Its response= reads a learner with other folds, through which a row would help to "
            "predict itself. Give both the same folds= and seed=."
        )
    return value.replace(source=value.source.by_one(value.source.models[left_out]))
