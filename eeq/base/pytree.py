"""The base of eeq's pytrees, and their flat form."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, Self, TypeVar, dataclass_transform

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from eeq.base.arrays import Vector, namespace

F = TypeVar("F", bound="Frozen")


def by_row(axis: int = 0) -> Any:
    """Marks a field whose arrays run over the data's rows, in the data's order, along `axis`."""
    return eqx.field(metadata={"rows": axis})


def by_term() -> Any:
    """Marks a field whose array's last axis runs over the terms of the `design` beside it."""
    return eqx.field(metadata={"terms": True})


def on_host(**options: Any) -> Any:
    """Marks a block's setting that compiled code does not use, so that a change compiles nothing.

    It serves `prepare`, `labels`, `notes`, `describe` and the like. `options` are those of
    `dataclasses.field`.
    """
    return eqx.field(metadata={"host": True}, **options)


@dataclass_transform(field_specifiers=(eqx.field, by_row, by_term, on_host))
class Frozen(eqx.Module):
    """A frozen pytree whose methods are plain Python methods.

    Equinox makes a new pytree of every method that is looked up, which took a third of a small fit.
    """

    __getattribute__ = object.__getattribute__

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed, and not checked again."""
        new = object.__new__(type(self))
        vars(new).update(vars(self), **changes)
        return new


def marked(value: Frozen, mark: str) -> list[str]:
    return [field.name for field in dataclasses.fields(value) if mark in field.metadata]


class _Hidden:
    """What stands in for a setting `on_host`. Any use of it fails."""

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError("compiled code used a setting that is on_host")

    __repr__ = __bool__ = __eq__ = _refuse
    __hash__ = object.__hash__

    def __fingerprint__(self) -> None:
        return None


def without_host_fields(value: F) -> F:
    hidden = {name: _Hidden() for name in marked(value, "host") if getattr(value, name) is not None}
    return value.replace(**hidden) if hidden else value


def map_in_order(fn: Callable[[Any], object], tree: PyTree) -> PyTree:
    """Like `jax.tree.map`, which would sort the keys of dictionaries."""

    def visit(node: PyTree) -> PyTree:
        return {k: map_in_order(fn, v) for k, v in node.items()} if type(node) is dict else fn(node)

    return jax.tree.map(visit, tree, is_leaf=lambda node: type(node) is dict)


def map_rows(fn: Callable[[Array, int], Array], tree: PyTree) -> PyTree:
    """`tree`, with `fn(array, axis)` in place of each array that is marked `by_row`."""

    def visit(node: object) -> object:
        if not isinstance(node, Frozen):
            return node
        changes = {}
        for field in dataclasses.fields(node):
            value, axis = getattr(node, field.name), field.metadata.get("rows")
            if axis is not None:
                changes[field.name] = jax.tree.map(lambda x, axis=axis: fn(x, axis), value)
            elif not field.metadata.get("static"):
                changes[field.name] = map_rows(fn, value)
        return node.replace(**changes)

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, Frozen))


class Sum(NamedTuple):
    """A sum over rows, and the sum of its terms' sizes, which tells the solver what is small."""

    total: Array
    size: Array


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a flat vector folds into a pytree of arrays."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return Layout(structure, tuple(tuple(leaf.shape) for leaf in leaves))

    @functools.cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def __reduce__(self) -> tuple[object, ...]:
        """A module's structure is not equal to itself after pickling, but a module is."""
        return _layout, (self.structure.unflatten(range(len(self.shapes))), self.shapes)

    def fold(self, flat: Vector) -> PyTree:
        if len(self.shapes) == 1:
            return jax.tree.unflatten(self.structure, [flat.reshape(self.shapes[0])])
        leaves, start = [], 0
        for shape in self.shapes:
            leaves.append(flat[start : (start := start + math.prod(shape))].reshape(shape))
        return jax.tree.unflatten(self.structure, leaves)

    def labels(self) -> tuple[str, ...]:
        """Names from the dictionary keys and array positions; empty for a lone scalar."""
        tree = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        labels = []
        for path, leaf in jax.tree.leaves_with_path(tree):
            prefix = [jax.tree_util.keystr(path, simple=True, separator=".")] if path else []
            for index in np.ndindex(self.shapes[leaf]):
                labels.append(", ".join([*prefix, *map(str, index)]))
        return tuple(labels)


def _layout(example: PyTree, shapes: tuple[tuple[int, ...], ...]) -> Layout:
    return Layout(jax.tree.structure(example), shapes)


def flatten(tree: PyTree) -> Vector:
    leaves = jax.tree.leaves(tree)
    xp = namespace(*leaves)
    parts = [xp.asarray(leaf, dtype=float).ravel() for leaf in leaves]
    return parts[0] if len(parts) == 1 else xp.concatenate(parts or [xp.zeros(0)])
