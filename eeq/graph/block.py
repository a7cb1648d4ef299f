"""What the engine asks of a block."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, Protocol

import equinox as eqx

from eeq.base.errors import ModelError, nearest
from eeq.base.pytree import Frozen, Sum
from eeq.graph.context import RESERVED, Context, arguments
from eeq.tables.table import Table


class Method(Protocol):
    """What the graph knows of a way of solving, which is a `solvers.system.System`."""

    rank: ClassVar[int]
    reported: ClassVar[bool]


class Block(Frozen):
    """A part of a stack. It holds settings only: data reaches it through `prepare`.

    One without parameters defines only `fitted`, a function of the weights and other blocks, which
    its readers differentiate through.
    Rows of weight 0, which include padding, must change nothing.
    """

    # In a copy that is wired to other blocks: names that it reads, each with the stack's block.
    wiring: tuple[tuple[str, str], ...] = eqx.field(default=(), init=False, repr=False)

    # Whether `fitted` calls the block's functions, rather than using its parameters alone.
    fitted_reads: ClassVar[bool] = True
    # Whether it has a baseline that can be treated as known apart from its coefficients.
    has_baseline: ClassVar[bool] = False
    # Whether a fit's display shows it, rather than listing it as a working model.
    is_target: ClassVar[bool] = False
    # Whether its work outgrows the number of rows, so that its code is worth optimising sooner.
    costly: ClassVar[bool] = False
    # Whether columns of zeros in its `design`, with parameters of 0, change nothing. Not inherited.
    can_be_widened: ClassVar[bool] = False

    @property
    def smooth(self) -> bool:
        """False if its estimating function jumps as a parameter moves."""
        return True

    @property
    def system(self) -> type[Method] | None:
        """The engine's method for finding its parameters; None if it has none."""
        return None

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        """Its functions, whose argument names say what it reads."""
        return ()

    @property
    def needs(self) -> tuple[str, ...]:
        """Blocks that it reads by name, through `Context.read`."""
        return ()

    @property
    def subject(self) -> str | None:
        """For data with several rows a subject, the column that identifies one."""
        return None

    @property
    def interval_scale(self) -> str | None:
        """None, "log", "logit" or "log1p"."""
        return None

    def describe(self) -> str:
        return type(self).__name__

    def reads(self, blocks: Collection[str]) -> tuple[str, ...]:
        """The names, of `blocks`, `data` and `weights`, that it reads."""
        blocks = [*blocks, *dict(self.wiring)]
        for name in self.needs:
            if name not in blocks and name not in RESERVED:
                raise ModelError(f"It reads {name!r}, which is no block. {nearest(name, blocks)}")
        named = [name for fn in self.functions for name in arguments(fn, blocks)]
        return tuple(dict.fromkeys([*self.needs, *named]))

    def own_name(self, name: str) -> str:
        """The argument by which its functions read its parameters, given its name in the stack."""
        return next((own for own, wired in self.wiring if wired == name), name)

    def wired(self, name: str) -> str:
        """The stack's block that it gets when it reads `name`."""
        return dict(self.wiring).get(name, name)

    def reads_member(self, group: str, label: Any) -> bool:
        """Whether it reads this member of a `Group` that it names; it must read at least one."""
        return True

    def among(self, blocks: Mapping[str, "Block"]) -> "Block":
        """This block, given the stack's others."""
        return self

    def parts(self, name: str) -> Mapping[str, "Block"]:
        """The blocks that stand in its place, given its name: itself, and any earlier stages."""
        return {name: self}

    def extend(self, table: Table) -> None:
        """Add columns to the table, before any block is prepared."""

    def settled(self, blocks: Mapping[str, "Block"], table: Table) -> "Block":
        """This block, with any settings that only a trial of the stack on these data can decide."""
        return self

    def prepare(self, table: Table) -> Any:
        """Check the data, and give a pytree of the arrays that the block needs."""
        return None

    def notes(self, arrays: Any) -> tuple[str, ...]:
        """What a reader of the results should be told."""
        return ()

    def start(self, arrays: Any) -> Any:
        """A pytree of starting values, which also fixes the parameters' shapes."""
        return None

    def labels(self, arrays: Any) -> Sequence[str] | None:
        """A name for each parameter."""
        return None

    def basis(self, arrays: Any) -> Any:
        """A matrix from the parameters that are solved for to those that are reported."""
        return None

    def residual(self, params: Any, context: Context) -> Sum:
        """U, the weighted sum of the estimating function."""
        raise NotImplementedError

    def fitted(self, params: Any, context: Context) -> Any:
        """The pytree that other blocks get when they read this one."""
        return params


class Objective(Block):
    """A block whose estimating function is the gradient of a loss."""

    # -1 where the loss is a negative log-likelihood, so that U is reported as the score.
    orientation: ClassVar[int] = 1
    # Whether its parameters share one scale, as those of a whitened design do.
    whitened: ClassVar[bool] = False
    # The likely cause and the next step, where its parameters run off to infinity.
    divergence: ClassVar[str | None] = None
    # Curvature below this share of the loss's size is rounding error.
    curvature_floor: ClassVar[float] = 0.0
    # Whether what it reads is part of the loss, where a model reads weights or a response.
    reads_into_loss: ClassVar[bool] = False

    @property
    def convex(self) -> bool:
        """Whether a failure of Newton's method proves that there is no finite minimum."""
        return False

    def loss(self, params: Any, context: Context) -> Sum:
        raise NotImplementedError


class Group(Block):
    """Blocks under one name that depend on the data, such as a model for each cause.

    Its readers get a dictionary by label.

    Args:
        members: A function of the `Table` that gives the blocks by label; or one block, which
            then takes the group's place, as for a model whose formula depends on the data.
        about: Its description in a stack's display.
        uses: The blocks that its members read, for that display.
    """

    members: Callable[[Table], Mapping[Any, Block] | Block]
    about: str = "Group"
    uses: tuple[str, ...] = ()

    def describe(self) -> str:
        return self.about

    @property
    def needs(self) -> tuple[str, ...]:
        return self.uses


def check_function(option: str, fn: object) -> None:
    if not callable(fn):
        example = f"lambda data: data[{fn!r}]" if isinstance(fn, str) else "lambda data: ..."
        raise ModelError(f"{option} must be a function, such as {example}, not {fn!r}.")
