"""Whole years and near ties in `competing_risks` and `standardized_risk`, against the truth."""

import jax
import numpy as np
import pandas as pd
import pytest
import whole_years
from numpy.testing import assert_allclose
from support import frame

import eeq
from eeq.estimators import competing_risks, standardized_risk
from eeq.estimators.competing import positivity
from eeq.models import AalenJohansen

METHODS = ["g-formula", "iptw-ipcw", "aiptw-aipcw"]
YEARS = {"treatment": "a", "time": "time", "event": "event", "times": whole_years.HORIZON}
RIGHT = {"outcome": "a + x", "propensity": "x", "censoring": "a + x"}
CRUDE = {"outcome": "strata(a)", "propensity": "1", "censoring": "strata(a)"}
# A fifth of a standard error at n = 2,000. It covers Efron's approximation and rounded counts.
BIAS = 3e-3


@pytest.fixture(scope="module")
def years():
    return whole_years.cohort()


@pytest.fixture(scope="module")
def tied(cohort):
    return cohort.assign(a=cohort.z, event=cohort.cause)


def aalen_johansen(data, **options):
    def curve(level):
        return AalenJohansen(time="time", event="event", where=lambda data: data["a"] == level)

    risk = eeq.Derived(lambda c0, c1: [c0.risk(YEARS["times"]), c1.risk(YEARS["times"])])
    return eeq.Stack(c0=curve(0), c1=curve(1), risk=risk).fit(data, **options).summary("risk")


@pytest.mark.parametrize("method", METHODS)
def test_without_covariates_the_product_limit_is_aalen_johansen(tied, method):
    stack = competing_risks(**YEARS, **CRUDE, method=method, product_limit=True)
    found, expected = (
        stack.fit(tied, weights="w").summary("risk"),
        aalen_johansen(tied, weights="w"),
    )
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-9)


@pytest.mark.parametrize(("method", "ties"), [("g-formula", "breslow"), ("iptw-ipcw", "efron")])
def test_the_exponential_form_differs_by_one_small_jump_a_tie(years, method, ties):
    fit = competing_risks(**YEARS, **CRUDE, method=method, ties=ties).fit(years)
    assert_allclose(fit["risk"][:, 0], aalen_johansen(years).estimate, atol=2 / len(years))


@pytest.mark.parametrize(
    "options",
    [
        *({"method": each} for each in METHODS),
        {"propensity": "1", "censoring": "a"},
    ],
    ids=str,
)
def test_whole_years_leave_no_bias(years, options):
    fit = competing_risks(**(YEARS | RIGHT | options)).fit(years)
    assert_allclose(fit["risk"][:, 0], whole_years.truth(), atol=BIAS)


def test_the_other_convention_is_biased_and_says_so(years):
    fit = competing_risks(**YEARS, **RIGHT, method="g-formula", convention="riskRegression").fit(
        years
    )
    assert (fit["risk"][:, 0] > whole_years.truth() + 10 * BIAS).all()
    assert "can then bias a risk" in str(fit)


def test_the_end_of_follow_up_does_not_dilute_the_censoring_model(years):
    coef = competing_risks(**YEARS, **RIGHT, method="iptw-ipcw").fit(years)["censoring"].coef
    assert_allclose(coef, [0.4, 0.7], atol=0.015)


def test_the_formula_for_ties_leaves_lone_events_as_they_are():
    data = frame("competing_strata").rename(columns={"z": "a", "cause": "event"}).assign(w=1.0)
    absent = pd.concat([data, data[data.time < 4].head(1).assign(w=0.0)], ignore_index=True)
    found = competing_risks(**YEARS, **RIGHT).fit(absent, weights="w")
    expected = competing_risks(**YEARS, **RIGHT, convention="riskRegression").fit(data)
    assert_allclose(found.summary("risk"), expected.summary("risk"), rtol=1e-9)


def test_chances_that_sum_to_more_than_1_draw_a_warning(years):
    stack = competing_risks(**YEARS, outcome="a + offset(o)", method="g-formula")
    frail = (years.time == 1) & (years.event > 0)
    with pytest.warns(eeq.EstimationWarning, match="record times more finely"):
        stack.fit(years.assign(o=5.0 * frail * (years.index % 5 == 0)))


def test_on_many_rows_they_are_sought_only_where_a_bound_allows_them(years, monkeypatch):
    bounds, greatest = [], positivity.Guard._greatest_hazard

    def recorded(*args):
        jax.debug.callback(bounds.append, bound := greatest(*args))
        return bound

    monkeypatch.setattr(positivity.Guard, "_greatest_hazard", recorded)
    stack = competing_risks(**YEARS, outcome="a + offset(o)", method="g-formula")
    frail = years.assign(o=5.0 * (years.time == 1) * (years.event > 0) * (years.index % 5 == 0))
    with pytest.warns(eeq.EstimationWarning, match="record times more finely") as few:
        stack.fit(frail.assign(f=2), frequencies="f")
    assert not bounds
    with pytest.warns(eeq.EstimationWarning) as many:
        stack.fit(pd.concat([frail] * 2))
    assert str(many[0].message) == str(few[0].message)
    bounds.clear()
    fit = stack.fit(pd.concat([years.assign(o=0.3 * years.x)] * 2))
    jax.effects_barrier()
    times = np.arange(whole_years.HORIZON + 1)
    models = fit["outcome"].values()
    jumps = [np.diff([m.cumulative_hazard(times, a=a) for a in (0, 1)]).max() for m in models]
    assert_allclose(np.sort(bounds[-2:]), np.sort(jumps))


@pytest.mark.parametrize("unit", [1, 86400 * 365.25])
def test_rounding_error_moves_no_time_past_the_horizon_or_out_of_a_tie(years, one_cause, unit):
    def blurred(data):
        entry = np.round(np.random.default_rng(0).uniform(60, 66, len(data)), 1)
        time = np.round(entry + data.time, 1) - entry
        assert (time > 4).any() and (time[data.time == 4] < 4).any()
        return data.assign(time=time * unit)

    for build, data, models in [
        (competing_risks, years, RIGHT | {"method": "iptw-ipcw"}),
        (standardized_risk, one_cause, {"propensity": "x", "outcome": "x", "method": "ipw"}),
    ]:
        found = build(**(YEARS | {"times": 4 * unit}), **models).fit(blurred(data))
        assert_allclose(found["risk"], build(**YEARS, **models).fit(data)["risk"])


def test_frequencies_are_repeated_rows(years):
    stack = competing_risks(**YEARS, **RIGHT)
    counted = stack.fit(years.value_counts().reset_index(), frequencies="count")
    assert_allclose(counted.summary("risk"), stack.fit(years).summary("risk"), rtol=1e-7)


def test_a_row_of_weight_0_is_absent(years):
    stack, absent = competing_risks(**YEARS, **RIGHT), years.index % 7 == 0
    data = years.assign(w=1.0 * ~absent)
    other = data.assign(
        time=data.time.mask(absent, np.where(data.x > 0, 2, 99)),
        event=data.event.mask(absent, (data.event + 1) % 3),
        x=data.x.mask(absent, 9.0),
    )
    found, expected = (stack.fit(each, weights="w").summary("risk") for each in (other, data))
    assert_allclose(found, expected, rtol=1e-8)


@pytest.fixture(scope="module")
def one_cause():
    return whole_years.cohort(competing=0, selective=0)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ipw"},
        {"method": "regression"},
        {"propensity": "1"},
    ],
    ids=str,
)
def test_standardized_risks_in_whole_years(one_cause, options):
    fit = standardized_risk(**(YEARS | {"outcome": "x", "propensity": "x"} | options)).fit(
        one_cause
    )
    assert_allclose(fit["risk"][:, 0], whole_years.truth(competing=0, exposed=True), atol=BIAS)


def test_breslows_rule_in_whole_years_draws_a_warning(one_cause):
    stack = standardized_risk(**YEARS, outcome="x", method="regression", ties="breslow")
    with pytest.warns(eeq.EstimationWarning, match="understates .* by about 1.%"):
        stack.fit(one_cause)
