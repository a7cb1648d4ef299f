"""Which rows each node needs values in. `missing.py` checks that the others reach no result."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import PyTree

from eeq.graph.evaluation import Scope
from eeq.graph.nodes import Node
from eeq.tables.gaps import MissingValues, RowMask, observed_key
from eeq.tables.subset import Subset
from eeq.tables.table import Table
from eeq.tables.traced import TracedTable


@runtime_checkable
class Selective(Protocol):
    def needed_rows(self, table: Table) -> RowMask | None:
        """The only rows that the block needs values in; None for all."""


def subset_for(node: Node, table: Table) -> Subset | None:
    """The table as a node sees it, with the gaps found so far; None if every row counts."""
    if table.traced or not isinstance(node.block, Selective):
        return None
    # It is kept, so that a fit's rows stay as they were if a user's function changes.
    key = ("subset", node.name)
    if key not in table.kept:
        rows = node.block.needed_rows(table)
        if rows is None and not table.weights().all():
            rows = np.ones(table.n, bool)
        table.kept[key] = None if rows is None else (rows, {})
    table.block = node.name
    return table.kept[key] and Subset(table, *table.kept[key])


def prepare_within(node: Node, table: Table) -> tuple[PyTree, bool]:
    """A node's arrays, and whether they hold stand-ins."""
    table.block = node.name
    if isinstance(table, TracedTable):
        block = node.block
        table.chosen = lambda: block.needed_rows(table) if isinstance(block, Selective) else None
    if (subset := subset_for(node, table)) is None:
        return node.block.prepare(table), False
    prepared, subset = subset.prepared(node.block.prepare)
    table.kept["subset", node.name] = subset.chosen, subset.gaps
    return prepared, bool(subset.gaps)


def reads_gaps(node: Node, nodes: Mapping[str, Node], table: Table) -> bool:
    """Whether a node's functions read missing values. Those that it has no right to are refused."""
    if table.traced:
        return False
    gaps = table.missing(
        name for name in node.columns if not str(name).startswith(observed_key(""))
    )
    if not gaps:
        return False
    others = (name for name in Scope([node], nodes).evaluated if name != node.name)
    vetted = {column for name in others for column in nodes[name].columns}
    subset = subset_for(node, table)
    needed = {
        name: rows if subset is None else rows & subset.chosen
        for name, rows in gaps.items()
        if name not in vetted and observed_key(name) not in node.columns
    }
    if refused := {name: rows for name, rows in needed.items() if rows.any()}:
        raise MissingValues.of(refused, table.describe)
    return True
