"""The rows that treatment weights are judged on."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from eeq.estimators.weighting.covariates import Imbalance, Weight, covariate_columns
from eeq.extend import Coded, FitView, Table


@dataclasses.dataclass(frozen=True)
class WeightedSample:
    table: Table  # not padded
    treatment: Coded
    sampling: Float[np.ndarray, " n"]  # sampling weights times frequencies
    copies: Weight  # frequencies, at least 1

    @staticmethod
    def of(fit: FitView, treatment: Coded) -> "WeightedSample":
        return WeightedSample(fit.table, treatment, fit.weights, np.maximum(fit.frequencies, 1))

    @property
    def level(self) -> Int[np.ndarray, " n"]:
        return np.asarray(self.treatment.index)

    @property
    def labels(self) -> list[str]:
        return [f"{self.treatment.name}={level}" for level in self.treatment.levels]

    def compare(self, covariates: str) -> tuple[list[str], Imbalance]:
        """The names of a formula's terms, and their comparison between the levels."""
        columns = covariate_columns(covariates, self.table)
        x = np.column_stack(list(columns.values()))
        return list(columns), Imbalance(x, self.level, len(self.labels), self.sampling)

    def effective_sizes(self, weight: Weight) -> Float[np.ndarray, " levels"]:
        """Kish's (Σw)²/Σw² in each level, counting a row of frequency f as f subjects."""
        weights = self.sampling * weight
        squares = np.bincount(self.level, weights**2 / self.copies)
        return np.bincount(self.level, weights) ** 2 / squares
