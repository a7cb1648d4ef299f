"""Blocks whose many unknowns solve x = F(x), and are differentiated without their Jacobian."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eeq.block import Block, Layout, Sum, check_function, flatten
from eeq.equations import as_start
from eeq.errors import ModelError, listing
from eeq.iterated import Convergence, Iterated
from eeq.scope import Context, Data
from eeq.systems import System
from eeq.table import Table

if TYPE_CHECKING:
    from eeq.fit import Fit

__all__ = ["Implicit", "convergence"]


class FixedPoint(Block):
    """A block whose parameters are unchanged by `iterate`. They are no terms of the fit."""

    costly: ClassVar[bool] = True
    # What its objective is called in the record of the search.
    objective_name: ClassVar[str] = "objective"
    # The likely cause and the next step, where the iteration does not settle.
    advice: ClassVar[str] = (
        "Check that the function gives the next value of the unknowns, rather than a residual, "
        "and that it has a finite fixed point; or start nearer with init=."
    )

    @property
    def system(self) -> type[System]:
        return Iterated

    @property
    def profiled(self) -> tuple[str, tuple[float, ...]] | None:
        """The key of a scalar unknown to search along, and the grid whose ends confine it."""
        return None

    def iterate(self, params: Any, context: Context) -> tuple[Any, Array]:
        """The next value of the parameters, and the objective at this one (or NaN)."""
        raise NotImplementedError

    def watched(self, params: Any, arrays: Any) -> dict[str, float]:
        """The unknowns to keep in the history, by name."""
        named = params if isinstance(params, dict) else {"value": params}
        return {str(key): float(x) for key, x in named.items() if getattr(x, "ndim", 1) == 0}

    def residual(self, params: Any, context: Context) -> Sum:
        image = self.iterate(params, context)[0]
        if self.profiled is not None:
            # At an end of its grid the unknown stays there, whatever else moves.
            key, grid = self.profiled
            inside = (params[key] > grid[0]) & (params[key] < grid[-1])
            image = image | {key: jnp.where(inside, image[key], jax.lax.stop_gradient(params[key]))}
        return Sum(flatten(image) - flatten(params), jnp.abs(flatten(params)))


class Implicit(FixedPoint):
    """Many unknowns that solve x = fn(x), such as a hazard's jumps or a value for each row.

    They are no terms of the fit: other blocks read them, and their variance accounts for them.

    Args:
        fn: Gives the next value of the unknowns, shaped like `init`. It reads as an `Equation`'s
            function does, and its sums over rows must use `weights`.
        init: The starting value: an array or pytree, or a function of `data` that gives one.
        objective: A function that gives the number that the iteration raises, such as a
            log-likelihood. It is kept in the history, and ranks the modes of a `profile`.
        profile: `{key: grid}`, for a dictionary of unknowns with one weakly identified scalar.
            It is held at each value of the grid, whose ends confine it; every mode found between
            them is solved for, and the highest is kept.
    """

    fn: Callable[..., Any]
    init: Any
    objective: Callable[..., Any] | None
    profile: tuple[str, tuple[float, ...]] | None

    fitted_reads: ClassVar[bool] = False

    def __init__(
        self,
        fn: Callable[..., Any],
        init: Any,
        *,
        objective: Callable[..., Any] | None = None,
        profile: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        check_function("An Implicit's first argument", fn)
        if objective is not None:
            check_function("objective=", objective)
        elif profile is not None:
            raise ModelError("profile= needs objective=, to choose between modes.")
        self.fn, self.objective = fn, objective
        self.init = init if callable(init) else as_start(init)
        self.profile = None if profile is None else _as_profile(profile)

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        return (self.fn,) if self.objective is None else (self.fn, self.objective)

    @property
    def profiled(self) -> tuple[str, tuple[float, ...]] | None:
        return self.profile

    def prepare(self, table: Table) -> Any:
        start = self.init
        if callable(start):
            start = start(Data(_Columns(table)))
            start = jax.tree.map(jnp.asarray, start) if table.traced else as_start(start)
        key = self.profile and self.profile[0]
        if key and not (isinstance(start, dict) and getattr(start.get(key), "ndim", 1) == 0):
            raise ModelError(
                f"profile= names {key!r}. Make init= a dictionary with one number under that key."
            )
        return start

    def start(self, arrays: Any) -> Any:
        return arrays

    def iterate(self, params: Any, context: Context) -> tuple[Any, Array]:
        image = jax.tree.map(lambda x: jnp.asarray(x, float), context.call(self.fn, params))
        if Layout.of(image) != Layout.of(params):
            given, wanted = (
                jax.tree.map(lambda x: context.show(x.shape), t) for t in (image, params)
            )
            raise ModelError(
                f"The function gives shape {given}, but `init` has shape {wanted}. "
                "Give the next value of every unknown, in the form of `init`."
            )
        value = jnp.nan if self.objective is None else context.call(self.objective, params)
        if jnp.ndim(value):
            raise ModelError("objective= must give one number. Sum over the rows with `weights`.")
        return image, jnp.asarray(value, float)


def _as_profile(profile: Any) -> tuple[str, tuple[float, ...]]:
    try:
        ((key, values),) = profile.items()
        grid = tuple(map(float, values))
    except (AttributeError, TypeError, ValueError):
        grid = ()
    if len(grid) < 2 or not np.isfinite(grid).all() or (np.diff(grid) <= 0).any():
        raise ModelError(
            f"profile={profile!r} must name one unknown and give it two or more increasing "
            'values, as in {"variance": [0, 1, 4, 16]}.'
        )
    return key, grid


class _Columns(dict[str, Any]):
    def __init__(self, table: Table) -> None:
        self.table = table

    def __missing__(self, name: str) -> Any:
        return self.table.column(name)


def convergence(fit: "Fit", block: str | None = None) -> Convergence:
    """The record of an implicit block's iteration.

    Args:
        fit: A fitted stack.
        block: The implicit block's name; needed only if there are several.
    """
    pairs = zip(fit._plan.systems, fit._solution.solved, strict=True)
    found = {system.name: each.info for system, each in pairs if isinstance(system, Iterated)}
    if not found:
        raise ModelError("The stack has no implicit block, so there is no iteration to report.")
    if block is None and len(found) == 1:
        (block,) = found
    if block not in found:
        raise ModelError(f"Name one of the stack's implicit blocks: {listing(found)}.")
    return found[block]
