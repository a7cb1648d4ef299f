"""`longitudinal_risk` against R, formulas written out by hand, refits and the bootstrap."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import support
from numpy.testing import assert_allclose
from scipy import special
from support import assert_passes_as_a_users

import eeq
from eeq.estimators import longitudinal_risk
from eeq.estimators.longitudinal import sequential, study

CENSORING, OUTCOME = "C(period) + V + I(lag(L) < 0)", "C(period) + V + I(L < 0)"
SPLINE, MIXED = "cr(period, df=2) + V + L", "period + (1 + period | id)"


def stack(method, **options):
    columns = {name: name for name in ("id", "period", "event", "censored")}
    models = {"outcome": OUTCOME, "censoring": CENSORING, "covariates": {"L": "lag(L) + V"}}
    return longitudinal_risk(method=method, **columns | models | options)


def logistic(formula, rows, **options):
    return smf.glm(formula, rows, family=sm.families.Binomial(), **options).fit(tol=1e-13)


@pytest.fixture(scope="module")
def trial():
    return support.frame("dropout_trial")


@pytest.fixture(scope="module")
def control(trial):
    return trial[trial.R == 0]


@pytest.fixture(scope="module")
def by_hand(control):
    """The control arm with its fitted hazard `h`, and `inverse`, (1 - C) / π."""
    rows = control.assign(before=control.groupby("id").L.shift())
    later = rows[rows.period > 1]
    leaves = logistic("censored ~ C(period) + V + I(before < 0)", later).fittedvalues
    stays = (1 - leaves).reindex(rows.index, fill_value=1).groupby(rows.id).cumprod()
    outcome = logistic(f"event ~ {OUTCOME}", rows[rows.censored == 0])
    return rows.assign(h=outcome.predict(rows), inverse=(1 - rows.censored) / stays), outcome


@pytest.mark.parametrize("method", ["km", "ipcw"])
def test_matches_r_in_any_row_order(trial, method):
    values = support.reference("longitudinal_risk")["values"]
    shuffled = trial.sample(frac=1, random_state=0).assign(id=lambda d: "s" + d.id.astype(str))
    fit = stack(method, by="R").fit(shuffled)
    risks = np.array([values["R0"][method], values["R1"][method]])
    assert_allclose(fit["risk"], risks, atol=1e-10)
    assert_allclose(fit["difference"][0], risks[1] - risks[0], atol=1e-10)
    assert fit.params["ratio[R=1 vs 0, t=5]"] == pytest.approx(risks[1, 4] / risks[0, 4])
    assert fit.n == 1000
    assert [line.get_label() for line in fit.plot().lines] == ["R=0", "R=1"]


def test_kaplan_meier_has_greenwoods_variance_and_is_ipcw_without_covariates(control):
    counts = control[control.censored == 0].groupby("period").event.agg(["sum", "size"])
    events, at_risk = counts["sum"], counts["size"]
    survival = np.cumprod(1 - events / at_risk)
    se = survival * np.sqrt(np.cumsum(events / at_risk / (at_risk - events)))
    for method in ("km", "ipcw"):
        found = stack(method, censoring="1").fit(control).summary("risk")
        assert_allclose(found[["estimate", "se"]].T, [1 - survival, se], rtol=1e-9)


def test_aipw_solves_the_augmented_equation(control, by_hand):
    rows, fit = by_hand[0], stack("aipw", sequential=OUTCOME).fit(control)
    for horizon in (2, 5):
        later, augmentation = pd.Series(0.0, rows.id.unique()), 0
        for t in range(horizon, 0, -1):
            now = rows[rows.period == t].set_index("id").assign(later=later).fillna({"later": 0})
            seen, mean = now[now.censored == 0], 0
            if t < horizon:
                mean = logistic("later ~ V + I(L < 0)", seen[seen.event == 0]).predict(now)
            now["first"] = special.logit(now.h + (1 - now.h) * mean)
            now["target"] = now.event + (1 - now.event) * now.later
            shift = logistic("target ~ 1", now, offset=now["first"], var_weights=now.inverse)
            later = special.expit(now["first"] + shift.params.iloc[0])
            augmentation += (now.inverse * (now.target - later)).mean()
        assert abs(augmentation) < 1e-10
        assert fit.params[f"risk[t={horizon}]"] == pytest.approx(later.mean(), abs=1e-8)
    assert_allclose(fit["outcome"].predict(), rows.h, rtol=1e-7)
    assert_allclose(fit["outcome"].predict(control[::-7]), rows.h[::-7], rtol=1e-7)
    support.assert_is_sandwich(fit)


def test_equation_7_with_the_mixed_models_exact_predictions(control, by_hand):
    rows, outcome = by_hand
    fit = stack("dr", covariates={"L": MIXED}).fit(control)
    model, r = fit["covariates"]["L"], support.reference("longitudinal_models")["mixed"]
    fixed = fit.params[["covariates[L: Intercept]", "covariates[L: period]"]].to_numpy()
    assert_allclose([*fixed, model.sigma], [*r["fixed"], r["sigma"]], rtol=1e-5)
    assert_allclose(model.covariance, r["G"], rtol=1e-4)
    z = np.vander(np.arange(5), 2, increasing=True)
    mean, cov = (
        fixed[0] + fixed[1] * np.arange(1, 6),
        z @ r["G"] @ z.T + r["sigma"] ** 2 * np.eye(5),
    )
    seen = (rows.inverse * (rows.event - rows.h) + rows.h).groupby(rows.period).sum()
    counted, future = rows.groupby("period").size(), []
    for _, own in rows[rows.id.isin(rows.id[rows.censored == 1])].groupby("id"):
        k = len(own)
        for t in range(k, 5):
            slope = np.linalg.solve(cov[:k, :k], cov[:k, t])
            centre = mean[t] + slope @ (own.L - mean[:k])
            low = special.ndtr(-centre / np.sqrt(cov[t, t] - slope @ cov[:k, t]))
            future.append({"period": t + 1, "V": own.V.iloc[0], "low": low})
    future = pd.DataFrame(future)
    h = [outcome.predict(future.assign(L=level)) for level in (-1, 1)]
    imputed = (future.low * h[0] + (1 - future.low) * h[1]).groupby(future.period)
    hazards = seen.add(imputed.sum(), fill_value=0) / counted.add(imputed.size(), fill_value=0)
    error = fit["monte_carlo_error"][0]
    assert (np.abs(fit["risk"][0] - (1 - np.cumprod(1 - hazards))) < 4 * error + 1e-9).all()
    assert error.max() < 5e-4


@pytest.mark.parametrize(
    ("method", "options"),
    [("ipcw", {}), ("aipw", {}), ("dr", {"outcome": SPLINE, "covariates": {"L": MIXED}})],
)
def test_influence_is_the_derivative_of_a_refit(control, method, options):
    ends = control.groupby("id")[["censored", "event"]].sum()
    units = [ends.censored.idxmax(), ends.event.idxmax(), ends.sum(axis=1).idxmin()]
    data = control.assign(w=1 + control.id % 3)
    support.assert_matches_refits(
        stack(method, **options), data, "risk", units=units, unit="id", weights="w"
    )


def test_a_spline_in_time_matches_r(control):
    fit = stack("dr", outcome=SPLINE, covariates={"L": MIXED}).fit(control)
    r = support.reference("longitudinal_models")["spline"]
    found = fit.summary("outcome[V]", "outcome[L]")
    assert_allclose(found[["estimate", "se"]].T, [r["coef"], r["se"]], rtol=1e-6)
    assert_allclose(fit["outcome"].predict()[:5], r["fitted"], rtol=1e-7)


def test_simulated_histories_keep_a_spline_in_time_and_categories_that_a_regime_reads(control):
    rows = control.assign(site=control.id % 3, A=(control.id + control.period) % 2)
    options = {"treatment": "A", "regimes": {"by site": "site == 2"}, "covariates": None}
    fit = stack("g-formula", outcome="cr(period, df=2) + C(site) + A", **options).fit(rows)
    formula = "event ~ cr(period, df=2, constraints='center') + C(site) + A"
    cells = rows[rows.period == 1][["id", "site"]].merge(rows[["period"]][:5], how="cross")
    model = logistic(formula, rows[rows.censored == 0])
    survival = (
        (1 - model.predict(cells.assign(A=1 * (cells.site == 2)))).groupby(cells.id).cumprod()
    )
    assert_allclose(fit["risk"][0], 1 - survival.groupby(cells.period).mean(), rtol=1e-8)


def test_the_sandwich_keeps_the_covariate_model_behind_a_step():
    # The hazard depends so much on L < 0 that L's model is most of the variance.
    random, n = np.random.default_rng(0), 500
    level = np.cumsum(np.column_stack([np.full(n, 1.0), random.normal(size=(n, 2))]), axis=1)
    level[:, 0] += random.normal(0, 0.1, n)
    event = random.random((n, 3)) < np.where(level < 0, 0.95, 0.01)
    i, t = np.nonzero(event.cumsum(axis=1) == event)
    data = pd.DataFrame({"id": i, "period": t + 1, "L": level[i, t], "event": event[i, t]})
    options = {"outcome": "I(L < 0)", "covariates": {"L": "lag(L)"}, "times": 3, "draws": 20}
    fit = stack("g-formula", **options).fit(data.assign(censored=0))
    se, draws = fit.se["risk[t=3]"], fit.bootstrap(400, kind="bayesian")
    assert se == pytest.approx(draws.se["risk[t=3]"], rel=0.12)  # 3 Monte Carlo errors
    assert fit.as_known("covariates").se["risk[t=3]"] < 0.6 * se
    others = [stack("g-formula", **options, seed=k).fit(data.assign(censored=0)) for k in (0, 1)]
    assert others[0]["risk"] == fit["risk"] != others[1]["risk"]


def test_sparse_periods_have_hazard_zero_in_the_fit_and_the_bootstrap(control):
    # Period 3 has no event, and period 2 has one, which a third of the replicates lose.
    events = control[control.event == 1]
    gone = [*events.id[events.period == 3], *events.id[events.period == 2][1:]]
    fit = stack("aipw").fit(control[~control.id.isin(gone)])
    assert fit.params["risk[t=3]"] == pytest.approx(fit.params["risk[t=2]"], abs=1e-12)
    assert "outcome[C(period)[3]]" not in fit.params
    draws = fit.bootstrap(200)
    flat = np.isclose(draws.estimates["risk[t=2]"], draws.estimates["risk[t=1]"], atol=1e-12)
    assert draws.failures == 0
    assert 0.25 < flat.mean() < 0.5
    assert_allclose(draws.summary("risk").se, fit.summary("risk").se, rtol=0.15)


@pytest.mark.parametrize("periods", [1, 2])
def test_one_categorical_covariate_makes_the_methods_equal(control, periods):
    rows = control[control.period.between(4, 3 + periods)]
    rows = rows.assign(V=np.where(rows.V == 1, "yes", "no"))
    model = "C(period) * V"
    share = rows[rows.period == 4].V.value_counts(normalize=True)
    hazards = rows[rows.censored == 0].groupby(["period", "V"]).event.mean().unstack()
    expected = (1 - (1 - hazards).cumprod()) @ share
    # From the second period on, equation 7 is only nearly the others.
    for method in ["ipcw", "g-formula", "aipw" if periods == 2 else "dr"]:
        fit = stack(method, outcome=model, censoring=model, covariates=None).fit(rows)
        assert_allclose(fit["risk"][0], expected, rtol=1e-8)


def test_with_common_events_only_aipw_is_unbiased():
    data = study.generate(jax.random.key(0), 60_000, hazard=-3.0).query("R == 0")
    truth = study.truth(-3.0)[0, 1]
    wrong = {name: study.FORMULAS[name]["wrong"] for name in ("censoring", "outcome")}

    def z(method, **options):
        found = stack(method, times=5, draws=4, **options).fit(data).summary("risk").iloc[0]
        return (found.estimate - truth) / found.se

    assert abs(z("aipw", outcome=wrong["outcome"])) < 3
    assert abs(z("aipw", censoring=wrong["censoring"])) < 3
    assert z("ipcw", censoring=wrong["censoring"]) < -5
    assert z("dr", covariates={"L": MIXED}) > 5


def test_without_censoring_the_censoring_model_has_no_terms(control):
    rows = control[~control.id.isin(control.id[control.censored == 1])]
    fit = stack("ipcw").fit(rows)
    assert_allclose(fit["risk"][0], rows.groupby("period").event.sum().cumsum() / fit.n)
    assert list(fit.params.index) == [f"risk[t={t}]" for t in range(1, 6)]


def test_a_last_period_with_everyone_censored_has_no_risk(control):
    survivors = control.query("period == 5 and event == 0 and censored == 0")
    rows = pd.concat([control, survivors.assign(period=6, censored=1, event=np.nan)])
    fit = stack("ipcw").fit(rows)
    assert_allclose(fit["risk"], stack("ipcw").fit(control)["risk"], rtol=1e-9)
    assert "Risks end at period 5" in repr(fit)
    with pytest.raises(eeq.DataError, match="only for the periods 1 to 5"):
        stack("ipcw", times=6).fit(rows)


def test_a_smooth_model_covers_an_empty_period_only_if_asked(control):
    rows = control[~control.id.isin(control.query("period == 3 and event == 1").id)]
    options = {"outcome": "period", "covariates": None}
    zero = stack("g-formula", **options).fit(rows)
    assert zero.params["risk[t=3]"] == zero.params["risk[t=2]"]
    assert "hazard 0 in periods without events" in repr(zero)
    smooth = stack("g-formula", **options, empty_periods="model").fit(rows)
    hazards = logistic("event ~ period", rows[rows.censored == 0]).predict(rows[:3])
    assert_allclose(smooth["risk"][0, :3], 1 - np.cumprod(1 - hazards), rtol=1e-8)


def test_the_default_sequential_regression_is_smooth_where_the_hazard_is_a_step():
    random, n, parts = np.random.default_rng(0), 60_000, []
    v, level = random.integers(0, 2, n), 1 + random.normal(size=n)
    present, survival = np.ones(n, bool), 1
    for period in range(1, 6):
        hazard = special.expit(-3.5 + 2.2 * (level < 0) + 0.6 * v)
        censored = random.random(n) < special.expit(-1.6 - 0.8 * level + 0.5 * v)
        event = ~censored & (random.random(n) < hazard)
        columns = {"V": v, "L": level, "censored": censored, "event": event}
        parts.append(pd.DataFrame({"id": range(n), "period": period, **columns})[present])
        present, survival = present & ~censored & ~event, survival * (1 - hazard)
        level = 0.9 * level - 0.2 + 0.5 * random.normal(size=n)
    risk, rows = 1 - survival.mean(), pd.concat(parts)

    fit = stack("aipw", censoring="C(period)", covariates=None, times=5).fit(rows)
    # With the hazard's terms alone, it is too low by 0.02.
    assert abs(fit["risk"].item() - risk) < 3 * fit.se["risk[t=5]"] < 0.015


def test_it_passes_the_test_of_the_weights_that_users_get(control):
    assert_passes_as_a_users(stack("ipcw").fit(control))


def test_an_outlier_does_not_stall_a_sequential_regression():
    """exp(L) reaches 400,000 in a row whose later risk is all but 0."""
    random = np.random.default_rng(0)
    level = np.append(random.normal(2, 2, 499), 13)
    later, x = 0.1 * special.expit(-level), np.column_stack([np.ones(500), np.exp(level)])
    found, converged = jax.jit(sequential._logistic)(x.T, later, np.ones(500), np.zeros(500))
    assert converged
    with np.errstate(over="ignore"):
        expected = sm.GLM(later, x, family=sm.families.Binomial()).fit(tol=1e-14).fittedvalues
    assert_allclose(found, expected, atol=1e-9)
