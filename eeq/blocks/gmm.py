"""More equations than parameters: the generalised method of moments (Hansen 1982).

With g the weighted sum of the moments, each step minimises gᵀWg. After the first, W is the inverse
of the moments' covariance at the step before. The steps are nodes of the stack, so the sandwich
carries the estimation of W like that of any nuisance.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from eeq.base.arrays import Either, Vector
from eeq.base.checks import checked, emit, require
from eeq.base.errors import ModelError, check_choice
from eeq.base.pytree import Frozen, Sum, flatten
from eeq.blocks.equations import (
    Names,
    as_array,
    as_rows,
    as_start,
    names_for,
    weighted_sum,
)
from eeq.graph.block import Block, Objective, check_function
from eeq.graph.context import Context, arguments
from eeq.graph.evaluation import Point
from eeq.runtime.backend import Backend
from eeq.solvers.root import Root
from eeq.solvers.system import Solved, Spread, System
from eeq.tables.table import Table

STEPS = {"one-step": 1, "two-step": 2, "iterated": 3}


class GMM(Block):
    """Estimating equations that outnumber their parameters. `eeq.j_test` tests the surplus.

    Args:
        fn: Gives the moments, of shape (n, m), with m at least the number of parameters. It reads
            as an `Equation`'s function does.
        init: The starting value: a number, array or pytree.
        names: A name for each parameter.
        method: "two-step", "iterated" or "one-step".
        initial: The first step's (m, m) weight matrix, or a function that gives it and that reads
            as `fn` does. By default the identity.
    """

    fn: Callable[..., ArrayLike]
    init: PyTree
    names: tuple[str, ...] | None
    method: str
    initial: Any

    def __init__(
        self,
        fn: Callable[..., ArrayLike],
        init: PyTree,
        names: Names = None,
        *,
        method: str = "two-step",
        initial: Any = None,
    ) -> None:
        check_function("A GMM's first argument", fn)
        check_choice("method", method, STEPS)
        self.fn, self.init, self.names, self.method = (
            fn,
            as_start(init),
            names_for(names, init),
            method,
        )
        try:
            given = initial is None or callable(initial)
            self.initial = initial if given else np.array(initial, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"initial={initial!r} must be a matrix, or a function.") from None

    @property
    def functions(self) -> tuple[Callable[..., ArrayLike], ...]:
        return (self.fn, self.initial) if callable(self.initial) else (self.fn,)

    def describe(self) -> str:
        return f"GMM ({self.method})"

    def parts(self, name: str) -> Mapping[str, Block]:
        names = [*(f"{name}_step{k}" for k in range(1, STEPS[self.method])), name]
        kinds = (_Minimising, _Minimising, IteratedStep)
        return {
            own: kind(self, self.own_name(name), previous, own == name)
            for own, kind, previous in zip(names, kinds, [None, *names], strict=False)
        }


class _Units(Frozen):
    base: Float[Either, " n"]  # each row's weight in one copy of its unit, before any resampling
    unit: Any  # None where rows are units


class _Continued(Root):
    """Starts each step where the step before ended."""

    def solve(self, run: Backend, point: Point, start: Vector, spread: Spread) -> Solved:
        previous = getattr(self.members[0].block, "previous", None)
        if len(self.members) == 1 and previous is not None:
            start = point.theta[previous]
        return super().solve(run, point, start, spread)


class _Step(Block):
    gmm: GMM
    argument: str  # the name by which the user's function reads the parameters
    previous: str | None
    last: bool

    fitted_reads: ClassVar[bool] = False

    @property
    def is_target(self) -> bool:  # type: ignore[override]
        return self.last

    @property
    def system(self) -> type[System]:
        return _Continued

    @property
    def functions(self) -> tuple[Callable[..., ArrayLike], ...]:
        return self.gmm.functions

    def reads(self, blocks: Collection[str]) -> tuple[str, ...]:
        if callable(self.gmm.initial) and self.argument in arguments(self.gmm.initial, blocks):
            raise ModelError(f"initial= cannot read {self.argument!r}, which it helps to estimate.")
        names = [name for name in super().reads(blocks) if name != self.argument]
        return (*names, *([self.previous] if self.previous else []))

    def own_name(self, name: str) -> str:
        return self.argument

    def prepare(self, table: Table) -> _Units:
        sampling, xp = table.sampling, table.xp
        unit = xp.arange(table.n) if sampling.unit is None else sampling.unit
        copies = 1 if sampling.copies is None else xp.maximum(sampling.copies, 1)[unit]
        base = table.pad(sampling.weights[: table.n] / copies)
        return _Units(base, None if sampling.unit is None else table.pad(unit))

    def start(self, arrays: PyTree) -> PyTree:
        return self.gmm.init

    def labels(self, arrays: PyTree) -> Sequence[str] | None:
        return self.gmm.names

    def moments(self, params: PyTree, context: Context) -> Array:
        """Shape (n, m), and 0 in rows of weight 0."""
        count, values = flatten(self.gmm.init).size, as_array(context.call(self.gmm.fn, params))
        width = values.shape[1] if values.shape[:-1] == context.weights.shape else count
        rows = as_rows(values, max(width, count), context)
        return jnp.where((context.weights != 0)[:, None], rows, 0)

    def objective(self, params: PyTree, anchor: PyTree, context: Context) -> Sum:
        """gᵀWg, with W from the moments at `anchor`, or for None the initial one."""
        g = weighted_sum(self.moments(params, context), context.weights)
        if anchor is None:
            root = self._initial_root(len(g.total), context)
        else:
            root = _inverse_root(self.moments(anchor, context), context)
        size = jax.lax.stop_gradient(jnp.abs(root)) @ g.size
        return Sum(jnp.sum((root @ g.total) ** 2), size @ size)

    def _initial_root(self, count: int, context: Context) -> Array:
        initial = self.gmm.initial
        if initial is None:
            return jnp.eye(count)
        matrix = as_array(context.call(initial) if callable(initial) else initial)
        if matrix.shape != (count, count):
            raise ModelError(
                f"initial= has shape {context.show(matrix.shape)}. Give a row and a column for "
                f"each of the {count} moments."
            )
        root = jnp.linalg.cholesky(matrix).T
        require(
            jnp.isfinite(root).all(),
            "initial= is not positive definite. Give another matrix, or leave it out.",
            error=ModelError,
        )
        return root


def _inverse_root(rows: Array, context: Context) -> Array:
    """R for which RᵀR is the inverse of the sum over units of the moments' outer products."""
    units = context.arrays
    # The weights enter once, so that a unit that is drawn twice counts as two units.
    drawn, single = rows * context.weights[:, None], rows * units.base[:, None]
    if units.unit is not None:
        drawn, single = (jnp.zeros_like(x).at[units.unit].add(x) for x in (drawn, single))
    covariance = drawn.T @ single
    spread = jnp.sqrt(jnp.diagonal(covariance))
    root = jnp.linalg.cholesky(covariance / jnp.outer(spread, spread))
    require(
        jnp.diagonal(root) > 1e-6,
        "The moments' covariance is singular: one is always 0, or is a combination of others, "
        "or there are fewer independent units than moments. Remove the redundant moments.",
    )
    return jax.scipy.linalg.solve_triangular(root, jnp.diag(1 / spread), lower=True)


class _Minimising(_Step, Objective):
    def loss(self, params: PyTree, context: Context) -> Sum:
        anchor = None if self.previous is None else context.read(self.previous)
        return self.objective(params, anchor, context)


class IteratedStep(_Step):
    """The limit of the steps: the point that minimises gᵀWg for the W taken at itself."""

    def residual(self, params: PyTree, context: Context) -> Sum:
        def loss(free: PyTree) -> tuple[Array, Any]:
            value, checks = checked(self.objective, free, params, context)
            return value.total, checks

        gradient, checks = jax.grad(loss, has_aux=True)(params)
        emit(checks)
        return Sum(flatten(gradient), jnp.zeros_like(flatten(gradient)))
