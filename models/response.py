"""Regressions whose response, like their offset, may be a function of other blocks."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from eeq.base.arrays import ByRow, Either, Theta, namespace
from eeq.base.checks import checked, require
from eeq.base.errors import ModelError
from eeq.base.pytree import flatten, on_host
from eeq.graph.block import check_function
from eeq.graph.context import Context
from eeq.graph.evaluation import Evaluation, Point
from eeq.models.base import Function, WithOffset, per_row
from eeq.runtime.backend import Backend
from eeq.solvers.root import Root
from eeq.solvers.system import Solved, Spread, System
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.formula import Formula, parse

# What each family's response can be, in words and as a test.
RANGES: dict[str, tuple[str, Callable[[Either], Either]]] = {
    "gaussian": ("finite", lambda y: True),
    "binomial": ("0, 1 or a share between them", lambda y: (y >= 0) & (y <= 1)),
    "poisson": ("0 or more", lambda y: y >= 0),
    "gamma": ("positive", lambda y: y > 0),
}


def parse_model(formula: str, response: Function) -> Formula:
    """A formula that has a left side unless `response` stands for it."""
    if response is None:
        return parse(formula, response=True)
    check_function("response=", response)
    if isinstance(formula, str) and formula.partition("~")[1] and formula.partition("~")[0].strip():
        raise ModelError(
            f"The formula {formula!r} has a response, and so does response=. Leave out one."
        )
    return parse(formula, response=False)


class WithResponse(WithOffset):
    """A model with a `formula`, whose prepared arrays have a `design` and a `response`."""

    formula: str = on_host()
    response: Function = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        parse_model(self.formula, self.response)

    @property
    def parsed(self) -> Formula:
        return parse_model(self.formula, self.response)

    @property
    def functions(self) -> tuple[Callable[..., ArrayLike], ...]:
        return super().functions + (() if self.response is None else (self.response,))

    @property
    def is_computed(self) -> bool:
        """Whether its response or offset is known only once other blocks are solved."""
        return self.response is not None or self.offset is not None

    @property
    def system(self) -> type[System]:
        return Restarted if self.is_computed else Root

    def completed(self, context: Context) -> PyTree:
        """Its arrays, with what `response=` and `offset=` give in place."""
        arrays = context.arrays.replace(design=self.with_offset(context.arrays.design, context))
        if self.response is None:
            return arrays
        y = per_row("response=", context.call(self.response), context)
        y = jnp.where(self.row_weights(context) != 0, y, 0.5).astype(float)
        words, allowed = RANGES[getattr(self, "family", "gaussian")]
        require(
            jnp.isfinite(y) & allowed(y),
            f"response= gives {{}}, and must be {words}. Correct it, or choose another family.",
            y,
        )
        return arrays.replace(response=y)

    def guess(self, arrays: PyTree, weights: Float[Either, " n"]) -> PyTree:
        """Starting values for completed arrays, from the rows that have weight."""
        raise NotImplementedError


def least_squares(
    design: DesignMatrix, y: Float[Either, " n"], weights: Float[Either, " n"]
) -> Theta:
    """For a starting value, so a term that these rows do not determine just gets 0."""
    xp, x = namespace(design.matrix, y, weights), design.matrix
    y = xp.where(weights > 0, y, 0)
    gram = (x.T * weights[None, :]) @ x
    ridge = np.eye(len(gram)) * (1e-10 * xp.diagonal(gram) + 1e-300)[None, :]
    theta = xp.linalg.solve(gram + ridge, (weights * y) @ x)
    return theta + xp.linalg.solve(gram + ridge, ridge @ theta)  # takes back the shrinkage


class Guessing(System):
    """Starts a lone `WithResponse` from its response and offset as they have turned out."""

    def guessed(self, run: Backend, point: Point, start: Theta) -> Theta:
        block = self.members[0].block
        if len(self.members) > 1 or not (isinstance(block, WithResponse) and block.is_computed):
            return start
        guess = run.call(self.kernel(self._guess), point)
        return run.xp.where(run.xp.isfinite(guess).all(), guess, start)

    def _guess(self, point: Point) -> Theta:
        node = self.members[0]

        def guess() -> ByRow:
            assert isinstance(node.block, WithResponse)
            context = Evaluation(self.scope, point).context(node)
            weights = node.block.row_weights(context)
            return flatten(node.block.guess(node.block.completed(context), weights))

        return checked(guess)[0]


class Restarted(Guessing, Root):
    def solve(self, run: Backend, point: Point, start: Theta, spread: Spread) -> Solved:
        return super().solve(run, point, self.guessed(run, point, start), spread)
