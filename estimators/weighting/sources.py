"""Where the diagnostics find a treatment, its weights and its propensities: a fit, or the user."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from eeq import DataError, Fit, ModelError
from eeq.estimators.weighting.sample import WeightedSample
from eeq.extend import Block, Coded, FitView, Table, nearest, view

# The name of a column or a block, a function of blocks and `data`, or a value for each row.
RowValues: TypeAlias = str | Callable[..., ArrayLike] | ArrayLike


@dataclasses.dataclass(frozen=True)
class WeightSource:
    fit: FitView
    table: Table
    blocks: dict[str, Block]

    @staticmethod
    def of(given: Fit | pd.DataFrame) -> "WeightSource":
        fit = view(given)
        return WeightSource(fit, fit.table, dict(fit.blocks))

    def read(self, block: str) -> PyTree:
        return self.fit.read(block)

    def model(self) -> PyTree:
        """The fitted propensity model of a built-in estimator, or of `treatment_weights`."""
        model = self.read("propensity") if "propensity" in self.blocks else None
        if not hasattr(type(model), "probabilities"):
            raise ModelError(
                f"{'This fit' if self.blocks else 'Data alone'} has no treatment weights. "
                "Give your own with treatment= and weights= (or scores=, to plot propensities), "
                "choose a method that uses propensity=, or build on treatment_weights()."
            )
        return model

    def _treatment(self) -> Coded:
        return getattr(self.model(), "response", None) or self.read("treatment")

    def sample(self, treatment: str | None = None, reference: Hashable = None) -> WeightedSample:
        if treatment is None:
            own = self._treatment()
            treatment, reference = own.name, own.levels[0] if reference is None else reference
        elif reference is None and "treatment" in self.blocks:
            own = self.read("treatment")
            reference = own.levels[0] if getattr(own, "name", None) == treatment else None
        coded = Coded.of(self.table, treatment, reference)
        return WeightedSample.of(self.fit, coded)

    def covariates(self) -> str:
        block = self.blocks.get("propensity")
        if text := getattr(block, "covariates", getattr(block, "formula", "").partition("~")[2]):
            return text
        raise ModelError('These weights have no covariates. Give covariates=, as "age + sex".')

    def weight(
        self, sample: WeightedSample, given: RowValues | None = None
    ) -> Float[np.ndarray, " n"]:
        """Each row's weight; by default, that for the population which the estimator targets."""
        if given is None:
            model, own = self.model(), self._same_treatment(sample, "weights")
            for name in ("treatment_weight", "standardizing"):
                if name in self.blocks:
                    return np.atleast_2d(self.read(name)).sum(axis=0)
            return 1 / model.probabilities()[own.index, np.arange(self.table.n)]
        values = self._values("weights", given, sample)
        self.table.require(values >= 0, "weights= is negative in {rows}. Weights cannot be.")
        totals = np.bincount(sample.level, values * sample.sampling)
        if not totals.all():
            raise DataError(
                f"weights= is 0 in every row with {sample.labels[totals.argmin()]}. Give a weight "
                "for the rows of each level; a level that is not reweighted has 1."
            )
        return values

    def scores(
        self, sample: WeightedSample, level: Hashable, given: RowValues | None
    ) -> Float[np.ndarray, " n"]:
        """Each row's probability of a level."""
        if given is None:
            model, own = self.model(), self._same_treatment(sample, "scores")
            if hasattr(model, "weight") and len(own.levels) > 2:
                raise ModelError(
                    "Weights give only a row's own level's probability. Use plot_balance()."
                )
            return model.probabilities()[own.levels.index(level)]
        values = self._values("scores", given, sample)
        self.table.require(
            (values >= 0) & (values <= 1),
            "scores= is outside 0 to 1 in {rows}. Give probabilities; weights go in weights=.",
        )
        return values

    def _same_treatment(self, sample: WeightedSample, option: str) -> Coded:
        own = self._treatment()
        if own.name != sample.treatment.name:
            raise ModelError(
                f"The fit's {option} are for {own.name!r}, not {sample.treatment.name!r}. "
                f"Give {option}= too, or leave out treatment=."
            )
        return own

    def _values(
        self, option: str, given: RowValues, sample: WeightedSample
    ) -> Float[np.ndarray, " n"]:
        found = self._look_up(option, given, sample)
        try:
            values = np.asarray(found, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(
                f"{option}= gives a {type(found).__name__}, not numbers. To compute them from a "
                "model, give a function, such as lambda ps, data: ..., that calls ps.predict()."
            ) from None
        if values.shape != (self.table.n,):
            raise DataError(
                f"{option}= has shape {values.shape}, and {self.table.n:,} rows are used. Give one "
                "value for each; a column or a Series is matched to the rows that a fit kept."
            )
        values = np.where(sample.sampling > 0, values, 0)
        self.table.require(
            np.isfinite(values),
            f"{option}= is missing or infinite in {{rows}}. Correct it, or leave those rows out.",
        )
        return values

    def _look_up(self, option: str, given: RowValues, sample: WeightedSample) -> PyTree:
        if isinstance(given, str):
            if given in self.blocks and given in self.table.names:
                raise ModelError(
                    f"{option}={given!r} is both a block and a column. Write lambda {given}: "
                    f"{given}, or lambda data: data[{given!r}]."
                )
            if given in self.table.names:
                return self.table.numeric(given)
            if given in self.blocks:
                return self.read(given)
            known = [*self.table.names, *self.blocks]
            raise ModelError(f"{option}={given!r} is no column or block. {nearest(given, known)}")
        if callable(given):
            return self.fit.call(given)
        if isinstance(given, pd.Series) and not given.index.equals(self.table.index):
            if not (given.index.is_unique and self.table.index.isin(given.index).all()):
                raise DataError(
                    f"The index of {option}= does not match the data's. Add the values to the "
                    "data as a column, or give an array in the order of the rows."
                )
            return given.loc[self.table.index]
        return given
