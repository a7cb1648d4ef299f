"""A set of named blocks, solved jointly."""

import types
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Never, NoReturn

import pandas as pd

from eeq.base.errors import ModelError, nearest
from eeq.base.transport import Transportable
from eeq.engine.fitting import estimate
from eeq.engine.problem import Options, Problem
from eeq.fit import Fit
from eeq.graph.block import Block
from eeq.graph.context import arguments
from eeq.graph.nodes import joined
from eeq.inference.given_estimates import at_estimates
from eeq.inference.variance import Variance


class Stack(Transportable):
    """Blocks by name. A block reads another by naming it as an argument of its function.

    A stack is immutable, and holds no data.
    """

    def __init__(self, /, *_unnamed: Never, **blocks: Block) -> None:
        if _unnamed:
            raise ModelError('Give each block a name, as in Stack(model=Logistic("y ~ x")).')
        self._blocks = joined({}, blocks)

    @property
    def blocks(self) -> Mapping[str, Block]:
        """The blocks, by name."""
        return types.MappingProxyType(self._blocks)

    def add(self, /, **blocks: Block) -> "Stack":
        """A stack with these blocks as well."""
        return Stack(**joined(self._blocks, blocks))

    def replace(self, /, **blocks: Block) -> "Stack":
        """A stack with these blocks in place of those of the same names."""
        for name in blocks.keys() - self._blocks.keys():
            raise ModelError(
                f"The stack has no block {name!r} to replace. {nearest(name, self._blocks)} "
                "A new block goes in with .add()."
            )
        return Stack(**(self._blocks | blocks))

    def fit(
        self,
        data: Any,
        *,
        weights: str | None = None,
        frequencies: str | None = None,
        cluster: str | None = None,
        strata: str | None = None,
        fpc: str | None = None,
        missing: str = "raise",
    ) -> Fit:
        """Solve the stack.

        Args:
            data: A DataFrame, a mapping of arrays, or the path of a file.
            weights: A column of sampling weights.
            frequencies: A column that counts how many identical subjects each row stands for.
            cluster: A column whose values mark the independent units.
            strata: A column of a survey's strata, within which the units were drawn.
            fpc: A column with the number of units that each row's stratum has in the population.
                Without `weights`, it implies the weights N/n.
            missing: "raise", or "drop" to leave out, from every block, each row with a missing
                value in a column that is used.
        """
        options = Options(weights, frequencies, cluster, missing, strata, fpc)
        problem = Problem.pose(self._blocks, data, options)
        return Fit(Variance(estimate(problem)))

    def at(
        self,
        data: Any,
        estimates: Any,
        *,
        tolerance: float = 0.01,
        weights: str | None = None,
        frequencies: str | None = None,
        cluster: str | None = None,
        strata: str | None = None,
        fpc: str | None = None,
        missing: str = "raise",
    ) -> Fit:
        """The sandwich at estimates that were made elsewhere, which must be a root of the stack.

        Args:
            data: As for `fit`, as are the options after `tolerance`.
            estimates: A dictionary or Series, by term or by block. A block's values are in the
                order of its terms, or labelled like them. Blocks that are left out are solved.
            tolerance: How far an estimate may be from the root, in standard errors.
        """
        options = Options(weights, frequencies, cluster, missing, strata, fpc)
        problem = Problem.pose(self._blocks, data, options)
        return Fit(Variance(at_estimates(problem, estimates, tolerance)))

    if not TYPE_CHECKING:  # or any attribute would pass the type check

        def __getattr__(self, name: str) -> NoReturn:
            hint = (
                " Fit it first: stack.fit(data)." if name[0] != "_" and hasattr(Fit, name) else ""
            )
            raise AttributeError(f"A stack has no attribute {name!r}.{hint}")

    def __repr__(self) -> str:
        rows = self._rows()
        width = max((len(name) for name, _, _ in rows), default=0)
        lines = [
            f"  {name:<{width}}  {about}" + (f"  <- {reads}" if reads else "")
            for name, about, reads in rows
        ]
        return "\n".join([f"Stack of {len(rows)} block{'s' * (len(rows) != 1)}", *lines])

    def _repr_html_(self) -> str:
        return pd.DataFrame(self._rows(), columns=["block", "is", "reads"]).to_html(index=False)

    def _rows(self) -> list[tuple[str, str, str]]:
        rows = []
        for name, block in self._blocks.items():
            reads = [*block.needs]
            for fn in block.functions:
                reads += arguments(fn, [*self._blocks, *arguments(fn, None)])
            shown = ", ".join(
                each for each in dict.fromkeys(map(block.wired, reads)) if each != name
            )
            rows.append((name, block.describe(), shown))
        return rows
