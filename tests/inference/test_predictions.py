import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from support import reference

import eeq
from eeq.graph.block import Group
from eeq.models import GLM, AalenJohansen, Cox, KaplanMeier, Logistic, Multinomial, Weibull

R, TIMES = reference("predictions"), [3, 10, 20]
NEW = pd.DataFrame({"x": [-1, 0.5, 2], "z": [0, 1, 1], "g": list("cac")}, index=list("pqr"))
FOLLOW_UP = {"time": "time", "event": "event"}
STACK = eeq.Stack(
    cox=Cox("x + z", strata="g", ties="breslow", **FOLLOW_UP),
    weibull=Weibull("x + g", **FOLLOW_UP),
    levels=Multinomial("g ~ x + z"),
    km=KaplanMeier(**FOLLOW_UP),
    aj=AalenJohansen(time="time", event="cause"),
)


@pytest.fixture(scope="module")
def fit(cohort):
    return STACK.fit(cohort, weights="w")


@pytest.fixture(scope="module")
def weighted(cohort):
    """A Cox model whose weights are estimated."""
    stack = eeq.Stack(
        ps=Logistic("z ~ x"),
        cox=Cox("x + z", weight=lambda ps: 1 / ps.predict(), **FOLLOW_UP),
        risk=eeq.Derived(lambda cox: cox.risk(TIMES, x=0.5, z=1)[0]),
    )
    return stack.fit(cohort.assign(id=cohort.id % 20), cluster="id")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("response", "family", "link", "theirs"),
    [
        ("cost", "gaussian", "identity", sm.families.Gaussian()),
        ("y", "binomial", "logit", sm.families.Binomial()),
        ("y", "binomial", "probit", sm.families.Binomial(sm.families.links.Probit())),
        ("y", "binomial", "cloglog", sm.families.Binomial(sm.families.links.CLogLog())),
        ("count", "poisson", "log", sm.families.Poisson()),
    ],
)
def test_means_equal_statsmodels(cohort, response, family, link, theirs):
    formula = f"{response} ~ x + g"
    table = eeq.Stack(m=GLM(formula, family, link)).fit(cohort).predict("m", NEW, level=0.9)
    model = smf.glm(formula, cohort, family=theirs).fit(cov_type="HC0", tol=1e-14)
    assert_allclose(table, model.get_prediction(NEW).summary_frame(alpha=0.1), rtol=1e-6)
    assert list(table.index) == list("pqr")


def test_intervals_stay_in_range_whatever_the_link(cohort):
    stack = eeq.Stack(line=GLM("y ~ o", "binomial", "identity"), logit=Logistic("y ~ o"))
    fit = stack.fit(cohort)
    intercept, slope = fit["line"].coef
    table = fit.predict("line", {"o": [(0.99 - intercept) / slope]})
    assert_allclose(table.estimate, 0.99)
    assert table.upper[0] <= 1 < 0.99 + 1.96 * table.se[0]
    with pytest.raises(eeq.DataError, match="row 1 is outside the outcome's range"):
        fit.predict("line", {"o": [0, (1.1 - intercept) / slope]})
    # So far out, the mean rounds to 1, and its interval is still known.
    far = fit.predict("logit", {"o": [60 / fit["logit"].coef[1]]})
    assert far.estimate[0] == 1 and 0 <= far.lower[0] < 0.5


def test_curves_equal_r(fit):
    km = fit.predict("km", times=TIMES)
    assert_allclose(km, pd.DataFrame(R["km"]))
    assert list(km.index) == TIMES
    assert_allclose(fit.predict("km", NEW, times=TIMES), pd.concat([km] * 3))
    aj = fit.predict("aj", times=TIMES, cause=2)
    assert_allclose(aj[["estimate", "se"]], pd.DataFrame(R["aj"]))


def test_errors_are_those_of_refits_under_perturbed_weights(cohort):
    """With a few clusters, every unit's derivative can be taken by refitting."""
    data = cohort.assign(id=cohort.index % 4)

    def predictions(weights):
        fit = STACK.fit(data.assign(w=weights), weights="w", cluster="id")
        return fit, [
            fit["cox"].risk(TIMES, NEW),
            fit["weibull"].risk(TIMES, NEW),
            fit["weibull"].predict(NEW),
            fit["levels"].predict(NEW),
        ]

    def flat(weights):
        return np.concatenate([np.ravel(each) for each in predictions(weights)[1]])

    steps = [1e-5 * data.w * (data.id == unit) for unit in range(4)]
    slopes = [(flat(data.w + step) - flat(data.w - step)) / 2e-5 for step in steps]
    fit = predictions(data.w)[0]
    asked = [("cox", TIMES), ("weibull", TIMES), ("weibull", None), ("levels", None)]
    tables = [fit.predict(block, NEW, times=times) for block, times in asked]
    assert_allclose(tables[0].estimate, R["cox"], rtol=1e-8)
    assert list(tables[0].index[2:4]) == [("p", 20), ("q", 3)]
    assert list(tables[3].index[2:4]) == [("p", "c"), ("q", "a")]
    table = pd.DataFrame(np.concatenate(tables), columns=tables[0].columns)
    assert_allclose(table.estimate, flat(data.w))
    assert_allclose(table.se, np.linalg.norm(slopes, axis=0), rtol=1e-5)
    p = tables[3].estimate
    reach = special.ndtri(0.975) * tables[3].se / (p * (1 - p))
    assert_allclose(tables[3].upper, special.expit(special.logit(p) + reach))


@pytest.mark.parametrize(
    ("rule", "rtol"),
    [
        (lambda fit: fit.as_known("ps"), 1e-9),
        (lambda fit: fit.as_known("cox.baseline"), 1e-9),
        (lambda fit: fit.as_known("cox.coefficients"), 1e-9),
        (lambda fit: fit.corrected("fay-graubard", df="satterthwaite"), 1e-9),
        # The jackknife is of the coefficients and the baseline, and then the delta method follows.
        (lambda fit: fit.corrected("jackknife"), 0.02),
    ],
)
def test_the_fits_rule_for_the_variance_carries_over(weighted, rule, rtol):
    table, own = (
        rule(weighted).predict("cox", NEW[1:2], times=TIMES),
        rule(weighted).summary("risk"),
    )
    shared = [name for name in ("estimate", "se", "df") if name in own]
    assert_allclose(table[shared], own[shared], rtol=rtol)
    assert not np.allclose(table.se, weighted.summary("risk").se, rtol=rtol)


def test_a_risk_of_0_or_1_is_its_own_interval(fit):
    for block in ("cox", "weibull", "km"):
        assert (fit.predict(block, NEW, times=0) == 0).all(axis=None)
    ended = eeq.Stack(km=KaplanMeier(**FOLLOW_UP)).fit({"time": [1, 2, 3], "event": [1, 0, 1]})
    assert ended.predict("km", times=3).values.tolist() == [[1, 0, 1, 1]]


def test_a_member_of_a_group_a_model_without_terms_and_the_fits_own_rows(cohort):
    def members(table):
        return {cause: Cox("1", time="time", event="cause", cause=cause) for cause in (1, 2)}

    fit = eeq.Stack(
        by=Group(members), risk=eeq.Derived(lambda by: jnp.ravel(by[2].risk(10))[0])
    ).fit(cohort)
    table = fit.predict("by[2]", times=10)
    assert_allclose(table[["estimate", "se"]], [[fit["risk"], fit.se["risk"]]] * 240)
    with pytest.raises(eeq.ModelError, match=r"Name one, such as 'by\[1\]'"):
        fit.predict("by", times=10)
    with pytest.raises(eeq.ModelError, match=r"no predictions.*fit\.transform"):
        fit.predict("risk", NEW)


@pytest.mark.parametrize(
    ("block", "data", "options", "error", "message"),
    [
        ("cox", NEW, {}, eeq.ModelError, "give times="),
        ("cox", NEW, {"times": 1e4}, eeq.DataError, "Block 'cox': The time 10000 is past"),
        ("cox", NEW, {"times": [np.nan]}, eeq.ModelError, "finite number"),
        ("cox", NEW, {"times": 3, "cause": 2}, eeq.ModelError, "cause= is for"),
        ("cox", NEW.assign(g="d"), {"times": 3}, eeq.DataError, "none of the levels"),
        ("levels", NEW, {"times": 3}, eeq.ModelError, "Leave out times="),
        ("levels", NEW[["x"]], {}, eeq.DataError, "no column 'z'"),
        ("levels", NEW.assign(x=[1, None, 2]), {}, eeq.DataError, "row 'q', so there is no"),
        ("levels", NEW, {"level": 95}, eeq.ModelError, "between 0 and 1"),
        ("level", NEW, {}, eeq.ModelError, "Did you mean 'levels'"),
    ],
)
def test_bad_requests_are_refused(fit, block, data, options, error, message):
    with pytest.raises(error, match=message):
        fit.predict(block, data, **options)


def test_a_subject_may_be_a_row_or_single_values(fit):
    rows = fit.predict("levels", NEW)
    assert_allclose(fit.predict("levels", NEW.iloc[1]), rows.loc["q"])
    assert_allclose(fit.predict("levels", NEW.iloc[1].to_dict()), rows.loc["q"])
    mixed = NEW.iloc[1].to_dict() | {"x": NEW.x}
    assert_allclose(fit.predict("levels", mixed).loc["q"], rows.loc["q"])


def test_rows_split_in_time_predict_as_whole_ones(cohort):
    whole = cohort.assign(id=cohort.index, start=0.0)
    early = whole.assign(time=whole.time / 2, event=0)
    split = pd.concat([early, whole.assign(start=early.time)], ignore_index=True)
    stack = eeq.Stack(cox=Cox("x + z", entry="start", id="id", **FOLLOW_UP))
    assert_allclose(*(stack.fit(rows).predict("cox", NEW, times=TIMES) for rows in (whole, split)))


def test_intervals_that_rest_on_few_units_say_so():
    random = np.random.default_rng(0)
    x = np.append(random.uniform(-1, 1, 237), [9, 10, 11])
    fit = eeq.Stack(m=GLM("y ~ x")).fit({"x": x, "y": x + random.normal(size=240)})
    corrected = fit.corrected(None, df="satterthwaite").predict("m", {"x": [0, 10]})
    assert corrected.df[0] > 50 > corrected.df[1] and "Few units" not in repr(corrected)
    assert "Few units" not in repr(fit.predict("m", {"x": 0}))
    assert f"as few as {corrected.df[1]:.0f} degrees" in repr(fit.predict("m", {"x": [0, 10]}))
