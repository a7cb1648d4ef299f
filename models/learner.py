"""A machine learner in place of a regression, cross-fitted (Chernozhukov et al. 2018)."""

import dataclasses
import types
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from eeq.base.errors import ModelError, NeedsHost, check_count, listing
from eeq.engine.estimates import Estimates
from eeq.graph.block import Block
from eeq.graph.context import Context, Data, arguments
from eeq.models import crossfit, orthogonality
from eeq.models.base import Function, Model, Where
from eeq.models.crossfit import Trainer
from eeq.models.glm import Linear
from eeq.models.multinomial import Coded
from eeq.models.response import parse_model
from eeq.models.shared import as_propensity, check_number
from eeq.models.trained import FittedLearner, Trained
from eeq.models.upstream import Upstream
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.formula import Formula
from eeq.tables.subset import Subset
from eeq.tables.table import Columns, Level, Table


class Learner(Model):
    """A learner that is cross-fitted and then held fixed, for a propensity or an outcome.

    Its training adds nothing to the variance, which is right only for estimates that are
    orthogonal to it, such as AIPW's. A fit warns of those that are not.

    Args:
        formula: As in `"treated ~ age + C(region)"`. Its terms are the features.
        model: An untrained object with `fit(X, y)`. With `predict_proba` it is a classifier;
            otherwise its `predict` gives a mean. It is copied, and never changed.
        folds: How many folds to draw, or a column that marks them. Clusters stay whole.
        seed: Seeds the folds, and any `random_state` that the model leaves unset.
        clip: For a classifier, keep probabilities this far from 0 and 1. By default none moves.
        reference: For a classifier, the first level.
        where: The rows to train on, as text or a function of `data`. Predictions cover all rows.
        weight: A function of `data` that gives further weights.
        response: A function that gives a mean's response, for a formula with no left side. The
            blocks that it reads are fitted first; a learner among them must share these folds.
    """

    formula: str
    trainer: Trainer
    folds: int | str
    seed: int
    clip: float | None
    reference: Level
    # Compiled code sees only the predictions, so these do not tell one learner from another.
    response: Function = eqx.field(compare=False)
    upstream: Upstream | None = eqx.field(compare=False)

    fitted_reads: ClassVar[bool] = False

    def __init__(
        self,
        formula: str,
        model: object,
        *,
        folds: int | str = 5,
        seed: int = 0,
        clip: float | None = None,
        reference: Level = None,
        where: Where = None,
        weight: Function = None,
        response: Function = None,
    ) -> None:
        self.formula, self.trainer, self.folds, self.seed = formula, Trainer(model), folds, seed
        self.clip, self.reference, self.where, self.weight = clip, reference, where, weight
        self.response, self.upstream = response, None

    def __check_init__(self) -> None:
        formula = self.parsed
        if formula.offsets or not any(formula.terms):
            raise ModelError(f"Give the formula {self.formula!r} some features, and no offset.")
        if formula.response and set(formula.response.variables) & set(formula.variables):
            raise ModelError(f"The response of {self.formula!r} is also a feature. Remove it.")
        if not isinstance(self.folds, str):
            check_count("folds", self.folds, 2)
        check_count("seed", self.seed, 0)
        if self.clip is not None:
            check_number("clip", self.clip, "between 0 and 0.5, such as 0.01", 0, 0.5)
        if not self.classifies and (self.clip is not None or self.reference is not None):
            raise ModelError("clip= and reference= need a classifier, which has predict_proba.")
        if self.classifies and not (formula.response and formula.response.bare):
            raise ModelError(
                f"For a classifier, the response of {self.formula!r} must be a plain column. "
                "For a computed one, give a model of the mean."
            )

    @property
    def parsed(self) -> Formula:
        return parse_model(self.formula, self.response)

    @property
    def classifies(self) -> bool:
        return self.trainer.classifies

    def describe(self) -> str:
        return f"Learner({self.formula!r}, {self.trainer.name}, folds={self.folds!r})"

    def propensity_block(self, treatment: str, reference: Level) -> "Learner":
        if not self.classifies:
            raise ModelError(
                f"propensity= needs a classifier, and a {self.trainer.name} has no predict_proba."
            )
        return as_propensity(self, treatment, reference)

    def among(self, blocks: Mapping[str, Block]) -> "Learner":
        if self.response is None:
            return self
        return self.replace(upstream=Upstream.of(self, self.response, blocks))

    def reads(self, blocks: Collection[str]) -> tuple[str, ...]:
        if others := set(super().reads(blocks)) - {"data"}:
            raise ModelError(
                f"A learner is trained before the stack is solved, so its where= and weight= can "
                f"read only `data`, not {listing(sorted(others))}. Make those values a column."
            )
        return ()

    def prepare(self, table: Table) -> FittedLearner:
        if table.traced or table.sampling is None:
            raise NeedsHost("A learner is trained on the host.")
        # Once for each fit, whose table keeps the models.
        key = ("learner", table.block)
        if key not in table.kept:
            table.kept[key] = self._train(table.rebuilt(pad=False))
        trained = table.kept[key]
        if isinstance(table, Subset) and table.donor:
            other = table.rebuilt(pad=False)
            trained = dataclasses.replace(
                trained, table=other, design=self._features(other), known={}
            )
        response = table.pad(trained.response)
        return FittedLearner.of(
            trained, self.parsed, table, response=response, levels=trained.levels
        )

    def _features(self, table: Table) -> DesignMatrix:
        return DesignMatrix.build(self.parsed, table, intercept=False, whiten=False)

    def _train(self, table: Table) -> Trained:
        formula, levels = self.parsed, None
        name = "response=" if formula.response is None else formula.response.text
        table.check_present((*getattr(formula.response, "variables", ()), *formula.variables))
        features = self._features(table)
        weights = crossfit.training_weights(table, self._extra_weights(table))
        fold = crossfit.assign_folds(table, self.folds, self.seed)
        if self.upstream is not None:
            responses = self.upstream.responses(table, fold, weights > 0)
        elif self.classifies:
            coded = Coded.of(table, name, self.reference)
            responses, levels = [np.asarray(coded.index)] * (fold.max() + 1), coded.levels
        else:
            constant = Linear(self.formula.partition("~")[0] + "~ 1")
            responses = [np.asarray(constant.prepare(table).response)] * (fold.max() + 1)
        settings = self.trainer, self.seed, self.clip
        trained = Trained(table, features, fold, [], *settings, name, responses, levels, weights)
        trained.models = [trained.train(left_out) for left_out in range(len(responses))]
        return trained

    def _extra_weights(self, table: Table) -> np.ndarray:
        data = {"data": Data(Columns(table))}
        context: Any = types.SimpleNamespace(
            weights=1.0 * (table.weights() > 0),
            call=lambda fn: fn(**{name: data[name] for name in arguments(fn, ())}),
            show=str,
        )
        return np.asarray(self.row_weights(context))

    def notes(self, arrays: FittedLearner) -> tuple[str, ...]:
        notes = [
            "Learners are cross-fitted once and then held fixed: no standard error, bootstrap or "
            "jackknife retrains them."
        ]
        if arrays.levels is not None and len(arrays.levels) == 2:
            name = self.formula.partition("~")[0].strip()
            notes.append(f"The learner for {name} gives the probability of {arrays.levels[1]!r}.")
        if self.clip is not None:
            count = np.sum(arrays.trained.held_out(()).min(axis=0) <= self.clip * (1 + 1e-12))
            notes.append(f"clip={self.clip} moved the probabilities of {count:,} rows.")
        return tuple(notes)

    def fitted(self, params: None, context: Context) -> FittedLearner:
        return context.arrays.nudged(context)

    def review(self, fit: Estimates, name: str) -> list[str]:
        trained, arrays = fit.problem.table.kept["learner", name], fit.problem.inputs.arrays[name]
        moved = orthogonality.movements(fit, name, lambda: trained.tilts(arrays))
        if not moved:
            return []
        return [
            f"The estimates of {listing(moved, 4)} are not orthogonal to this learner: even small "
            f"errors in it move them by up to {max(moved.values()):.2g} standard errors, which "
            "their intervals leave out. Use a doubly robust method, such as AIPW or eeq.debias; if "
            "this is one, improve its other model or its riesz=."
        ]
