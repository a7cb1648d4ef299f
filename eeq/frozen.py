"""The base of eeq's pytrees."""

import copy
from typing import Any, Self

import equinox as eqx


class Frozen(eqx.Module):
    """A frozen pytree whose methods are plain Python methods.

    Equinox makes a new pytree of every method that is looked up, which took a third of a small fit.
    """

    __getattribute__ = object.__getattribute__

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed, and not checked again."""
        new = copy.copy(self)
        vars(new).update(changes)
        return new
