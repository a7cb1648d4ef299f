"""The part of a design matrix that needs formulaic: categories, splines and other transforms."""

import ast
import dataclasses
import math
import os
import warnings
from collections.abc import Hashable, Mapping

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term

from eeq.base.errors import DataError, ModelError, check_dense, listing, warn
from eeq.tables.formula import Factor, Formula, called
from eeq.tables.table import Level, Table
from eeq.tables.transforms import Transform, as_array

# What to write in place of R's functions.
_FROM_R = {
    "factor": "For categories, write C(x).",
    **dict.fromkeys(("ns", "rcs"), "For a natural cubic spline, write cr(x, df=3)."),
    "strata": "Give Cox its strata=; of the estimators' formulas, only those of "
    "competing_risks take strata().",
    "cluster": "Give the column to fit(cluster=...).",
}
# Rows times columns squared: the work of one Newton step, of which a fit takes many.
MOST_WORK = 10**12
# With frequencies, knots and summaries come from the rows written out, up to this many.
MOST_REPEATED = 5_000_000


@dataclasses.dataclass(frozen=True)
class Coding:
    """How a formula's columns were laid out. It is among a table's statics, for a study to use."""

    spec: formulaic.ModelSpec = dataclasses.field(compare=False)
    names: tuple[str, ...]
    terms: tuple[tuple[Factor, ...], ...]  # each column's
    levels: dict[str, tuple[Level, ...]]  # by categorical factor
    columns: dict[str, str]  # of those factors that are a column as it stands

    @staticmethod
    def key(formula: Formula, native: frozenset[Factor]) -> Hashable:
        return "coding", formula, native

    @staticmethod
    def all_of(table: Table) -> list["Coding"]:
        return [each for each in table.statics.values() if isinstance(each, Coding)]


class Encoder:
    """Encodes a formula with its `native` factors set to 1; the design multiplies them back in.

    It remembers levels, knots and summaries, to encode other data the same way.
    """

    def __init__(self, formula: Formula, native: frozenset[Factor], table: Table) -> None:
        self.formula, self.native = formula, native
        self.first = 0  # 1 once the intercept is left out
        every = (factor for term in formula.terms for factor in term)
        others = list(dict.fromkeys(factor for factor in every if factor not in native))
        self.variables = tuple(dict.fromkeys(name for f in others for name in f.variables))
        coded = [factor for factor in others if called(factor.tree) == "C"]
        self.categorical = {name for factor in coded for name in factor.variables}
        self.levels = {v: table.levels(v) for v in self.variables if not table.is_numeric(v)}
        for factor in others:
            if advice := _FROM_R.get(str(called(factor.tree))):
                raise ModelError(f"The term {factor.text} is R's, and not known here. {advice}")
            if factor.bare and factor.variables[0] in self.levels:
                _check_not_numbers(factor.variables[0], table)
        frame, self.counts = self._frame(table, {}), table.counts(formula.variables)
        self.transforms = {f: self._learn(f, frame, table) for f in others if f.variables}
        values = {factor: each(frame, own=True) for factor, each in self.transforms.items()}
        self.tied = [f for f in self.transforms if self._is_tied(f, frame, values[f], table)]
        # Counted first, as the matrix itself might not fit in memory.
        arrays = {f: as_array(each) for f, each in values.items()}
        self.codes = {
            factor: pd.factorize(array, use_na_sentinel=False)[0].astype(np.int32)
            for factor, array in arrays.items()
            if array.ndim == 1 and _is_categorical(values[factor])
        }
        widths = {factor: math.prod(array.shape[1:]) for factor, array in arrays.items()}
        widths |= {factor: max(int(codes.max()), 1) for factor, codes in self.codes.items()}
        count = sum(math.prod(widths.get(f, 1) for f in term) for term in formula.terms)
        check_size(formula, table.n, count)
        terms = [Term([_parsed(f) for f in term] or [ParsedFactor("1", eval_method="literal")])
                 for term in formula.terms]  # fmt: skip
        self.spec = formulaic.ModelSpec(
            formula=formulaic.SimpleFormula(terms), na_action="ignore", output="numpy"
        )
        self.matrix = table.pad(self._matrix(values, table.n))
        self.names: tuple[str, ...] = tuple(self.spec.column_names)
        by_term = dict(zip(terms, formula.terms, strict=True))
        structure = self.spec.structure or ()
        self.terms = tuple(by_term[each.term] for each in structure for _ in each.columns)
        table.static(Coding.key(formula, native), self._coding)

    def _coding(self) -> Coding:
        states = self.spec.encoder_state
        found = {factor: states.get(factor.text, (None, {}))[1] for factor in self.transforms}
        levels = {f: tuple(each["categories"]) for f, each in found.items() if "categories" in each}
        plain = [
            f for f in levels if isinstance([*getattr(f.tree, "args", ()), f.tree][0], ast.Name)
        ]
        columns = {factor.text: factor.variables[0] for factor in plain}
        by_text = {factor.text: each for factor, each in levels.items()}
        return Coding(self.spec, self.names, self.terms, by_text, columns)

    def _learn(self, factor: Factor, frame: pd.DataFrame, table: Table) -> Transform:
        """Rows of weight 0 teach nothing, and a frequency counts as that many rows."""
        centred, counts = () in self.formula.terms, self.counts
        frame = frame[list(factor.variables)]
        if counts is None:
            return Transform(factor, frame, centred=centred)
        transform = Transform(factor, frame[counts > 0].reset_index(drop=True), centred=centred)
        if counts.max() == 1 or not transform.learns:
            return transform
        if counts.sum() > max(MOST_REPEATED, table.n):
            _warn_once(
                table,
                f"The frequencies are too large to write out, so the term {factor.text} counts "
                "each row once to find its knots, centre or summary. Give those as numbers.",
            )
            return transform
        sample = frame.iloc[np.repeat(np.arange(table.n), counts)].reset_index(drop=True)
        return Transform(factor, sample, centred=centred)

    def _is_tied(self, factor: Factor, frame: pd.DataFrame, values: object, table: Table) -> bool:
        """Whether a row's value depends on other rows, even with the summaries fixed."""
        if as_array(values).shape[:1] != (table.n,):
            raise ModelError(f"The term {factor.text} gives no value for each row. Correct it.")
        transform = self.transforms[factor]
        depends = None if factor.bare else transform.depends_on(frame, values)
        counts, weights = table.counts(), table.weights()
        each = weights if counts is None else weights[counts > 0] / counts[counts > 0]
        unequal = np.ptp(each) > 1e-12 * each.max()
        if depends == "order":
            _warn_once(
                table,
                f"The term {factor.text} depends on the order of the rows, and takes no notice "
                "of subjects or weights. Compute it as a column first.",
            )
        elif (depends and counts is not None) or (unequal and (depends or transform.summaries)):
            _warn_once(
                table,
                f"The term {factor.text} summarises the rows without their weights. Compute it "
                "as a column first, or put a number in place of the summary.",
            )
        return depends is not None

    def require_seen(self, table: Table) -> None:
        for factor, codes in self.codes.items():
            table.require_seen(codes, factor.variables, factor.text)

    def encode(self, table: Table, settings: Mapping[str, Level], *, new: bool) -> np.ndarray:
        """The matrix for `table`, with each column in `settings` set to one value.

        Unless it is `new`, the table has the rows of the fit.
        """
        frame, values = self._frame(table, settings), {}
        for factor, transform in self.transforms.items():
            own = not new and settings.keys().isdisjoint(factor.variables)
            if factor in self.tied and not own:
                raise ModelError(
                    f"In the term {factor.text}, a row's value depends on the other rows, so it "
                    "would mean something else on new data or with a column set. Compute it as a "
                    "column first."
                )
            values[factor] = transform(frame, own=own)
        return table.pad(self._matrix(values, table.n))

    def _frame(self, table: Table, settings: Mapping[str, Level]) -> pd.DataFrame:
        table.check_present(name for name in self.variables if name not in settings)
        columns = {name: self._column(name, table, settings) for name in self.variables}
        return pd.DataFrame(columns, index=pd.RangeIndex(table.n))

    def _matrix(self, values: Mapping[Factor, object], n: int) -> np.ndarray:
        """Formulaic gets the factors' values, and codes their contrasts and interactions."""
        context = {factor.text: np.ones(n) for factor in self.native}
        context |= {factor.text: each for factor, each in values.items()}  # type: ignore[misc]
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                empty = pd.DataFrame(index=pd.RangeIndex(n))
                matrix = self.spec.get_model_matrix(empty, context=context)
            self.spec = matrix.model_spec
            return np.asarray(matrix, dtype=float)[:, self.first :]
        except DataMismatchWarning as error:
            raise DataError(
                f"The formula {self.formula.text!r} met a level that it was not fitted on, in "
                f"{listing(self.variables)}: {str(error).split('. ')[0]}. Recode or remove it."
            ) from None
        except (FormulaicError, ValueError, TypeError) as error:
            raise ModelError(
                f"The formula {self.formula.text!r} cannot be evaluated: {error} "
                "Correct the term, or compute it as a column first."
            ) from None

    def _column(
        self, name: str, table: Table, settings: Mapping[str, Level]
    ) -> np.ndarray | pd.Categorical:
        if name in self.levels:
            levels = self.levels[name]
            if name not in settings:
                codes = table.codes(name, levels)[: table.n]
            elif settings[name] in levels:
                codes = np.full(table.n, levels.index(settings[name]))
            else:
                raise DataError(
                    f"{name}={settings[name]!r} is none of the levels {listing(levels)} that the "
                    "model was fitted on. Set it to one of them."
                )
            return pd.Categorical.from_codes(codes, categories=pd.Index(levels))
        if name in settings and isinstance(settings[name], str):
            raise DataError(f"Column {name!r} holds numbers. Set it to a number, not to text.")
        values = (
            np.full(table.n, float(settings[name])) if name in settings else table.numeric(name)
        )
        values = values[: table.n]
        # Whole numbers read as `C(a)[T.1]`, and True is 1 however the column was stored.
        # Other columns stay floats, whose powers cannot overflow.
        whole = name in self.categorical and np.abs(values).max() < 1e15
        whole = whole and (values == np.round(values)).all()
        return values.astype(np.int64) if whole else values


def _parsed(factor: Factor) -> ParsedFactor:
    if factor.variables:
        return ParsedFactor(factor.text, eval_method="lookup")
    return ParsedFactor(factor.text, eval_method="literal")


def _warn_once(table: Table, message: str) -> None:
    if message not in table.kept:
        table.kept[message] = True
        warn(message)


def _is_categorical(values: object) -> bool:
    kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    return kind is ParsedFactor.Kind.CATEGORICAL or as_array(values).dtype.kind in "OU"


def check_size(formula: Formula, rows: int, columns: int) -> None:
    """Refuse a design that would exhaust the memory, or take hours to fit."""
    check_dense(columns, f"The formula {formula.text!r} has about")
    known = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else math.inf
    # The terms, their whitened form and the compiled code's copy are held at once.
    if rows * columns**2 > MOST_WORK or 3 * 8 * rows * columns > memory:
        raise too_large(formula, f"{rows:,} rows and about {columns:,} columns")


def too_large(formula: Formula, size: str) -> ModelError:
    return ModelError(
        f"The formula {formula.text!r} is too large to fit, with {size}. Merge levels; give a Cox "
        "model strata rather than indicators; or collapse identical rows, and give frequencies=."
    )


def _check_not_numbers(name: str, table: Table) -> None:
    column = table.series(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    if pd.to_numeric(pd.Series(table.levels(name), dtype=object), errors="coerce").notna().all():
        raise DataError(
            f"Column {name!r} holds numbers stored as text. Convert it with pd.to_numeric, or "
            f"write C({name}) to use it as categories."
        )
