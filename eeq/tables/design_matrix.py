"""Design matrices.

A model is solved in whitened coordinates, in which its covariates are centred and uncorrelated.
That is why shifting or rescaling a covariate changes nothing, and why one tolerance fits all.
"""

import contextvars
import dataclasses
from collections.abc import Hashable, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from eeq.base.arrays import ByRow, Either, Theta, aligned, namespace
from eeq.base.errors import DataError, ModelError, listing, nearest
from eeq.base.pytree import Frozen, by_row
from eeq.tables.encoding import Encoder, check_size, too_large
from eeq.tables.formula import Factor, Formula
from eeq.tables.products import (
    Products,
    multiplied,
    predictor_under,
    raise_rank,
    reads_any,
    terms_and_offset,
)
from eeq.tables.table import Level, Table
from eeq.tables.traced_encoding import TracedEncoder, encoder_for
from eeq.tables.whitening import whitening_of

Settings = tuple[tuple[str, Level], ...]
# Columns to set, each to a level, a number, or an array whose last axis runs over rows.
Setting = Mapping[str, Level | ArrayLike]

# What stands for a design, such as its formula, and the columns that are set in predicting from it.
Request = tuple[Hashable, Settings]

# While a stack is first traced, this gathers the `predict(A=1)` calls that need the host.
requests: contextvars.ContextVar[set[Request] | None] = contextvars.ContextVar(
    "requests", default=None
)


@dataclasses.dataclass(frozen=True)
class RowValues:
    """In a request, a column's new value in each row: floats, or none while they are traced."""

    content: bytes = dataclasses.field(default=b"", repr=False)


def pending(asked: Iterable[Request]) -> list[str]:
    """The columns that these requests set to values that are not known yet."""
    return sorted({name for _, key in asked for name, value in key if value == RowValues()})


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """What a design was built from. It stays on the host."""

    table: Table
    encoder: Encoder | TracedEncoder | None
    new: bool = False  # whether its rows are others than the fit's


class DesignMatrix(Frozen):
    """The right-hand side of a formula, on some data.

    Column j is `encoded[:, j]` times the product of `factors[j]`. Those factors are elementwise
    in numeric columns, so compiled code can compute them again with a column set to anything.
    """

    matrix: Float[Array, "n p"] = by_row()  # (raw - center) @ whitening
    offset: ByRow | None = by_row()
    center: Float[Array, " p"]
    whitening: Float[Array, "p p"]
    columns: dict[str, ByRow] = by_row()
    encoded: Float[Either, "n p"] | None = by_row()
    variants: tuple[Array, ...] = by_row()  # `encoded` under each of `settings`
    formula: Formula = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    factors: Products = eqx.field(static=True)
    encoded_variables: tuple[str, ...] = eqx.field(static=True)
    settings: tuple[Settings, ...] = eqx.field(static=True)
    source: Origin | None = eqx.field(static=True)
    # With a function's offset added, the formula's columns that it may depend on.
    pinned: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @staticmethod
    def build(
        formula: Formula, table: Table, *, intercept: bool = True, whiten: bool = True
    ) -> "DesignMatrix":
        """`intercept=False` is for a model, such as Cox's, whose baseline absorbs one.

        `whiten=False` only centres the terms, which may then be collinear, as under a penalty.
        """
        table.check_present(formula.variables)
        counts = None if table.traced else table.counts(formula.variables)
        key = ("design", formula, intercept, whiten, None if counts is None else counts.tobytes())
        try:
            design = table.memo(key, lambda: _build(formula, table, intercept, whiten))
        except MemoryError:
            raise too_large(formula, f"{table.n:,} rows in this machine's memory") from None
        if whiten and design.source is not None and design.source.encoder is not None:
            design.source.encoder.require_seen(table)  # it may have been built for other rows
        return design

    @property
    def raw(self) -> Array:
        """The terms as the formula gives them, a column each."""
        return multiplied(self.factors, self.columns, self.encoded, len(self)).T

    def raw_under(self, settings: Setting) -> Float[Array, "n p"]:
        """The terms, with each column in `settings` set to a level, or to one number a row."""
        self.check_settings(settings)
        xp = namespace(self.matrix, *settings.values())
        numbers = {k: self._number(k, v) for k, v in settings.items() if k in self.columns}
        if wide := [name for name, value in numbers.items() if value.ndim > 1]:
            raise ModelError(f"Set {listing(wide)} to one number, or to one for each row.")
        columns = self.columns | {k: xp.broadcast_to(v, len(self)) for k, v in numbers.items()}
        return multiplied(self.factors, columns, self._variant(settings), len(self)).T

    def blanked(self, values: Either, settings: Iterable[str], also: Iterable[str] = ()) -> Either:
        """For a user at the prompt, NaN along the last axis in rows that lack a covariate."""
        names = {*self.formula.variables, *also}.difference(settings)
        rows = None if self.source is None else self.source.table.unknown(names)
        if rows is None:
            return values
        rows = np.pad(rows, (0, values.shape[-1] - len(rows)))
        return namespace(values).where(raise_rank(rows, values.ndim), np.nan, values)

    def shifted(self, offset: ByRow, pinned: Iterable[str]) -> "DesignMatrix":
        """This design with a further offset, which could not follow a change in `pinned`."""
        total = offset if self.offset is None else self.offset + offset
        return self.replace(offset=total, pinned=tuple(pinned))

    @property
    def is_slope(self) -> Float[np.ndarray, " p"]:
        return np.array([name != "Intercept" for name in self.names], dtype=float)

    @property
    def basis(self) -> Array:
        """The matrix that turns whitened parameters into coefficients."""
        xp = namespace(self.whitening)
        return self.whitening - xp.outer(1 - self.is_slope, self.center @ self.whitening)

    def linear(self, theta: Theta, settings: Setting | None = None) -> Float[Array, "... n"]:
        """The linear predictor for whitened `theta`, with the columns in `settings` set."""
        return self.blanked(self._linear(theta, settings), settings or ())

    def _linear(self, theta: Theta, settings: Setting | None) -> Float[Array, "... n"]:
        eta = self.matrix @ theta
        if self.offset is not None:
            eta = eta + self.offset
        if not settings:
            return eta
        self.check_settings(settings)
        numbers = {k: self._number(k, v) for k, v in settings.items() if k in self.columns}
        new = self._variant(settings)
        recoded = None if new is self.encoded else new
        terms = tuple(
            (j, term)
            for j, term in enumerate(self.factors)
            if recoded is not None or reads_any(term, settings)
        )
        offsets = tuple(each for each in self.formula.offsets if reads_any([each], settings))
        factors = [*offsets, *(factor for _, term in terms for factor in term)]
        columns = {name: self.columns[name] for factor in factors for name in factor.variables}
        return predictor_under(
            eta, self.whitening, theta, columns, numbers, self.encoded, recoded, terms, offsets
        )

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def check_settings(self, settings: Iterable[str]) -> None:
        for name in settings:
            if name not in self.formula.variables:
                raise ModelError(
                    f"Setting {name!r} would change nothing, as the formula {self.formula.text!r} "
                    f"does not use it. {nearest(name, self.formula.variables)}"
                )
            if name in (self.pinned or ()):
                raise ModelError(
                    f"The model's offset= may depend on {name!r}, and would not follow it when "
                    "it is set. Add the offset under that setting to .coef times the terms; for "
                    "arithmetic on columns, write offset(...) in the formula."
                )

    def _number(self, name: str, value: Level | ArrayLike) -> Either:
        if isinstance(value, str):
            raise DataError(f"Column {name!r} holds numbers. Set it to a number, not to {value!r}.")
        xp = namespace(*jax.tree.leaves(value))
        value = xp.atleast_1d(xp.asarray(value, float))
        if value.shape[-1] not in (1, len(self)):
            raise ModelError(f"Set {name!r} to one number or one for each row, not {value.shape}.")
        return value

    def _variant(self, settings: Setting) -> Float[Either, "n p"] | None:
        wanted = {k: settings[k] for k in sorted(settings) if k in self.encoded_variables}
        if not wanted:
            return self.encoded
        if any(isinstance(v, jax.core.Tracer) or np.ndim(v) for v in wanted.values()):
            raise ModelError(
                f"In {self.formula.text!r}, {listing(wanted)} is categorical or inside a transform "
                "such as a spline, so it can be set only to one constant. Predict at each level "
                "and combine them, or write its terms as arithmetic on a numeric column."
            )
        key = tuple((k, v.item() if hasattr(v, "item") else v) for k, v in wanted.items())
        if key in self.settings:
            return self.variants[self.settings.index(key)]
        if self.source is not None and self.source.encoder is not None:
            return self.source.encoder.encode(self.source.table, dict(key), new=self.source.new)
        asked = requests.get()
        assert asked is not None, (
            "a function asked for other settings than when it was first traced"
        )
        asked.add((self.formula.text, key))
        return jnp.zeros_like(self.matrix)

    def request_for(self, settings: Settings) -> set[Request]:
        """What a prediction under constant settings asks of the host."""
        self.check_settings(dict(settings))
        key = tuple((k, v) for k, v in settings if k in self.encoded_variables)
        return {(self.formula.text, key)} if key else set()

    def detached(self, asked: Iterable[Request] = ()) -> "DesignMatrix":
        """This design as arrays alone, with the variants that a stack asks for."""
        keys = tuple(sorted((key for text, key in asked if text == self.formula.text), key=repr))
        variants = tuple(self._variant(dict(key)) for key in keys)
        return self.replace(variants=variants, settings=keys, source=None)

    def on(self, table: Table, settings: Setting) -> "DesignMatrix":
        """The same terms, levels and knots on new data, which may lack the columns that are set."""
        if self.source is None:
            raise ModelError(
                "Inside a stack a model predicts only on the stack's data, with columns set, as "
                "in predict(A=1). For new data, use fit.predict(block, data)."
            )
        if self.pinned is not None:
            raise ModelError(
                "The model's offset= is a function of the fit's own rows, so new data have none. "
                "Write offset(...) in the formula, or use .coef."
            )
        for name, value in settings.items():
            if name not in table.names:
                table.add(name, np.broadcast_to(value, table.n))
        encoder = self.source.encoder
        encoded = None if encoder is None else encoder.encode(table, {}, new=True)
        columns = {name: table.numeric(name) for name in self.columns}
        raw, offset = terms_and_offset(
            self.formula, self.names, self.factors, columns, encoded, table
        )
        return self.replace(
            matrix=(raw.T - self.center[None, :]) @ self.whitening,
            offset=offset,
            columns=columns,
            encoded=encoded,
            variants=(),
            settings=(),
            source=Origin(table, encoder, new=True),
        )


def detach(tree: PyTree, asked: Iterable[Request] = ()) -> PyTree:
    """`tree` as arrays alone. What keeps a tie to the host, as a design does, has `detached`."""

    def is_tied(node: object) -> bool:
        return hasattr(type(node), "detached")

    return jax.tree.map(lambda x: x.detached(asked) if is_tied(x) else x, tree, is_leaf=is_tied)


def _build(formula: Formula, table: Table, intercept: bool, whiten: bool) -> DesignMatrix:
    if not intercept and () not in formula.terms:
        formula = dataclasses.replace(formula, terms=((), *formula.terms))
    factors = {factor for term in formula.terms for factor in term}
    native = {f for f in factors if f.elementwise and all(map(table.is_numeric, f.variables))}
    transformed = {name for factor in factors - native for name in factor.variables}
    native = {factor for factor in native if not (factor.bare and factor.text in transformed)}
    encoder, encoded, terms = None, None, formula.terms
    names = tuple(":".join(factor.text for factor in term) or "Intercept" for term in terms)
    check_size(formula, table.n, len(terms))
    if native != factors:
        encoder = encoder_for(formula, frozenset(native), table)
        encoded, names, terms = encoder.matrix, encoder.names, encoder.terms
        _check_each_term_counts(formula, terms)
        if whiten:
            encoder.require_seen(table)
    products = tuple(tuple(factor for factor in term if factor in native) for term in terms)
    read = {name for factor in (*native, *formula.offsets) for name in factor.variables}
    columns = {name: table.numeric(name) for name in sorted(read)}
    for name, values in columns.items():
        if values.ndim > 1:
            raise DataError(f"Column {name!r} is a matrix. Give a formula its columns one by one.")
    raw, offset = terms_and_offset(formula, names, products, columns, encoded, table)
    constant = np.array([term == () for term in terms], dtype=bool)
    counts = table.counts(formula.variables)
    rows = slice(table.n) if counts is None or table.traced else np.flatnonzero(counts)
    # Traced rows cannot be left out, so those that do not count are given no share.
    share = None
    if counts is not None and table.traced:
        share = jnp.sign(counts) / jnp.sign(counts).mean()
    center = raw[:, rows].mean(axis=1) if share is None else raw @ share / table.n
    center = center * (~constant & constant.any())
    raw -= center[:, None]
    whitening = table.xp.eye(len(raw))
    if whiten:
        sample = raw[:, rows] if share is None else raw * jnp.sqrt(share)[None, :]
        whitening = whitening_of(sample, center, names, table)
    if not intercept:
        # The centred covariates are orthogonal to the constant, which formulaic puts first.
        raw, center, whitening = raw[1:], center[1:], whitening[1:, 1:]
        names, products = names[1:], products[1:]
    variables = () if encoder is None else encoder.variables
    if encoder is not None and not intercept:
        encoder.first, encoded = 1, encoder.matrix[:, 1:]
    matrix: Either = (
        raw.T @ whitening if table.traced else np.matmul(raw.T, whitening, out=aligned(raw.T.shape))
    )
    return DesignMatrix(
        matrix, offset, center, whitening, columns, encoded, (),
        formula, names, products, variables, (), Origin(table, encoder),
    )  # fmt: skip


def _check_each_term_counts(formula: Formula, terms: tuple[tuple[Factor, ...], ...]) -> None:
    for term in formula.terms:
        if len(term) == 1 and term not in terms:
            raise DataError(
                f"The term {term[0].text!r} is constant: it has one level only. "
                "Remove it from the formula."
            )
