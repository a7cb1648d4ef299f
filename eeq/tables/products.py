"""A design's columns as products of factors, which can be worked out again with a column set."""

import functools
import operator
from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eeq.base.arrays import ByRow, Either, Namespace, Theta, namespace
from eeq.tables.formula import Factor, Formula
from eeq.tables.table import Table

Products = tuple[tuple[Factor, ...], ...]


def reads_any(factors: Iterable[Factor], names: Iterable[str]) -> bool:
    return any(name in factor.variables for factor in factors for name in names)


# A user's function is traced in every fit, and this then counts as one operation.
@functools.partial(jax.jit, static_argnames=("terms", "offsets"))
def predictor_under(
    eta: ByRow,
    whitening: Float[Array, "p p"],
    theta: Theta,
    columns: dict[str, ByRow],
    numbers: dict[str, Array],
    encoded: Float[Either, "n p"] | None,
    recoded: Float[Either, "n p"] | None,
    terms: tuple[tuple[int, tuple[Factor, ...]], ...],
    offsets: tuple[Factor, ...],
) -> Float[Array, "... n"]:
    """`eta` after `columns` are set to `numbers`, and `encoded` is replaced by any `recoded`.

    `terms`, with their places, and `offsets` are those that change.
    """
    slopes = whitening @ theta
    if encoded is not None and recoded is not None:
        raw = multiplied(tuple(term for _, term in terms), columns, None, len(eta))
        eta, encoded = eta + ((recoded - encoded) * raw.T) @ slopes, recoded
    rank = max((value.ndim for value in numbers.values()), default=1)
    old = {k: raise_rank(v, rank) for k, v in columns.items()}
    new = old | {k: raise_rank(v, rank) for k, v in numbers.items()}
    eta = raise_rank(eta, rank)
    for j, term in terms:
        if reads_any(term, numbers):
            slope = slopes[j] if encoded is None else raise_rank(encoded[:, j] * slopes[j], rank)
            eta = eta + (_product(term, new, jnp) - _product(term, old, jnp)) * slope
    for factor in offsets:
        eta = eta + factor.evaluate(new, jnp) - factor.evaluate(old, jnp)
    return eta


def _product(term: tuple[Factor, ...], columns: Mapping[str, Either], xp: Namespace) -> Either:
    return functools.reduce(operator.mul, (factor.evaluate(columns, xp) for factor in term))


def raise_rank(array: Either, rank: int) -> Either:
    return array if array.ndim >= rank else array.reshape((1,) * (rank - array.ndim) + array.shape)


def multiplied(
    factors: Products, columns: Mapping[str, Either], encoded: Either | None, size: int
) -> Float[Either, "p n"]:
    """The design matrix, transposed."""
    xp = namespace(encoded, *columns.values())
    rows = [_product(term, columns, xp) if term else xp.ones(size) for term in factors]
    raw = xp.stack(rows) if rows else xp.zeros((0, size))
    return raw if encoded is None else raw * encoded.T


def terms_and_offset(
    formula: Formula,
    names: tuple[str, ...],
    factors: Products,
    columns: Mapping[str, Either],
    encoded: Either | None,
    table: Table,
) -> tuple[Float[Either, "p n"], Float[Either, " n"] | None]:
    with np.errstate(all="ignore"):
        raw = multiplied(factors, columns, encoded, table.size)
        offsets = [factor.evaluate(columns, table.xp) for factor in formula.offsets]
    computed = [
        (name, raw[j])
        for j, (name, term) in enumerate(zip(names, factors, strict=True))
        if encoded is not None or not all(factor.bare for factor in term)
    ]
    for name, values in [*computed, *zip((f.text for f in formula.offsets), offsets, strict=True)]:
        table.require(
            table.xp.isfinite(values),
            f"The term {name!r} is undefined or infinite in {{rows}}. "
            "Change the term, or correct the values that it reads.",
        )
    return raw, sum(offsets) if offsets else None
