"""The dependency graph of a stack, and the order in which it is solved."""

import dataclasses
import functools
import graphlib
import keyword
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import PyTree

from eeq.base.errors import ModelError, in_block, listing
from eeq.base.pytree import Layout, Sum
from eeq.graph.block import Block, Group, Objective
from eeq.graph.context import RESERVED, Context, arguments
from eeq.runtime.fingerprint import known_digest
from eeq.tables.table import Table

# A place where a user's code runs: one of a block's functions, or a method by its name.
Site = str | Callable[..., PyTree]


class Replay(Protocol):
    """What a node knows of a `programs.Program`."""

    @property
    def site(self) -> Site: ...
    @property
    def key(self) -> str: ...
    @property
    def replayable(self) -> bool: ...
    @property
    def plain(self) -> bool: ...
    @property
    def has_changed(self) -> bool: ...
    def __call__(self, evaluation: Any, own: PyTree, /) -> PyTree: ...


def is_foreign(fn: object) -> bool:
    return known_digest(fn) is None


@dataclasses.dataclass(eq=False)
class Node:
    """A block, or one member of a group, with what is learnt about it while planning."""

    name: str
    block: Block
    group: str  # its name in the stack
    is_member: bool = False  # of a `Group`
    label: Any = None  # its key there
    uses: tuple[str, ...] = ()  # the names that it reads, with `data` and `weights`
    reads: tuple[str, ...] = ()  # the other nodes behind those names
    layout: Layout = Layout.of(None)  # noqa: RUF009
    terms: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()  # what it, and the blocks that it differentiates through, read
    jumps: frozenset[str] = frozenset()  # what its function is not proved smooth in
    bends: frozenset[str] = frozenset()  # those of them that it is proved continuous in
    has_curve: bool = False  # whether its function calls a loop whose reverse passes share work
    programs: Sequence[Replay] = ()

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def is_ours(self) -> bool:
        """Whether its block is eeq's own, but perhaps for its functions."""
        return self._settings is not None

    @property
    def key(self) -> tuple[str | None, ...]:
        """Stands for all that it computes."""
        return self._settings, self._wiring, *(program.key for program in self.programs)

    def __fingerprint__(self) -> object:
        return self.key

    @functools.cached_property
    def _wiring(self) -> str:
        return repr((self.name, self.uses, self.reads, type(self.block).__qualname__))

    @functools.cached_property
    def _foreign(self) -> list[Callable[..., PyTree]]:
        functions = {id(fn): fn for fn in self.block.functions}
        return [fn for fn in functions.values() if is_foreign(fn)]

    @functools.cached_property
    def _settings(self) -> str | None:
        """None if it holds a user's code other than as its functions."""
        return known_digest(self.block, apart=self._foreign)

    def sites(self, nodes: Mapping[str, "Node"]) -> list[Site]:
        """What must be traced on every fit, since only that shows what a user's code computes."""
        block = self.block
        direct = [
            nodes[name] for name in self.reads if nodes[name].group in self._groups(self._foreign)
        ]
        if self._settings is not None and all(x.plain for each in direct for x in each.programs):
            return list(self._foreign)
        methods: list[Site] = [name for name in ("compute", "iterate") if hasattr(block, name)]
        if block.system is not None:
            methods.append("loss" if isinstance(block, Objective) else "residual")
        fitted = type(block).fitted
        runs_theirs = is_foreign(fitted) or (block.fitted_reads and fitted is not Block.fitted)
        return methods + ["fitted"] * runs_theirs

    @property
    def replays(self) -> bool:
        """False if its value holds functions or objects, so is traced as part of each reader."""
        return all(program.replayable for program in self.programs)

    def program(self, site: Site) -> Replay | None:
        found = (
            x for x in self.programs if x.site is site or (isinstance(site, str) and x.site == site)
        )
        return next((each for each in found if each.replayable), None)

    def live(self, site: Site, own: PyTree, context: Context) -> PyTree:
        if callable(site):
            return context.call_live(site, own)
        value = getattr(self.block, site)(*([] if site == "compute" else [own]), context)
        return self._as_sum(site, value) if site in ("residual", "loss") else value

    def _as_sum(self, site: str, value: object) -> Sum:
        if not isinstance(value, Sum):
            raise ModelError(
                f"Its {site} gives no Sum. Return extend.weighted_sum(values, context.weights), "
                "with a row of values for each row of the data."
            )
        shape = () if site == "loss" else (self.size,)
        if np.size(value.total) != math.prod(shape):
            wanted = "one" if site == "loss" else f"{self.size}, one for each parameter"
            raise ModelError(f"Its {site} has {np.size(value.total)} values a row. Give {wanted}.")
        return value if np.shape(value.total) == shape else Sum(*(x.reshape(shape) for x in value))

    def reads_live(self, traced: Site | None) -> Collection[str]:
        """The stack's names that are read outside its programs, or by the one that is `traced`."""
        if callable(traced):
            return {self.block.wired(name) for name in self.arguments(traced)}
        return self._groups([fn for fn in self._foreign if self.program(fn)])

    def arguments(self, fn: Callable[..., PyTree]) -> tuple[str, ...]:
        return arguments(fn, (*self.uses, self.block.own_name(self.name)))

    def _groups(self, without: Sequence[object]) -> set[str]:
        """The blocks that it reads, but for those that only the functions `without` read."""
        if not without:
            return set(map(self.block.wired, self.uses))
        named = [(fn, self.arguments(fn)) for fn in self.block.functions]
        kept = {x for fn, names in named if not any(fn is f for f in without) for x in names}
        dropped = {name for _, names in named for name in names}
        read = set(self.uses) - (dropped - kept - set(self.block.needs))
        return set(map(self.block.wired, read))


def joined(blocks: Mapping[str, Block], added: Mapping[str, Block]) -> dict[str, Block]:
    """A stack's blocks with further ones, which are checked."""
    for name, block in added.items():
        if name in blocks:
            raise ModelError(
                f"The stack has a block {name!r} already. Use .replace(), or another name."
            )
        if name in RESERVED or not name.isidentifier() or keyword.iskeyword(name):
            raise ModelError(
                f"A block cannot be named {name!r}. Use a name that can be a function's "
                "argument, other than `data` and `weights`."
            )
        if not isinstance(block, Block):
            raise ModelError(
                f"Block {name!r} is a {type(block).__name__}. Give a model, or wrap a function "
                "in eeq.Equation, eeq.Loss or eeq.Derived."
            )
    return {**blocks, **added}


def expand(blocks: Mapping[str, Block], table: Table) -> dict[str, Node]:
    """A node for each block and group member, with its reads resolved."""
    together = {}
    for name, block in blocks.items():
        with in_block(name):
            together[name] = block.among(blocks)
    stack = blocks
    parts = [
        (stage, _wired_like(part, block))
        for name, block in together.items()
        for stage, part in block.parts(name).items()
    ]
    blocks = dict(parts)
    if len(blocks) < len(parts):
        names = [name for name, _ in parts]
        taken = next(name for name in names if names.count(name) > 1)
        raise ModelError(f"The name {taken!r} is needed for a stage of another block. Rename it.")
    for name, block in blocks.items():
        with in_block(name):
            block.extend(table)
    members: dict[str, list[Node]] = {}
    for name, block in blocks.items():
        if not isinstance(block, Group):
            members[name] = [Node(name, block, name)]
            continue
        with in_block(name):
            found = block.members(table)
            if isinstance(found, Block):
                members[name] = [Node(name, _wired_like(found.among(stack), block), name)]
                continue
            members[name] = []
            for key, each in found.items():
                own = name if list(found) == [None] else f"{name}[{key}]"
                member = _wired_like(each.among(stack), block)
                members[name].append(Node(own, member, name, is_member=True, label=key))
    nodes = {node.name: node for group in members.values() for node in group}
    for node in nodes.values():
        with in_block(node.name):
            table.block = node.name
            node.block = node.block.settled(stack, table)
            node.uses = node.block.reads(blocks)
        names = [name for name in node.uses if name not in RESERVED]
        node.reads = tuple(
            m.name
            for name in names
            for m in members[node.block.wired(name)]
            if m is not node and (not m.is_member or node.block.reads_member(name, m.label))
        )
    return nodes


def _wired_like(part: Block, whole: Block) -> Block:
    return part.replace(wiring=whole.wiring) if whole.wiring else part


def ancestors(nodes: Mapping[str, Node], name: str) -> set[str]:
    found: set[str] = set()
    pending = list(nodes[name].reads)
    while pending:
        if (each := pending.pop()) not in found:
            found.add(each)
            pending += nodes[each].reads
    return found


def components(nodes: Mapping[str, Node]) -> list[list[Node]]:
    """Sets of nodes that read each other, each after all that it reads."""
    above = {name: ancestors(nodes, name) | {name} for name in nodes}
    sets = {tuple(b for b in nodes if b in above[a] and a in above[b]): None for a in nodes}
    ordered = sorted(sets, key=lambda names: len(above[names[0]]))
    return [_ordered([nodes[name] for name in names]) for names in ordered]


def _ordered(component: list[Node]) -> list[Node]:
    """Nodes with starting values first, then those computed from them."""
    computed = {node.name: node for node in component if node.size == 0}
    try:
        order = graphlib.TopologicalSorter(
            {
                name: [each for each in (*node.reads, *node.uses) if each in computed]
                for name, node in computed.items()
                if len(component) > 1 or name in node.uses
            }
        ).static_order()
        names = list(order) or list(computed)
    except graphlib.CycleError as error:
        raise ModelError(
            f"The closed form of {listing(dict.fromkeys(error.args[1]))} needs its own value. "
            "Write one of these blocks as an Equation, which may read itself."
        ) from None
    return [node for node in component if node.size] + [computed[name] for name in names]
