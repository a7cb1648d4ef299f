"""A design without its formula, so that one compiled program serves many formulas."""

import dataclasses
from collections.abc import Iterable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from eeq.base.arrays import Either, Theta, aligned
from eeq.base.pytree import Frozen
from eeq.tables.design_matrix import DesignMatrix, Request, Setting, Settings, requests

# A design is given columns of zeros up to a multiple of this...
STEP = 8
# ...unless it has more than this.
WIDEST = 32


@dataclasses.dataclass(frozen=True)
class Owner:
    """Stands for the formula in a request to predict under other settings."""

    node: str


class AnonymousDesign(Frozen):
    """It has only those members of a `DesignMatrix` that added columns of zeros leave right.

    Code that asks for any other fails while it is traced, and is then compiled for the real design.
    """

    matrix: Float[Either, "n width"]
    center: Float[Either, " width"]
    whitening: Float[Either, "width width"]
    is_slope: Float[Either, " width"]
    variants: tuple[Float[Either, "n width"], ...]  # `matrix` under each of `settings`
    settings: tuple[Settings, ...] = eqx.field(static=True)
    owner: Owner = eqx.field(static=True)

    offset = None

    @staticmethod
    def width_for(design: DesignMatrix) -> int | None:
        """None if the design must keep its formula."""
        terms = len(design.names)
        plain = design.offset is None and design.pinned is None and 0 < terms <= WIDEST
        return -(-terms // STEP) * STEP if plain else None

    @staticmethod
    def of(
        design: DesignMatrix, width: int, owner: Owner, asked: Iterable[Request]
    ) -> "AnonymousDesign":
        settings = tuple(sorted((each for by, each in asked if by == owner), key=repr))
        center, terms = np.asarray(design.center), len(design.names)
        whitening, is_slope = np.eye(width), np.ones(width)
        whitening[:terms, :terms], is_slope[:terms] = design.whitening, design.is_slope
        with np.errstate(all="ignore"):
            raws = [np.asarray(design.raw_under(dict(each))) for each in settings]
            variants = tuple((raw - center) @ whitening[:terms] for raw in raws)
        matrix, center = widened(design.matrix, width), widened(center, width)
        return AnonymousDesign(matrix, center, whitening, is_slope, variants, settings, owner)

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def blanked(self, values: Either, settings: Iterable[str], also: Iterable[str] = ()) -> Either:
        return values

    def linear(self, theta: Theta, settings: Setting | None = None) -> Float[Array, " n"]:
        key = tuple(sorted((settings or {}).items()))
        if not all(isinstance(value, str | int | float) for _, value in key):
            raise TypeError("only constants can be set")
        if key and key not in self.settings and (asked := requests.get()) is not None:
            asked.add((self.owner, key))
            key = ()
        return (self.variants[self.settings.index(key)] if key else self.matrix) @ theta


def widened(values: Either, width: int) -> np.ndarray:
    """With zeros added along the last axis."""
    wide, terms = aligned((*values.shape[:-1], width)), values.shape[-1]
    wide[..., :terms], wide[..., terms:] = values, 0
    return wide
