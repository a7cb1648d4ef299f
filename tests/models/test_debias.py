"""`debias` with a formula for α, against hand-derived efficient influence functions.

The covariates are discrete and `riesz=` is saturated, so from a wrong regression it must give the
nonparametric estimate and its influence function.
"""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose
from scipy.special import expit

import eeq
from eeq import Derived, Equation, Stack, debias
from eeq.estimators import mean_outcome
from eeq.models import GLM, Cox, Linear, Logistic, Multinomial, Network


def generate(n=900):
    random = np.random.default_rng(1)

    def draw(eta):
        return 1 * (random.uniform(size=n) < expit(eta))

    L = random.integers(3, size=n)
    A = draw(0.9 * (L == 1) - 0.4)
    M = draw(A * (L - 1) + 0.3 * A)
    B = draw(0.8 * M - 0.6 * A * M + 0.3 * (L == 1))
    signal = A * (L == 1) + M * B - 0.7 * A * M + 0.4 * L + 0.5 * B
    x = random.normal(size=n)
    columns = {"L": L, "A": A, "M": M, "B": B, "Y": signal + x**2 + random.normal(size=n), "x": x}
    columns |= {"D": draw(signal - 1), "w": random.uniform(0.5, 2, n), "id": np.arange(n) // 3}
    return pd.DataFrame(columns).assign(seen=lambda d: d.Y.where(draw(1.5 - A * L) == 1))


DATA = generate()
L, A, M, B, Y = (DATA[name] for name in "LAMBY")


def cell(values, by, among=True):
    """For each row, the mean of the values in those rows `among` that share its `by`."""
    kept = pd.Series(values).where(np.broadcast_to(among, len(DATA)))
    return kept.groupby([DATA[name] for name in by]).transform("mean")


def aipw(y, level):
    """The uncentred efficient influence function of the mean under one level."""
    mean = cell(y, "L", A.eq(level))
    return mean + A.eq(level) / cell(A.eq(level) * 1.0, "L") * (y - mean)


def assert_efficient(fit, term, estimate, influence):
    row = fit.summary(term).iloc[0]
    assert_allclose([row.estimate, row.se], [estimate, np.linalg.norm(influence) / fit.n], 1e-8)
    assert eeq.check_influence(fit, term, influence, tolerance=1e-8).matches


def effect(m, weights):
    return jnp.average(m.predict(A=1) - m.predict(A=0), weights=weights)


PLUG_IN = Stack(m=Linear("Y ~ A + L"), ate=Derived(effect))
EFFECT = aipw(Y, 1) - aipw(Y, 0)


@pytest.fixture(scope="module")
def fit():
    return debias(PLUG_IN, "ate", riesz="A * C(L)").fit(DATA)


def test_the_average_effect(fit):
    assert_efficient(fit, "ate", EFFECT.mean(), EFFECT - EFFECT.mean())
    chance = cell(A, "L")
    assert_allclose(fit["ate_riesz"]["m"], A / chance - (1 - A) / (1 - chance))
    assert_allclose(fit["ate_plug_in"], fit.params["m[A]"])
    assert abs(fit["ate"] - fit["ate_plug_in"]) > 1e-3
    assert_allclose(fit["m_debiased"].predict({"L": [0, 2]}, A=1), Y[A == 1].groupby(L).mean()[::2])
    assert "ate_plug_in is its value before" in " ".join(repr(fit).split())


def test_a_formula_that_is_not_efficient_is_told_apart(fit):
    known = fit["ate_riesz"]["m"] * Y
    assert not eeq.check_influence(fit, "ate", known - known.mean()).matches


def test_it_is_an_ordinary_fit(fit):
    support.assert_is_sandwich(fit)
    support.assert_passes_as_a_users(fit)
    assert_allclose(fit.bootstrap(200).summary("ate").se, fit.se["ate"], rtol=0.15)
    assert_allclose(pickle.loads(pickle.dumps(fit))["ate_riesz"], fit["ate_riesz"])


def test_the_effect_in_the_exposed():
    """Shinozaki and Matsuyama's estimator. A stratum with nobody exposed does no harm."""

    def exposed(m, data, weights):
        return jnp.average(data["Y"] - m.predict(A=0), weights=weights * data["A"])

    a = A * (L < 2)
    stack = debias(Stack(m=Linear("Y ~ A + L"), att=Derived(exposed)), "att", riesz="A * C(L)")
    chance, left = cell(a, "L"), Y - cell(Y, "L", a == 0)
    terms = a * left - (1 - a) * chance / (1 - chance) * left
    att = terms.sum() / a.sum()
    assert_efficient(stack.fit(DATA.assign(A=a)), "att", att, (terms - a * att) / a.mean())


def test_a_risk_ratio():
    def ratio(m, weights):
        return weights @ m.predict(A=1) / (weights @ m.predict(A=0))

    stack = Stack(m=Logistic("D ~ A + L"), rr=Derived(ratio, scale="log"))
    data = DATA.assign(D=DATA.D * (1 - A.eq(0) * L.eq(0)))  # one cell has no events
    fit = debias(stack, "rr", riesz="A * C(L)").fit(data)
    one, zero = aipw(data.D, 1), aipw(data.D, 0)
    rr = one.mean() / zero.mean()
    assert_efficient(fit, "rr", rr, (one - rr * zero) / zero.mean())


def test_a_mean_with_missing_outcomes():
    """The target is the root of an equation, and the regression leaves out a covariate."""
    stack = Stack(
        m=Linear("seen ~ L", where="observed(seen)"),
        mean=Equation(lambda mean, m: m.predict() - mean),
    )
    fit = debias(stack, "mean", riesz="A * C(L)").fit(DATA)
    seen, mean = DATA.seen.notna() * 1.0, cell(DATA.seen, "AL")
    alpha = seen / cell(seen, "AL")
    values = mean + alpha * (Y - mean)
    assert_efficient(fit, "mean", values.mean(), values - values.mean())
    assert_allclose(fit["mean_riesz"]["m"], alpha)
    assert "conditional on A as well" in " ".join(repr(fit).split())


def test_the_two_period_g_formula():
    stack = Stack(
        q1=Linear("Y ~ L + A + M + B"),
        q0=Linear("~ L + A", response=lambda q1: q1.predict(B=1)),
        mean=Derived(lambda q0, weights: jnp.average(q0.predict(A=1), weights=weights)),
    )
    fit = debias(stack, "mean", riesz={"q1": "C(L) * A * M * B", "q0": "C(L) * A"}).fit(DATA)
    q1 = cell(Y, "LAM", B == 1)
    q0, first = cell(q1, "L", A == 1), A / cell(A, "L")
    second = first * B / cell(B, "LAM")
    values = q0 + first * (q1 - q0) + second * (Y - q1)
    assert_efficient(fit, "mean", values.mean(), values - values.mean())
    assert_allclose(fit["mean_riesz"][["q0", "q1"]], np.c_[first, second], atol=1e-10)


def test_a_natural_direct_effect():
    """By the mediation formula, which is a product of two wrong regressions."""

    def direct(q, p, weights):
        changes = [q.predict(A=1, M=level) - q.predict(A=0, M=level) for level in (0, 1)]
        chance = p.predict(A=0)
        return jnp.average((1 - chance) * changes[0] + chance * changes[1], weights=weights)

    stack = Stack(q=Linear("Y ~ L + A + M"), p=Logistic("M ~ L + A"), nde=Derived(direct))
    fit = debias(stack, "nde", riesz={"q": "C(L) * A * M", "p": "C(L) * A"}).fit(DATA)
    q, untreated = cell(Y, "LM", A == 1), 1 - cell(A, "L")
    crossed, odds = cell(q, "L", A == 0), 1 / cell(A, "LM") - 1
    values = (A * odds * (Y - q) + (1 - A) * (q - crossed)) / untreated + crossed - aipw(Y, 0)
    assert_efficient(fit, "nde", values.mean(), values - values.mean())


def test_a_propensity_inside_the_weights_of_a_model_that_is_read_by_its_coefficients():
    def inverse(ps, data):
        return 1 / jnp.where(data["A"] == 1, ps.predict(), 1 - ps.predict())

    stack = Stack(
        ps=Logistic("A ~ L"),
        ipw=eeq.Intermediate(inverse),
        msm=Linear("Y ~ A", weight=lambda ipw: ipw),
        ate=Derived(lambda msm: msm.coef[1]),
    )
    with pytest.raises(eeq.ModelError, match="reads the coefficients of 'msm'"):
        debias(stack, "ate", riesz={"ps": "C(L)", "msm": "A"}).fit(DATA)
    fit = debias(stack, "ate", riesz={"ps": "C(L)", "msm": False}).fit(DATA)
    assert_efficient(fit, "ate", EFFECT.mean(), EFFECT - EFFECT.mean())
    notes = " ".join(repr(fit).split())
    assert "on the logit scale" in notes and "Not corrected: 'msm'" in notes


def test_a_vector_from_a_model_in_each_level():
    options = {"treatment": "A", "response": "Y", "method": "g-formula", "by_level": True}
    fit = debias(mean_outcome(**options, outcome="L"), "mean", riesz="C(L)").fit(DATA)
    assert_efficient(fit, "difference", EFFECT.mean(), EFFECT - EFFECT.mean())
    assert_allclose(fit["mean_riesz"]["outcome[1]"], np.c_[0 * A, A / cell(A, "L")], atol=1e-10)


def test_a_positive_mean_under_a_log_is_corrected_on_that_scale():
    def mean_log(m, weights):
        return jnp.average(m.linear_predictor(A=1), weights=weights)

    count, model = Y.abs().round(), GLM("count ~ A + L", "poisson")
    stack = debias(Stack(m=model, t=Derived(mean_log)), "t", riesz="A * C(L)")
    fit, mean = stack.fit(DATA.assign(count=count)), cell(count, "L", A == 1)
    values = np.log(mean) + A / cell(A, "L") * (count / mean - 1)
    assert_efficient(fit, "t", values.mean(), values - values.mean())
    assert "on the log scale" in repr(fit)


def test_two_targets_in_turn_and_one_that_has_stages():
    def moments(treated, m, data):
        return jnp.column_stack([m.predict(A=1) + 3 * data["x"] - treated, data["Y"] - treated])

    stack = PLUG_IN.add(treated=eeq.GMM(moments, 0.0))
    fit = debias(debias(stack, "ate", riesz="A * C(L)"), "treated", riesz="A * C(L)").fit(DATA)
    saturated = stack.replace(m=Linear("Y ~ A * C(L)")).fit(DATA)
    assert_allclose(fit.influence("treated"), saturated.influence("treated"), atol=1e-8)
    assert_allclose(fit["ate"], EFFECT.mean())


def test_a_standardized_rate_keeps_its_offset():
    def rate(m, weights):
        return jnp.average(m.predict(A=1, w=1), weights=weights)

    data = DATA.assign(count=(Y.abs() * DATA.w).round())
    stack = Stack(m=GLM("count ~ A + L + offset(log(w))", "poisson"), rate=Derived(rate))
    time = cell(data.w, "L", A == 1)
    own = cell(data["count"], "L", A == 1) / time
    values = own + A / cell(A, "L") / time * (data["count"] - data.w * own)
    fit = debias(stack, "rate", riesz="A * C(L)").fit(data)
    assert_efficient(fit, "rate", values.mean(), values - values.mean())
    with pytest.raises(eeq.ModelError, match="holds only in an offset"):
        debias(stack, "rate").fit(data)


def test_a_multinomial_model():
    def shares(p, weights):
        return jnp.average(p.predict(A=1), axis=0, weights=weights)

    data = DATA.assign(kind=np.array(["a", "b", "c"])[M + B])
    stack = Stack(p=Multinomial("kind ~ A + L"), share=Derived(shares, names=list("abc")))
    fit = debias(stack, "share", riesz="A * C(L)").fit(data)
    values = aipw(data.kind.eq("a") * 1.0, 1)
    assert_efficient(fit, "share[a]", values.mean(), values - values.mean())
    assert_allclose(fit["share_riesz"]["p: c", "share[c]"], A / cell(A, "L"), atol=1e-10)


def test_riesz_regression_by_hand_with_weights_and_clusters():
    """α is not saturated and the regression is wrong, yet the sandwich is exact."""
    stack = debias(Stack(m=Logistic("D ~ A + x"), ate=Derived(effect)), "ate", riesz="A * (x + L)")
    fit, w = stack.fit(DATA, weights="w", cluster="id"), DATA.w.to_numpy()

    def terms(a):
        return np.column_stack([a**0, DATA.x, L, a, a * DATA.x, a * L])

    b = terms(A)
    alpha = b @ np.linalg.solve((b.T * w) @ b, w @ (terms(0 * A + 1) - terms(0 * A)))
    correction = np.average(alpha * (DATA.D - fit["m"].predict()), weights=w)
    assert_allclose(fit["ate_riesz"]["m"], alpha)
    assert_allclose(fit["ate"], fit["ate_plug_in"] + correction, rtol=1e-10)
    support.assert_matches_refits(
        stack, DATA, "ate", units=[5], unit="id", weights="w", cluster="id"
    )


def test_a_setting_may_be_differentiated_or_depend_on_a_parameter():
    def slope(m, step, data, weights):
        at = data["x"] + step
        return jnp.average(jax.jvp(lambda x: m.predict(x=x), (at,), (at**0,))[1], weights=weights)

    step = Derived(lambda data, weights: jnp.average(data["L"], weights=weights))
    stack = Stack(m=Linear("Y ~ x"), step=step, slope=Derived(slope))
    fit = debias(stack, "slope", riesz="x + I(x**2)").fit(DATA)
    curve = np.polyder(np.polyfit(DATA.x, Y, 2))
    assert_allclose(fit["slope"], np.polyval(curve, DATA.x + L.mean()).mean())


def test_a_regression_whose_response_reads_the_target():
    """g-estimation: with the effect taken off, the outcome's residual is unrelated to treatment."""
    stack = Stack(
        m=Linear("~ L", response=lambda psi, data: data["Y"] - psi * data["A"]),
        psi=Equation(lambda psi, m, data: data["A"] * (data["Y"] - psi * data["A"] - m.predict())),
    )
    fit = debias(stack, "psi", riesz="C(L)").fit(DATA)
    a, y = A - cell(A, "L"), Y - cell(Y, "L")
    psi = a @ y / (a @ a)
    assert_efficient(fit, "psi", psi, a * (y - psi * a) / (a**2).mean())
    assert_allclose(fit["psi_plug_in"], np.linalg.lstsq(np.c_[A, L, L**0], Y)[0][0])


def test_a_compiled_study_covers_with_a_wrong_regression():
    def draw(key, n):
        x, u, e = jax.random.uniform(key, (3, n))
        a = 1.0 * (u < 0.15 + 0.7 * (x > 0.5) * (x < 0.8))
        return {"A": a, "x": x, "Y": a + 3 * (x > 0.5) * (x < 0.8) + e}

    stack = debias(
        PLUG_IN.replace(m=Linear("Y ~ A + x")), "ate", riesz="A * I((x > 0.5) * (x < 0.8))"
    )
    study = eeq.simulate(draw, stack, n=500, replicates=400, truth={"ate": 1, "ate_plug_in": 1})
    coverage = study.performance().coverage.to_numpy()
    assert coverage[0] > 0.92 and coverage[1] < 0.05


def test_an_empty_cell_and_an_extreme_alpha_draw_warnings():
    stack, rest = debias(PLUG_IN, "ate", riesz="A * C(L)"), DATA.index > DATA.index[L == 2][0]
    with pytest.warns(eeq.EstimationWarning, match="α is infinite for 'm'.*Positivity fails"):
        stack.fit(DATA.assign(A=A * (L < 2)))
    with pytest.warns(eeq.EstimationWarning, match="α is extreme for 'm': in row"):
        stack.fit(DATA.assign(A=A.where(L < 2, 1 - rest)))


def test_a_cox_model_stays_parametric_and_the_fit_says_so(cohort):
    stack = Stack(cox=Cox("z + x", time="time", event="event"), hr=Derived(lambda cox: cox.coef[0]))
    with pytest.warns(eeq.EstimationWarning, match="still the plug-in"):
        fit = debias(stack, "hr").fit(cohort)
    assert "Not corrected: 'cox'" in repr(fit.summary())


SEQUENCE = PLUG_IN.replace(m=Linear("~ A + L", response=lambda q: q.predict(B=1)))
SEQUENCE = SEQUENCE.add(q=Linear("Y ~ A + L + M + B"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: debias(PLUG_IN, "ATE"), "Did you mean 'ate'"),
        (lambda: debias(PLUG_IN.blocks, "ate"), "takes a Stack"),
        (lambda: debias(PLUG_IN, "ate", riesz={"M": "A"}), "no regression.*Did you mean 'm'"),
        (lambda: debias(PLUG_IN, "ate", riesz=3), "Give a right-hand side"),
        (lambda: debias(PLUG_IN, "ate", riesz="Y ~ A"), "only the right-hand side"),
        (lambda: debias(PLUG_IN, "ate", riesz="A * Y"), "this regression's response"),
        (lambda: debias(PLUG_IN, "ate", riesz="A + offset(L)"), "no offset"),
        (lambda: debias(PLUG_IN, "ate", riesz=Network("binomial")), "either sign"),
        (lambda: debias(PLUG_IN, "ate", riesz="C(L)"), "sets 'A'.*lacks it"),
        (
            lambda: debias(SEQUENCE, "ate", riesz="A * L * M * B"),
            "make 'm' conditional on 'B', 'M'",
        ),
        (lambda: debias(debias(PLUG_IN, "ate"), "ate"), "debiased already"),
        (
            lambda: debias(
                PLUG_IN.replace(m=Linear("Y ~ A", where="B == 1")), "ate", riesz="A * B"
            ),
            "'B', which has one value in this regression's rows",
        ),
        (lambda: debias(PLUG_IN, "ate").replace(m=Linear("Y ~ A")), "'m' changed after"),
        (
            lambda: debias(
                PLUG_IN.replace(m=Linear("Y ~ A", offset=lambda data: data["x"])), "ate"
            ),
            "offset= may depend on other columns",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(eeq.ModelError, match=message):
        make().fit(DATA)
