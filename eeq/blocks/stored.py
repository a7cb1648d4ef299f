"""Values by row that are computed once, where an `Intermediate` is compiled into each reader."""

from collections.abc import Callable
from typing import ClassVar

from jaxtyping import Array, Float

from eeq.blocks.closed_form import ClosedForm
from eeq.graph.context import Context


class Stored(ClosedForm):
    """A closed form of shape (k, n), which is no term of the fit."""

    fn: Callable[..., Float[Array, "k n"]]

    reported: ClassVar[bool] = False

    @property
    def functions(self) -> tuple[Callable[..., Array], ...]:
        return (self.fn,)

    def compute(self, context: Context) -> Array:
        return context.call(self.fn)

    def fitted(self, params: Array, context: Context) -> Array:
        return params[:, : len(context.weights)]
