"""The blocks that users write: estimating equations, losses and closed forms."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from eeq.base.checks import require
from eeq.base.errors import ModelError, check_choice, listing, nearest
from eeq.base.pytree import Frozen, Sum, flatten
from eeq.blocks.bases import EquationBlock, LossBlock
from eeq.blocks.closed_form import ClosedForm, Names, as_names
from eeq.blocks.design import Design
from eeq.graph.block import Block, check_function
from eeq.graph.context import Context
from eeq.tables.table import Table


class _Written(Block):
    """What `Equation` and `Loss` share: a function, and the form of its parameters."""

    fn: Callable[..., ArrayLike]
    init: PyTree
    names: tuple[str, ...] | None
    # The name of a `Design`, and the design itself once the stack is known.
    like: str | None
    design: Design | None

    fitted_reads: ClassVar[bool] = False
    is_target: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.like is None:
            return
        if not isinstance(self.like, str):
            raise ModelError('like= is the name of a Design in the stack, as in like="X".')
        if self.names is not None or not isinstance(self.init, np.ndarray) or self.init.ndim > 1:
            raise ModelError(
                "With like=, the design's terms are the names, and init= is one number or one for "
                "each term. Leave out names=, or like=."
            )

    @property
    def functions(self) -> tuple[Callable[..., ArrayLike], ...]:
        return (self.fn,)

    def among(self, blocks: Mapping[str, Block]) -> Block:
        if self.like is None:
            return self
        designs = {name: block for name, block in blocks.items() if isinstance(block, Design)}
        if self.like not in designs:
            raise ModelError(
                f"like={self.like!r} is no Design of the stack. {nearest(self.like, designs)}"
            )
        return self.replace(design=designs[self.like])

    def prepare(self, table: Table) -> "_Terms | None":
        if self.design is None:
            return None
        names = self.design.terms(table)
        if self.init.ndim and len(self.init) != len(names):
            raise ModelError(
                f"init= has {len(self.init)} values, and the design has the {len(names)} terms "
                f"{listing(names)}. Give one for each, or one for all."
            )
        return _Terms(names)

    def start(self, arrays: "_Terms | None") -> PyTree:
        return self.init if arrays is None else self.init * np.ones(len(arrays.names))

    def labels(self, arrays: "_Terms | None") -> Sequence[str] | None:
        return self.names if arrays is None else arrays.names


class _Terms(Frozen):
    names: tuple[str, ...] = eqx.field(static=True)


class Equation(_Written, EquationBlock):
    """An estimating equation: its parameters solve Σ wᵢ ψᵢ = 0.

    Args:
        fn: Gives ψ, of shape (n,), or (n, k) for k parameters. Its argument names say what it
            reads: its own block, other blocks, `data` and `weights`.
        init: The starting value: a number, array or pytree. `fn` gets its parameters in that form.
        names: A name for each parameter, in the order that `init` is written in.
        smooth: False if ψ jumps as a parameter moves, as for a quantile.
        like: The name of a `Design`. The parameters are then a vector, named after its terms.
    """

    is_smooth: bool

    def __init__(
        self,
        fn: Callable[..., ArrayLike],
        init: PyTree = 0.0,
        names: Names = None,
        smooth: bool = True,
        *,
        like: str | None = None,
    ) -> None:
        check_function("An Equation's first argument", fn)
        check_choice("smooth", smooth, (True, False))
        self.fn, self.init, self.is_smooth = fn, as_start(init), smooth
        self.names, self.like, self.design = names_for(names, init), like, None

    @property
    def smooth(self) -> bool:
        return self.is_smooth

    def residual(self, params: PyTree, context: Context) -> Sum:
        count = flatten(params).size
        return weighted_sum(as_rows(context.call(self.fn, params), count, context), context.weights)


class Loss(_Written, LossBlock):
    """A loss to minimise; its gradient is the estimating function.

    Args:
        fn: Gives a loss for each row, of shape (n,). It reads as an `Equation`'s function does.
        init: The starting value: a number, array or pytree.
        names: A name for each parameter, in the order that `init` is written in.
        like: The name of a `Design`. The parameters are then a vector, named after its terms.
    """

    def __init__(
        self,
        fn: Callable[..., ArrayLike],
        init: PyTree = 0.0,
        names: Names = None,
        *,
        like: str | None = None,
    ) -> None:
        check_function("A Loss's first argument", fn)
        self.fn, self.init, self.names = fn, as_start(init), names_for(names, init)
        self.like, self.design = like, None

    def loss(self, params: PyTree, context: Context) -> Sum:
        values = as_array(context.call(self.fn, params))
        if values.shape != context.weights.shape:
            raise ModelError(
                f"The function gives shape {context.show(values.shape)}, but a loss has shape "
                "(n,). Give one value for each row, and leave the sum to eeq."
            )
        return weighted_sum(values, context.weights)


class Derived(ClosedForm):
    """A quantity with a closed form in other blocks, the data and the weights.

    Args:
        fn: Gives a number, array or pytree. An average over subjects must use `weights`, as in
            `jnp.average(x, weights=weights)`: that is how its sampling error is found.
        names: A name for each element.
        scale: "log", "logit" or "log1p" to build the interval, and test against 0, on that scale.
    """

    fn: Callable[..., PyTree]

    def __init__(
        self,
        fn: Callable[..., PyTree],
        names: Names | Callable[..., Sequence[str]] = None,
        scale: str | None = None,
    ) -> None:
        check_function("A Derived's first argument", fn)
        self.fn, self.scale = fn, scale
        self.names = names if callable(names) else as_names(names)

    @property
    def functions(self) -> tuple[Callable[..., PyTree], ...]:
        return (self.fn, *super().functions)

    def labels_of(self, value: PyTree, context: Context) -> Sequence[str] | None:
        names = super().labels_of(value, context)
        # `value` has its dictionaries sorted, and names follow the order that they were written in.
        parts = jax.tree.leaves(value, lambda part: isinstance(part, dict))
        if names is None or not any(isinstance(part, dict) for part in parts):
            return names
        return names_for(names, context.call(self.fn))

    def compute(self, context: Context) -> PyTree:
        value = jax.tree.map(as_array, context.call(self.fn), is_leaf=_is_numbers)
        self.check(flatten(value))
        return value

    def check(self, flat: Array) -> None:
        require(
            jnp.isfinite(flat),
            "Its value is not finite. Look for a division by 0, or the log of a number that is not "
            "positive, in its function.",
        )
        if self.scale is not None:
            require(
                (flat > (-1 if self.scale == "log1p" else 0))
                & (flat < (1 if self.scale == "logit" else jnp.inf)),
                f"Its value {{}} has no {self.scale}. Leave out scale={self.scale!r}.",
                flat,
            )


class Intermediate(Block):
    """A value, such as a weight for each row, that several blocks read. It has no terms.

    Args:
        fn: Gives any array or pytree. Its readers are differentiated through it.
    """

    fn: Callable[..., PyTree]

    def __check_init__(self) -> None:
        check_function("An Intermediate's argument", self.fn)

    @property
    def functions(self) -> tuple[Callable[..., PyTree], ...]:
        return (self.fn,)

    def fitted(self, params: PyTree, context: Context) -> PyTree:
        return context.call(self.fn)


def weighted_sum(values: Array, weights: Array) -> Sum:
    """Σ wᵢ valuesᵢ, for a block's `residual` or `loss`. The first axis of `values` is the rows.

    A row of weight 0 counts for nothing, even if its value is undefined.
    """
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - 1))
    terms = weights * jnp.where(weights != 0, values, 0)
    return Sum(terms.sum(axis=0), jnp.abs(jax.lax.stop_gradient(terms)).sum(axis=0))


def as_rows(values: ArrayLike, count: int, context: Context) -> Array:
    """An estimating function's result, checked, with shape (n, count)."""
    psi, size = as_array(values), context.weights.shape[0]
    if psi.shape[:1] != (size,) or math.prod(psi.shape[1:]) != count:
        wanted = "(n,)" if count == 1 else f"(n, {count})"
        advice = "Give a row for each row of the data, and make `init` as long as a row."
        if psi.ndim == 2 and psi.shape[1] == size != psi.shape[0]:
            advice = "Transpose it, or stack its parts with jnp.column_stack."
        raise ModelError(
            f"The function gives shape {context.show(psi.shape)}, but its {count} "
            f"parameter{'s need' if count > 1 else ' needs'} shape {wanted}. {advice}"
        )
    return psi.reshape(size, count)


def as_start(init: PyTree) -> PyTree:
    """Starting values as float arrays; a list or tuple of numbers is one array."""

    def is_array(node: object) -> bool:
        plain = type(node) in (list, tuple)
        return plain and all(isinstance(x, int | float | np.number) or is_array(x) for x in node)  # type: ignore[attr-defined]

    try:
        start = jax.tree.map(lambda x: np.array(x, dtype=float), init, is_leaf=is_array)
    except (TypeError, ValueError):
        start = None
    flat = flatten(start)
    if flat.size == 0 or not np.isfinite(flat).all():
        raise ModelError(
            f"init={init!r} must be finite numbers: one, an array or a pytree of them."
        )
    return start


def _is_numbers(node: object) -> bool:
    return isinstance(node, list) and all(np.ndim(x) == 0 and hasattr(x, "real") for x in node)


def as_array(value: ArrayLike) -> Array:
    try:
        return jnp.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"The function gives a {type(value).__name__}, not an array of numbers. "
            "Return an array; jnp.column_stack joins several equations."
        ) from None


def names_for(names: Names, tree: PyTree) -> tuple[str, ...] | None:
    """Names that follow `tree` as it was written, in the order of its flat form.

    The two differ, as JAX sorts a dictionary's keys. Names that are those keys go by key.
    """
    given = as_names(names)
    if given is None:
        return None
    counter = itertools.count()

    def numbered(node: PyTree) -> PyTree:
        if isinstance(node, dict):
            copied = copy.copy(node)
            copied.update({key: numbered(value) for key, value in node.items()})
            return copied
        if jax.tree_util.all_leaves([node]):
            return np.array([next(counter) for _ in range(np.size(node))])
        return jax.tree.map(numbered, node, is_leaf=lambda each: each is not node)

    order = flatten(numbered(tree)).astype(int)
    if len(order) != len(given):
        return given  # refused once the block has a name
    if type(tree) is dict and sorted(given) == sorted(map(str, tree)):
        return tuple(map(str, sorted(tree)))
    return tuple(given[position] for position in order)
