"""A formula's terms on a grid of periods by subjects, with no matrix of cells by terms.

A column is kept once for each subject if it is fixed in time, and once for each period if it is the
same for everyone. Compiled code computes the terms from those, so memory and time go with the few
columns that truly vary.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eeq.base.arrays import Either, namespace
from eeq.base.errors import ModelError, listing
from eeq.base.pytree import Frozen
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.formula import Factor, Formula
from eeq.tables.panel import Lag
from eeq.tables.products import Products
from eeq.tables.table import Table

# Either axis has length 1 where the values do not change along it.
Cells: TypeAlias = Float[Either, "#periods #subjects"]
Term: TypeAlias = tuple[Factor, ...]

# Up to this many terms of one shape are added one by one, and more by a matrix product.
FEW_TERMS = 3


def without_time(formula: Formula, table: Table, period: str) -> tuple[Formula, list[Term]]:
    """The formula with `C(period)` taken out of its terms, and the terms that had it."""

    def is_dummy(factor: Factor) -> bool:
        categorical = factor.bare and not table.is_numeric(period)
        return factor.variables == (period,) and (categorical or factor.text.startswith("C("))

    reduced = {term: tuple(f for f in term if not is_dummy(f)) for term in formula.terms}
    varying = [new for old, new in reduced.items() if new != old]
    varying = [(), *varying] if varying else []
    terms = {frozenset(term): term for term in [*varying, *reduced.values()]}
    return dataclasses.replace(formula, terms=tuple(terms.values())), varying


@dataclasses.dataclass(frozen=True, eq=False)
class OnRows:
    """The same terms row by row, for new data. It stays on the host."""

    design: DesignMatrix


class GridDesign(Frozen):
    """A formula's terms in each cell of a `Grid`. `C(period)` is left out of them.

    Attributes:
        names: The terms.
        by_period: For each, whether it met `C(period)`, and so has a coefficient in each period.
    """

    columns: dict[str, Cells]
    # For each term, its categories and splines at each setting of its `coded` columns to 0 and 1.
    encoded: tuple[tuple[Cells, ...], ...]
    center: Float[Either, " p"]
    whitening: Float[Either, "p p"]
    names: tuple[str, ...] = eqx.field(static=True)
    by_period: tuple[bool, ...] = eqx.field(static=True)
    reach: tuple[int, ...] = eqx.field(static=True)  # each term's longest lag
    factors: Products = eqx.field(static=True)
    offsets: Term = eqx.field(static=True)
    coded: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    fixed: frozenset[str] = eqx.field(static=True)  # the columns that cannot be set
    subjects: int = eqx.field(static=True)
    source: OnRows | None = eqx.field(static=True)

    @staticmethod
    def of(
        design: DesignMatrix,
        varying: list[Term],
        subjects: int,
        column: Callable[[str], Cells],
        encode: Callable[[tuple[tuple[str, float], ...]], list[Cells]],
        settable: Collection[str] = (),
    ) -> "GridDesign":
        # `encode` gives each term's encoded part, with some columns set to constants.
        assert design.source is not None
        encoder, encode = design.source.encoder, functools.cache(encode)
        terms = design.formula.terms if encoder is None else encoder.terms
        coded = tuple(
            tuple(sorted({v for f in term if f not in own for v in f.variables} & set(settable)))
            for term, own in zip(terms, design.factors, strict=True)
        )
        encoded = tuple(
            tuple(
                encode(tuple(zip(names, levels, strict=True)))[j]
                for levels in itertools.product((0.0, 1.0), repeat=len(names))
                if encoder is not None
            )
            for j, names in enumerate(coded)
        )
        lags = [[Lag.named(name) for f in term for name in f.variables] for term in terms]
        return GridDesign(
            {name: column(name) for name in itertools.chain(design.columns, *coded)},
            encoded,
            design.center,
            design.whitening,
            tuple(name.replace("`", "") for name in design.names),
            tuple(frozenset(term) in map(frozenset, varying) for term in terms),
            tuple(max((lag.steps for lag in each if lag), default=0) for each in lags),
            design.factors,
            design.formula.offsets,
            coded,
            frozenset(design.encoded_variables).difference(settable),
            subjects,
            OnRows(design),
        )

    def detached(self, asked: object = ()) -> "GridDesign":
        return self.replace(source=None)

    @property
    def intercept(self) -> Float[np.ndarray, " p"]:
        return np.array([name == "Intercept" for name in self.names], float)

    @property
    def basis(self) -> Float[Either, "p p"]:
        # The matrix that turns whitened parameters into coefficients.
        return self.whitening - self.intercept[:, None] * (self.center @ self.whitening)[None, :]

    def in_period(
        self, t: int | Int[Array, ""], subjects: Int[Array, " m"] | None = None
    ) -> "GridDesign":
        """The design of the period at position `t` alone, and perhaps of some subjects."""

        def cut(x: Cells) -> Cells:
            x = namespace(x, t, subjects).asarray(x)
            x = x if len(x) == 1 else x[t][None, :]
            return x if subjects is None or x.shape[1] == 1 else x[:, subjects]

        columns, encoded = jax.tree.map(cut, (self.columns, self.encoded))
        count = self.subjects if subjects is None else len(subjects)
        return self.replace(columns=columns, encoded=encoded, subjects=count)

    def matrix(
        self, t: int | Int[Array, ""], settings: Mapping[str, Cells] | None = None
    ) -> Float[Either, "subjects p"]:
        """The centred, whitened terms in the period at position `t`, with some columns set."""
        terms = self.in_period(t)._terms(settings or {})  # noqa: SLF001
        xp = namespace(self.whitening, *terms)
        raw = xp.concatenate([xp.broadcast_to(x, (1, self.subjects)) for x in terms])
        return (raw.T - self.center[None, :]) @ self.whitening

    def linear(
        self, theta: Float[Array, "#periods p"], settings: Mapping[str, Cells] | None = None
    ) -> Cells:
        """The predictor, given each period's whitened parameters, with some columns set."""
        terms, slopes = self._terms(settings or {}), theta @ self.whitening.T
        shapes = sorted({x.shape for x in terms}, key=lambda shape: (shape[0] * shape[1], shape))
        eta = jnp.zeros((1, 1))
        for shape in shapes:
            places = [j for j, x in enumerate(terms) if x.shape == shape]
            own = slopes if any(self.by_period[j] for j in places) else slopes[:1]
            if len(places) <= FEW_TERMS:
                eta = sum((own[:, j, None] * (terms[j] - self.center[j]) for j in places), eta)
            else:
                at = np.array(places)
                x = jnp.stack([terms[j] for j in places]) - self.center[at, None, None]
                eta = eta + jnp.einsum("tk,kts->ts", own[:, at], x)
        columns = self.columns | dict(settings or {})
        eta = sum((factor.evaluate(columns, jnp) for factor in self.offsets), eta)
        return jnp.broadcast_to(eta, (max(len(eta), len(theta)), self.subjects))

    def _terms(self, settings: Mapping[str, Cells]) -> list[Cells]:
        if stuck := sorted(self.fixed.intersection(settings)):
            raise ModelError(
                f"{listing(stuck)} is categorical or inside a transform such as a spline, so it "
                "cannot be set. Write its terms as arithmetic; if it is 0 or 1, make it settable."
            )
        columns = self.columns | dict(settings)
        xp = namespace(self.center, *columns.values())

        def chosen(names: tuple[str, ...], variants: tuple[Cells, ...]) -> Cells:
            if not names:
                return variants[0]
            half = len(variants) // 2
            zero, one = (chosen(names[1:], each) for each in (variants[:half], variants[half:]))
            return xp.where(columns[names[0]] == 1, one, zero)

        terms = []
        for factors, names, variants in zip(self.factors, self.coded, self.encoded, strict=True):
            parts = [factor.evaluate(columns, xp) for factor in factors]
            parts += [chosen(names, variants)] if variants else []
            terms.append(functools.reduce(operator.mul, parts or [xp.ones((1, 1))]))
        return terms
