"""Twins of eeq's own blocks, whose compiled code outlasts an edit of the analysis.

A twin lacks the settings that only the host uses, such as a formula or the names of terms. On
small data a regression's twin also has an `AnonymousDesign`, and parameters of 0 to match.
"""

import dataclasses
import math
from collections.abc import Collection, Mapping

import numpy as np
from jaxtyping import Int, PyTree

from eeq.base.arrays import Either
from eeq.base.pytree import Layout, marked, without_host_fields
from eeq.graph.evaluation import Point, Scope
from eeq.graph.nodes import Node
from eeq.runtime.kernels import SMALL, resident
from eeq.tables.anonymous import AnonymousDesign, Owner, widened
from eeq.tables.design_matrix import Request


class Twin:
    def __init__(self, node: Node, arrays: PyTree, rows: int, asked: Collection[Request]) -> None:
        self.node, self.rows, self.asked = node, rows, asked
        self.width: int | None = None
        # Where the real parameters lie among its own.
        self.places: Int[np.ndarray, " p"] = np.arange(node.size)
        self._converted: tuple[PyTree, PyTree] = None, None
        block, layout = without_host_fields(node.block), node.layout
        # A subclass may count the terms, so it must say again that zeros do no harm.
        if rows <= SMALL and vars(type(block)).get("can_be_widened"):
            self.width = AnonymousDesign.width_for(arrays.design)
        if self.width:
            *others, terms = layout.shapes[0]
            layout = Layout(layout.structure, ((*others, self.width),))
            self.places = np.arange(layout.size).reshape(math.prod(others), -1)[:, :terms].ravel()
        if block is not node.block or self.width:
            self.node = dataclasses.replace(node, block=block, layout=layout)

    def arrays(self, real: PyTree) -> PyTree:
        if self.width and self._converted[0] is not real:
            design = AnonymousDesign.of(real.design, self.width, Owner(self.node.name), self.asked)
            wide = {k: widened(getattr(real, k), self.width) for k in marked(real, "terms")}
            self._converted = real, resident(real.replace(design=design, **wide), self.rows)
        return self._converted[1] if self.width else real


class Twins:
    """One for each node of a plan. They are made when first needed, so once a node is known."""

    def __init__(
        self, arrays: Mapping[str, PyTree], rows: int, asked: Collection[Request] = ()
    ) -> None:
        self._arrays, self._rows, self._asked = arrays, rows, asked
        self._made: dict[str, Twin] = {}

    def __getitem__(self, name: str) -> Twin:
        return self._made[name]

    def nodes(self, scope: Scope, every: Mapping[str, Node]) -> dict[str, Node] | None:
        """`every`, with a scope's twins in place; None if they would differ in nothing.

        Also None if the scope runs a user's code, which was recorded on the real blocks.
        """
        if scope.has_programs or any(not node.is_ours for node in scope.nodes.values()):
            return None
        for name in scope.nodes.keys() - self._made.keys():
            self._made[name] = Twin(every[name], self._arrays[name], self._rows, self._asked)
        found = {name: self[name].node for name in scope.nodes}
        return None if found == scope.nodes else {**every, **found}

    def point(self, real: Point) -> Point:
        return real._replace(
            theta={
                k: among_zeros(x, self[k].places, self[k].node.size) for k, x in real.theta.items()
            },
            arrays={name: self[name].arrays(each) for name, each in real.arrays.items()},
        )


def among_zeros(values: Either, places: Int[np.ndarray, " p"], size: int) -> Either:
    """Zeros, with `values` at `places` along the last axis."""
    if len(places) == size:
        return values
    wide = np.zeros((*values.shape[:-1], size))
    wide[..., places] = values
    return wide
