"""Blocks whose value is computed rather than solved for."""

from collections.abc import Callable, Sequence
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from eeq.base.checks import expect
from eeq.base.errors import ModelError, check_choice
from eeq.base.pytree import Sum, flatten, map_rows, on_host
from eeq.graph.block import Block
from eeq.graph.context import Context
from eeq.solvers.nonsmooth import ExplicitAcross
from eeq.solvers.system import Explicit, System

Names: TypeAlias = str | Sequence[str] | None


class Unreported(Explicit):
    """A closed form whose values are no terms of the fit."""

    reported = False


class ClosedForm(Block):
    """The base of a block whose value has a closed form. A subclass defines `compute`.

    The value is computed once, and its readers are differentiated through it. With the class
    attribute `reported = False` its numbers are no terms of the fit, and it may hold a value for
    each row, in a `Frozen` field that is declared `by_row`.

    Args:
        names: A name for each element; or a function, of other blocks' fixed facts such as a
            treatment's levels, that gives them.
        scale: "log", "logit" or "log1p" to build the interval on that scale.
    """

    names: Names | Callable[..., Sequence[str]] = on_host(default=None, kw_only=True)
    scale: str | None = eqx.field(default=None, kw_only=True)

    reported: ClassVar[bool] = True
    fitted_reads: ClassVar[bool] = False
    is_target: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_choice("scale", self.scale, (None, "log", "logit", "log1p"))

    @property
    def system(self) -> type[System]:
        if not self.reported:
            return Unreported
        return Explicit if self.smooth else ExplicitAcross

    @property
    def functions(self) -> tuple[Callable[..., PyTree], ...]:
        return (self.names,) if callable(self.names) else ()

    @property
    def interval_scale(self) -> str | None:
        return self.scale

    def compute(self, context: Context) -> PyTree:
        """Its value: an array of floats, or a pytree of them."""
        raise NotImplementedError

    def labels_of(self, value: PyTree, context: Context) -> Sequence[str] | None:
        return as_names(context.call(self.names) if callable(self.names) else self.names)

    def residual(self, params: PyTree, context: Context) -> Sum:
        value = flatten(self.compute(context))
        return Sum(value - flatten(params), jnp.abs(value))

    def fitted(self, params: PyTree, context: Context) -> PyTree:
        # A fit's own copy of a block has no padded rows.
        rows = len(context.weights)
        return map_rows(lambda x, axis: jax.lax.slice_in_dim(x, 0, rows, axis=axis), params)


class Contrast(ClosedForm):
    """Each row of another block against its first row, which is the reference.

    Args:
        of: The name of a block of shape (levels, ...).
        kind: "difference", or "ratio", whose interval is built on the log scale. A ratio of values
            that are not positive is NaN, with a warning.
        names: As for `ClosedForm`.
    """

    of: str
    kind: str

    def __init__(
        self, of: str, kind: str = "difference", names: Names | Callable[..., Sequence[str]] = None
    ) -> None:
        check_choice("kind", kind, ("difference", "ratio"))
        self.of, self.kind, self.names = of, kind, names
        self.scale = "log" if kind == "ratio" else None

    def describe(self) -> str:
        return f"Derived ({self.kind} of {self.of})"

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.of,)

    def compute(self, context: Context) -> Array:
        values = context.read(self.of)
        if not isinstance(values, jax.Array) or not values.ndim or len(values) < 2:
            raise ModelError(
                f"A contrast needs {self.of!r} to be an array with a row for each level, of two or "
                "more. Stack its values with jnp.stack, the reference first."
            )
        reference, others = values[:1], values[1:]
        if self.kind == "difference":
            return others - reference
        expect(
            (reference > 0) & (others > 0),
            "A risk is 0 or negative, so its ratio, or the ratio's interval, is undefined and "
            "shown as NaN. The risks and their differences stand.",
        )
        defined = (reference > 0) & (others >= 0)
        return jnp.where(defined, others / jnp.where(reference > 0, reference, 1), jnp.nan)


def as_names(names: Names) -> tuple[str, ...] | None:
    if names is None:
        return None
    return (names,) if isinstance(names, str) else tuple(map(str, names))
