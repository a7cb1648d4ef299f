"""Illness-death models on whole years, near ties and counted rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import eeq
from eeq.estimators import illness_death
from eeq.models.three_states.histories import TRANSITIONS, coarseness

pytestmark = pytest.mark.padded_to(512)

COLUMNS = {"treatment": "A", "time1": "X1", "event1": "delta1", "time2": "X2", "event2": "delta2"}
RATES, BETA = np.array([0.12, 0.08, 0.25]), np.array([0.7, 0.4, 0.5])
COARSE = pytest.mark.filterwarnings("ignore:.*(times are coarse|weakly determined)")


def model(**options):
    return illness_death(**COLUMNS, propensity="1", times=5, landmark=2, **options)


def counted(n, width=1.0, variance=0.0):
    """Constant hazards, with times rounded up. An event wins a tie with censoring."""
    random = np.random.default_rng(0)
    a, b = random.integers(0, 2, n), np.sqrt(variance) * random.normal(size=n)
    hazards = RATES[:, None] * np.exp(BETA[:, None] * a + b)
    illness, death, after = random.exponential(size=(3, n)) / hazards
    ill, limit = illness < death, np.minimum(random.exponential(12, n), 6)
    times = np.where(ill, illness, np.inf), np.where(ill, illness + after, death), limit
    first, last, limit = np.ceil(np.array(times) / width) * width
    end = np.minimum(last, limit)
    columns = {"X1": np.minimum(first, end), "delta1": first <= limit, "delta2": last <= limit}
    return pd.DataFrame({"A": a, "X2": end, **columns}).value_counts().reset_index()


def risks(fit):
    return np.stack([fit[name].ravel() for name in TRANSITIONS])


def test_whole_years_give_the_true_risks_and_a_warning():
    with pytest.warns(eeq.EstimationWarning, match="times are coarse"):
        fit = model().fit(counted(1_000_000), frequencies="count")
    illness, death, after = RATES[:, None] * np.exp(np.outer(BETA, [0, 1]))
    left = -np.expm1(-5 * (illness + death)) / (illness + death)
    assert_allclose(risks(fit), [illness * left, death * left, -np.expm1(-3 * after)], atol=0.005)
    assert_allclose(fit["beta"].ravel(), BETA, rtol=0.2)


def test_rounded_times_leave_the_frailty_variance_and_the_risks():
    stack = model(frailty=True)
    with pytest.warns(eeq.EstimationWarning, match="times are coarse.*frailty variance"):
        fit = stack.fit(counted(1_500_000, 1 / 8, 1.0), frequencies="count")
    # If competing events stayed in each other's risk sets, the variance would be 0.
    assert 0.4 < fit.params["frailty_variance"] < 1.2
    u, mass = np.polynomial.hermite_e.hermegauss(60)
    illness, death, _ = RATES[:, None, None] * np.exp(np.outer(BETA, [0, 1])[:, :, None] + u)
    left = mass / mass.sum() * -np.expm1(-5 * (illness + death)) / (illness + death)
    assert_allclose(risks(fit)[:2], [(illness * left).sum(1), (death * left).sum(1)], atol=0.005)


@COARSE
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_with_equal_arms_the_risks_are_aalen_and_johansens(ties):
    arm = counted(1_000_000).query("A == 1")
    fit = model(ties=ties).fit(pd.concat([arm, arm.assign(A=0)]), frequencies="count")
    expected, healthy, alive = np.zeros(3), 1, 1
    for year in range(1, 6):
        rows = arm[arm["X1"] >= year]
        events = rows.delta1, rows.delta2 & ~rows.delta1
        chances = [np.average(e & (rows["X1"] == year), weights=rows["count"]) for e in events]
        expected[:2] += healthy * np.array(chances)
        healthy *= 1 - sum(chances)
        if year > 2:
            rows = arm[arm.delta1 & (arm["X1"] < year) & (arm["X2"] >= year)]
            alive *= 1 - np.average(rows.delta2 & (rows["X2"] == year), weights=rows["count"])
    expected[2] = 1 - alive
    assert_allclose(risks(fit).T, [expected] * 2, atol=2e-5)


@COARSE
@pytest.mark.parametrize("options", [{}, {"frailty": True, "penalized": True}], ids=str)
def test_frequencies_and_near_ties_equal_the_exact_rows(options):
    counts, stack = counted(500, 0.25, 1.0 if options else 0.0), model(**options)
    rows = counts.loc[counts.index.repeat(counts["count"])].reset_index(drop=True)
    expected = stack.fit(rows).summary().iloc[:, :2]
    found = stack.fit(counts, frequencies="count").summary().iloc[:, :2]
    assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
    # As from ages at exit and entry. Illness can then seem to follow death, or the landmark.
    ages = np.random.default_rng(0).uniform(58, 66, (2, len(rows))).round(1)
    noisy = rows.assign(X1=rows.X1 + ages[0] - ages[0], X2=rows.X2 + ages[1] - ages[1])
    assert (noisy.X1 > noisy.X2).any() and noisy.X1.nunique() > rows.X1.nunique()
    assert_allclose(stack.fit(noisy).summary().iloc[:, :2], expected, rtol=1e-6, atol=1e-9)


@COARSE
def test_the_data_of_a_row_of_weight_0_are_absent():
    data = counted(500).assign(w=lambda d: 1.0 * (d.index >= 3))
    other = data.copy()
    other.loc[:2, ["X1", "X2", "delta1", "delta2"]] = [1.0, 3.0, True, True]
    fits = (model().fit(each, weights="w", frequencies="count") for each in (data, other))
    assert_allclose(*(fit.summary().iloc[:, :2] for fit in fits), atol=1e-10)


def test_coarseness_is_0_without_ties():
    entry, event, count = np.zeros(5), np.array([1, 1, 0, 1, 0]), np.ones(5)
    assert coarseness(entry, np.arange(1.0, 6), event, count) == 0
    # Two events are each tied with one of five at risk, and the third with none.
    assert coarseness(entry, np.array([1.0, 1, 1, 2, 3]), event, count) == pytest.approx(2 / 15)
