"""Each part of the paper's second appendix recovers a known truth from simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support import assert_matches_refits

import eeq
from eeq.estimators.structural import (
    g_estimation,
    g_interval,
    g_region,
    g_test,
    nested_mean_model,
    regime_survival,
)

VISITS = 6
COLUMNS = {"id": "id", "start": "start", "stop": "stop", "event": "death"}


def start_if_ill(random, now):
    return np.maximum(now["last"], random.random(len(now["L"])) < expit(-2 + 1.5 * now["L"]))


def on_and_off(random, now):
    return random.random(len(now["L"])) < expit(-1.5 + 1.5 * now["L"] + 1.5 * now["last"])


def cohort(n, treat, log_rate, *, other=None, leave=None, seed=0):
    """Illness `L` marks a short untreated life, and treatment `A` in the last row prevents it."""
    random = np.random.default_rng(seed)
    life, end = 5 * random.weibull(1.5, n), random.uniform(VISITS - 1, VISITS, n)
    zero, left, alive, rows = np.zeros(n), life.copy(), np.ones(n, bool), []
    now = {"id": np.arange(n), "end": end, "L": zero, "A": zero, "Z": zero}
    now |= {"arm": random.integers(0, 2, n), "life": life}
    for m in range(VISITS):
        now["last"] = now["A"]
        ill = random.random(n) < expit(0.5 - np.log(life) + now["L"] - now["last"])
        now["L"] = ill * float(m > 0)
        now["A"] = zero + treat(random, now)
        now["Z"] = zero + (other(random, now) if other else 0)
        rate = np.exp(log_rate(now))
        lost = m + (random.exponential(1 / leave(now)) if leave else np.inf)
        stop = np.minimum(np.minimum(m + 1, end), np.minimum(m + left / rate, lost))
        now |= {"start": zero + m, "stop": stop, "death": 1 * (stop == m + left / rate)}
        rows.append(pd.DataFrame(now)[alive])
        left, alive = left - rate, alive & (stop == m + 1)
    return pd.concat(rows, ignore_index=True)


def stack(**options):
    defaults = {"treatment": "A", "end_of_follow_up": "end", "propensity": "L + lag(A)"}
    return g_estimation(**COLUMNS, **(defaults | {"model": "intermittent"} | options))


def assert_recovers(fit, truth, block="psi", *, se):
    """Within 3 standard errors, which are small enough for that to mean something."""
    table = fit.summary(block)
    assert (table.se < se).all(), table
    assert (np.abs(table.estimate - truth) < 3 * table.se).all(), table


def survival(rows, times):
    last = rows.groupby("id").last()
    return [np.mean((last.stop > t) | (last.death == 0)) for t in times]


def test_treatment_that_stops_and_restarts():
    rows = cohort(16_000, on_and_off, lambda now: -0.6 * now["A"])
    assert_recovers(stack(artificial_censoring="history").fit(rows), -0.6, se=0.12)
    # Without L, those treated at a visit are the short-lived.
    assert g_test(stack(propensity="lag(A) + C(start)"), -0.6, data=rows).z[0] < -4


def test_a_dose_in_any_unit():
    def dose(random, now):
        return 1 + now["L"] + 0.2 * now["last"] + random.uniform(-1, 1, len(now["L"]))

    rows = cohort(4000, dose, lambda now: -0.25 * now["A"])
    fit, scaled = (stack(model="linear").fit(rows.assign(A=rows.A * k)) for k in (1, 1000))
    assert_recovers(fit, -0.25, se=0.06)
    assert_allclose(1000 * np.array(g_interval(scaled)), g_interval(fit), rtol=1e-6)


def test_a_blip_of_ones_own():
    def blip(psi, data):
        return psi * data["A"] / (1 + data["start"] / 2)

    rows = cohort(4000, on_and_off, lambda now: -now["A"] / (1 + now.get("stop", 0) / 2))
    assert_recovers(stack(blip=blip).fit(rows), -1, se=0.25)
    with pytest.raises(eeq.ModelError, match="of nothing else"):
        stack(blip=lambda beta, data: beta)


def test_assigned_treatment_as_the_instrument():
    def comply(random, now):
        return random.random(len(now["L"])) < expit(5 * now["arm"] - 1 - np.log(now["life"]))

    rows = cohort(4000, comply, lambda now: -0.5 * now["A"])
    assert_recovers(stack(instrument="arm", propensity="1").fit(rows), -0.5, se=0.07)
    assert abs(g_test(stack(), -0.5, data=rows).z[0]) > 4


def test_weighting_for_drop_out():
    def leave(now):
        return 0.03 * np.exp(2 * now["L"] - 2 * now["L"] * now["A"])

    rows = cohort(8000, on_and_off, lambda now: -0.5 * now["A"], leave=leave)
    weighted = stack(censoring="L + L:A")
    assert_recovers(weighted.fit(rows), -0.5, se=0.12)
    assert abs(g_test(stack(censoring="1"), -0.5, data=rows).z[0]) > 4
    assert_matches_refits(weighted, rows, "psi", unit="id", units=(0,))


def test_two_treatments_and_a_direct_effect():
    def other(random, now):
        return random.random(len(now["L"])) < expit(1 - 2 * now["A"] - now["L"])

    def log_rate(now):
        return -0.3 * now["A"] - 0.5 * now["Z"]

    both = stack(treatment=["A", "Z"], propensity={"A": "L + lag(A)", "Z": "L + A"})
    regimes = {"Z": {"A": 0, "Z": 1}, "both": {"A": 1, "Z": 1}}
    rows = cohort(8000, on_and_off, log_rate, other=other)
    fit = regime_survival(both, regimes=regimes, times=3).fit(rows)
    assert list(fit.summary("psi").index) == ["psi[A]", "psi[Z]"]
    assert_recovers(fit, [-0.3, -0.5], se=0.12)
    truth = np.exp(-((3 * np.exp([-0.5, -0.8]) / 5) ** 1.5))
    assert_recovers(fit, truth, "survival", se=0.03)
    assert_recovers(fit, np.diff(truth), "survival_difference", se=0.03)
    assert g_test(fit, [-0.3, -0.5]).p[0] > 0.01 > g_test(fit, [0, 0]).p[0]
    region = g_region(fit, points=7)
    assert region.inside[24] and list(region.columns[:3]) == ["psi[A]", "psi[Z]", "chi2"]


def test_survival_under_a_dynamic_regime():
    def log_rate(now):
        return -0.7 * now["A"]

    rules = {"never": 0, "when ill": "(L == 1) | (lag(A) == 1)"}
    model = {"L": "lag(L) + lag(A) + np.log(untreated_time)"}
    base = stack(model="logistic", propensity="L")
    options = {"regimes": rules, "times": [2, 4.5], "covariates": model, "draws": 10_000}
    fit = regime_survival(base, **options).fit(cohort(1500, start_if_ill, log_rate))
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


def test_regimes_refuse_what_cannot_be_simulated():
    rows = cohort(4000, on_and_off, lambda now: -0.6 * now["A"])
    with pytest.raises(eeq.DataError, match=r"'L' varies in time.*covariates="):
        regime_survival(stack(modifiers="L"), regimes={"always": 1}, times=2).fit(rows)
    with pytest.raises(eeq.DataError, match="past the end of follow-up"):
        regime_survival(stack(), regimes={"always": 1}, times=7).fit(rows)
    with pytest.raises(eeq.ModelError, match=r"Use lag\(A\)"):
        regime_survival(stack(), regimes={"always": 1}, times=2, covariates={"L": "A"})
    with pytest.raises(eeq.ModelError, match="Give 0 or 1"):
        regime_survival(stack(), regimes={"double": 2}, times=2)


def courses(key, n):
    """Treatment follows a low outcome. It adds 1 - V/2 at once, and half that later."""
    keys = iter(jax.random.split(key, 14))
    level = 10 + jax.random.normal(next(keys), (n,))
    v, stays = jax.random.bernoulli(next(keys), 0.5, (n,)) * 1.0, jnp.ones(n, bool)
    before, lasting, rows = level, 0, []
    for t in range(4):
        a = jax.random.bernoulli(next(keys), jax.nn.sigmoid(10 - before)) * 1.0
        y = level - t + lasting + a * (1 - v / 2) + jax.random.normal(next(keys), (n,))
        columns = {"id": jnp.arange(n), "t": jnp.full(n, t), "A": a, "V": v, "y": y}
        rows.append(columns | {"before": before, "seen": stays})
        stays &= jax.random.bernoulli(next(keys), jax.nn.sigmoid(y + t - 9 + a))
        before, lasting = y, lasting + a * (1 - v / 2) / 2
    return {name: jnp.concatenate([row[name] for row in rows]) for name in rows[0]}


def mean_model(**options):
    columns = {"id": "id", "period": "t", "response": "y", "treatment": "A"}
    return nested_mean_model(**columns, propensity="before", delays=1, modifiers="V", **options)


def test_a_mean_model_with_and_without_drop_out():
    rows = pd.DataFrame(jax.jit(courses, static_argnums=1)(jax.random.key(0), 6000))
    seen, truth = rows[rows.seen], [1, -0.5, 0.5, -0.25]
    for fit in (mean_model().fit(rows), mean_model(censoring="y + t + A").fit(seen)):
        assert_recovers(fit, truth, se=0.12)
        assert_recovers(fit, [10, 9, 8, 7], "untreated_mean", se=0.1)
    assert fit.summary("psi").index[-1] == "psi[delay 1+: V]"
    assert g_test(fit, truth).p[0] > 0.01
    assert_matches_refits(mean_model(), rows, "psi", "untreated_mean", unit="id", units=(0,))
    with pytest.raises(eeq.DataError, match=r"Subject \d+ leaves.*censoring="):
        mean_model().fit(seen)
    with pytest.raises(eeq.DataError, match="Subject 0 skips"):
        mean_model().fit(rows.drop(6000))


def test_mean_model_intervals_cover():
    truth = {"psi": [1, -0.5, 0.5, -0.25]}
    found = eeq.simulate(courses, mean_model(), n=400, replicates=200, truth=truth).performance()
    assert (
        found.coverage.between(0.9, 0.99).all() and (found.bias.abs() < 3 * found.bias_mcse).all()
    )
