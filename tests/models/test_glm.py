import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import assert_matches_refits, reference

import eeq
from eeq.models import GLM, Cox, Linear, Logistic, Multinomial

R = reference("models")


@pytest.mark.parametrize("case", R["glm"], ids=lambda case: f"{case['family']}-{case['link']}")
def test_equals_r(cohort, case):
    fit = eeq.Stack(m=GLM(case["formula"], family=case["family"], link=case["link"])).fit(
        cohort, weights="w"
    )
    assert_allclose(fit.params, case["coef"], atol=1e-8)
    assert_allclose(fit.se, case["se"], rtol=1e-5)


def test_multinomial(cohort):
    stack = eeq.Stack(m=Multinomial("g ~ x + z"))
    fit = stack.fit(cohort, weights="w")
    assert list(fit.params.index[:2]) == ["m[b: Intercept]", "m[b: x]"]
    assert_allclose(fit.params, R["multinomial"], atol=1e-6)
    shares = np.average(fit["m"].predict(), axis=0, weights=cohort.w)
    assert_allclose(shares, cohort.groupby("g").w.sum() / cohort.w.sum())
    assert_matches_refits(stack, cohort)


@pytest.mark.parametrize(
    "terms",
    [
        "x * z + I(x**2) + np.log(w)",
        "0 + g + x:g",
        "C(s) * I(x < 0) + z",
        "bs(x, df=4) + z:C(s)",
        "center(x) * z",
    ],
)
def test_formulas_and_settings_agree_with_statsmodels(cohort, terms):
    model, peer = (
        eeq.Stack(m=Linear(f"cost ~ {terms}")).fit(cohort)["m"],
        smf.ols(f"cost ~ {terms}", cohort).fit(),
    )
    assert_allclose(model.predict(), peer.predict(cohort))
    assert_allclose(model.predict(cohort.iloc[:5]), peer.predict(cohort.iloc[:5]))
    for name, value in {"x": 0.3, "z": 1, "s": 2, "g": "b"}.items():
        if name in model.design.formula.variables:
            expected = peer.predict(cohort.assign(**{name: value}))
            assert_allclose(model.predict(**{name: value}), expected)
            assert_allclose(model.predict(cohort.drop(columns=name), **{name: value}), expected)


def test_formulaic_traps_are_closed(cohort):
    model = eeq.Stack(m=Linear("cost ~ C(z) + g + cr(x, df=3)")).fit(cohort)["m"]
    assert_allclose(model.predict(z=True), model.predict(z=1))
    assert_allclose(model.predict(cohort.assign(z=cohort.z == 1)), model.predict())
    assert np.abs(model.predict(z=True) - model.predict(z=0)).min() > 0.1
    for change in ({"z": 2}, {"g": "d"}):
        with pytest.raises(eeq.DataError, match="fitted on"):
            model.predict(**change)
        with pytest.raises(eeq.DataError, match="fitted on"):
            model.predict(cohort.assign(**change))
    for bad, words in ((np.nan, "missing"), (np.inf, "infinite")):
        with pytest.raises(eeq.DataError, match=f"'x'.*{words}"):
            eeq.Stack(m=Linear("cost ~ bs(x, df=4)")).fit(
                cohort.assign(x=cohort.x.where(cohort.index > 0, bad))
            )


def test_comparisons_add_as_numbers_and_names_may_be_quoted(cohort):
    data = cohort.assign(**{"a b": cohort.x, "both": (cohort.x > 0) * 1 + cohort.z})
    fit = eeq.Stack(a=Linear("cost ~ I((`a b` > 0) + (z > 0))"), b=Linear("cost ~ both")).fit(data)
    assert_allclose(fit.summary("a"), fit.summary("b"))


def test_a_text_response_says_which_level_is_modelled(cohort):
    data = cohort.assign(y=pd.Categorical.from_codes(cohort.y, ["well", "ill"]))
    fit = eeq.Stack(m=Logistic("y ~ x")).fit(data)
    assert "probability of 'ill'" in repr(fit)
    assert_allclose(fit.params, eeq.Stack(m=Logistic("y ~ x")).fit(cohort).params)


@pytest.mark.parametrize("change", [lambda x: x * 1e6, lambda x: x / 1e6, lambda x: x + 1e6])
def test_models_are_free_of_units(cohort, change):
    stack = eeq.Stack(
        a=Logistic("y ~ x * z"),
        b=Cox("x * z", time="time", event="event"),
        c=GLM("cost ~ x * z", "gamma"),
        mean=eeq.Derived(
            lambda a, b, c, weights: (
                weights @ (a.predict(z=1) + b.risk(3, z=0) + c.predict()) / weights.sum()
            )
        ),
    )
    moved = stack.fit(cohort.assign(x=change(cohort.x)))
    assert_allclose(
        moved.summary("mean").iloc[:, :2], stack.fit(cohort).summary("mean").iloc[:, :2], rtol=1e-8
    )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_responses_unit_does_not_matter(cohort, unit):
    for family, power in (("gaussian", 1), ("gamma", -1)):
        stack = eeq.Stack(m=GLM("cost ~ x + z", family))
        moved = stack.fit(cohort.assign(cost=cohort.cost * unit)).summary().iloc[:, :2]
        assert_allclose(moved / unit**power, stack.fit(cohort).summary().iloc[:, :2], rtol=1e-9)


def test_a_perfect_fit_is_no_failure(cohort):
    fit = eeq.Stack(m=Linear("I(2 * x) ~ x + z")).fit(cohort)
    assert_allclose(fit.params, [0, 2, 0], atol=1e-12)
