"""A formula's terms, for a user's own equations."""

import jax
import numpy as np
from jaxtyping import Float

from eeq.base.arrays import Either
from eeq.base.errors import ModelError, check_choice
from eeq.base.pytree import Frozen
from eeq.graph.block import Block
from eeq.graph.context import Context
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.formula import parse
from eeq.tables.gaps import RowMask
from eeq.tables.subset import Subset
from eeq.tables.table import Level, Table


class FittedDesign(Frozen):
    """A formula's terms on the data. Its method takes new data, and columns to set."""

    design: DesignMatrix

    @property
    def names(self) -> tuple[str, ...]:
        """The terms, in the order of the matrix's columns."""
        return self.design.names

    def matrix(self, data: object = None, /, **settings: Level) -> Float[Either, "n p"]:
        """A row for each row of the data, and a column for each term."""
        design = self.design if data is None else self.design.on(Table.of(data), settings)
        values = design.blanked(design.raw_under(settings).T, settings).T
        return values if isinstance(values, jax.core.Tracer) else np.array(values)

    def __repr__(self) -> str:
        return f"Design {self.design.formula.text!r}; see .matrix(), .names"


class Design(Block):
    """A design matrix, for other blocks to read as `.matrix()` or `.matrix(A=1)`.

    It estimates nothing. `Equation(fn, like=...)` and `Loss` take a parameter for each term. A row
    may lack a value if that changes no result, as where a reader masks it by `data.observed`.

    Args:
        formula: A right-hand side, as in `"age + C(size)"`. With `0 +` it has no intercept.
        intercept: False codes categories as if there were an intercept, and then leaves it out,
            as a model with a baseline needs.
    """

    formula: str
    intercept: bool

    def __init__(self, formula: str, *, intercept: bool = True) -> None:
        check_choice("intercept", intercept, (True, False))
        parsed = parse(formula, response=False)
        if parsed.offsets or not any(term or intercept for term in parsed.terms):
            raise ModelError(f"Give the design {formula!r} some terms, and no offset.")
        self.formula, self.intercept = formula, intercept

    def describe(self) -> str:
        return f"Design({self.formula!r})"

    def needed_rows(self, table: Table) -> RowMask | None:
        """The complete rows. Whether the others reach a result is for its readers to show."""
        gaps = {} if table.traced else table.missing(parse(self.formula, response=False).variables)
        complete = ~np.any(list(gaps.values()), axis=0)
        return complete if gaps and complete.any() else None

    def terms(self, table: Table) -> tuple[str, ...]:
        rows = self.needed_rows(table)
        found = (
            self.prepare(table)
            if rows is None
            else Subset(table, rows, {}).prepared(self.prepare)[0]
        )
        return found.names

    def prepare(self, table: Table) -> FittedDesign:
        formula = parse(self.formula, response=False)
        return FittedDesign(
            DesignMatrix.build(formula, table, intercept=self.intercept, whiten=False)
        )

    def fitted(self, params: None, context: Context) -> FittedDesign:
        return context.arrays
