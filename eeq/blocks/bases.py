"""The bases of blocks whose parameters are solved for."""

from typing import ClassVar

from jaxtyping import PyTree

from eeq.base.pytree import Sum
from eeq.graph.block import Block, Objective
from eeq.graph.context import Context
from eeq.solvers.nonsmooth import RootAcross, Secant
from eeq.solvers.root import Root
from eeq.solvers.system import System


class EquationBlock(Block):
    """The base of a block that solves U = 0. A subclass defines `start` and `residual`.

    If U jumps as a parameter moves, it also sets the class attribute `smooth = False`.
    """

    @property
    def system(self) -> type[System]:
        return Root if self.smooth else Secant

    def residual(self, params: PyTree, context: Context) -> Sum:
        """U, with one element for each parameter, as `weighted_sum` gives it."""
        raise NotImplementedError


class LossBlock(Objective):
    """The base of a block that minimises a loss. A subclass defines `start` and `loss`.

    If the loss jumps as another block's parameter moves, it also sets `smooth = False`.
    """

    reads_into_loss: ClassVar[bool] = True

    @property
    def system(self) -> type[System]:
        return Root if self.smooth else RootAcross

    def loss(self, params: PyTree, context: Context) -> Sum:
        """The loss, as `weighted_sum` gives it. Its gradient is the estimating function."""
        raise NotImplementedError
