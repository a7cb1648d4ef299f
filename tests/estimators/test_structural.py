"""G-estimation and the rank estimator, against R, formulas by hand, and refits."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from compiled_studies import assert_lowers_for_cuda
from numpy.testing import assert_allclose
from scipy import stats
from structural_worlds import FEW_SIZES
from support import assert_matches_refits, assert_passes_as_a_users, frame, reference

import eeq
from eeq.estimators import g_interval, g_test, rank_preserving
from eeq.estimators.structural import g_plot, g_region, study
from eeq.models import Cox

pytestmark = FEW_SIZES


def stack(**options):
    return study.estimator(**({"propensity": "L + V + end"} | options))


@pytest.fixture(scope="module")
def rows():
    return frame("prophylaxis")


@pytest.fixture(scope="module")
def logistic(rows):
    return stack(model="logistic").fit(rows)


@pytest.fixture(scope="module")
def cox(rows):
    return stack(weibull=True).fit(rows)


def decisions(rows, psi, modifier=None):
    """The rows of subjects not yet treated, with X(ψ) of eq. 7 or 10 and 13."""
    last, began = rows.groupby("id").last(), rows[rows.treated == 1].groupby("id").first()
    slope, least = psi, min(psi, 0) if modifier is None else min(psi[0], psi.sum(), 0)
    if modifier is not None:
        slope = psi[0] + psi[1] * began[modifier]
    h = (began.start + (last.stop - began.start) * np.exp(slope)).fillna(last.stop)
    x = np.minimum(h, last.end * np.exp(least))
    untreated = rows.groupby("id").treated.shift(fill_value=0) == 0
    return rows[untreated].assign(X=lambda d: x[d.id].values)


def treatment_model(rows):
    design = sm.add_constant(rows[["L", "V", "end"]]).values
    return design, sm.Logit(rows.treated, design).fit(disp=0, tol=1e-13).predict()


def test_the_logistic_g_test_matches_r(logistic):
    values = reference("g_estimation")["values"]
    table = g_test(logistic, values["grid"])
    assert list(table.columns) == ["psi", "z", "p"]
    assert_allclose(table.z, values["z"], rtol=1e-9)
    assert_allclose(logistic["psi"], values["psi"], rtol=1e-9)
    assert_allclose(g_interval(logistic), values["interval"], rtol=1e-8)
    assert_allclose(logistic["propensity"].coef, list(values["treatment_model"].values()))
    assert_allclose(g_test(logistic, g_interval(logistic, 0.8)).p, 0.2)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("efron", {}),
        ("strata", {"propensity": "V + end", "strata": "L", "ties": "breslow", "tested": "log"}),
        ("history", {"artificial_censoring": "history", "tested": "event"}),
    ],
)
def test_the_cox_g_test_matches_r(rows, name, options):
    values = reference("g_test_cox")
    assert_allclose(g_test(stack(**options), values["grid"], data=rows).z, values[name], rtol=1e-7)


def test_the_variance_of_section_a2_5(rows, logistic):
    psi = logistic["psi"]
    used = decisions(rows, psi)
    w, p = treatment_model(used)
    x, residual = used.X.values, used.treated.values - p
    slope = residual @ (decisions(rows, psi + 1e-7).X.values - x) / 1e-7
    adjusted = x - w @ np.linalg.solve((w.T * p * (1 - p)) @ w, (w.T * p * (1 - p)) @ x)
    paper = np.sqrt(p * (1 - p) @ adjusted**2) / abs(slope)

    def sandwich(term):
        return np.linalg.norm(np.bincount(used.id, residual * term)) / abs(slope)

    assert_allclose(logistic.se["psi"], sandwich(adjusted), rtol=1e-5)
    assert_allclose(logistic.as_known("propensity").se["psi"], sandwich(x), rtol=1e-5)
    # The information and the sandwich estimate the same variance; each gives its test's slope.
    assert_allclose(logistic.se["psi"], paper, rtol=0.05)
    for robust, se in ((False, paper), (True, sandwich(adjusted))):
        assert_allclose(1e-6 / g_test(logistic, psi + 1e-6, robust=robust).z, se, rtol=1e-4)


def test_modifiers_keep_their_values_from_the_start_of_treatment(rows):
    fit = stack(model="logistic", modifiers="L").fit(rows)
    assert list(fit.summary("psi").index) == ["psi[Intercept]", "psi[L]"]

    def chi2(psi):
        used = decisions(rows, psi, "L")
        w, p = treatment_model(used)
        wide = np.column_stack([w, used.X, used.X * used.L])
        score = wide.T @ (used.treated - p)
        return score @ np.linalg.solve((wide.T * p * (1 - p)) @ wide, score)

    grid = np.array([fit["psi"], [0.3, -0.8], [-0.5, 0.9]])
    assert_allclose(g_test(fit, grid).chi2, list(map(chi2, grid)), rtol=1e-8, atol=1e-12)
    assert chi2(fit["psi"]) < 1e-12
    with pytest.raises(eeq.ModelError, match="g_region"):
        g_interval(fit)
    region = g_region(fit)
    assert 0 < region.inside.sum() == (region.p > 0.05).sum()
    assert g_plot(fit).get_ylabel() == "psi[L]"


def test_influence_matches_refits(rows):
    assert_matches_refits(stack(), rows, "psi", "life_expectancy", unit="id", units=(1, 2, 9))


def test_row_order_cuts_and_the_unit_of_time_change_nothing():
    random = np.random.default_rng(0)
    rows = study.generate(random, 300)
    middle = rows.start + (rows.stop - rows.start) * random.random(len(rows))
    cut = pd.concat([rows.assign(stop=middle, death=0), rows.assign(start=middle)])
    cut = cut.sample(frac=1, random_state=0).assign(id=lambda d: "s" + d.id.astype(str))
    cut[["start", "stop", "end"]] *= 30.4
    whole, parts = study.estimator().fit(rows), study.estimator().fit(cut)
    assert_allclose(parts.summary("psi"), whole.summary("psi"), rtol=1e-7)
    assert_allclose(g_interval(parts), g_interval(whole), rtol=1e-7)
    with pytest.raises(eeq.DataError, match="Split every row"):
        study.estimator(artificial_censoring="history").fit(rows)


def test_frequencies_are_copies_and_weights_make_the_test_robust(rows, logistic):
    doubled = rows.assign(k=2)
    copies = stack(model="logistic").fit(doubled, frequencies="k")
    weighted = stack(model="logistic").fit(doubled, weights="k")
    for robust in (False, True):
        z = g_test(logistic, 0, robust=robust).z
        assert_allclose(g_test(copies, 0, robust=robust).z, np.sqrt(2) * z)
    assert_allclose(g_test(weighted, 0).z, z)
    with pytest.raises(eeq.ModelError, match="does not hold"):
        g_test(weighted, 0, robust=False)


def test_a_tested_function_of_ones_own(rows):
    own = stack(model="logistic", tested=lambda time, data: jnp.sqrt(time) / (1 + data["V"]))
    used = decisions(rows, own.fit(rows)["psi"])
    residual = used.treated - treatment_model(used)[1]
    assert abs(residual @ (np.sqrt(used.X) / (1 + used.V))) < 1e-8
    with pytest.raises(eeq.Error, match="smooth=False"):
        stack(model="logistic", tested=lambda time: time + (time > 3)).fit(rows)


def test_life_expectancy_and_the_rate_ratio(rows, cox):
    psi, life = cox.summary("psi").iloc[0], cox.summary("life_expectancy").iloc[0]
    assert_allclose(
        life[["estimate", "lower", "upper"]], np.expm1(-psi[["estimate", "upper", "lower"]])
    )
    assert_allclose(
        g_interval(cox, of="life_expectancy"), np.expm1(-np.array(g_interval(cox)))[::-1]
    )
    first = decisions(rows, psi.estimate).groupby("id").first()
    dies = first.end * np.exp(psi.estimate) - 1e-9 > first.X
    shape = stats.weibull_min.fit(stats.CensoredData(first.X[dies], right=first.X[~dies]), floc=0)[
        0
    ]
    assert_allclose(cox["rate_ratio"], np.exp(shape * psi.estimate), rtol=1e-4)
    assert g_plot(cox).get_xlabel() == "ψ"


def test_the_bootstrap_agrees_with_the_sandwich(cox):
    terms = ["psi", "rate_ratio", "weibull[log shape]"]
    assert_allclose(cox.bootstrap(100).summary(*terms).se, cox.se[terms], rtol=0.2)


def test_appendix_1():
    """Prophylaxis changes no one's death, but prevents pneumonia in those who die at 20 months."""
    death, treated = np.tile(np.repeat([10, 20, 30], 100), 2), np.repeat([1, 0], 300)
    people = pd.DataFrame({"id": range(600), "end": 36})
    pcp = (death == 10) | ((death == 20) & (treated == 0))
    rows = pd.concat(
        [
            people.assign(start=0, stop=4, treated=0, pcp=0, death=0),
            people.assign(start=4, stop=8, treated=treated, pcp=0, death=0),
            people.assign(start=8, stop=death, treated=treated, pcp=1 * pcp, death=1),
        ]
    )
    adjusted = Cox("treated", entry="start", time="stop", event="death", strata="pcp")
    harm = eeq.Stack(cox=adjusted).fit(rows, cluster="id").summary().iloc[0]
    assert harm.estimate > 0.5 and harm.p < 1e-10
    fit = study.estimator(propensity="1", strata="pcp").fit(rows)
    assert_allclose([fit["psi"], g_test(fit, 0).z[0]], 0, atol=1e-9)


def trial(**columns):
    """Treatment for life from time 0, and no censoring, so that X(ψ) = T exp(ψ A)."""
    return pd.DataFrame(columns).assign(id=lambda d: d.index, start=0, death=1)


def test_several_roots_no_root_and_an_unbounded_interval():
    random = np.random.default_rng(0)
    data = trial(stop=random.lognormal(0, 0.3, 200), treated=np.arange(200) % 2)
    options = {"end_of_follow_up": None, "model": "logistic"}

    def near(centre):
        return lambda time: jnp.exp(-((jnp.log(time) - centre) ** 2))

    with pytest.warns(eeq.EstimationWarning, match=r"several roots.*others near 2"):
        twice = stack(propensity="1", tested=near(1), **options).fit(data)
    with pytest.warns(eeq.EstimationWarning, match=r"not rejected are \(-0.*and \(1\.9"):
        lower, upper = g_interval(twice)
    assert lower < 0 and 2 < upper < 2.2
    never = stack(
        propensity="1", tested=lambda time, data: jnp.tanh(time) + 5 * data["treated"], **options
    )
    with pytest.raises(eeq.ConvergenceError, match="No root was found for 'psi'"):
        never.fit(data)
    assert (g_test(never, [-1, 0, 1], data=data).z > 5).all()
    with pytest.warns(eeq.EstimationWarning, match="unbounded on both sides"):
        assert g_interval(stack(propensity="1", **options).fit(data[:3])) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("row", "change", "message"),
    [
        (6, {"start": 0.5}, "Subject 2 has overlapping"),
        (6, {"start": 1.5}, "Subject 2 has a gap"),
        (5, {"start": 0.5}, "Subject 2 does not start at time 0"),
        (4, {"stop": 4.0}, "Subject 1 has an interval that ends no later"),
        (4, {"stop": 9.0}, "Subject 1 is followed past the end"),
        (4, {"end": 9.0}, "Subject 1 has several ends"),
        (4, {"death": 0}, "Subject 1 is censored before the end.*censoring="),
        (2, {"death": 1}, "Subject 1 has rows after its event"),
        (3, {"treated": 0}, 'Subject 1 stops .treated.*model="intermittent"'),
        (3, {"treated": 2}, 'is 2 in row 3.*model="linear"'),
    ],
)
def test_bad_rows_name_the_subject(rows, row, change, message):
    bad = rows.astype({"start": float})
    bad.loc[row, list(change)] = list(change.values())
    with pytest.raises(eeq.DataError, match=message):
        stack().fit(bad)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"propensity": "L + stop"}, "reads 'stop', which is not known"),
        ({"modifiers": "treated"}, r"use lag\(treated\)"),
        ({"model": "logistic", "strata": "L"}, 'need model="cox"'),
        ({"modifiers": "V", "weibull": True}, "no one rate ratio"),
        ({"tested": "rank"}, "'time', 'log', 'event'"),
        ({"end_of_follow_up": -1}, "positive number"),
        ({"treatment": ["a", "b"], "propensity": {"a": "L"}}, "keys must be 'a', 'b'"),
        ({"treatment": ["a", "b"], "modifiers": {"a": "1", "b": "a"}}, "decided first"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(eeq.ModelError, match=message):
        stack(**options)


def switching(**options):
    return rank_preserving(arm="arm", time="time", event="event", exposure="rx", **options)


@pytest.mark.parametrize(("name", "end"), [("recensored", "censor_time"), ("not_recensored", None)])
def test_the_rank_estimator_matches_rpsftm(name, end):
    values = reference("rank_preserving")["values"]
    fit = switching(end_of_follow_up=end).fit(frame("switch_trial"))
    assert_allclose(-g_test(fit, values["grid"]).z, values[name]["z"], rtol=1e-10)
    assert_allclose(fit["psi"], values[name]["psi"], atol=1e-3)
    assert_allclose(g_interval(fit), values[name]["interval"], atol=1e-3)
    assert_allclose(fit.se["psi"], np.diff(values[name]["interval"]) / 3.92, rtol=0.1)


def test_the_stratified_log_rank_test_with_ties():
    data = frame("switch_trial").assign(time=lambda d: np.ceil(4 * d.time), s=np.arange(1000) % 3)
    chi2 = sm.duration.survdiff(data.time, data.event, data.arm, strata=data.s)[0]
    named = data.assign(arm=np.where(data.arm, "drug", "placebo"))
    z = g_test(switching(strata="s", reference="placebo"), 0, data=named).z[0]
    assert_allclose(z, np.sqrt(chi2))
    with pytest.raises(eeq.DataError, match="from 0 to 1"):
        switching().fit(data.assign(rx=data.rx * 100))


def test_the_study_shows_cox_regression_biased():
    table = study.reproduce(replicates=4)
    assert table.shape == (6, 6) and not table.failures.any()
    assert (table.bias.unstack()["Cox"] > 0.2).all()


def test_the_study_is_compiled_and_equals_ordinary_fits():
    found = eeq.simulate(**study.design(), replicates=2)
    assert found.results.compiled.all() and not len(found.fallbacks)
    for key, rows in found.results.groupby(["replicate", "stack", "scenario"]):
        columns = ["estimate", "se"]
        assert_allclose(rows[columns], found.fit(*key).summary(*rows.term)[columns], rtol=1e-7)


def test_the_study_lowers_for_cuda():
    assert_lowers_for_cuda(**study.design())


def test_the_numpy_generator_keeps_its_released_rows():
    rows = study.generate(np.random.default_rng(1), 3000)
    assert list(rows) == ["id", "start", "stop", "end", "death", "pcp", "treated"]
    assert len(rows) == 6167
    assert_allclose(rows.iloc[2], [0, 12.372471, 25.930337, 34.516455, 1, 1, 1], atol=1e-6)


def test_a_large_trial_shows_the_bias_that_g_estimation_avoids():
    rows = study.generate(np.random.default_rng(0), 20_000)
    adjusted = Cox("treated + pcp", entry="start", time="stop", event="death")
    table = study.estimator().add(cox=adjusted).fit(rows).summary("psi", "cox[treated]")
    errors = ((table.estimate + 0.4) / table.se).abs()
    assert errors["psi"] < 3 < errors["cox[treated]"]


def test_it_passes_the_test_of_the_weights_that_users_get(cox):
    assert_passes_as_a_users(cox)
