"""G-estimation on data as people record them: staggered entry, drop-out and rounded times."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from structural_worlds import FEW_SIZES, assert_recovers, cohort, stack, start_if_ill

import eeq
from eeq.engine.problem import Options, Problem
from eeq.estimators import g_test, rank_preserving

pytestmark = FEW_SIZES

STARTING = stack(model="logistic", propensity="L")


def staggered(shape):
    """Treatment does nothing, and the date of entry bears on treatment alone."""

    def treat(random, now):
        chance = expit(-2 + 1.4 * now["L"] + shape(now["end"] - 4))
        return np.maximum(now["last"], random.random(len(chance)) < chance)

    return cohort(4000, treat, lambda now: 0 * now["A"], ends=(2, 6))


@pytest.mark.parametrize("model", ["logistic", "cox"])
def test_late_entrants_who_are_treated_sooner(model):
    rows = staggered(lambda end: -0.3 * end)
    fit = stack(model=model, propensity="L").fit(rows)
    assert_recovers(fit, 0, se=0.07)
    assert fit.summary("propensity").index[-1] == "propensity[end]"
    assert "'end', varies" in repr(fit) and g_test(fit, 0).p[0] > 0.01


def test_a_model_that_misses_the_end_of_follow_up_draws_a_warning():
    with pytest.warns(eeq.EstimationWarning, match="depends on the end of follow-up"):
        fit = stack(model="logistic", propensity="L - end").fit(staggered(lambda end: -0.3 * end))
    assert g_test(fit, 0).p[0] < 1e-6
    with pytest.warns(eeq.EstimationWarning, match=r"such as bs\(end"):
        STARTING.fit(staggered(lambda end: -0.3 * end**2))


def test_the_end_of_follow_up_is_left_out_where_it_has_no_coefficient():
    rows = cohort(300, start_if_ill, lambda now: 0 * now["A"], ends=(6, 6))
    never = rows.groupby("id").filter(lambda own: not own.A.any() and own.death.any()).id.iloc[0]
    by_arm = rows.assign(end=6 + rows.arm).query("arm == 0 or life < 6")
    cases = [
        (STARTING, rows.assign(end=6 + 1e-15 * (rows.id % 5))),
        (STARTING, rows.assign(end=np.where(rows.id == never, 7, 6))),
        (stack(model="logistic", propensity="L + arm"), by_arm),
        (stack(model="cox", propensity="L", strata="arm"), by_arm),
    ]
    for model, data in cases:
        assert "propensity[end]" not in Problem.pose(model.blocks, data, Options()).plan.terms


def test_times_that_differ_by_rounding_error_are_tied():
    def leave(now):
        return 0.05 * np.exp(now["L"])

    rows = cohort(600, start_if_ill, lambda now: 0 * now["A"], leave=leave, ends=(6, 6))
    rows["stop"] = np.where(rows.death, rows.stop, np.ceil(rows.stop))
    age = np.random.default_rng(0).uniform(60, 66, 600).round(1)[rows.id]
    noisy = rows.assign(**{k: (age + rows[k]).round(9) - age for k in ("start", "stop", "end")})
    assert noisy.start.nunique() > rows.start.nunique()
    model = stack(model="cox", propensity="L", censoring="L")
    assert_allclose(model.fit(noisy).summary("psi"), model.fit(rows).summary("psi"), rtol=1e-8)


def test_events_that_are_rounded_up_draw_a_warning_with_the_size_of_the_bias():
    rows = cohort(4000, start_if_ill, lambda now: -0.8 * now["A"], ends=(6, 6))
    with pytest.warns(eeq.EstimationWarning, match="in whole units") as caught:
        rounded = STARTING.fit(rows.assign(stop=np.ceil(rows.stop)))
    middles = STARTING.fit(rows.assign(stop=np.ceil(rows.stop) - rows.death / 2))
    shift = float(re.search(r"by about (\S+),", str(caught[0].message))[1])
    assert_allclose(shift, middles["psi"] - rounded["psi"], rtol=0.3)
    assert_recovers(middles, -0.8, se=0.12)


def test_the_rank_estimator_warns_of_rounded_events_too():
    random = np.random.default_rng(0)
    arm = np.arange(1000) % 2
    time = np.ceil(random.exponential(4 * np.exp(0.8 * arm)))
    data = {"arm": arm, "time": time, "event": np.ones(1000)}
    with (
        pytest.warns(eeq.EstimationWarning, match="jumps by"),
        pytest.warns(eeq.EstimationWarning, match="in whole units"),
    ):
        rank_preserving(arm="arm", time="time", event="event", exposure="arm").fit(data)


def test_a_subject_of_weight_0_does_not_widen_artificial_censoring():
    rows = cohort(2000, start_if_ill, lambda now: -0.5 * now["A"], ends=(6, 6))
    rows = rows.assign(w=1.0 * (rows.id != 0), V=rows.arm * 1.0)
    model = stack(model="logistic", propensity="L", modifiers="V")
    wild = rows.assign(V=np.where(rows.id == 0, 3 * rows.start - 5, rows.V))
    assert_allclose(*(model.fit(each, weights="w").summary("psi") for each in (rows, wild)))


def test_a_blip_is_read_afresh_by_each_fit():
    rows, unit = cohort(2000, start_if_ill, lambda now: -0.5 * now["A"], ends=(6, 6)), [1.0]
    model = stack(
        model="logistic", propensity="L", blip=lambda psi, data: psi * unit[0] * data["A"]
    )
    first = model.fit(rows)
    unit[0] = 2.0
    assert_allclose(2 * model.fit(rows)["psi"], first["psi"])
    assert_allclose(g_test(first, first["psi"]).z, 0, atol=1e-7)
