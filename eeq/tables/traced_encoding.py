"""Categories, splines and other transforms on traced data, in the columns of an ordinary fit."""

import functools
from collections.abc import Mapping
from typing import NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eeq.base.arrays import Either
from eeq.base.errors import NeedsHost, listing
from eeq.tables.encoding import MOST_REPEATED, Coding, Encoder
from eeq.tables.formula import Factor, Formula
from eeq.tables.table import Level, Table
from eeq.tables.traced_transforms import TracedTransform

Columns = Float[Array, "n columns"]


def encoder_for(
    formula: Formula, native: frozenset[Factor], table: Table
) -> "Encoder | TracedEncoder":
    return (TracedEncoder if table.traced else Encoder)(formula, native, table)


class TracedEncoder:
    """An `Encoder` for a traced table. The levels and contrasts are those of the pilot's `Coding`.

    A replicate with other levels fails a check. Knots and summaries are its own.
    """

    def __init__(self, formula: Formula, native: frozenset[Factor], table: Table) -> None:
        self.formula, self.first = formula, 0
        self.coding: Coding = table.static(Coding.key(formula, native), _unseen)
        self.names: tuple[str, ...] = self.coding.names
        self.terms: tuple[tuple[Factor, ...], ...] = self.coding.terms
        every = dict.fromkeys(factor for term in formula.terms for factor in term)
        others = [factor for factor in every if factor not in native and factor.variables]
        read = dict.fromkeys(name for factor in others for name in factor.variables)
        self.variables: tuple[str, ...] = tuple(read)
        counts, centred = jnp.asarray(table.counts(), float), () in formula.terms
        self.transforms: dict[str, TracedTransform] = {
            f.text: TracedTransform(f, counts, centred=centred) for f in others
        }
        self.values: dict[str, Array] = self._values(table, {}, new=False)
        self.matrix: Columns = self._matrix(self.values, table.size)
        self.learns: bool = any(each.learnt for each in self.transforms.values())
        if self.learns:
            table.require(
                counts.sum() <= max(MOST_REPEATED, table.n), "The frequencies are very large."
            )
        self._require_levels(table, table.real)

    def require_seen(self, table: Table) -> None:
        """Check that the rows of the block that is being prepared give it no other design."""
        chosen = table.chosen()  # type: ignore[attr-defined]
        inside = (table.weights() > 0) & (True if chosen is None else chosen)
        self._require_levels(table, inside)
        for name in self.formula.variables if self.learns and chosen is not None else ():
            table.require(
                _has_no_code(table.pad(table.numeric(name)), inside),
                f"Column {name!r} has an outlier outside where=, which must not move the knots.",
            )

    def encode(self, table: Table, settings: Mapping[str, Level], *, new: bool) -> Columns:
        return self._matrix(self._values(table, settings, new=new), table.size)

    def _require_levels(self, table: Table, rows: Bool[Either, " n"]) -> None:
        for text, levels in self.coding.levels.items():
            seen = (self.values[text] & rows[:, None]).any(axis=0).all()
            table.require(seen, f"The term {text} lacks one of its levels, {listing(levels)}.")

    def _values(
        self, table: Table, settings: Mapping[str, Level], *, new: bool
    ) -> dict[str, Array]:
        """Each factor's columns; for a categorical one, whether each row has each level."""
        columns = {
            k: jnp.full(table.size, float(settings[k])) if k in settings else table.numeric(k)
            for k in self.variables
        }
        found = {}
        for text, transform in self.transforms.items():
            own = not new and settings.keys().isdisjoint(transform.factor.variables)
            values = transform(table, columns, own=own)
            found[text] = values.reshape(table.size, -1)
            if (levels := self.coding.levels.get(text)) is not None:
                found[text] = found[text] == np.array(levels, float)[None, :]
                table.require(
                    found[text].any(axis=1),
                    f"The term {text} has a level other than {listing(levels)}.",
                )
        return found

    def _matrix(self, values: Mapping[str, Array], rows: int) -> Columns:
        spec = self.coding.spec
        contrasts = {factor.expr: each for factor, each in spec.factor_contrasts.items()}

        def coded(text: str, reduced: bool) -> Columns:
            if text not in contrasts:
                return values[text][:, int(reduced) :]
            by_level = np.asarray(contrasts[text].get_coding_matrix(reduced_rank=reduced), float)
            return jnp.asarray(by_level)[jnp.argmax(values[text], axis=1)]

        parts = [
            functools.reduce(
                _crossed,
                (coded(x.factor.expr, x.reduced) for x in part.factors if x.factor.expr in values),
                jnp.full((rows, 1), float(part.scale)),
            )
            for term in spec.structure or ()
            for part in term.scoped_terms
        ]
        matrix = jnp.concatenate(parts, axis=1)
        if matrix.shape[1] != len(self.names):
            raise NeedsHost(f"Compiled code cannot lay out the columns of {self.formula.text!r}.")
        return matrix[:, self.first :]


def _unseen() -> NoReturn:
    raise NeedsHost("It has a formula that an ordinary fit did not build.")


def _crossed(a: Columns, b: Columns) -> Columns:
    """Each column of `a` times each of `b`, with those of `a` running fastest."""
    return (b[:, :, None] * a[:, None, :]).reshape(len(a), -1)


def _has_no_code(values: Float[Either, " n"], inside: Bool[Either, " n"]) -> Array:
    """Whether a `Subset` would take every value as near those `inside`."""
    low, high = jnp.where(inside, values, jnp.inf).min(), jnp.where(inside, values, -jnp.inf).max()
    x = jnp.sort(values)
    above = (x[1:] > high) & (jnp.diff(x) > x[:-1] - low)
    below = (x[:-1] < low) & (jnp.diff(x) > x[-1] - x[1:])
    return (low == high) | ~jnp.any(above | below)
