"""A formula's transforms and summaries on traced data, learnt from each replicate's own rows.

`transforms.py` runs a factor as Python. Here its tree is interpreted, and what is not known raises
`NeedsHost`. Data on which an ordinary fit would refuse the term fail a check.
"""

import ast
import functools
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NoReturn, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from eeq.base.arrays import ByRow, Either, Mask, Scalar
from eeq.base.errors import NeedsHost
from eeq.numerics import bases
from eeq.tables.formula import Factor, called, column_nodes, operation
from eeq.tables.table import Table

T = TypeVar("T")

_SUMMARIES = {"mean", "sum", "var", "std", "min", "max", "median", "quantile", "percentile"}
_TRANSFORMS = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}


class TracedTransform:
    """One factor. Its first call is on the rows that teach it, each as often as `counts` says."""

    def __init__(self, factor: Factor, counts: ByRow, *, centred: bool) -> None:
        self.factor, self.counts, self.centred = factor, counts, centred
        self.columns = column_nodes(factor.tree)
        self.learnt: dict[Hashable, Any] = {}

    def __call__(self, table: Table, columns: Mapping[str, Either], *, own: bool) -> Array:
        """Its values, or for `C(x)` those of x. The fit's `own` rows may pass a spline's ends."""
        tree = self.factor.tree
        if isinstance(tree, ast.Call) and called(tree) == "C" and tree.args:
            tree = tree.args[0]

        def value(node: ast.expr) -> Any:
            if node in self.columns:
                return jnp.asarray(columns[self.columns[node]])
            try:
                return ast.literal_eval(node)
            except ValueError:
                pass
            if isinstance(node, ast.List | ast.Tuple):
                return list(map(value, node.elts))
            name, operands = operation(node)
            if name is not None:
                return self._elementwise(name, list(map(value, operands)))
            if not isinstance(node, ast.Call):
                self.refuse()
            return _Call(self, node, table, own).result(value)

        return value(tree)

    def _elementwise(self, name: str, values: list[Any]) -> Array:
        if any(isinstance(x, str | list | None) or np.ndim(x) > 1 for x in values):
            self.refuse()
        if name == "power":
            return values[0] ** values[1]
        return jnp.asarray(getattr(jnp, name)(*values), float)

    def refuse(self) -> NoReturn:
        raise NeedsHost(f"The term {self.factor.text} is not one that compiled code can compute.")


class _Call:
    """One call in a factor. Each function is the method of its name, with the same arguments."""

    def __init__(self, owner: TracedTransform, node: ast.Call, table: Table, own: bool) -> None:
        self.owner, self.node, self.table, self.own = owner, node, table, own
        self.counts = owner.counts

    def result(self, value: Callable[[ast.expr], Any]) -> Array:
        node, name = self.node, called(self.node)
        operands, options = list(node.args), {}
        if name is None and isinstance(node.func, ast.Attribute):
            name, operands = node.func.attr, [node.func.value, *operands]
            if name == "astype" and getattr(operands[-1], "id", "") in ("int", "float"):
                x = value(operands[0])
                return jnp.trunc(x) if operands[-1].id == "int" else x  # type: ignore[attr-defined]
            if name in ("var", "std") and self._is_series(operands[0]):
                options["ddof"] = 1
        if name not in _SUMMARIES | _TRANSFORMS:
            self.owner.refuse()
        options |= {str(each.arg): value(each.value) for each in node.keywords}
        method, given = getattr(self, str(name)), list(map(value, operands))
        try:
            bound = inspect.signature(method).bind(*given, **options)
        except TypeError:
            self.owner.refuse()
        if np.ndim(bound.arguments["x"]) != 1:
            self.owner.refuse()
        compute = functools.partial(method, *given, **options)
        return self._kept("summary", compute) if name in _SUMMARIES else compute()

    def _is_series(self, node: ast.expr) -> bool:
        """Whether pandas holds its value in an ordinary fit, and so takes a variance with n - 1."""
        if getattr(getattr(node, "func", None), "attr", "") == "astype":
            return self._is_series(node.func.value)  # type: ignore[attr-defined]
        name, operands = operation(node)
        inherits = name not in (None, "where") and any(map(self._is_series, operands))
        return node in self.owner.columns or inherits

    def _kept(self, what: str, compute: Callable[[], T]) -> T:
        learnt = self.owner.learnt
        if (self.node, what) not in learnt:
            learnt[self.node, what] = compute()
        return learnt[self.node, what]

    def _require(self, holds: ArrayLike, fault: str) -> None:
        self.table.require(jnp.asarray(holds), f"The term {self.owner.factor.text} {fault}.")

    def mean(self, x: ByRow) -> Scalar:
        return bases.mean(x, self.counts)

    def sum(self, x: ByRow) -> Scalar:
        return jnp.where(self.counts > 0, x * self.counts, 0).sum()

    def var(self, x: ByRow, *, ddof: float = 0) -> Scalar:
        return bases.mean((x - self.mean(x)) ** 2, self.counts, ddof)

    def std(self, x: ByRow, *, ddof: float = 0) -> Scalar:
        return jnp.sqrt(self.var(x, ddof=ddof))

    def min(self, x: ByRow) -> Scalar:
        return jnp.where(self.counts > 0, x, jnp.inf).min()

    def max(self, x: ByRow) -> Scalar:
        return -self.min(-x)

    def median(self, x: ByRow) -> Scalar:
        return self.quantile(x, 0.5)

    def quantile(self, x: ByRow, q: ArrayLike = 0.5) -> Array:
        self._require(jnp.isfinite(x) | (self.counts == 0), "is undefined in some rows")
        return bases.quantiles(x, self.counts, q)

    def percentile(self, x: ByRow, q: ArrayLike) -> Array:
        return self.quantile(x, np.asarray(q) / 100)

    def center(self, x: ByRow) -> ByRow:
        return self.scale(x, scale=False)

    def standardize(
        self, x: ByRow, center: ArrayLike = True, rescale: ArrayLike = True, ddof: float = 0
    ) -> ByRow:
        return self.scale(x, center, rescale, ddof)

    def scale(
        self, x: ByRow, center: ArrayLike = True, scale: ArrayLike = True, ddof: float = 1
    ) -> ByRow:
        if center is not False:
            x = x - (self._kept("centre", lambda: self.mean(x)) if center is True else center)
        if scale is True:
            scale = self._kept("spread", lambda: jnp.sqrt(bases.mean(x**2, self.counts, ddof)))
        return x if scale is False else x / scale

    def poly(self, x: ByRow, degree: int = 1, raw: bool = False) -> bases.Basis:
        if raw:
            return jnp.stack([x**k for k in range(1, degree + 1)], axis=1)
        terms = self._kept("recurrence", lambda: bases.recurrence(x, self.counts, degree))
        return bases.polynomials(x, terms)

    def bs(
        self,
        x: ByRow,
        df: int | None = None,
        knots: Sequence[float] | None = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        extrapolation: str | None = None,
    ) -> bases.Basis:
        low, high, inside = self._bounds(x, lower_bound, upper_bound, extrapolation or "raise")

        def place() -> bases.Knots:
            inner = jnp.asarray([] if knots is None else knots, float)
            if df:
                counts = self.counts * (True if extrapolation == "extend" else inside)
                inner = _spaced(x, counts, df - degree - include_intercept)
            found = jnp.concatenate([low[None], inner, high[None]])
            steps = jnp.diff(found)
            self._require((steps.min() >= 0) & (steps[0] > 0) & (steps[-1] > 0), "has tied knots")
            return found

        at = jnp.clip(x, low, high) if extrapolation == "clip" else x
        basis = bases.b_splines(at, self._kept("knots", place), degree)
        basis = basis * inside[:, None] if extrapolation == "zero" else basis
        return basis if include_intercept else basis[:, 1:]

    def cr(
        self,
        x: ByRow,
        df: int | None = None,
        knots: Sequence[float] | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        *,
        constraints: object = ...,
        extrapolation: str = "extend",
    ) -> bases.Basis:
        name = called(self.node)
        if constraints is ...:
            constraints = "center" if self.owner.centred and name != "cs" else None
        if not isinstance(constraints, str | None):
            self.owner.refuse()
        cyclic, centred = name == "cc", constraints is not None
        low, high, inside = self._bounds(x, lower_bound, upper_bound, extrapolation)

        def place() -> bases.Knots:
            if df is None:
                inner = jnp.sort(jnp.asarray(knots, float))
            else:
                inner = _spaced(*bases.distinct(x, self.counts * inside), df - 2 + centred + cyclic)
            found = jnp.concatenate([low[None], inner, high[None]])
            self._require(jnp.diff(found).min() > 0, "has tied knots")
            return found

        placed = self._kept("knots", place)
        if cyclic and len(placed) < 4:
            self.owner.refuse()
        at = jnp.clip(x, low, high) if extrapolation == "clip" else x
        basis = bases.cubic_splines(at, placed, cyclic=cyclic)
        if centred:
            basis = basis @ self._kept("null", lambda: bases.orthogonal_to(self.counts @ basis))
        return basis * inside[:, None] if extrapolation == "zero" else basis

    cs = cc = cr

    def _bounds(
        self, x: ByRow, low: float | None, high: float | None, beyond: str
    ) -> tuple[Scalar, Scalar, Mask]:
        """A spline's ends, and the rows between them. Own rows of count 0 may be outside."""
        ends = self._kept(
            "ends",
            lambda: (
                self.min(x) if low is None else jnp.asarray(low, float),
                self.max(x) if high is None else jnp.asarray(high, float),
            ),
        )
        inside = (x >= ends[0]) & (x <= ends[1])
        self._require(jnp.isfinite(x), "is undefined in some rows")
        if beyond in ("raise", "na"):
            given = any(each.arg == "extrapolation" for each in self.node.keywords)
            excused = self.own and not given and self.counts == 0
            self._require(inside | excused, "has values beyond its boundary knots")
        return *ends, inside


def _spaced(x: ByRow, counts: ByRow, knots: int) -> bases.Knots:
    return bases.quantiles(x, counts, np.linspace(0, 1, knots + 2)[1:-1]) if knots else jnp.zeros(0)
