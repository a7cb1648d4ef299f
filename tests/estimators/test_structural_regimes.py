"""Survival under regimes, and the laws of the untreated lifetime behind it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from structural_worlds import assert_recovers, cohort, on_and_off, stack, start_if_ill, survival
from support import assert_matches_refits

import eeq
from eeq.estimators import regime_survival
from eeq.estimators.structural.warp import KNOTS, Warp, knots_of

STARTING = stack(model="logistic", propensity="L")
STATIC = {"never": 0, "always": 1}
ILLNESS = {"L": "lag(L) + lag(A) + np.log(untreated_time)"}


def bathtub(random, n):
    early = random.random(n) < 0.2
    return np.where(early, random.exponential(0.5, n), 6 * random.weibull(3, n))


def bathtub_survival(h):
    return 0.2 * np.exp(-h / 0.5) + 0.8 * np.exp(-((h / 6) ** 3))


@pytest.fixture(scope="module")
def rows():
    return cohort(3000, start_if_ill, lambda now: -0.5 * now["A"], life=bathtub)


def test_static_regimes_follow_the_kaplan_meier_curve_of_the_untreated_times(rows):
    times = np.array([1, 3, 5])
    with pytest.warns(eeq.EstimationWarning, match="'never' at t=5 is extrapolated") as caught:
        fit = regime_survival(STARTING, regimes=STATIC, times=times).fit(rows)
    assert len(caught) == 1
    rate, last = np.exp(fit["psi"]), rows.groupby("id").last()
    h = ((rows.stop - rows.start) * rate**rows.A).groupby(rows.id).sum()
    limit = last.end * rate
    curve = sm.SurvfuncRight(np.minimum(h, limit), last.death * (h < limit))
    needed = np.array([1, 3, *(times * rate)])
    table = fit.summary("survival").drop("survival[never, t=5]")
    by_hand = curve.surv_prob[np.searchsorted(curve.surv_times, needed) - 1]
    assert_allclose(table.estimate, by_hand, rtol=1e-10)
    truth = bathtub_survival(np.array([1, 3, *(times * np.exp(-0.5))]))
    assert (table.se < 0.035).all() and (np.abs(table.estimate - truth) < 3 * table.se).all()
    # Early on, never treating depends little on ψ, and the variance is nearly Greenwood's.
    greenwood = curve.surv_prob_se[np.searchsorted(curve.surv_times, 1) - 1]
    assert_allclose(table.se.iloc[0], greenwood, rtol=0.1)


def test_a_weibull_law_that_does_not_fit_draws_a_warning(rows):
    with pytest.warns(eeq.EstimationWarning, match="not follow a Weibull law") as caught:
        regime_survival(
            stack(model="logistic", propensity="L", weibull=True),
            regimes=STATIC, times=3, law="weibull",
        ).fit(rows)  # fmt: skip
    assert ["rate_ratio" in str(each.message) for each in caught] == [True, False]


@pytest.mark.optimised
def test_a_flexible_law_with_covariates_reaches_past_artificial_censoring(rows):
    rules = {"never": 0, "when ill": "L == 1"}
    curves = regime_survival(
        STARTING, regimes=rules, times=[1, 5], covariates=ILLNESS, draws=10_000
    )
    never = eeq.Derived(lambda untreated: jnp.exp(-untreated.hazard(jnp.full(1, 5.0))[0]))
    fit = curves.add(never=never).fit(rows)
    world = cohort(
        100_000, lambda _, now: np.maximum(now["last"], now["L"]), lambda now: -0.5 * now["A"],
        life=bathtub, seed=1,
    )  # fmt: skip
    truth = [*bathtub_survival(np.array([1, 5])), *survival(world, [1, 5])]
    assert_allclose(truth[1], 0.449, atol=1e-3)
    assert_recovers(fit, truth, "survival", se=0.035)
    # Untreated survival has a closed form, whose derivatives the secants must match.
    exact = np.sqrt(fit.se["never"] ** 2 + 0.25 / 10_000)
    assert_allclose(fit.se["survival[never, t=5]"], exact, rtol=0.1)


def test_the_flexible_law_and_its_knots_match_refits():
    rows = cohort(300, start_if_ill, lambda now: -0.5 * now["A"], life=bathtub)
    curves = regime_survival(STARTING, regimes=STATIC, times=1, covariates={"L": "start"})
    law = eeq.Stack(**{k: v for k, v in curves.blocks.items() if not k.startswith("survival")})
    blocks = ("untreated_knots", "untreated")
    assert_matches_refits(law, rows, *blocks, unit="id", units=(1,), rtol=1e-4)


def test_a_flexible_law_given_a_covariate_at_entry():
    def life(random, n):
        return bathtub(random, n) * np.exp(0.2 * (np.arange(n) % 2))

    rows = cohort(3000, start_if_ill, lambda now: -0.5 * now["A"], life=life)
    curves = regime_survival(STARTING, regimes={"if V": "V"}, times=[1, 2.5], untreated="V")
    fit, times = curves.fit(rows.assign(V=rows.id % 2)), np.array([1, 2.5])
    truth = (bathtub_survival(times) + bathtub_survival(times * np.exp(-0.7))) / 2
    assert_recovers(fit, truth, "survival", se=0.015)


@pytest.mark.optimised
def test_survival_under_a_dynamic_regime():
    def log_rate(now):
        return -0.7 * now["A"]

    rules = {"never": 0, "when ill": "(L == 1) | (lag(A) == 1)"}
    options = {"regimes": rules, "times": [2, 4.5], "covariates": ILLNESS, "draws": 10_000}
    curves = regime_survival(STARTING, **options, law="weibull")
    fit = curves.fit(cohort(1500, start_if_ill, log_rate))
    worlds = (lambda _, now: 0, lambda _, now: np.maximum(now["last"], now["L"]))
    truth = np.array([survival(cohort(100_000, w, log_rate, seed=1), [2, 4.5]) for w in worlds])
    assert_recovers(fit, truth.ravel(), "survival", se=0.03)
    assert_recovers(fit, truth[1] - truth[0], "survival_difference", se=0.04)
    assert_recovers(fit, [np.log(5), np.log(1.5), 0.5, 1, -1, -1], "untreated", se=0.2)
    # Untreated survival has a closed form, whose delta method the secants must match.
    terms = ["untreated[Intercept]", "untreated[log shape]"]
    location, shape = fit.params[terms[0]], np.exp(fit.params[terms[1]])
    hazard = (4.5 / np.exp(location)) ** shape
    slope = hazard * np.exp(-hazard) * np.array([shape, -np.log(hazard)])
    exact = np.sqrt(slope @ fit.cov.loc[terms, terms] @ slope + 0.25 / 10_000)
    assert_allclose(fit.se["survival[never, t=4.5]"], exact, rtol=0.1)


def test_a_direct_effect_whatever_the_order_of_the_treatments():
    def other(random, now):
        return random.random(len(now["L"])) < expit(0.3 - 0.8 * now["A"] + 0.6 * now["L"])

    def log_rate(now):
        return -0.2 * now["A"] + now["Z"] * (-0.1 - 0.6 * now["A"])

    # Z is decided after A, which modifies its effect, but is listed first.
    both = stack(
        treatment=["Z", "A"],
        propensity={"A": "L + lag(A) + start", "Z": "L + A + start"},
        modifiers={"A": "1", "Z": "A"},
    )
    regimes = {"Z": {"A": 0, "Z": 1}, "both": {"A": 1, "Z": 1}, "follow": {"A": 1, "Z": "A"}}
    rows = cohort(8000, on_and_off, log_rate, other=other)
    fit = regime_survival(both, regimes=regimes, times=3, law="weibull").fit(rows)
    z, interaction, a = fit["psi"]
    scale, shape = np.exp(fit.summary("untreated").estimate)
    rates = np.exp([z, z + interaction + a, z + interaction + a])
    assert_allclose(fit["survival"].ravel(), np.exp(-((3 * rates / scale) ** shape)))
    truth = np.exp(-((3 * np.exp([-0.1, -0.9, -0.9]) / 5) ** 1.5))
    assert_recovers(fit, truth, "survival", se=0.03)
    assert_recovers(fit, truth[1:] - truth[0], "survival_difference", se=0.04)
    with pytest.raises(eeq.ModelError, match="read each other"):
        regime_survival(both, regimes={"loop": {"A": "Z", "Z": "A"}}, times=3).fit(rows)


def test_regimes_refuse_what_cannot_be_simulated(rows):
    with pytest.raises(eeq.DataError, match=r"'L' varies in time.*covariates="):
        regime_survival(stack(modifiers="L"), regimes={"always": 1}, times=2).fit(rows)
    with pytest.raises(eeq.DataError, match="past the end of follow-up"):
        regime_survival(stack(), regimes={"always": 1}, times=7).fit(rows)
    with pytest.raises(eeq.ModelError, match=r"Write lag\(A\)"):
        regime_survival(stack(), regimes={"always": 1}, times=2, covariates={"L": "A"})
    with pytest.raises(eeq.ModelError, match="Give 0 or 1"):
        regime_survival(stack(), regimes={"double": 2}, times=2)
    with pytest.raises(eeq.ModelError, match="'flexible', 'weibull'"):
        regime_survival(stack(), regimes={"always": 1}, times=2, law="spline")


@jax.jit
def warped(values, weights, bends, u):
    knots = knots_of(values, weights)
    warp = Warp.of(knots, bends)
    (w, slope), (derivative, _) = jax.jvp(warp.at, (u,), (jnp.ones_like(u),))
    return knots, w, slope, derivative, warp.inverse(w)


@pytest.mark.parametrize("seed", range(5))
def test_any_warp_rises_and_has_an_inverse(seed):
    random, u = np.random.default_rng(seed), np.linspace(-4, 4, 101)
    values, weights = random.normal(size=40).round(), random.integers(0, 3, 40) * 1.0
    knots, w, slope, derivative, back = warped(values, weights, random.normal(size=KNOTS - 1), u)
    draws = random.choice(values, (40_000, KNOTS), p=weights / weights.sum())
    assert_allclose(knots, np.sort(draws).mean(axis=0), atol=0.02)
    assert (np.diff(knots) > 0).all() and (np.diff(w) > 0).all()
    assert_allclose(slope, derivative)
    assert_allclose(back, u, atol=1e-10)
    assert_allclose(warped(values, weights, np.zeros(KNOTS - 1), u)[1], u, atol=1e-12)
