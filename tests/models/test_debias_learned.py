"""`debias` with a learned α: what it learns, that no fold leaks, and its warnings."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import eeq
from eeq import Derived, Stack, debias
from eeq.engine.estimates import Estimates
from eeq.models import Learner, Linear, Network
from eeq.models.debiasing import regressors


def generate(seed=0, n=1000):
    random = np.random.default_rng(seed)
    x, u, noise, error, spread = random.normal(size=(5, n))
    chance = expit(np.tanh(x))
    a = 1 * (random.uniform(size=n) < chance)
    later = 0.5 * (x + a) + noise
    second = expit(0.8 * np.tanh(later))
    b, dose = 1 * (random.uniform(size=n) < second), 0.5 * x + 2 * spread
    columns = {"x": x, "u": u, "a": a, "later": later, "b": b, "dose": dose}
    columns |= {"y": a + x + error, "end": a + b + later + error, "z": dose + x + error}
    columns |= {"chance": chance, "second": second, "ratio": np.exp(spread / 2 - 1 / 8)}
    columns |= {"id": np.arange(n) // 2, "w": random.uniform(0.5, 2, n)}
    return pd.DataFrame(columns).assign(fold=lambda data: data.id % 3)


DATA = generate()
ALPHA = DATA.a / DATA.chance - (1 - DATA.a) / (1 - DATA.chance)


def effect(m, weights):
    return jnp.average(m.predict(a=1) - m.predict(a=0), weights=weights)


def learner(formula, **options):
    return Learner(formula, LinearRegression(), folds="fold", **options)


PLUG_IN = Stack(m=learner("y ~ a + x + u"), ate=Derived(effect))
SEQUENCE = Stack(
    q1=learner("end ~ x + a + later + b"),
    q0=learner("~ x + a", response=lambda q1: q1.predict(b=1)),
    mean=Derived(lambda q0, weights: jnp.average(q0.predict(a=1), weights=weights)),
)
WEIGHTING = Stack(
    ps=Learner("a ~ tanh(x)", LogisticRegression(), folds="fold"),
    mean=Derived(
        lambda ps, data, weights: jnp.average(data["a"] * data["y"] / ps.predict(), weights=weights)
    ),
)


def error(learned, true):
    """The share of the true α's sum of squares that is missed."""
    return np.sum((learned - true) ** 2) / np.sum(true**2)


def assert_like_oracle(fit, term, values, weights=None):
    """Far closer to the estimate from the true α and regression than that is to the truth."""
    weights = np.ones(len(values)) if weights is None else weights
    centre = np.average(values, weights=weights)
    se = np.linalg.norm(weights * (values - centre)) / weights.sum()
    assert abs(fit.params[term] - centre) < 0.5 * se
    assert_allclose(fit.se[term], se, rtol=0.1)


@pytest.mark.parametrize("riesz", [None, Network(steps=300)], ids=["basis", "network"])
def test_the_average_effect_needs_no_propensity_model(riesz):
    fit = debias(PLUG_IN, "ate", riesz=riesz).fit(DATA, weights="w")
    alpha, left = fit["ate_riesz"]["m"], DATA.y - fit["m"].predict()
    assert error(alpha, ALPHA) < 0.06
    assert_allclose(fit["ate"], fit["ate_plug_in"] + np.average(alpha * left, weights=DATA.w))
    assert_like_oracle(fit, "ate", 1 + ALPHA * (DATA.y - DATA.a - DATA.x), DATA.w)
    assert "The intervals of ate_plug_in leave out" in repr(fit)


def raised_by(step):
    def raised(m, data, weights):
        return jnp.average(m.predict(dose=data["dose"] + step), weights=weights)

    return raised


def test_a_shifted_dose():
    fit = debias(Stack(m=learner("z ~ dose + x"), mean=Derived(raised_by(1))), "mean").fit(DATA)
    assert error(fit["mean_riesz"]["m"], DATA.ratio) < 0.06
    mean = DATA.dose + DATA.x
    assert_like_oracle(fit, "mean", mean + 1 + DATA.ratio * (DATA.z - mean))
    support.assert_passes_as_a_users(fit)


def test_alpha_is_carried_back_through_a_response():
    fit = debias(SEQUENCE, "mean").fit(DATA)
    alpha, first = fit["mean_riesz"], DATA.a / DATA.chance
    second = first * DATA.b / DATA.second
    assert error(alpha.q0, first) < 0.06 and error(alpha.q1, second) < 0.12
    assert not alpha.q1[DATA.a * DATA.b == 0].any()
    q1, q0 = fit["q1"], fit["q0"]
    terms = alpha.q0 * (q1.predict(b=1) - q0.predict()) + alpha.q1 * (DATA.end - q1.predict())
    assert_allclose(fit["mean"], fit["mean_plug_in"] + terms.mean())
    mean = 2.5 + DATA.x / 2
    inner = 2 + DATA.later
    assert_like_oracle(fit, "mean", mean + first * (inner - mean) + second * (DATA.end - inner))


def test_weighting_by_a_learned_propensity_becomes_efficient():
    fit = debias(WEIGHTING, "mean").fit(DATA)
    mean = 1 + DATA.x
    assert_like_oracle(fit, "mean", mean + DATA.a / DATA.chance * (DATA.y - mean))
    assert "on the logit scale" in repr(fit)


@pytest.mark.parametrize("stack", [SEQUENCE, WEIGHTING], ids=["sequence", "weighting"])
def test_nothing_in_a_fold_helps_to_learn_its_alpha(stack):
    def learned(data):
        """For each regression and fold, that fold's α at some fixed points."""
        kept = Estimates.of(debias(stack, "mean").fit(data)).problem.table.kept["debias", "mean"]
        points = {"q0": ["x", "a"], "q1": ["x", "a", "later", "b"], "ps": ["x", "u"]}
        return np.array(
            [[f(DATA[points[k[:2]]].to_numpy()) for f in x.models] for k, x in kept.items()]
        )

    other = DATA.mask(DATA.fold.eq(0), generate(seed=1), axis=0)
    before, after = learned(DATA), learned(other)
    assert_allclose(before[:, 0], after[:, 0], atol=1e-7)
    assert (np.abs(before - after)[:, 1:].max(axis=(2, 3)) > 1e-3).all()


def test_missing_outcomes_clusters_and_padding():
    """The regression is parametric, so α draws its own folds. A row of weight 0 is no row."""
    model = Linear("y ~ x + C(b)", where="a == 1")
    mean = eeq.Equation(lambda mean, m: m.predict() - mean)
    stack, data = (
        debias(Stack(m=model, mean=mean), "mean"),
        DATA.assign(y=DATA.y.where(DATA.a == 1)),
    )
    fit = stack.fit(data, cluster="id")
    assert error(fit["mean_riesz"]["m"], DATA.a / DATA.chance) < 0.1
    folds = Estimates.of(fit).problem.table.kept["debias", "mean"]["m_debiased"].fold
    assert_array_equal(folds[::2], folds[1::2])
    absent = data[:100].assign(id=data.id + 1000, x=data.x + 5, w=0.0)
    larger = stack.fit(pd.concat([data.assign(w=3.0), absent]), cluster="id", weights="w")
    assert_allclose([larger["mean"], larger.se["mean"]], [fit["mean"], fit.se["mean"]], rtol=1e-7)


def test_a_skewed_covariate_needs_no_transform():
    fit = debias(PLUG_IN, "ate").fit(DATA.assign(x=np.exp(3 * DATA.x), y=DATA.y - DATA.x))
    assert error(fit["ate_riesz"]["m"], ALPHA) < 0.06


def test_a_regression_may_be_separated_without_one_fold():
    event = (DATA.y > 2) & (DATA.a.eq(1) | (DATA.index == DATA.y[DATA.a == 0].idxmax()))
    stack = debias(PLUG_IN.replace(m=eeq.models.Logistic("event ~ a + u")), "ate")
    fit = stack.fit(DATA.assign(event=event))
    assert abs(fit["ate"] - event.groupby(DATA.a).mean().diff()[1]) < 0.3 * fit.se["ate"]


def test_a_target_that_is_determined_only_through_its_regressions_response():
    stack = Stack(
        m=Linear("~ a + x", response=lambda mean, data: data["y"] - mean),
        mean=eeq.Equation(lambda m: m.predict(a=1)),
    )
    mean = 1 + DATA.x
    fit = debias(stack, "mean").fit(DATA)
    assert_like_oracle(fit, "mean", mean + DATA.a / DATA.chance * (DATA.y - mean))


def test_only_the_target_is_debiased():
    other = Derived(lambda m, weights: jnp.average(m.predict(a=1), weights=weights))
    with pytest.warns(eeq.EstimationWarning, match="estimates of 'other' are not orthogonal"):
        fit = debias(PLUG_IN.add(other=other), "ate").fit(DATA)
    assert_allclose(fit["other"], fit["m"].predict(a=1).mean())


def test_a_threshold_is_refused_and_a_target_with_no_slope_draws_a_warning():
    share = Derived(lambda m, weights: jnp.average(m.predict(a=1) > 1, weights=weights))
    with pytest.raises(eeq.ModelError, match="jumps as block 'm_debiased' moves"):
        debias(PLUG_IN.replace(ate=share), "ate").fit(DATA)
    share = Derived(
        lambda m, weights: jnp.average(jax.lax.stop_gradient(m.predict(a=1)) > 1, weights=weights)
    )
    with pytest.warns(eeq.EstimationWarning, match="no slope in its regressions' predictions"):
        debias(PLUG_IN.replace(ate=share), "ate").fit(DATA)


def test_a_wrong_regression_with_a_learned_alpha_draws_a_warning():
    with pytest.warns(eeq.EstimationWarning, match="residuals of 'm' can be predicted"):
        debias(PLUG_IN, "ate").fit(DATA.assign(y=DATA.y + DATA.x**2))


@pytest.mark.parametrize(
    "riesz", [None, Network(steps=300), "a * (x + u)"], ids=["basis", "network", "formula"]
)
def test_a_lack_of_overlap_draws_a_warning(riesz):
    a = DATA.a.where(DATA.x < 0.5, 1)
    with pytest.warns(eeq.EstimationWarning) as caught:
        debias(PLUG_IN, "ate", riesz=riesz).fit(DATA.assign(a=a, y=DATA.y + a - DATA.a))
    assert any("α is extreme for 'm'" in str(each.message) for each in caught)


def test_a_level_with_nobody_treated_and_a_dose_out_of_range_draw_that_warning():
    data = DATA.assign(u=1 * (DATA.u > 1.3))
    with pytest.warns(eeq.EstimationWarning) as caught:
        a = data.a * (1 - data.u)
        debias(PLUG_IN, "ate").fit(data.assign(a=a, y=data.y + a - data.a))
    assert any("at values of u beyond" in str(each.message) for each in caught)
    with pytest.warns(eeq.EstimationWarning) as caught:
        debias(Stack(m=learner("z ~ dose + x"), mean=Derived(raised_by(30))), "mean").fit(DATA)
    assert any("α is extreme for 'm'" in str(each.message) for each in caught)


def test_alpha_is_learned_for_a_baseline_hazard_as_well_as_the_coefficients():
    def inverse(ps, data):
        return 1 / jnp.where(data["a"] == 1, ps.predict(), 1 - ps.predict())

    def risk(cox, weights):
        return jnp.average(cox.risk(1.0, a=0), weights=weights)

    level = (np.digitize(DATA.x, [-0.5, 0.5]) + 1) % 3  # out of order, so a line is wrong
    data = DATA.assign(level=level, t=np.exp(DATA.y), event=1)
    cox = eeq.models.Cox("a", time="t", event="event", weight=inverse)
    stack = Stack(ps=eeq.models.Logistic("a ~ level"), cox=cox, risk=Derived(risk))
    exact = debias(stack, "risk", riesz="C(level)").fit(data)
    fit = debias(stack, "risk").fit(data)
    assert abs(fit["risk"] - exact["risk"]) < 0.2 * abs(fit["risk_plug_in"] - exact["risk"])


def test_restricting_the_population_ends_that_warning():
    def where_both_occur(m, data, weights):
        return effect(m, weights * (data["x"] < 0))

    a = DATA.a.where(DATA.x < 0.5, 1)
    stack = debias(PLUG_IN.replace(ate=Derived(where_both_occur)), "ate")
    fit = stack.fit(DATA.assign(a=a, y=DATA.y + a - DATA.a))
    assert abs(fit["ate"] - 1) < 3 * fit.se["ate"] < 0.4


def test_the_basis_is_the_same_in_pieces(monkeypatch):
    x = np.stack([DATA[["dose", "x"]] + np.array([shift, 0]) for shift in (0, 1)])
    slopes = np.stack([0 * DATA.w, DATA.w])[:, :, None]
    functional = regressors.Functional(x, slopes, DATA.w.to_numpy())
    basis = regressors.Basis.of(x[0], functional.weights, x[1], 0)
    whole = basis(x[0]) @ regressors._ridge(basis, functional)
    monkeypatch.setattr(regressors, "PIECE", 300)
    assert_allclose(basis(x[0]) @ regressors._ridge(basis, functional), whole, atol=1e-7)


def at(**settings):
    mean = Derived(lambda m, weights: jnp.average(m.predict(**settings), weights=weights))
    return Stack(m=learner("z ~ dose + x"), mean=mean)


def moving(m, step, data, weights):
    return jnp.average(m.predict(dose=data["dose"] + step), weights=weights)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: debias(at(dose=1.0), "mean"), "positivity fails.*shift a continuous column"),
        (lambda: debias(PLUG_IN, "ate", riesz={"m": False}), "cannot stay parametric"),
        (lambda: debias(PLUG_IN, "m"), "is a learner"),
        (
            lambda: debias(
                Stack(m=Linear("z ~ dose"), step=eeq.models.Mean("x"), mean=Derived(moving)), "mean"
            ),
            "depend on an estimate",
        ),
        (
            lambda: debias(
                PLUG_IN.add(
                    p=Learner("a ~ x", LogisticRegression()),
                    both=Derived(lambda ate, p, weights: ate * (weights @ p.predict())),
                ),
                "both",
            ),
            "have different folds",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(eeq.Error, match=message):
        make().fit(DATA)
