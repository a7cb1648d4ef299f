"""Blocks that a user writes with `eeq.extend` take the path that eeq's own do."""

import ast
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import assert_matches_refits

import eeq
from eeq import extend
from eeq.models import Linear, Logistic, Propensity, for_own_rows

ROOT = Path(__file__).parents[1]
ESTIMATORS = [x for x in (ROOT / "estimators").rglob("*.py") if x.parent.name != "cli"]


class Column(extend.Frozen):
    values: extend.ByRow = extend.by_row()


class Centre(extend.EquationBlock):
    column: str

    def prepare(self, table):
        return Column(table.numeric(self.column))

    def start(self, arrays):
        return np.zeros(())

    def residual(self, centre, context):
        return extend.weighted_sum((context.arrays.values - centre)[:, None], context.weights)


class Deviations(extend.ClosedForm):
    reported = False
    needs = ("centre",)

    def compute(self, context):
        return Column(context.data["x"] - context.read("centre"))


class Spread(extend.ClosedForm):
    needs = ("deviations",)

    def compute(self, context):
        return jnp.average(context.read("deviations").values ** 2, weights=context.weights)

    def review(self, fit, name):
        (error,) = fit.errors(fit.select([name]))
        return [f"{fit.table.n} rows give {error:.3f}."] if fit.frequencies.max() > 1 else []


STACK = eeq.Stack(centre=Centre("x"), deviations=Deviations(), spread=Spread(scale="log"))


def test_the_three_bases_give_a_variance_and_its_influence(cohort):
    fit, squares = STACK.fit(cohort), (cohort.x - cohort.x.mean()) ** 2
    assert list(fit.params.index) == ["centre", "spread"]
    np.testing.assert_allclose(fit.params, [cohort.x.mean(), squares.mean()], 1e-10)
    np.testing.assert_allclose(fit.influence()["spread"], squares - squares.mean(), atol=1e-10)
    np.testing.assert_allclose(fit["deviations"].values, cohort.x - cohort.x.mean(), atol=1e-12)
    assert_matches_refits(STACK, cohort, "spread")


def test_a_review_warns(cohort):
    error = np.std((cohort.x - cohort.x.mean()) ** 2) / np.sqrt(2 * len(cohort))
    with pytest.warns(eeq.EstimationWarning, match=f"'spread': 240 rows give {error:.3f}"):
        STACK.fit(cohort.assign(twice=2), frequencies="twice")


def test_values_by_row_are_bootstrapped_with_the_fits_own_draws(cohort):
    fit = STACK.fit(cohort)
    estimate, values, notes = extend.resampled(fit, lambda deviations: deviations.values, 3, seed=4)
    centres = fit.bootstrap(3, seed=4).estimates["centre"].to_numpy()
    np.testing.assert_allclose(estimate, cohort.x - cohort.x.mean(), atol=1e-12)
    np.testing.assert_allclose(values, cohort.x.to_numpy()[None] - centres[:, None], atol=1e-9)
    assert notes == []


def test_a_block_that_ignores_the_weights_is_warned_of(cohort):
    class Unweighted(extend.ClosedForm):
        def compute(self, context):
            return context.data["x"].mean()

    with pytest.warns(eeq.EstimationWarning, match="without `weights`"):
        eeq.Stack(mean=Unweighted()).fit(cohort)


def test_a_block_with_parameters_needs_a_base_that_solves_for_them(cohort):
    class Unsolvable(extend.Block):
        def start(self, arrays):
            return np.zeros(2)

    with pytest.raises(eeq.ModelError, match=r"'block'.*EquationBlock or LossBlock"):
        eeq.Stack(block=Unsolvable()).fit(cohort)


@pytest.mark.parametrize(
    ("start", "summed", "words"),
    [((), True, None), ((1,), True, None), ((2,), True, "Give 2"), ((), False, "weighted_sum")],
)
def test_a_residual_is_a_sum_with_a_value_for_each_parameter(cohort, start, summed, words):
    class Own(Centre):
        def start(self, arrays):
            return np.zeros(start)

        def residual(self, centre, context):
            values = context.arrays.values - centre.sum()
            return extend.weighted_sum(values, context.weights) if summed else values

    if words is None:
        assert eeq.Stack(m=Own("x")).fit(cohort).params.item() == pytest.approx(cohort.x.mean())
    else:
        with pytest.raises(eeq.ModelError, match=words):
            eeq.Stack(m=Own("x")).fit(cohort)


def test_models_by_level_and_their_contrast(cohort):
    stack = eeq.Stack(
        model=extend.by_level("z", Linear("x ~ 1"), reference=1),
        mean=eeq.Derived(lambda model: jnp.stack([each.coef[0] for each in model.values()])),
        difference=extend.Contrast("mean"),
    )
    groups = cohort.groupby("z").x
    found = stack.fit(cohort).summary("difference").iloc[0]
    assert found.estimate == pytest.approx(groups.mean()[0] - groups.mean()[1], 1e-10)
    assert found.se == pytest.approx(np.sqrt((groups.var(ddof=0) / groups.size()).sum()), 1e-10)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: extend.by_level("z", Linear("x ~ 1", where="x > 0")), "leave that option out"),
        (lambda: extend.Contrast("mean", "odds"), "kind='odds'"),
        (lambda: Spread(scale="sqrt"), "scale='sqrt'"),
        (lambda: for_own_rows(Spread()), "takes a GLM"),
        (lambda: Propensity("z ~ x", target="exposed", where="x > 0"), "takes no where="),
        (lambda: extend.view(eeq.Stack(m=Logistic("z ~ x"))), r"result of stack\.fit"),
        (lambda: extend.view(pd.DataFrame({"x": [1.0]})).read("m"), "Data alone"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(eeq.ModelError, match=words):
        make()


def test_the_estimators_use_only_the_promised_members():
    page = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    promised = set(re.findall(r"`((?:table|context)\.\w+)", page))
    used = set()
    for path in ESTIMATORS:
        for function in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(function, ast.FunctionDef):
                used |= set(members_used(function))
    assert used and used - promised == set()


def members_used(function):
    kinds = {each.arg: getattr(each.annotation, "id", None) for each in function.args.args}
    for node in ast.walk(function):
        kind = kinds.get(getattr(getattr(node, "value", None), "id", None))
        if isinstance(node, ast.Attribute) and kind in ("Table", "Context"):
            yield f"{kind.lower()}.{node.attr}"
