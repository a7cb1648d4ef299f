"""Section 2 of the supplement to Shinozaki and Matsuyama (2015), coded by hand in NumPy."""

import types

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, xlogy

import eeq
from eeq.estimators import standardized_risk
from eeq.models import Cox, Logistic

COVARIATES = "x1 + x2 + x1:x2"
RISK1, RISK0 = "risk[a=1]", "risk[a=0]"


def design(n, seed=0):
    """Section 4. `y` is the uncensored outcome at t = 1."""
    random = np.random.default_rng(seed)
    x1, x2 = random.normal(size=n), random.integers(2, size=n)
    a = random.random(n) < expit(np.log(2) * (-1 + x1 + 2 * x2 + x1 * x2))
    rate = np.where(a, 0.4 * 4.0 ** (x1 + x2), 0.1 * 2.0 ** (x1 + x2)) * 2.0 ** (x1 * x2)
    t, c = random.exponential(1 / rate), random.exponential(size=n)
    time = np.minimum(np.minimum(t, c), 1)
    columns = {"x1": x1, "x2": x2, "a": a, "y": t < 1, "event": t == time, "lost": c == time}
    return pd.DataFrame(columns).astype(float).astype({"a": int}).assign(time=time)


def correction(slope, information, scores):
    """Ê[slope] Ê[information]⁻¹ score, the form of every Q."""
    return scores @ np.linalg.solve(information, slope.mean(axis=0))


def logistic(x, y, rows):
    p = expit(x @ sm.Logit(y[rows], x[rows]).fit(disp=0, tol=1e-13).params)
    return p, (x.T * rows * p * (1 - p)) @ x / len(y), x * (rows * (y - p))[:, None]


def ingredients(data):
    a = data.a.to_numpy()
    x = np.column_stack([np.ones(len(a)), data.x1, data.x2, data.x1 * data.x2])
    pi, information, scores = logistic(x, a, np.ones(len(a), bool))

    def q_alpha(residual):
        return correction(x * residual[:, None], information, scores)

    return a, x, pi, (1 - a) * pi / (1 - pi), q_alpha


def uncensored(data):
    a, x, pi, odds, q_alpha = ingredients(data)
    y = data.y.to_numpy()
    mu11, ipw = y[a == 1].mean(), odds @ y / odds.sum()
    m, information, scores = logistic(x, y, a == 0)
    dr = (odds @ (y - m) + a @ m) / a.sum()
    u = odds * (y - dr) - (odds * (m - dr) - a * (m - dr))
    q_beta = correction(x * ((pi - a) / (1 - pi) * m * (1 - m))[:, None], information, scores)
    return types.SimpleNamespace(
        mu11=mu11,
        mu10={"ipw": ipw, "dr": dr},
        phi11=a * (y - mu11) / a.mean(),
        phi10={
            "ipw": (odds * (y - ipw) + q_alpha(odds * (y - ipw))) / odds.mean(),
            "dr": (u + q_alpha(odds * (y - m)) - q_beta) / a.mean(),
        },
        printed_dr=(u + q_alpha(odds * (y - m)) + q_beta) / a.mean(),
    )


def censoring_weights(data):
    """I(C ≠ T*) / K(T*), with the Kaplan-Meier curve K of each level."""
    weights = pd.Series(0.0, data.index)
    for _, level in data.sort_values("time").groupby("a"):
        hazard = level.lost / np.arange(len(level), 0, -1)
        weights[level.index] = (1 - level.lost) / (1 - hazard).cumprod()
    return weights.to_numpy()


def cox(data, x):
    """In the unexposed: the product-limit risk at 1, the information and the score residuals."""
    rows, time = data.a.to_numpy() == 0, data.time.to_numpy()
    dies = rows & (data.event.to_numpy() == 1)
    at_risk = rows[None, :] & (time[None, :] >= time[dies, None])
    beta = np.zeros(x.shape[1])
    for _ in range(12):
        ratio = np.exp(x @ beta)
        share = at_risk * ratio / (at_risk @ ratio)[:, None]
        mean = share @ x
        information = (x.T * share.sum(axis=0)) @ x - mean.T @ mean
        beta = beta + np.linalg.solve(information, (x[dies] - mean).sum(axis=0))
    residuals = share.T @ mean - share.sum(axis=0)[:, None] * x
    residuals[dies] += x[dies] - mean
    baseline = np.prod((1 - ratio[dies] / (at_risk @ ratio)) ** (1 / ratio[dies]))
    return 1 - baseline**ratio, information / len(x), residuals


def censored(data):
    a, x, pi, odds, q_alpha = ingredients(data)
    y, ipc = data.event.to_numpy(), censoring_weights(data)
    mu11, ipw = (ipc * a) @ y / a.sum(), (ipc * odds) @ y / (ipc @ odds)
    risk, information, residuals = cox(data, x[:, 1:])
    bread = np.mean(ipc * odds - odds + a)
    dr = np.mean(ipc * odds * y - (odds - a) * risk) / bread
    u = ipc * odds * (y - dr) - (odds * (risk - dr) - a * (risk - dr))
    slope = (pi - a) / (1 - pi) * xlogy(1 - risk, 1 - risk)
    q_beta = correction(x[:, 1:] * slope[:, None], information, residuals)
    return types.SimpleNamespace(
        estimates=[mu11, ipw, dr],
        mu11=ipc * a * (y - mu11) / a.mean(),
        ipw=(ipc * odds * (y - ipw) + q_alpha(ipc * odds * (y - ipw))) / np.mean(ipc * odds),
        dr=(u + q_alpha(ipc * odds * (y - risk)) + q_beta) / bread,
        # Q_α from the derivative of U, which puts no censoring weight on the Cox risk.
        exact_dr=(u + q_alpha(ipc * odds * (y - dr) - odds * (risk - dr)) + q_beta) / bread,
    )


def inverse_censoring(censoring, data):
    followed = data["lost"] == 0
    return followed / jnp.where(followed, censoring.survival_at(data["time"], before=True), 1)


def doubly_robust(dr, ipc, odds, outcome, data):
    return ipc * odds * (data["event"] - dr) - (odds - data["a"]) * (outcome.risk(1.0) - dr)


PAPER = eeq.Stack(
    propensity=Logistic(f"a ~ {COVARIATES}"),
    outcome=Cox(
        COVARIATES,
        time="time",
        event="event",
        baseline="product-limit",
        where=lambda data: data["a"] == 0,
    ),
    censoring=Cox("1", time="time", event="lost", strata="a", baseline="product-limit"),
    ipc=eeq.Intermediate(inverse_censoring),
    odds=eeq.Intermediate(
        lambda propensity, data: (1 - data["a"]) * jnp.exp(propensity.linear_predictor())
    ),
    mu11=eeq.Equation(lambda mu11, ipc, data: ipc * data["a"] * (data["event"] - mu11)),
    ipw=eeq.Equation(lambda ipw, ipc, odds, data: ipc * odds * (data["event"] - ipw)),
    dr=eeq.Equation(doubly_robust),
    difference=eeq.Derived(lambda mu11, dr: mu11 - dr),
)


@pytest.fixture(scope="module")
def data():
    return design(2000)


@pytest.fixture(scope="module")
def binary(data):
    options = {"treatment": "a", "event": "y", "outcome": COVARIATES, "propensity": COVARIATES}
    fits = {m: standardized_risk(method=m, **options).fit(data) for m in ("ipw", "dr")}
    return fits, uncensored(data)


@pytest.fixture(scope="module")
def survival(data):
    return PAPER.fit(data), censored(data)


@pytest.mark.parametrize("method", ["ipw", "dr"])
def test_uncensored_influence_functions(binary, method):
    fit, hand = binary[0][method], binary[1]
    mu11, mu10, phi11, phi10 = hand.mu11, hand.mu10[method], hand.phi11, hand.phi10[method]
    assert_allclose(fit.params[[RISK1, RISK0]], [mu11, mu10], rtol=1e-12)
    expected = [phi10, phi11, phi11 - phi10, phi11 / mu10 - mu11 / mu10**2 * phi10]
    assert_allclose(fit.influence("risk", "difference", "ratio").T, expected, atol=1e-10)
    ratio = fit.summary("ratio").iloc[0]
    log_se = np.linalg.norm(phi11 / mu11 - phi10 / mu10) / fit.n
    assert_allclose(np.log(ratio.upper / ratio.estimate), 1.959963984540054 * log_se)


def test_the_printed_q_beta_is_not_the_derivative(binary):
    assert np.abs(binary[0]["dr"].influence(RISK0)[RISK0] - binary[1].printed_dr).max() > 0.1


def test_censored_influence_functions_treat_two_curves_as_known(survival):
    fit, hand = survival
    assert_allclose(fit.params[["mu11", "ipw", "dr"]], hand.estimates, rtol=1e-12)
    known = fit.as_known("censoring", "outcome.baseline")
    expected = [hand.mu11, hand.ipw, hand.exact_dr, hand.mu11 - hand.exact_dr]
    assert_allclose(known.influence("mu11", "ipw", "dr", "difference").T, expected, atol=1e-10)


def test_the_weighted_mean_is_kaplan_meier_whose_error_the_paper_overstates(survival, data):
    fit, hand = survival
    curve = standardized_risk(
        treatment="a", event="event", time="time", times=1, propensity=COVARIATES, method="ipw"
    ).fit(data)
    assert_allclose(fit.influence("mu11"), curve.influence("risk[a=1, t=1]"), atol=1e-10)
    assert np.linalg.norm(hand.mu11) / fit.n / fit.se["mu11"] == pytest.approx(1.2, abs=0.04)


def test_the_printed_censored_q_alpha_agrees_only_as_n_grows():
    def gap(n):
        hands = [censored(design(n, seed)) for seed in range(12)]
        return np.median([np.std(h.dr - h.exact_dr) / np.std(h.exact_dr) for h in hands])

    assert 1e-3 < gap(8000) < gap(500) / 2


def test_the_check_passes_the_uncensored_ipw_formula(binary):
    eeq.assert_influence(binary[0]["ipw"], RISK0, binary[1].phi10["ipw"], tolerance=1e-10)


def test_the_check_finds_the_sign_of_q_beta(binary):
    check = eeq.check_influence(binary[0]["dr"], RISK0, binary[1].printed_dr)
    assert (check.matches, check.flips, check.ignores, check.scale) == (False, ("outcome",), (), 1)
    assert check.unexplained < 1e-10


@pytest.mark.parametrize("term", ["mu11", "ipw"])
def test_the_check_finds_the_ignored_censoring_curve(survival, term):
    fit, hand = survival
    check = eeq.check_influence(fit, term, getattr(hand, term))
    assert (check.verdict, check.ignores, check.flips) == ("different", ("censoring",), ())
    assert check.unexplained < 1e-10
    assert check.se_ratio == pytest.approx(
        np.linalg.norm(getattr(hand, term)) / fit.n / fit.se[term]
    )


def test_the_check_finds_all_three_departures_of_the_censored_dr_formula(survival):
    fit, hand = survival
    check = eeq.check_influence(fit, "dr", hand.dr)
    assert check.ignores == ("outcome.baseline", "censoring")
    assert (check.miscomputes, check.flips, check.scale) == (("propensity",), (), 1)
    assert check.unexplained < 1e-10
    rest = eeq.check_influence(fit.as_known(*check.ignores), "dr", hand.dr)
    assert (rest.verdict, rest.ignores, rest.miscomputes) == ("asymptotic", (), ("propensity",))
