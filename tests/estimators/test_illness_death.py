"""Illness-death models, against R, perturbed refits, the likelihood itself and the truth."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support import assert_is_sandwich, assert_passes_as_a_users, frame, reference

import eeq
from eeq.estimators import illness_death, multistate
from eeq.estimators.multistate import study
from eeq.implicit import convergence
from eeq.inference.bootstrap import draws
from eeq.models.three_states.frailty_integrals import posterior
from eeq.models.three_states.histories import TRANSITIONS

# That is true of every frailty fit of this size. test_frailty_variance.py tests the warning.
pytestmark = pytest.mark.filterwarnings("ignore:.*frailty variance is weakly determined")

VALUES = reference("illness_death")["values"]
COLUMNS = {"treatment": "A", "time1": "X1", "event1": "delta1", "time2": "X2", "event2": "delta2"}
MODEL = COLUMNS | {"propensity": "Z1 + Z2 + Z3"}
TIMES = {"times": [0.2, 0.4, 0.6], "landmark": 0.1}
USUAL, GENERAL = (illness_death(**MODEL, **TIMES, frailty=each) for each in (False, True))
DATA = frame("illness_death_sim")
# A fine, wide grid of b/σ, for integrals that owe nothing to the library's.
U = np.arange(-12, 14, 0.02)
MASS = np.exp(-(U**2) / 2) / np.exp(-(U**2) / 2).sum()


@pytest.fixture(scope="module")
def usual():
    return USUAL.fit(DATA)


@pytest.fixture(scope="module")
def general():
    return GENERAL.fit(DATA)


def rounded(data, steps):
    return data.assign(X1=np.ceil(data.X1 * steps) / steps, X2=np.ceil(data.X2 * steps) / steps)


def simulated(seed, n=500, **options):
    return pd.DataFrame(multistate.generate(seed, n, **options))[DATA.columns]


def fit_quietly(stack, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", eeq.EstimationWarning)
        return stack.fit(data)


def assert_baselines(fit, values):
    assert_allclose(fit["beta"].ravel(), values["beta"], atol=1e-8)
    assert_allclose(fit["baseline_hazard"], [values[f"Lambda0{k}"] for k in (1, 2, 3)], atol=1e-8)


def risks_of(values):
    return [[values[arm][key] for arm in ("arm0", "arm1")] for key in ("F1", "F2", "F12")]


def test_the_usual_model_matches_the_reference(usual):
    values = VALUES["markov"]
    assert_baselines(usual, values)
    assert_allclose([usual[name] for name in TRANSITIONS], risks_of(values["risks"]), atol=1e-8)
    assert_allclose(usual.as_known("propensity").summary("beta").se, values["se_weights_known"])
    assert_allclose(usual["death_ratio"][0], usual["death"][1] / usual["death"][0])


def test_ties_and_the_rule_for_one_time_match_r():
    fit = fit_quietly(USUAL, rounded(DATA, 50))
    values, table = reference("illness_death_tied"), fit.as_known("propensity").summary("beta")
    assert_allclose(table.estimate, values["beta"], atol=1e-8)
    assert_allclose(table.se, values["se_weights_known"], atol=1e-8)
    assert_allclose(fit["baseline_hazard"], values["baseline"], atol=1e-8)
    assert "the illness is taken to come first" in repr(table)


@pytest.mark.optimised
def test_the_frailty_model_matches_the_reference(general):
    assert_baselines(general, VALUES["frailty"])
    assert_allclose(general["frailty_variance"], VALUES["frailty"]["variance"], atol=1e-8)
    record = convergence(general)
    assert len(record.history) < 100
    assert len(record.modes) == 1
    assert record.history["beta[death]"].iloc[-1] == pytest.approx(general.params["beta[death]"])
    assert_is_sandwich(general)


@pytest.mark.parametrize("b", [0, 1])
def test_curves_given_a_frailty_match_the_reference(general, b):
    curves = multistate.risk_curves(general, frailty_value=b).set_index("time")
    groups = curves.groupby(["risk", "level"], sort=False)
    found = [rows.estimate.asof(TIMES["times"]) for _, rows in groups]
    expected = risks_of(VALUES["frailty"][f"risks_b{b}"])
    assert_allclose(found, np.reshape(expected, (6, 3)), atol=1e-8)


def test_risks_are_averaged_over_the_frailty(general):
    steps = multistate.baseline_hazards(general).pivot(
        index="time", columns="transition", values="jump"
    )
    time, jumps = steps.index.to_numpy(), steps[list(TRANSITIONS)].fillna(0).to_numpy().T
    multiplier = np.exp(np.sqrt(general["frailty_variance"]) * U)
    hazards = (jumps * np.exp(general["beta"]))[:, :, None] * multiplier
    leaving, dying = hazards[0] + hazards[1], hazards[2].cumsum(axis=0)
    ill = np.exp(-np.vstack([0 * U, leaving.cumsum(axis=0)[:-1]])) * hazards[0]
    assert general["illness"][1, 2] == pytest.approx(ill[time <= 0.6].sum(axis=0) @ MASS, 1e-9)
    early, by_end = time <= 0.1, dying[time <= 0.6][-1]
    alive = [(ill[early] * np.exp(dying[early] - end)).sum(0) for end in (dying[early][-1], by_end)]
    expected = 1 - alive[1] @ MASS / (alive[0] @ MASS)
    assert general["death_after_illness"][1, 2] == pytest.approx(expected, 1e-9)
    everyone = general["hazards"].risk("death_after_illness", 0.6, landmark=0.1, population="all")
    expected = 1 - np.exp(dying[early][-1] - by_end) @ MASS
    assert everyone[1, 0] == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize("stack", [USUAL, GENERAL], ids=["usual", "general"])
def test_influence_matches_refits_on_tied_data(stack):
    data = rounded(DATA, 1000).assign(w=np.random.default_rng(0).uniform(0.5, 2, len(DATA)))
    fit = stack.fit(data, weights="w")
    influence = fit.influence()
    for row in (0, 1, 7):
        step = 1e-3 * (data.index == row)
        up, down = (stack.fit(data.assign(w=data.w * (1 + s)), weights="w") for s in (step, -step))
        change = fit.n * (up.params - down.params) / 2e-3
        assert_allclose(influence.loc[row] / influence.std(), change / influence.std(), atol=2e-5)


def test_rows_of_weight_0_change_nothing():
    weighted = GENERAL.fit(DATA.assign(w=1.0 * (DATA.index >= 20)), weights="w")
    assert_allclose(
        weighted.summary().iloc[:, :2], GENERAL.fit(DATA[20:]).summary().iloc[:, :2], 1e-6
    )


def test_with_ties_it_maximises_the_nonparametric_likelihood():
    data = rounded(DATA, 1000)
    with pytest.warns(eeq.EstimationWarning, match="coarse|weakly"):
        fit = illness_death(**MODEL, frailty=True, ties="breslow").fit(data)
    steps = [rows for _, rows in multistate.baseline_hazards(fit).groupby("transition", sort=False)]
    weight, (x1, x2, ill, dead, a) = np.asarray(fit["treatment_weight"]), data.to_numpy().T[:5]
    later = dead * ill * (x1 < x2)
    spells = [(0 * x1, x1, ill), (0 * x1, x1, dead * (1 - ill)), (x1, x2, later)]

    def log_likelihood(x):
        total, hazard, start = 0, 0, 4
        for beta, rows, (since, end, event) in zip(x[:3], steps, spells, strict=True):
            time, log_jump = rows.time.to_numpy(), x[start : (start := start + len(rows))]
            at_risk = (since[:, None] < time) & (time <= end[:, None])
            hazard = hazard + at_risk @ np.exp(log_jump) * np.exp(beta * a)
            total = total + event * ((end[:, None] == time) @ log_jump + beta * a)
        b = np.sqrt(x[3]) * U[::5]
        given = np.outer(ill + dead * (1 - ill) + later, b) - np.outer(hazard, np.exp(b))
        return weight @ (total + special.logsumexp(given, axis=1, b=5 * MASS[::5]))

    best = np.hstack([*fit["beta"], fit["frailty_variance"], *(np.log(s.jump) for s in steps)])
    assert best[3] > 0
    assert convergence(fit).objective == pytest.approx(log_likelihood(best), abs=1e-7)
    for step in 1e-4 * np.vstack([np.eye(4, len(best)), np.sin(np.outer([1, 2, 3], best))]):
        up, down = log_likelihood(best + step), log_likelihood(best - step)
        assert abs(up - down) / 2e-4 < 1e-5
        assert max(up, down) < log_likelihood(best)


def test_a_variance_of_0_is_a_boundary_estimate_and_the_usual_model():
    boundaries = 0
    for seed in range(4):
        data = simulated(seed, frailty_variance=0)
        fit = fit_quietly(GENERAL, data)
        at_0 = fit.params["frailty_variance"] == 0
        assert ("a boundary estimate" in repr(fit.summary("beta"))) == at_0
        if at_0:
            boundaries += 1
            expected = USUAL.fit(data).summary("beta", "baseline_hazard", *TRANSITIONS)
            assert_allclose(fit.summary(*expected.index).iloc[:, :2], expected.iloc[:, :2], 1e-7)
    assert boundaries


def test_the_colon_trial_has_two_modes():
    colon = eeq.datasets.load("colon")
    recurrence, death = (colon[colon.etype == k].set_index("id") for k in (1, 2))
    data = recurrence.assign(dtime=death.time, death=death.status)
    columns = {"time1": "time", "event1": "status", "time2": "dtime", "event2": "death"}
    stack = illness_death(
        treatment="rx", **columns, propensity="age", frailty=True, reference="Obs"
    )
    with pytest.warns(eeq.EstimationWarning, match="another mode at a variance of 0"):
        fit = stack.fit(data)
    assert list(convergence(fit).modes["boundary"]) == [False, True]
    assert 5 < fit.params["frailty_variance"] < 8
    assert fit.summary("beta[illness: rx=Lev+5FU vs Obs]").upper.item() < 0
    assert "share a time in 5 rows" in repr(fit)


def test_individual_risks_match_the_reference_and_its_bootstrap_refits(general):
    table = multistate.individual_risks(general, 0.6, replicates=4, keep_replicates=True)
    first = table.estimate.to_numpy().reshape(7, -1)[:, :5]
    values = VALUES["frailty"]
    assert_allclose(first[0], values["b_first5"], atol=1e-8)
    assert_allclose(first[1:], list(values["individual_first5"].values()), atol=1e-8)

    weights = draws(general._estimates.sampling, "bayesian", 0)(3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", eeq.EstimationWarning)
        refitted = GENERAL.fit(DATA.assign(w=weights), weights="w")
    assert_allclose(
        table["replicate 3"], multistate.individual_risks(refitted, 0.6).estimate, atol=1e-7
    )
    ratios = table.loc["illness_ratio[A=1 vs 0, t=0.6]"]
    spread = np.log(ratios.filter(like="replicate")).std(axis=1)
    assert_allclose(ratios.upper, ratios.estimate * np.exp(special.ndtri(0.975) * spread))


def test_the_plot_has_a_panel_for_each_risk(general):
    axes = multistate.plot_risks(general)
    assert [(len(ax.lines), len(ax.collections)) for ax in axes] == [(2, 2)] * 3
    plt.close("all")


@pytest.mark.parametrize(("variance", "error"), [(0, 1e-12), (0.05, 1e-11), (1, 1e-11), (8, 1e-5)])
def test_the_quadrature_is_accurate(variance, error):
    events, hazard = np.tile([0.0, 1, 2], 20), np.repeat(np.geomspace(1e-6, 20, 20), 3)
    b = np.sqrt(variance) * U
    given = np.outer(events, b) - np.outer(hazard, np.exp(b)) + np.log(MASS)
    found, mass = posterior(32, events, hazard, np.float64(variance)), special.softmax(given, 1)
    assert_allclose(found.log_likelihood, special.logsumexp(given, 1), atol=error, rtol=0)
    assert_allclose(found.log_multiplier, np.log(mass @ np.exp(b)), atol=error, rtol=0)


def test_the_simulator_has_the_true_risks():
    for arm, intercept in enumerate((-50, 50)):
        data = multistate.generate(0, 200_000, alpha=(intercept, 0, 0, 0), censoring=1)
        t1, t2 = np.asarray(data["T1"]), np.asarray(data["T2"])
        events = [t1 <= 0.4, (t2 <= 0.4) & (t1 > t2), (t2 <= 0.4)[(t1 <= 0.1) & (t2 > 0.1)]]
        for event, risk in zip(events, study.true_risks(1, 0.4, 0.1)[:, arm], strict=True):
            assert abs(event.mean() - risk) < 4 * np.sqrt(risk * (1 - risk) / len(event))


def test_the_usual_model_recovers_the_truth():
    truth = study.truth(0)
    terms = [term for term in truth if term.startswith("beta")]
    tables = [USUAL.fit(simulated(k, frailty_variance=0)).summary("beta") for k in range(30)]
    z = np.array([(each.estimate - [truth[t] for t in terms]) / each.se for each in tables])
    assert (np.abs(z.mean(axis=0)) < 3.5 / np.sqrt(30)).all()
    assert 0.75 < z.std() < 1.25


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X1": DATA.X1.mask(DATA.index.isin([1, 2]), 5)}, r"after death in 2 rows \(1, 2\)"),
        ({"X1": DATA.X1.mask(DATA.index == 0, 5)}, "'X1' is later than 'X2' in row 0"),
        ({"X1": DATA.X1.mask(DATA.index == 0, 0)}, "in row 0, with no illness"),
        ({"X1": DATA.X1.mask(DATA.index == 1, -1)}, "negative in row 1"),
        ({"delta2": DATA.delta2.mask(DATA.index == 3, 2)}, "'delta2' is 2 in row 3"),
        ({"X2": DATA.X2.mask(DATA.index == 3)}, "'X2' has missing values in row 3"),
        ({"delta2": DATA.delta2 * (DATA.delta1 | DATA.A)}, "A=0 has the transition 'death'"),
        ({"X1": DATA.X1 / 2, "X2": DATA.X2 / 2}, "time 0.6 is past the end of follow-up"),
    ],
)
def test_bad_data_are_refused(change, message):
    with pytest.raises(eeq.DataError, match=message):
        USUAL.fit(DATA.assign(**change))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frailty_value": 1}, "need frailty=True"),
        ({"penalized": True}, "need frailty=True"),
        ({"frailty": True, "nodes": 15}, "even number"),
        ({"times": [1], "landmark": 2}, "No time is after landmark=2"),
        ({"landmark": [1, 2]}, "one finite number"),
        ({"ties": "exact"}, "ties='exact'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(eeq.ModelError, match=message):
        illness_death(**MODEL, **options)


def test_frailty_results_need_a_frailty(usual):
    with pytest.raises(eeq.ModelError, match="frailty=True"):
        multistate.individual_risks(usual, 0.5)
    with pytest.raises(eeq.ModelError, match="frailty=True"):
        multistate.risk_curves(usual, frailty_value=0)
    with pytest.raises(eeq.ModelError, match="fit of illness_death"):
        multistate.baseline_hazards(USUAL)


def test_it_passes_the_test_of_the_weights_that_users_get(usual):
    assert_passes_as_a_users(usual)
