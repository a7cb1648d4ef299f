"""Each part of the paper's second appendix recovers a known truth from simulated data."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from structural_worlds import FEW_SIZES, assert_recovers, cohort, courses, on_and_off, stack
from support import assert_matches_refits

import eeq
from eeq.estimators.structural import (
    g_interval,
    g_region,
    g_test,
    nested_mean_model,
)

pytestmark = FEW_SIZES


def test_treatment_that_stops_and_restarts():
    rows = cohort(16_000, on_and_off, lambda now: -0.6 * now["A"])
    options = {"propensity": "L + lag(A) + start + end", "artificial_censoring": "history"}
    fit = stack(**options).fit(rows)
    assert_recovers(fit, -0.6, se=0.05)
    # Eq. A2.12 by hand: its score is 0 at the estimate, and that of eq. 13 is not.
    rate = np.exp(fit["psi"])
    used = (rows.stop - rows.start) * rate**rows.A
    h, so_far = used.groupby(rows.id).transform("sum"), used.groupby(rows.id).cumsum() - used
    residual = rows.A - fit["propensity"].predict()
    assert abs(residual @ np.minimum(h, so_far + (rows.end - rows.start) * rate)) < 1e-7
    assert abs(residual @ np.minimum(h, rows.end * rate)) > 1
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
        return 0.02 * np.exp(0.5 * now["L"] + 3 * now["A"] * now["last"])

    rows = cohort(16_000, on_and_off, lambda now: -0.5 * now["A"], leave=leave)
    assert_recovers(stack(censoring="L + A:lag(A)").fit(rows), -0.5, se=0.12)
    assert abs(g_test(stack(censoring="1"), -0.5, data=rows).z[0]) > 4


def test_two_treatments_and_their_joint_region():
    def other(random, now):
        return random.random(len(now["L"])) < expit(1 - 2 * now["A"] - now["L"])

    def log_rate(now):
        return -0.3 * now["A"] - 0.5 * now["Z"]

    both = stack(treatment=["A", "Z"], propensity={"A": "L + lag(A)", "Z": "L + A"})
    fit = both.fit(cohort(8000, on_and_off, log_rate, other=other))
    assert list(fit.summary("psi").index) == ["psi[A]", "psi[Z]"]
    assert_recovers(fit, [-0.3, -0.5], se=0.12)
    assert g_test(fit, [-0.3, -0.5]).p[0] > 0.01 > g_test(fit, [0, 0]).p[0]
    region = g_region(fit, points=7)
    assert list(region.columns[:3]) == ["psi[A]", "psi[Z]", "chi2"]
    # In a large sample the region is nearly the sandwich's ellipse, whose edge is at 5.99.
    terms = list(region.columns[:2])
    away = (region[terms] - fit.params[terms]).to_numpy()
    wald = np.sum(away @ np.linalg.inv(fit.cov.loc[terms, terms]) * away, axis=1)
    assert list(region.inside[wald < 4]) == [True] * (wald < 4).sum() and (wald < 4).sum() >= 5
    assert not region.inside[wald > 12].any() and (wald > 12).sum() >= 10


def mean_model(**options):
    columns = {"id": "id", "period": "t", "response": "y", "treatment": "A"}
    return nested_mean_model(**columns, propensity="before", delays=1, modifiers="V", **options)


def test_a_mean_model_with_and_without_drop_out():
    rows = pd.DataFrame(jax.jit(courses, static_argnums=1)(jax.random.key(0), 4900))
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
        mean_model().fit(rows.drop(4900))


def test_mean_model_intervals_cover():
    truth = {"psi": [1, -0.5, 0.5, -0.25]}
    found = eeq.simulate(courses, mean_model(), n=400, replicates=200, truth=truth).performance()
    assert (
        found.coverage.between(0.9, 0.99).all() and (found.bias.abs() < 3 * found.bias_mcse).all()
    )
