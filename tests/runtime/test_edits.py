"""An edit of an analysis compiles nothing, and gives what code compiled for it would."""

from unittest import mock

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import compilations

import eeq
from eeq import extend
from eeq.estimators import standardized_risk
from eeq.graph.twins import Twins
from eeq.models import Cox, Logistic, Multinomial, Quantile, Ridge
from eeq.tables.anonymous import AnonymousDesign


def risk(formula="x", times=(2, 4)):
    return standardized_risk(
        treatment="z", event="event", time="time", times=times, outcome=formula, propensity=formula
    )


def assert_same_without_twins(stack, data):
    fit = stack.fit(data)
    with mock.patch.object(Twins, "nodes", lambda *_: None):
        plain = stack.fit(data)
        assert_allclose(fit.params, plain.params, 1e-9, 1e-12)
        assert_allclose(fit.cov, plain.cov, 1e-9, 1e-14)
        assert_allclose(fit.bread, plain.bread, 1e-8, 1e-8)


def test_another_covariate_or_horizon_compiles_nothing(cohort):
    first = risk().fit(cohort).summary("risk")
    with compilations() as compiled:
        wider = risk("x + C(g) + np.log(cost)").fit(cohort).summary("risk", "outcome")
        later = risk(times=(4, 3)).fit(cohort).summary("risk")
    assert compiled == []
    assert (
        "outcome[np.log(cost)]" in wider.index and wider.estimate.iloc[0] != first.estimate.iloc[0]
    )
    assert list(later.index) == [f"risk[z={z}, t={t}]" for z in (0, 1) for t in (4, 3)]
    assert_allclose(later.iloc[[0, 2]], first.iloc[[1, 3]], 1e-12)


def test_a_subgroup_compiles_nothing(cohort):
    everyone = pd.concat([cohort, cohort.assign(time=cohort.time + 0.5)]).assign(own_columns=1)
    risk().fit(everyone).summary()
    with compilations() as compiled:
        subgroup = risk().fit(everyone[: len(cohort)]).summary()
    assert compiled == []
    assert_allclose(subgroup, risk().fit(cohort).summary(), 1e-9)


def test_an_earlier_fit_to_more_rows_changes_no_quantile(cohort):
    stack, data = eeq.Stack(median=Quantile("cost", 0.5)), cohort.assign(its_own=1)
    stack.fit(pd.concat([data] * 2))
    assert_allclose(stack.fit(data).summary(), stack.fit(cohort).summary(), 1e-9)


def mean_of(read):
    """A block that counts as eeq's own, and averages what `read` gives of the model."""
    source = f"lambda model, weights: jnp.average({read}, axis=-1, weights=weights)"
    return eeq.Derived(eval(source, {"__name__": "eeq.example", "jnp": jnp}))


@pytest.mark.parametrize(
    ("model", "read"),
    [
        (Logistic("event ~ x * z + C(g)"), "model.predict(z=1) - model.predict(z=0)"),
        (Logistic("event ~ x * C(z)"), "model.predict(z=1, x=0.5)"),
        (Multinomial("g ~ x + z"), "model.probabilities(z=1)"),
        (Cox("x + z", time="time", event="event"), "model.risk(3, z=1)"),
        # These need the formula, so are compiled for it.
        (Logistic("event ~ x + z"), "model.coef.mean() * model.predict()"),
        (Logistic("event ~ x + z"), "model.predict(x=model.predict())"),
    ],
)
def test_twins_change_no_number(cohort, model, read):
    assert_same_without_twins(eeq.Stack(model=model, mean=mean_of(read)), cohort)


def test_a_setting_that_the_formula_lacks_is_still_refused(cohort):
    eeq.Stack(model=Logistic("event ~ x + z"), mean=mean_of("model.predict(z=1)")).fit(cohort)
    with pytest.raises(eeq.ModelError, match="Setting 'z' would change nothing"):
        eeq.Stack(model=Logistic("event ~ x"), mean=mean_of("model.predict(z=1)")).fit(cohort)


def test_a_subclass_keeps_its_design(cohort):
    with mock.patch.object(AnonymousDesign, "of", side_effect=SystemExit):
        assert len(eeq.Stack(model=Ridge("cost ~ x + z", penalty=1.0)).fit(cohort).params) == 3


def test_a_constant_is_data_to_a_users_function(cohort):
    def fit(shift):
        equation = eeq.Equation(lambda mean, shift, data: data["x"] + shift - mean)
        return eeq.Stack(shift=extend.Constant(shift), mean=equation).fit(cohort)

    fit(1).summary()
    with compilations() as compiled:
        moved = fit(2.5).summary()
    assert compiled == [] and list(moved.index) == ["mean"]
    assert_allclose(moved.estimate, cohort.x.mean() + 2.5)
    for values in ("one", [1, np.nan]):
        with pytest.raises(eeq.ModelError, match="Constant"):
            extend.Constant(values)


def test_as_many_values_as_padded_rows_are_not_taken_for_rows(cohort):
    grid = eeq.Derived(lambda data, weights: weights @ data["x"] + jnp.arange(256.0))
    assert len(eeq.Stack(grid=grid).fit(cohort).params) == 256
