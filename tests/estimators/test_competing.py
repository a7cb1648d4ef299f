"""Competing risks against R, and on awkward data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_passes_as_a_users, frame, reference

import eeq
from eeq.estimators import competing_risks
from eeq.estimators.competing.timeline import split_strata

COLUMNS = {"treatment": "z", "time": "time", "event": "cause"}
MODELS = {"outcome": "z + x", "propensity": "x + o", "censoring": "z + x"}
TIMES = [0.5, 1, 2, 3, 4]


def build(**options):
    return competing_risks(**(COLUMNS | MODELS | {"times": 6, "ties": "breslow"} | options))


@pytest.fixture(scope="module")
def stack():
    return build()


@pytest.mark.parametrize("product_limit", [False, True])
@pytest.mark.parametrize("method", ["g-formula", "iptw-ipcw", "aiptw-aipcw"])
def test_matches_risk_regression(method, product_limit):
    known = reference("competing_risks")
    values = known["values"][f"product_limit_{str(product_limit).lower()}"][method]
    covariates = " + ".join(known["call"]["covariates"])
    fit = competing_risks(
        treatment="hormon",
        time="time",
        event="event",
        times=known["call"]["times"],
        outcome=f"hormon + {covariates}",
        propensity=covariates,
        censoring=f"hormon + {covariates}",
        method=method,
        product_limit=product_limit,
        ties="breslow",
    ).fit(frame("rotterdam_cr"))
    table, keys = fit.summary("risk", "difference", "ratio"), ("risk0", "risk1", "diff", "ratio")
    assert_allclose(table.estimate, np.ravel([values[key] for key in keys]), rtol=1e-9)
    if not product_limit:  # only there are the peer's standard errors exact
        assert_allclose(table.se, np.ravel([values[f"{key}_se"] for key in keys]), rtol=1e-9)
        simplified = fit.as_known(*MODELS).summary("difference")
        assert_allclose(simplified.se, values["diff_se_nuisance_known"], rtol=1e-9)


def test_three_causes_and_strata_match_risk_regression():
    fit = build(
        outcome="x + s + strata(z)",
        propensity="x + s",
        censoring="z + x + strata(s)",
        times=[2, 5],
        cause=2,
    ).fit(frame("competing_strata"))
    known = reference("competing_strata")["ate"]
    assert_allclose(fit.summary("risk").estimate, known["risk"], rtol=1e-6)
    assert_allclose(fit.summary("risk").se, known["se"], rtol=1e-6)
    assert_allclose(fit.summary("difference").se, known["difference_se"], rtol=1e-6)


def test_without_covariates_it_is_the_aalen_johansen_curve_and_its_area():
    options = {"method": "g-formula", "product_limit": True, "time_lost": True}
    fit = build(outcome="strata(z)", times=[2, 5], cause=2, **options).fit(
        frame("competing_strata")
    )
    known = reference("competing_strata")["aalen_johansen"]
    assert_allclose(fit.summary("risk").estimate, known["risk"], rtol=1e-9)
    assert_allclose(fit.summary("risk").se, known["se"], rtol=1e-9)
    assert_allclose(fit["time_lost"].ravel(), known["time_lost"], rtol=1e-9)


def test_a_curve_starts_at_zero_and_time_lost_is_its_area(cohort):
    with pytest.warns(eeq.EstimationWarning, match="ratio"):
        fit = build(times=TIMES, time_lost=True).fit(cohort)
    early = fit.summary("risk[z=0, t=0.5]", "risk[z=1, t=0.5]", "difference[z=1 vs 0, t=0.5]")
    assert (early[["estimate", "se", "lower", "upper"]] == 0).all(axis=None)
    # Times are whole numbers, so the curve is flat between them.
    steps = [f"difference[z=1 vs 0, t={t}]" for t in (1, 2, 3)]
    area = "time_lost_difference[z=1 vs 0, t=4]"
    assert_allclose(fit.params[area], fit.params[steps].sum())
    assert_allclose(fit.influence(area)[area], fit.influence(*steps).sum(axis=1), atol=1e-10)
    drawn = fit.plot("risk")
    assert_allclose([line.get_ydata()[1:] for line in drawn.lines], fit["risk"])


def test_with_events_before_censoring_the_weights_give_aalen_johansen(cohort):
    options = {"method": "iptw-ipcw", "propensity": "1", "censoring": "strata(z)"}
    stack = build(**options, product_limit=True, convention="riskRegression")
    expected = []
    for _, arm in cohort.groupby("z"):
        hazards = [
            arm.cause[arm.time == t].value_counts() / sum(arm.time >= t) for t in range(1, 7)
        ]
        hazards = pd.DataFrame(hazards).fillna(0)[[1, 2]].to_numpy()
        expected.append(np.cumprod([1, *(1 - hazards.sum(axis=1))])[:-1] @ hazards[:, 0])
    tied = stack.fit(cohort)
    assert (tied["risk"][:, 0] < expected).all() and "put events first" in str(tied)
    apart = stack.fit(cohort.assign(time=cohort.time + 0.01 * (cohort.cause == 0)))
    assert_allclose(apart["risk"][:, 0], expected)
    default = build(**options, product_limit=True).fit(cohort)
    assert_allclose(default["risk"][:, 0], expected)
    assert "put events first" not in str(default)


def test_order_units_and_frequencies_change_nothing(cohort):
    stack = build(convention="riskRegression")
    data = cohort.iloc[:228].assign(f=np.where(np.arange(228) < 12, 2, 1))
    copied = pd.concat([data, data.iloc[:12]]).sample(frac=1, random_state=0)
    expected = stack.fit(data, frequencies="f").summary("risk")
    assert_allclose(stack.fit(copied.assign(x=100 - 7 * copied.x)).summary("risk"), expected)


def aipw(fit, data):
    """Eq. 5, with the fitted models' own predictions."""
    models, chance, risks = fit["outcome"], fit["propensity"].probabilities(), []
    for a in (0, 1):
        total = {k: model.cumulative_hazard(np.arange(7), z=a) for k, model in models.items()}
        f = (np.exp(-sum(total.values()))[:, :-1] * np.diff(total[1])).sum(axis=1)
        y = (data.cause == 1) & (data.time <= 6)
        risks.append(np.mean(f + (data.z == a) / chance[a] * (y - f)))
    return risks


@pytest.mark.parametrize("case", ["at the horizon", "once, late", "never"])
def test_no_censoring_before_the_horizon(cohort, case):
    stack = build(convention="riskRegression")
    data = cohort.assign(cause=cohort.cause.replace(0, 1))
    if case == "at the horizon":
        data = data.assign(time=data.time.clip(upper=6), cause=data.cause.where(data.time <= 6, 0))
    elif case == "once, late":  # alone, this would be a monotone likelihood
        data.loc[data.time.idxmax(), "cause"] = 0
    if case == "never":
        with pytest.warns(eeq.EstimationWarning, match="R's convention"):
            fit = stack.fit(data)
    else:
        fit = stack.fit(data)
    assert np.isfinite(fit.se).all() and (fit.params.filter(like="censoring") == 0).all()
    assert_allclose(fit.as_known("censoring").summary("risk").se, fit.summary("risk").se)
    assert_allclose(fit["risk"][:, 0], aipw(fit, data))
    assert "No row is censored before the last horizon" in str(fit)


def test_a_resample_may_lose_all_its_censoring(stack, cohort):
    kept = (cohort.cause > 0) | (cohort.time > 6)
    weighted = stack.fit(cohort.assign(w=1.0 * kept), weights="w")
    assert_allclose(weighted.summary("risk"), stack.fit(cohort[kept]).summary("risk"))


def test_one_cause_is_a_declared_cause_that_never_occurs(cohort):
    data = cohort.assign(cause=cohort.event)
    alone = build().fit(data)
    declared = build(outcome={1: "z + x", 2: "z + x"})
    assert list(alone["outcome"]) == [1]
    assert_allclose(declared.fit(data).summary("risk"), alone.summary("risk"))
    assert "No row has cause 2" in str(declared.fit(data))
    # Naming the causes also settles what codes 1 and 2 mean, so there is no warning.
    declared.fit(cohort.assign(cause=cohort.cause.replace(0, 1)))


def cut_short(data, rows):
    late = rows & (data.time > 3)
    return data.assign(time=data.time.mask(late, 3), cause=data.cause.mask(late, 0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(time=d.time / 10), "time 6 is past the end of follow-up, 5.9"),
        (lambda d: cut_short(d, d.z == 1), "where z is 1: there the chance of staying uncensored"),
        (lambda d: d.assign(cause=d.cause.replace(1, 3)), "No row has cause=1.*are 2, 3"),
        (lambda d: d.assign(cause=d.cause / 2), "Code it 0 for censored"),
        (lambda d: d.assign(cause=d.id), "distinct values"),
        (lambda d: d.assign(time=d.time - 2), "negative"),
    ],
)
def test_bad_data(stack, cohort, change, message):
    with pytest.raises(eeq.DataError, match=message):
        stack.fit(change(cohort))


def test_strata_that_cannot_reach_the_horizon(cohort):
    stratified = build(outcome="strata(z, s)", censoring="strata(y)", propensity="1")
    with pytest.raises(eeq.DataError, match=r"outcome model's strata.*lacks a level"):
        stratified.fit(cohort.assign(s=cohort.s.mask((cohort.s == 1) & (cohort.z == 1), 2)))
    with pytest.raises(eeq.DataError, match="follow-up, 3, in one of the outcome model's strata"):
        stratified.fit(cut_short(cohort, cohort.s == 1))
    rare = cohort.assign(y=1 * (cohort.index < 12))
    with pytest.raises(eeq.DataError, match=r"censoring model's strata.*uncensored reaches 0"):
        stratified.fit(cut_short(rare, rare.y == 1))


def test_the_product_limit_may_reach_zero(cohort):
    stack = build(censoring="offset(o)", outcome="strata(z) + offset(y)", product_limit=True)
    data = cohort.assign(o=cohort.o.mask(cohort.index == 0, 4.0), y=0.0)
    with pytest.raises(eeq.DataError, match=r"uncensored reaches 0 .* followed until 32"):
        stack.fit(data)
    with pytest.warns(eeq.EstimationWarning, match="survival is negative"):
        stack.fit(cohort.assign(y=3.0 * (cohort.index == 1)))


def test_extreme_weights_name_the_model(cohort):
    stack = build(
        method="iptw-ipcw",
        propensity="offset(y)",
        censoring="offset(o)",
        convention="riskRegression",
    )
    data, first = cohort.assign(y=0.0, o=0.0), cohort.index == 0
    with pytest.warns(eeq.EstimationWarning, match="propensity model gives extreme weights"):
        stack.fit(data.assign(y=-5.0 * first))
    with pytest.warns(eeq.EstimationWarning, match="censoring model gives extreme weights"):
        stack.fit(data.assign(o=3.5 * first))
    with pytest.warns(eeq.EstimationWarning, match="less than a 1% chance"):
        stack.fit(data.assign(o=5.0 * (cohort.time == 1)))
    with pytest.warns(eeq.EstimationWarning) as caught:
        stack.fit(data.assign(y=-7.0 * (cohort.index == 1) * (2 * cohort.z - 1)))
    assert any("above 1" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "x"}, "lacks the treatment"),
        ({"outcome": {1: "z", 2: "x"}}, "'x' lacks the treatment"),
        ({"outcome": {1: "z"}}, "no formula for that cause"),
        ({"outcome": {0: "z", 1: "z"}}, "code of a cause"),
        ({"outcome": {}}, "formula for cause=1"),
        ({"outcome": "z * strata(s)"}, "must stand alone"),
        ({"censoring": "strata(x > 0)"}, "name columns"),
        ({"propensity": "strata(s)"}, r"C\("),
        ({"censoring": None}, "needs censoring="),
        ({"cause": 0}, "code of a cause"),
        ({"method": "aipw"}, "aiptw-aipcw"),
        ({"product_limit": "no"}, "product_limit"),
        ({"convention": "R"}, "events-first"),
        ({"times": [1, 1]}, "distinct"),
    ],
)
def test_bad_options(cohort, options, message):
    with pytest.raises(eeq.Error, match=message):
        build(**options).fit(cohort)


def test_unused_models_may_be_left_out():
    assert "outcome" not in build(method="iptw-ipcw", outcome=None).blocks
    assert "censoring" not in build(method="g-formula", propensity=None, censoring=None).blocks


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("strata(a)", ("1", ("a",))),
        ("strata(a, `b (c)`) + x + strata(d)", ("x", ("a", "b (c)", "d"))),
        ("x + strata( a ) + np.log(strata)", ("x  + np.log(strata)", ("a",))),
    ],
)
def test_strata_are_split_from_a_formula(formula, expected):
    assert split_strata(formula) == expected


def test_it_passes_the_test_of_the_weights_that_users_get(stack, cohort):
    assert_passes_as_a_users(stack.fit(cohort))
