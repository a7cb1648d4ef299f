"""Values missing by design: harmless where no result needs them, and named where one does."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import eeq
from eeq import models
from eeq.engine.missing import GapTest
from eeq.models import Cox, Learner, Linear, Logistic, Mean


def generate(n=300):
    rng = np.random.default_rng(4)
    x, z, a = rng.uniform(1, 3, n), rng.normal(size=n), rng.integers(0, 2, n)
    time = np.ceil(rng.exponential(8 / x))
    return pd.DataFrame(
        {"x": x, "z": z, "a": a, "s": np.arange(n) % 3, "id": np.arange(n) // 6}
    ).assign(
        y=a + x + rng.normal(size=n),
        b=1 * (rng.logistic(size=n) < x - 2),
        k=rng.integers(0, 3, n),
        site=rng.choice(["east", "west"], n),
        time=time,
        entry=np.floor(time * rng.random(n) / 2),
        event=rng.integers(0, 2, n),
    )


DATA = generate()


def spoilt(columns, code=np.nan, rows=DATA.s != 1):
    return DATA.assign(**{name: DATA[name].mask(rows, code) for name in columns})


def mean_of(predict, s):
    return eeq.Derived(
        lambda m, data, weights: jnp.average(predict(m), weights=weights * (data["s"] == s))
    )


MODELS = {
    "logistic": lambda **k: Logistic("b ~ np.log(x) + C(k) + site", **k),
    "spline": lambda **k: models.GLM("time ~ bs(x, df=4) + center(z)", "poisson", **k),
    "multinomial": lambda **k: models.Multinomial("k ~ x", **k),
    "huber": lambda **k: models.Huber("y ~ x", **k),
    "gee": lambda **k: models.GEE("b ~ x", "binomial", id="id", **k),
    "mean": lambda **k: Mean("y", weight=lambda data: data["x"], **k),
    "weibull": lambda **k: models.Weibull("x", time="time", event="event", **k),
    "cox": lambda **k: Cox("x", time="time", event="event", entry="entry", strata="site", **k),
}


@pytest.mark.parametrize("kind", MODELS)
def test_rows_outside_where_need_no_values(kind):
    expected = eeq.Stack(m=MODELS[kind]()).fit(DATA[DATA.s == 1]).summary()
    numbers = ["x", "z", "y", "b", "k", "time", "entry", "event"]
    for data in (spoilt([*numbers, "site"]), spoilt(numbers, -999)):
        fit = eeq.Stack(m=MODELS[kind](where="s == 1")).fit(data, missing="drop")
        assert fit.dropped == 0
        assert_allclose(fit.summary().iloc[:, :2], expected.iloc[:, :2], rtol=1e-6)


def test_a_quantile_takes_no_notice_of_codes_outside_where():
    """Its secant's length depends on the number of rows, so it is compared on the same rows."""
    stack = eeq.Stack(m=models.Quantile("y", 0.333, where="s == 1"))
    for code in (np.nan, -999):
        assert_allclose(stack.fit(spoilt(["y"], code)).summary(), stack.fit(DATA).summary())


TRANSPORT = eeq.Stack(
    m=Linear("y ~ a * x + C(k)", where="s == 1"), mean=mean_of(lambda m: m.predict(a=1), 0)
)


def test_a_prediction_needs_only_the_covariates_that_are_not_set():
    data = spoilt(["y", "a"]).assign(x=DATA.x.mask(DATA.s == 2))
    fit = TRANSPORT.fit(data)
    assert_allclose(fit.summary(), TRANSPORT.fit(DATA).summary(), rtol=1e-8, atol=1e-14)
    support.assert_matches_refits(TRANSPORT, data, "mean")
    np.testing.assert_array_equal(np.isnan(fit["m"].predict()), DATA.s != 1)
    np.testing.assert_array_equal(np.isnan(fit["m"].predict(a=1)), DATA.s == 2)
    assert_allclose(pickle.loads(pickle.dumps(fit["m"])).coef, fit["m"].coef)
    with pytest.raises(eeq.DataError, match="Column 'x' has missing values in 100 rows"):
        fit.transform(every=lambda m, weights: jnp.average(m.predict(a=1), weights=weights))


def test_a_missing_value_that_reaches_a_result_is_named_and_alone_dropped():
    data = spoilt(["x"], rows=(DATA.s == 2) | DATA.index.isin([3, 9]))
    message = r"Block 'mean': Column 'x' has missing values in 2 rows \(3, 9\) that reach it"
    with pytest.raises(eeq.DataError, match=message):
        TRANSPORT.fit(data)
    fit = TRANSPORT.fit(data, missing="drop")
    assert fit.dropped == 2
    assert_allclose(fit.params, TRANSPORT.fit(DATA.drop([3, 9])).params)


def test_a_missing_value_inside_where_is_as_ever():
    data = spoilt(["y"], rows=(DATA.s != 1) | (DATA.index == 4))
    with pytest.raises(eeq.DataError, match=r"Block 'm': Column 'y' has missing values in row 4\."):
        TRANSPORT.fit(data)
    assert TRANSPORT.fit(data, missing="drop").dropped == 1


def test_a_level_that_was_not_fitted_is_refused_only_if_it_is_needed():
    unneeded = TRANSPORT.fit(spoilt(["k"], 3, DATA.index == 2))
    assert_allclose(unneeded.params, TRANSPORT.fit(DATA).params)
    with pytest.raises(eeq.DataError, match=r"needs 'm' in row 3.*'k'.*not fitted on"):
        TRANSPORT.fit(spoilt(["k"], 3, DATA.index == 3), missing="drop")


def test_a_level_of_weight_0_is_absent():
    data = spoilt(["k"], 3, DATA.index == 5).assign(w=1.0 * (DATA.index != 5))
    stack = eeq.Stack(m=Linear("y ~ C(k)"))
    assert_allclose(stack.fit(data, weights="w").summary(), stack.fit(DATA.drop(5)).summary())


@pytest.mark.parametrize("term", ["I(x > 2.9)", "offset(np.log(one))", "site"])
def test_a_single_gap_is_found_behind_a_step_or_a_constant(term):
    data = DATA.assign(one=1.0)
    data.loc[3, ["x", "one", "site"]] = np.nan
    stack = eeq.Stack(
        m=Linear(f"y ~ {term}", where="s == 1"), mean=mean_of(lambda m: m.predict(), 0)
    )
    with pytest.raises(eeq.DataError, match="missing values in row 3 that reach it"):
        stack.fit(data)


def test_a_condition_may_read_what_it_has_made_sure_of():
    stack, data = eeq.Stack(m=Mean("x", where="s == 1 and k == 2")), spoilt(["k"])
    assert_allclose(stack.fit(data).params, DATA.query("s == 1 and k == 2").x.mean())
    with pytest.raises(eeq.DataError, match="'k' has missing values in row 4"):
        stack.fit(data.assign(k=data.k.mask(data.index == 4)))


def test_a_function_that_asks_may_read_gaps():
    def fit(fn, **options):
        return eeq.Stack(mean=eeq.Equation(fn)).fit(spoilt(["y", "site"]), **options)

    def careful(mean, data):
        east = data.observed("site") & (data["site"] == "east")
        return (data["y"] - mean) * data.observed("y") * east

    expected = eeq.Stack(mean=Mean("y")).fit(DATA.query("s == 1 and site == 'east'"))
    assert_allclose(fit(careful).summary(), expected.summary())
    with pytest.raises(eeq.DataError, match="stands in for the missing values of 'y' changes"):
        fit(
            lambda mean, data: data.observed("y") * (data["y"] > 4) + (data["y"] > 4) - mean,
            missing="drop",
        )
    with pytest.raises(eeq.DataError, match="Column 'y' has missing values in 200 rows"):
        fit(lambda mean, data: (data["s"] == 1) * (data["y"] - mean))


def test_a_case_cohort_study_keeps_those_who_were_not_measured():
    stack = eeq.Stack(
        share=Mean("a", where="event == 0"),
        cox=Cox(
            "x",
            time="time",
            event="event",
            where=lambda data: (data["event"] == 1) | (data["a"] == 1),
            weight=lambda share, data: jnp.where(data["event"] == 1, 1, 1 / share),
        ),
    )
    fit = stack.fit(spoilt(["x"], rows=(DATA.event == 0) & (DATA.a == 0)), missing="drop")
    complete = stack.fit(DATA)
    assert_allclose(fit.summary(), complete.summary(), rtol=1e-8)
    assert_allclose(*(x.bootstrap(8, seed=1).se for x in (fit, complete)), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*not orthogonal")
def test_a_learner_needs_no_values_outside_where():
    learner = Learner("y ~ a + x", LinearRegression(), where="s == 1")
    stack = TRANSPORT.replace(m=learner)
    assert_allclose(stack.fit(spoilt(["y", "a"])).summary(), stack.fit(DATA).summary())
    with pytest.raises(eeq.DataError, match="'x' has missing values in row 3 that reach it"):
        stack.fit(spoilt(["x"], rows=DATA.index.isin([2, 3])))


def test_a_study_of_data_with_gaps_equals_one_without():
    def complete(key, n):
        x, e = jax.random.normal(key, (2, n))
        return {"x": x, "s": jnp.arange(n) % 2, "y": x + e}

    def partial(key, n):
        data = complete(key, n)
        return data | {"y": jnp.where(data["s"] == 1, data["y"], jnp.nan)}

    stack = eeq.Stack(m=Linear("y ~ x", where="s == 1"), mean=mean_of(lambda m: m.predict(), 0))
    first, second = (
        eeq.simulate(each, {"only": stack}, n=60, replicates=3, truth={"mean": 0}).results
        for each in (complete, partial)
    )
    assert_allclose(first[["estimate", "se"]], second[["estimate", "se"]], rtol=1e-7)


def mean_prediction(q, weights):
    return jnp.average(q.predict(), weights=weights)


def test_a_gap_is_found_in_a_narrow_band_of_values_or_between_two_columns():
    band = Linear("y ~ I((x > 1.1) & (x < 1.3))", where="s == 1")
    with pytest.raises(eeq.DataError, match="'x' has missing values in 200 rows"):
        eeq.Stack(q=band, mean=eeq.Derived(mean_prediction)).fit(spoilt(["x"]))

    def improved(share, data):
        return (data["later"] > data["x"]) - share * (data.observed("x") & data.observed("later"))

    data = spoilt(["x"]).assign(later=lambda d: d.x + 0.1 + 0.05 * d.z)
    with pytest.raises(eeq.DataError, match="What stands in for the missing values"):
        eeq.Stack(share=eeq.Equation(improved)).fit(data)


def test_an_intermediate_is_nan_where_a_gap_reaches_it(monkeypatch):
    stack = eeq.Stack(
        q=Linear("y ~ x", where="s == 1"),
        u=eeq.Intermediate(lambda q: jnp.exp(q.predict())),
        mean=Mean("y", where="s == 1", weight=lambda u: u),
    )
    fit = stack.fit(spoilt(["x"]))
    assert (np.isnan(fit["u"]) == (DATA.s != 1)).all()
    assert_allclose(fit["u"], np.exp(fit["q"].predict()))
    # The stand-ins are tried once, and what a reader does with the result stays with the reader.
    monkeypatch.delattr(GapTest, "_trial")
    fit["u"][:] = 0
    assert_allclose(fit["u"], np.exp(fit["q"].predict()))


def test_a_design_needs_values_only_where_its_readers_do():
    def stack(mask):
        def squares(b, X, data):
            return mask(data) * (data["y"] - X.matrix() @ b) ** 2

        return eeq.Stack(X=eeq.Design("x + site"), b=eeq.Loss(squares, like="X"))

    data, expected = spoilt(["x", "site"]), eeq.Stack(b=Linear("y ~ x + site", where="s == 1"))
    found = stack(lambda data: data.observed("x")).fit(data)
    assert_allclose(found.summary(), expected.fit(data).summary(), 1e-8)
    with pytest.raises(eeq.DataError, match="has missing values in 200 rows"):
        stack(lambda data: 1.0).fit(data)


def test_a_condition_may_not_turn_on_an_undefined_number():
    guarded = eeq.Stack(mean=Mean("y", where="not (z > 0 and log(z) < 0)")).fit(DATA)
    assert_allclose(guarded.params, DATA.y[~DATA.z.between(0, 1)].mean())
    with pytest.raises(eeq.DataError, match="turns on an undefined number"):
        eeq.Stack(mean=Mean("y", where="not log(z) < 0")).fit(DATA)
