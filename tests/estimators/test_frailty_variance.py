"""The frailty variance: its penalty, its warning, its interval, and a known truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_matches_refits, frame

import eeq
from eeq.estimators import illness_death, multistate
from eeq.implicit import convergence
from eeq.models.three_states.frailty_integrals import posterior

pytestmark = pytest.mark.optimised

COLUMNS = {"treatment": "A", "time1": "X1", "event1": "delta1", "time2": "X2", "event2": "delta2"}
PLAIN, PENALIZED = (
    illness_death(**COLUMNS, propensity="Z1 + Z2 + Z3", frailty=True, penalized=each)
    for each in (False, True)
)
DATA = frame("illness_death_sim")
WEAK = pytest.mark.filterwarnings("ignore:.*frailty variance is weakly determined")


def simulated(seed, n=500, **options):
    return pd.DataFrame(multistate.generate(seed, n, **options))[DATA.columns]


def test_a_weakly_determined_variance_warns():
    with pytest.warns(eeq.EstimationWarning, match="weakly determined.*Use penalized=True"):
        PLAIN.fit(DATA)
    with pytest.warns(eeq.EstimationWarning, match="weakly determined.*owe something"):
        PENALIZED.fit(DATA)


def test_a_large_sample_recovers_the_truth_without_a_warning():
    table = PLAIN.fit(simulated(0, 6000)).summary("beta", "frailty_variance")
    assert (abs(table.estimate - [1, 1, 0.5, 1]) < 3 * table.se).all()
    assert table.se.max() < 0.3


@WEAK
def test_the_penalized_variance_is_where_the_slopes_cancel():
    fit = PENALIZED.fit(DATA)
    w, variance = np.asarray(fit["treatment_weight"]), fit["frailty_variance"]
    x1, x2, ill, dead, a = DATA.to_numpy().T[:5]
    spells = [(0 * x1, x1, ill), (0 * x1, x1, dead * (1 - ill)), (x1, x2, dead * ill)]
    steps = multistate.baseline_hazards(fit).groupby("transition", sort=False)
    hazard, nelson_aalen = 0, 0
    for (start, end, event), (_, rows), beta in zip(spells, steps, fit["beta"], strict=True):
        time = rows.time.to_numpy()[:, None]
        at_risk = (start < time) & (time <= end)
        hazard += rows.jump.to_numpy() @ at_risk * np.exp(beta * a)
        nelson_aalen += ((time == end) @ (w * event) / (at_risk @ w)).sum()

    def objective(v):
        events = np.average(ill + dead, weights=w)
        penalty = np.log(v) / 2 + nelson_aalen / (2 * events) * np.log1p(events * v)
        likelihood = posterior(32, ill + dead, hazard, np.float64(v)).log_likelihood
        return w @ np.asarray(likelihood) + w @ w / w.sum() * penalty

    assert abs(objective(variance + 1e-4) - objective(variance - 1e-4)) / 2e-4 < 1e-5
    assert variance > PLAIN.fit(DATA)["frailty_variance"]
    assert not convergence(fit).modes.boundary.any()


@WEAK
def test_the_penalized_influence_matches_refits_and_ignores_the_weights_scale():
    assert_matches_refits(PENALIZED, DATA, "beta", "frailty_variance", units=(0, 7), rtol=1e-4)
    scaled = PENALIZED.fit(DATA.assign(w=1000.0), weights="w")
    assert_allclose(scaled.params, PENALIZED.fit(DATA).params, rtol=1e-7)


@WEAK
def test_the_penalized_intervals_cover_a_known_truth():
    tables = [PENALIZED.fit(simulated(k)).summary("beta", "frailty_variance") for k in range(20)]
    truth = [1, 1, 0.5, 1]
    covered = np.array([(each.lower < truth) & (each.upper > truth) for each in tables])
    # At a coverage of 0.92, 5 misses in 20 have a chance of 2%. The plain fit misses σ² in half.
    assert (covered.sum(axis=0) >= 16).all()
    assert min(each.estimate["frailty_variance"] for each in tables) > 0


def test_an_estimate_of_0_has_no_upper_limit():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", eeq.EstimationWarning)
        fits = (PLAIN.fit(simulated(seed, frailty_variance=0)) for seed in range(10))
        fit = next(each for each in fits if each["frailty_variance"] == 0)
        interior = PLAIN.fit(DATA).summary("frailty_variance").squeeze()
    row = fit.summary("frailty_variance").squeeze()
    assert (row.lower, row.upper) == (0, np.inf) and np.isnan(row.se)
    assert interior.lower == 0 and interior.upper == pytest.approx(
        interior.estimate + 1.959964 * interior.se
    )
