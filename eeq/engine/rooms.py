"""The number of rows to pad to, which selects the compiled code."""

from collections.abc import Mapping

from eeq.graph.block import Block
from eeq.runtime.kernels import SMALL
from eeq.tables.table import Table, padded_size

# On small data, running this many times the rows is still far quicker than compiling.
MOST_SPARE = 8

_used: dict[int, set[int]] = {}


def room_for(blocks: Mapping[str, Block], table: Table) -> int:
    """That of an earlier fit of such a stack to such columns, if this may be a subgroup of it."""
    least = padded_size(table.n + 1)
    if least > SMALL:
        return least
    form = table.names, tuple((name, type(block)) for name, block in blocks.items())
    used = _used.setdefault(hash(form), set())
    size = min((size for size in used if least <= size <= MOST_SPARE * least), default=least)
    used.add(size)
    return size
