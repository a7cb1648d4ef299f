"""Propensities from boosted trees, stopped where their weights balance the covariates best.

The trees are grown again whenever the rows' weights change, as in a bootstrap, but nothing is
differentiated through them. They are fitted to the rows that they weight, which makes the weights
too mild. So a second block balances the covariates exactly, and that one is differentiated.
"""

import importlib.util
import math
from collections.abc import Hashable, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eeq import ModelError
from eeq.estimators.common import TARGETS
from eeq.estimators.weighting.calibration import calibrated
from eeq.estimators.weighting.covariates import THRESHOLD, Imbalance, covariate_columns
from eeq.estimators.weighting.leftover import cautions
from eeq.estimators.weighting.sample import WeightedSample
from eeq.estimators.weighting.weights import FittedScores, shares
from eeq.extend import (
    Block,
    ClosedForm,
    Coded,
    Context,
    FitView,
    Frozen,
    Scalar,
    Table,
    by_row,
    check_choice,
    expect,
    parse_formula,
    require,
)

STOPS = ("mean-smd", "max-smd", "mean-ks", "max-ks")
# The search ends when this much learning (trees times their rate) has not improved the balance.
PATIENCE = 3.0
# Or when this little is left for the calibration. On categories alone, every tree would help.
NEGLIGIBLE = 1e-3


class Boosted(Frozen):
    """Propensities from boosted trees, for `propensity=`. The variance treats the trees as known.

    It needs LightGBM: `pip install lightgbm`.

    Args:
        covariates: A formula's right-hand side. The trees split on these, and balance them.
        stop: What the number of trees minimises: the mean or the largest of the covariates'
            absolute standardized mean differences ("mean-smd", "max-smd"), or of their
            Kolmogorov-Smirnov distances ("mean-ks", "max-ks").
        target: The population whose weights are balanced: "all", "exposed" or "unexposed".
        trees: The most trees to grow.
        depth: The depth of a tree.
        learning_rate: The share of each tree's fit that is kept.
        leaf_size: The fewest rows in a leaf.
        calibrate: Whether to tilt the trees' weights so that they balance the mean of each term
            exactly (entropy balancing). The variance includes that step.
    """

    covariates: str
    stop: str = eqx.field(default="mean-smd", kw_only=True)
    target: str = eqx.field(default="all", kw_only=True)
    trees: int = eqx.field(default=10_000, kw_only=True)
    depth: int = eqx.field(default=3, kw_only=True)
    learning_rate: float = eqx.field(default=0.01, kw_only=True)
    leaf_size: int = eqx.field(default=10, kw_only=True)
    calibrate: bool = eqx.field(default=True, kw_only=True)

    def __check_init__(self) -> None:
        parse_formula(self.covariates, response=False)
        check_choice("stop", self.stop, STOPS)
        check_choice("target", self.target, TARGETS)
        check_choice("calibrate", self.calibrate, (True, False))
        for option in ("trees", "depth", "leaf_size"):
            value = getattr(self, option)
            if not (isinstance(value, int | np.integer) and value >= 1):
                raise ModelError(f"{option}={value!r} must be a whole number, at least 1.")
        if not (isinstance(self.learning_rate, int | float) and 0 < self.learning_rate <= 1):
            raise ModelError(f"learning_rate={self.learning_rate!r} must be above 0 and at most 1.")

    def propensity_block(self, treatment: str, reference: Hashable) -> Block:
        if importlib.util.find_spec("lightgbm") is None:
            raise ModelError("Boosted propensities need LightGBM: pip install lightgbm.")
        if treatment in parse_formula(self.covariates, response=False).variables:
            raise ModelError(f"{treatment!r} is the treatment. Remove it from the covariates.")
        return (CalibratedTrees if self.calibrate else BoostedPropensity)(
            self, treatment, reference
        )


def grow(
    settings: Boosted, count: int, x: np.ndarray, level: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.float64, np.float64]:
    """Each level's probability in each row, the number of trees, and the largest |SMD| left."""
    import lightgbm

    # Sorted, so that the order of the rows cannot matter even through rounding.
    rows = np.lexsort((weights, level, *x.T))
    rows = rows[weights[rows] > 0]
    seen, own, weight = x[rows], level[rows], weights[rows] / weights[rows].mean()
    if len(np.unique(own)) < count:
        return np.full((count, len(x)), np.nan), np.float64(0), np.float64(0)
    summarise, measure = settings.stop.split("-")
    compare, population = Imbalance(seen, own, count, weight), TARGETS[settings.target]

    def by_level(predicted: np.ndarray) -> np.ndarray:
        return np.stack([1 - predicted, predicted]) if count == 2 else predicted.T

    def weighting(chance: np.ndarray) -> np.ndarray:
        wanted = 1 if population is None else chance[population]
        return wanted / chance[own, np.arange(len(own))]

    def imbalance(predicted: np.ndarray, _: object) -> tuple[str, float, bool]:
        distances = getattr(compare, measure)(weighting(by_level(predicted)))
        return "imbalance", getattr(np, summarise)(np.abs(distances)), False

    parameters = {
        **({"objective": "binary"} if count == 2 else {"objective": "softmax", "num_class": count}),
        "learning_rate": settings.learning_rate,
        "max_depth": settings.depth,
        "num_leaves": 2 ** min(settings.depth, 16),
        "min_data_in_leaf": settings.leaf_size,
        "feature_pre_filter": False,
        "metric": "None",
        "deterministic": True,
        "force_col_wise": True,
        "num_threads": 1,
        "verbosity": -1,
    }
    history: list[float] = []
    booster, best = lightgbm.Booster(parameters, lightgbm.Dataset(seen, own, weight=weight)), 0
    while len(history) < min(settings.trees, best + math.ceil(PATIENCE / settings.learning_rate)):
        exhausted = booster.update()
        history.append(booster.eval_train(imbalance)[0][2])
        if best == 0 or history[-1] < history[best - 1]:
            best = len(history)
        if exhausted or (settings.calibrate and history[-1] < NEGLIGIBLE):
            break
    chance = by_level(np.asarray(booster.predict(x, num_iteration=best, num_threads=1)))
    return chance, np.float64(best), np.abs(compare.smd(weighting(chance[:, rows]))).max()


class FittedBoosted(FittedScores):
    trees: Scalar


class TreeArrays(Frozen):
    response: Coded
    x: Float[Array, "n p"] = by_row()


class TreeScores(Frozen):
    probabilities: Float[Array, "levels n"] = by_row(axis=1)
    trees: Scalar


class BoostedPropensity(ClosedForm):
    settings: Boosted
    treatment: str
    reference: Hashable

    reported: ClassVar[bool] = False

    @property
    def covariates(self) -> str:
        return self.settings.covariates

    def describe(self) -> str:
        return f"Boosted({self.covariates!r})"

    def prepare(self, table: Table) -> TreeArrays:
        response = Coded.of(table, self.treatment, self.reference)
        if self.settings.target != "all" and len(response.levels) > 2:
            raise ModelError(f'{self.treatment!r} has more than two levels. Use target="all".')
        columns = covariate_columns(self.covariates, table)
        return TreeArrays(response, table.xp.stack(list(columns.values()), axis=1))

    def notes(self, arrays: TreeArrays) -> tuple[str, ...]:
        if self.settings.calibrate:
            return (
                "The variance treats as known the boosted trees, but not the balancing that "
                "follows them; a bootstrap refits both.",
            )
        return ("The variance treats as known the boosted propensities; a bootstrap refits them.",)

    def compute(self, context: Context) -> TreeScores:
        response, x = context.arrays.response, context.arrays.x
        settings, count = self.settings, len(response.levels)
        probabilities, trees, left = jax.pure_callback(
            lambda *arrays: grow(settings, count, *map(np.asarray, arrays)),
            (np.zeros((count, len(x))), np.zeros(()), np.zeros(())),
            *jax.lax.stop_gradient((x, response.index, context.weights)),
            vmap_method="sequential",
        )
        require(trees > 0, f"A level of {self.treatment!r} has no row with any weight.")
        expect(
            trees < settings.trees,
            "The balance was still improving at the last tree. Raise trees= or learning_rate=.",
        )
        expect(
            settings.calibrate | (left <= THRESHOLD),
            f"The boosted weights for target={settings.target!r} leave a standardized mean "
            "difference of {}, so confounding may remain. Look at the balance table, and try "
            "calibrate=True, shallower trees, larger leaves or a doubly robust method.",
            jnp.round(left, 3),
        )
        return TreeScores(probabilities, trees)

    def fitted(self, params: TreeScores, context: Context) -> FittedBoosted:
        response, found = context.arrays.response, super().fitted(params, context)
        share = shares(response, context.weights)
        return FittedBoosted(response, found.probabilities, share, found.trees)

    def review(self, fit: FitView, name: str) -> list[str]:
        """What the weights leave unbalanced, beyond the terms' means."""
        if self.settings.calibrate and not isinstance(self, CalibratedTrees):
            return []
        model = fit.read(name)
        return cautions(
            WeightedSample.of(fit, model.response),
            self.covariates,
            np.asarray(model.scores),
            TARGETS[self.settings.target],
            exact=self.settings.calibrate,
        )


class CalibratedTrees(BoostedPropensity):
    """The trees, as a stage of their own, and then the tilt that balances the covariates."""

    stage: str | None = None

    @property
    def needs(self) -> tuple[str, ...]:
        return () if self.stage is None else (self.stage,)

    def parts(self, name: str) -> Mapping[str, Block]:
        stage = f"{name}_trees"
        trees = BoostedPropensity(self.settings, self.treatment, self.reference)
        return {stage: trees, name: self.replace(stage=stage)}

    def compute(self, context: Context) -> TreeScores:
        trees, arrays = context.read(str(self.stage)), context.arrays
        population = TARGETS[self.settings.target]
        probabilities, found = calibrated(
            trees.scores, arrays.x, arrays.response.indicators, context.weights, population
        )
        expect(
            found,
            "No weights can balance the covariates, as the levels of treatment overlap too "
            "little. The trees' own weights are used instead, and confounding remains. Look at "
            "the balance table; then remove or coarsen covariates, or restrict the population.",
        )
        return TreeScores(probabilities, trees.trees)
