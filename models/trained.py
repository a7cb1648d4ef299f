"""A trained learner: its models on the host, and its predictions as other blocks read them."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eeq.base.arrays import ByRow
from eeq.base.errors import DataError, ModelError
from eeq.base.pytree import by_row
from eeq.models import orthogonality
from eeq.models.base import result
from eeq.models.crossfit import Trainer
from eeq.models.tabulated import HeldOut, Tabulated
from eeq.tables.table import Level


@dataclasses.dataclass(eq=False)
class Trained(HeldOut):
    """A user's learner, with what it is trained on."""

    trainer: Trainer
    seed: int
    clip: float | None
    name: str  # of the response
    responses: Sequence[np.ndarray]  # for each fold that is left out
    levels: tuple[Level, ...] | None
    weights: np.ndarray

    @property
    def response(self) -> Float[np.ndarray, " rows"]:
        """Each row's own, or its level's position; 0 outside the rows that are trained on."""
        own = np.stack(self.responses)[self.fold, np.arange(len(self.fold))]
        return np.where(self.weights > 0, own, 0.0)

    def train(self, *left_out: int) -> Any:
        """A model that has seen none of these folds, with the response for the first of them."""
        rows = ~np.isin(self.fold, left_out) & (self.weights > 0)
        x, y = self.features(self.table, ())[rows], self.responses[left_out[0]][rows]
        if len(np.unique(y)) < len(self.levels or [None]):
            raise DataError(
                f"Without fold {' and '.join(map(str, left_out))}, no rows are left to train on, "
                f"or none with some level of {self.name!r}. Merge rare levels, or change the folds."
            )
        return self.trainer.train(x, y, self.weights[rows], self.seed)

    def within(self, left_out: int) -> "Trained":
        """The learner, cross-fitted again among the other folds."""
        models = [
            model if fold == left_out else self.train(left_out, fold)
            for fold, model in enumerate(self.models)
        ]
        return dataclasses.replace(self, models=models, known={})

    def predict(self, model: Any, x: np.ndarray) -> Float[np.ndarray, "outputs rows"]:
        values = self.trainer.predict(model, x, len(self.levels or [None]))
        if self.clip is None:
            return values
        values = np.clip(values, self.clip, 1 - self.clip)
        return values / values.sum(axis=0)

    def tilts(self, arrays: "FittedLearner") -> Iterator[orthogonality.Tilt]:
        """For a mean, a shift; for classes, each one's log odds against the reference."""
        features = [self.features(self.table, each) for each in arrays.asked]
        for j in range(1, len(self.levels)) if self.levels else [0]:
            changes, probed = [], []
            for index, settings in enumerate(arrays.asked):
                values, probe = self.held_out(settings), np.zeros(arrays.probe.shape)
                link, slope, probe[index, j] = values[0], np.ones(len(values[0])), 1
                if self.levels:
                    first, own = np.maximum(values[[0, j]], 1e-12)
                    link, slope, probe[index, 0] = (
                        np.log(own / first),
                        1 / (1 / own + 1 / first),
                        -1,
                    )
                along = orthogonality.directions(features[index], link, features[0])
                changes.append(along * slope[:, None])
                probed.append(arrays.replace(probe=probe))
                if not settings:
                    squares = 1 if self.levels else (self.response - link) ** 2
                    dispersion = np.mean(self.weights * squares) / self.weights.mean() or np.inf
                    information = (along.T * self.weights) @ changes[0] / dispersion
            yield orthogonality.Tilt(probed, changes, information)


class FittedLearner(Tabulated):
    """A cross-fitted learner. Its methods take new data, and columns to set: `predict(A=1)`.

    A row of the stack's data is predicted by the model that did not see it, and a new row by the
    mean of all the folds' models.
    """

    response: ByRow = by_row()
    levels: tuple[Level, ...] | None = eqx.field(static=True)

    @property
    def trained(self) -> Trained:
        return cast(Trained, self._source)

    @property
    def folds(self) -> np.ndarray:
        """Each row's fold."""
        return self.trained.fold.copy()

    @property
    def models(self) -> list[object]:
        """For each fold, the model that was trained without it."""
        return list(self.trained.models)

    def probabilities(self, data: object = None, /, **settings: Level | ArrayLike) -> Array:
        """For a classifier, shape (levels, n): each level's probability."""
        if self.levels is None:
            raise ModelError("This learner gives a mean, not probabilities. Use .predict().")
        return result(self.outputs(data, settings))

    def predict(self, data: object = None, /, **settings: Level | ArrayLike) -> Array:
        """The mean; for two levels, the second's probability; for more, shape (n, levels)."""
        values = self.outputs(data, settings)
        return result(values[-1] if len(values) <= 2 else values.T)

    def __repr__(self) -> str:
        return f"Cross-fitted learner {self.formula.text!r}; see .predict(), .folds, .models"
