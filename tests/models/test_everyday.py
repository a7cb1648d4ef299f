"""The everyday blocks against R, statsmodels, delicatessen and perturbed refits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import support
from delicatessen import MEstimator
from delicatessen import estimating_equations as ee
from numpy.testing import assert_allclose
from scipy import stats

import eeq
from eeq import models

R = support.reference("everyday")


def fit(block, data, **options):
    return eeq.Stack(m=block).fit(data, **options)


def matrix(data, *columns):
    return np.column_stack([np.ones(len(data)), data[list(columns)]])


def assert_as_delicatessen(ours, psi, order=slice(None)):
    theirs = MEstimator(
        lambda theta: psi(np.array(theta)), init=list(ours.params.values[order] * 1.01)
    )
    theirs.estimate(deriv_method="capprox", dx=1e-6, tolerance=1e-13)
    assert_allclose(ours.params.values[order], theirs.theta, rtol=1e-7)
    assert_allclose(ours.se.values[order], np.sqrt(np.diag(theirs.variance)), rtol=1e-6)


def test_mean_and_quantile(cohort):
    result = eeq.Stack(
        mean=models.Mean("cost", where=lambda data: data["z"] == 1),
        median=models.Quantile("cost"),
        upper=models.Quantile("cost", 0.77, weight=lambda data: data["w"]),
        skew=eeq.Derived(lambda mean, median: mean - median),
    ).fit(cohort)
    chosen = cohort.cost[cohort.z == 1]
    upper = np.quantile(cohort.cost, 0.77, weights=cohort.w, method="inverted_cdf")
    expected = [chosen.mean(), cohort.cost.median(), upper, chosen.mean() - cohort.cost.median()]
    assert_allclose(result.params, expected, rtol=1e-12)
    assert_allclose(result.se["mean"], chosen.sem(ddof=0))


def test_quantile_regression_is_exact(cohort):
    result = fit(models.QuantileRegression("cost ~ x + z", 0.3), cohort, weights="w")
    assert_allclose(result.params, R["quantile"]["coef"], rtol=1e-9)


def test_quantiles_have_the_asymptotic_standard_error():
    random, n, q = np.random.default_rng(0), 8000, 0.75
    x = random.normal(size=n)
    data = {"x": x, "e": (e := random.normal(size=n)), "y": 1e6 + 2 * x + e}
    stack = eeq.Stack(q=models.Quantile("e", q), m=models.QuantileRegression("y ~ x", q))
    result = stack.fit(data)
    theirs = sm.QuantReg(data["y"] - 1e6, sm.add_constant(x)).fit(q, p_tol=1e-10, max_iter=5000)
    assert_allclose(result.params.values[1:] - [1e6, 0], theirs.params, atol=1e-5)
    assert_allclose(result.se, np.sqrt(q * (1 - q) / n) / stats.norm.pdf(stats.norm.ppf(q)), 0.2)


def test_huber(cohort):
    x, y, k = matrix(cohort, "x", "z"), cohort.cost.to_numpy(), 1.345
    known = fit(models.Huber("cost ~ x + z", scale=0.5), cohort)
    assert_as_delicatessen(known, lambda t: ee.ee_robust_regression(t, x, y, "linear", k / 2))
    normal = stats.norm.expect(lambda z: np.clip(z, -k, k) ** 2, lb=-9, ub=9, points=[-k, k])

    def psi(theta):
        clipped = np.clip((y - x @ theta[:3]) / np.exp(theta[3]), -k, k)
        return np.vstack([x.T * clipped, clipped**2 - normal])

    estimated = fit(models.Huber("cost ~ x + z"), cohort)
    assert_as_delicatessen(estimated, psi)
    wild = cohort.assign(cost=1e6 * np.where(cohort.index < 3, 1e5, cohort.cost))
    moved = fit(models.Huber("cost ~ x + z"), wild).params.values[:3] / 1e6
    assert (abs(moved - estimated.params.values[:3]) < estimated.se.values[:3]).all()


@pytest.mark.parametrize(("y", "family"), [("cost", "gaussian"), ("y", "binomial")])
def test_ridge_takes_collinear_terms(cohort, y, family):
    data = cohort.assign(total=cohort.x + cohort.z)
    result = fit(models.Ridge(f"{y} ~ x + z + total", 0.1, family), data)
    x, penalty = matrix(data, "x", "z", "total"), 0.1 * len(data) * np.array([0, 1, 1, 1])
    kind = "linear" if family == "gaussian" else "logistic"
    assert_as_delicatessen(result, lambda t: ee.ee_ridge_regression(t, x, data[y], kind, penalty))


@pytest.mark.parametrize("family", R["gee"])
def test_gee_matches_geepack(cohort, family):
    theirs = R["gee"][family]
    result = fit(models.GEE(f"{theirs['response']} ~ x + z", family, id="id"), cohort)
    assert result.n == cohort.id.nunique()
    assert_allclose(result.params, theirs["coef"], rtol=1e-7)


def test_gee_finds_a_strong_correlation_in_uneven_clusters():
    data = eeq.datasets.load("pbcseq").dropna(subset="hepato")
    result = fit(models.GEE("hepato ~ day + trt + age", "binomial", id="id"), data)
    assert_allclose(result.params, R["pbc"], rtol=1e-7)


def test_gee_is_least_squares_where_the_correlation_cannot_matter(cohort):
    """The clusters have one size, and the covariate is constant within them."""
    data = cohort.assign(id=cohort.index // 4, x=cohort.x[cohort.index // 4].to_numpy())
    result = eeq.Stack(m=models.GEE("cost ~ x", id="id")).fit(data)
    options = {"groups": data.id, "use_correction": False}
    theirs = sm.OLS(data.cost, matrix(data, "x")).fit(cov_type="cluster", cov_kwds=options)
    assert_allclose(result.cov.values[:2, :2], theirs.cov_params(), rtol=1e-8)


def test_gee_with_weights_for_dropout_recovers_the_truth():
    random, n = np.random.default_rng(1), 3000
    y = random.normal(size=(n, 1)) + random.normal(size=(n, 2)) + [0, 1]
    stays = np.column_stack([np.ones(n), stats.logistic.cdf(1 + y[:, 0] / 2)])
    seen = random.random((n, 2)) < stays
    columns = {
        "y": y * seen,
        "u": seen / stays,
        "t": np.tile([0, 1], n),
        "id": np.arange(n).repeat(2),
    }
    data = {name: values.ravel() for name, values in columns.items()}
    result = fit(models.GEE("y ~ t", id="id", weight=lambda data: data["u"]), data)
    assert (abs(result.params - [0, 1, 0.5]) < 3 * result.se).all()


def test_weibull_matches_survreg(cohort):
    block = models.Weibull("x + z + g", time="time", event="event")
    result, theirs = fit(block, cohort, weights="w", cluster="id"), R["weibull"]
    assert_allclose(result.params, theirs["coef"], rtol=1e-8)
    assert_allclose(result.se, theirs["se"], rtol=1e-8)
    new = pd.DataFrame({"x": [-1, 0.5], "z": [0, 1], "g": ["a", "c"]})
    assert_allclose(result["m"].predict(new), theirs["median"])
    assert_allclose(result["m"].risk([0, 4], new), np.column_stack([[0, 0], theirs["risk"]]))


def test_weibull_is_unchanged_by_splitting_follow_up(cohort):
    whole = cohort.assign(entry=0.0, row=cohort.index)
    halves = [whole.assign(time=whole.time / 2, event=0), whole.assign(entry=whole.time / 2)]
    block = models.Weibull("x", time="time", event="event", entry="entry")
    one, two = fit(block, whole), fit(block, pd.concat(halves), cluster="row")
    assert_allclose(one.summary(), two.summary(), rtol=1e-7)


@pytest.fixture(scope="module")
def instrumented(cohort):
    return cohort.assign(a=2 * cohort.z + 5 * cohort.o + cohort.cost / 2)


def test_two_stage_least_squares(instrumented):
    data = instrumented
    result = fit(models.TwoStageLeastSquares("cost ~ a + x", "z + o + x"), data)
    assert list(result.params.index[2:5]) == ["m[x]", "m[a ~ Intercept]", "m[a ~ z]"]
    z, w = data[["z", "o"]].to_numpy(), matrix(data, "x")
    order = [1, 0, 2, 4, 5, 3, 6]
    assert_as_delicatessen(result, lambda t: ee.ee_2sls(t, data.cost, data.a, z, w), order)
    assert_allclose(result["m"].predict(a=1) - result["m"].predict(a=0), result.params["m[a]"])


@pytest.mark.parametrize(("target", "level"), [("all", None), ("exposed", 1), ("unexposed", 0)])
def test_cbps(cohort, target, level):
    result, x = fit(models.CBPS("z ~ x + o", target=target), cohort), matrix(cohort, "x", "o")
    assert_as_delicatessen(result, lambda t: ee.ee_cbps(t, x, cohort.z, balance_to=level))
    chance = result["m"].probabilities()
    weight = (1 if level is None else chance[level]) / chance[cohort.z, cohort.index]
    assert_allclose((weight * (2 * cohort.z - 1)) @ x, 0, atol=1e-9)


def test_influence_matches_refits_under_estimated_weights(instrumented):
    options = {"weight": lambda ps: 1 / ps.predict(), "where": lambda data: data["s"] < 3}
    stack = eeq.Stack(
        ps=models.CBPS("event ~ x"),
        mean=models.Mean("cost", **options),
        huber=models.Huber("cost ~ x", **options),
        ridge=models.Ridge("count ~ x", 2.0, "poisson", **options),
        gee=models.GEE("cost ~ x", "gamma", "log", id="id", **options),
        aft=models.Weibull("x", time="time", event="event", entry="entry", **options),
        iv=models.TwoStageLeastSquares("cost ~ a", "z", **options),
    )
    support.assert_matches_refits(stack, instrumented, units=(1, 26), unit="id", weights="w")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: models.Quantile("cost", 50), "between 0 and 1"),
        (lambda: models.Huber("cost ~ x", k=0), "positive"),
        (lambda: models.Huber("z ~ I(2 * z)"), "exactly"),
        (lambda: models.Huber("I(x > 1.5) ~ z"), "most are 0"),
        (lambda: models.Ridge("cost ~ x", 0), "use GLM"),
        (lambda: models.Mean("g"), "holds text"),
        (lambda: models.GEE("cost ~ x + z", id="row"), "two rows"),
        (lambda: models.Weibull("x", time="entry", event="event"), "not positive"),
        (lambda: models.TwoStageLeastSquares("cost ~ z + x", "o"), "fewer instruments"),
        (lambda: models.TwoStageLeastSquares("cost ~ z", "z + o"), "none is endogenous"),
        (lambda: models.CBPS("g ~ x"), "two levels"),
        (lambda: models.CBPS("z ~ x + I(z + o)"), "both sides"),
        (lambda: models.CBPS("z ~ x + apart"), "do not overlap"),
    ],
)
def test_bad_input(cohort, make, message):
    with pytest.raises(eeq.Error, match=message):
        fit(make(), cohort.assign(row=cohort.index, apart=cohort.z + cohort.o))


def test_gee_refuses_units_that_cut_its_clusters(cohort):
    stack = eeq.Stack(a=models.GEE("cost ~ x", id="id"), b=models.GEE("cost ~ x", id="g"))
    with pytest.raises(eeq.DataError, match="spans several"):
        stack.fit(cohort)
