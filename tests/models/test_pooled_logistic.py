"""`PooledLogistic` against ordinary logistic regression on the periods that have events."""

import jax.numpy as jnp
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import support
from compiled_studies import assert_lowers_for_cuda
from numpy.testing import assert_allclose

import eeq
from eeq.estimators.longitudinal.study import generate
from eeq.models import PooledLogistic

COLUMNS = {"id": "id", "period": "period"}


@pytest.fixture(scope="module")
def rows():
    """In any order, with no event in period 3, and late entry."""
    trial = support.frame("dropout_trial")
    trial = trial[~trial.id.isin(trial.query("period == 3 and event == 1").id)]
    trial = trial[(trial.id % 7 > 0) | (trial.period > 1)]
    before = trial.groupby("id").L.shift().fillna(trial.L)
    return trial.assign(before=before).sample(frac=1, random_state=0)


def ordinary(formula, rows, **options):
    model = smf.glm(formula, rows, family=sm.families.Binomial(), **options)
    return model.fit(
        tol=1e-13, cov_type="cluster", cov_kwds={"groups": rows.id, "use_correction": False}
    )


def stack():
    hazard = PooledLogistic("event ~ C(period) + R + lag(L)", **COLUMNS, where="censored == 0")
    mean = eeq.Derived(lambda hazard, weights: jnp.average(hazard.predict(R=1), weights=weights))
    return eeq.Stack(hazard=hazard, mean=mean)


def test_a_period_without_events_has_hazard_zero_and_no_term(rows):
    fit = stack().fit(rows)
    other = ordinary(
        "event ~ 0 + C(period) + R + before", rows.query("period != 3 and censored == 0")
    )
    found = fit.summary("hazard")
    assert list(found.index[:4]) == [f"hazard[C(period)[{t}]]" for t in (1, 2, 4, 5)]
    assert_allclose(found[["estimate", "se"]].T, [other.params, other.bse], rtol=1e-6)
    assert_allclose(fit["hazard"].coef, other.params, rtol=1e-7)
    treated = other.predict(rows.query("period != 3").assign(R=1)).reindex(rows.index, fill_value=0)
    assert_allclose(fit["hazard"].predict(R=1), treated, rtol=1e-7)
    assert_allclose(
        fit["hazard"].predict(rows[::-1].drop(columns="R"), R=1), treated[::-1], rtol=1e-7
    )
    assert fit["mean"] == pytest.approx(treated.mean())
    assert "the periods 3 have no events" in repr(fit)
    with pytest.raises(eeq.ModelError, match=r"leave lag\(L\) as it was"):
        fit["hazard"].predict(L=0)


def test_a_study_of_it_lowers_for_cuda():
    assert_lowers_for_cuda(generate, stack(), n=1000, truth={"mean": 0.04})


def test_influence_is_the_derivative_of_a_refit(rows):
    units = [rows.id[rows.event == 1].iloc[0], 2]
    support.assert_matches_refits(stack(), rows, "mean", units=units, unit="id")


def test_a_period_whose_events_have_no_weight_is_as_if_they_were_absent(rows):
    gone = rows.id.isin(rows.query("period == 2 and event == 1").id)
    weighted = stack().fit(rows.assign(w=1.0 - gone), weights="w")
    absent = stack().fit(rows[~gone])
    assert_allclose(weighted.params[absent.params.index], absent.params, rtol=1e-7)
    assert_allclose(weighted.se[absent.params.index], absent.se, rtol=1e-6)
    assert list(weighted.params.index) == list(absent.params.index)
    # A function's weights are not known until the terms are laid out.
    model = PooledLogistic("event ~ C(period) + R", **COLUMNS, weight=lambda data: data["w"])
    late = eeq.Stack(hazard=model).fit(rows.assign(w=1.0 - gone))
    assert late.params["hazard[C(period)[2]]"] == pytest.approx(0, abs=1e-9)
    assert "held at 0" in repr(late)


def test_a_lag_has_no_coefficient_of_its_own_in_the_first_period(rows):
    model = PooledLogistic("event ~ C(period) * (L + lag(L))", **COLUMNS)
    fit = eeq.Stack(hazard=model).fit(rows)
    for t, formula in [(1, "event ~ L"), (4, "event ~ L + before")]:
        other, own = (
            ordinary(formula, rows[rows.period == t]),
            fit.summary().filter(like=f"[{t}]", axis=0),
        )
        assert_allclose(own[["estimate", "se"]].T, [other.params, other.bse], rtol=1e-6)
    assert "leaves out 'C(period)[1]:lag(L)'" in repr(fit)


def test_a_response_and_an_offset_may_be_functions(rows):
    options = {"response": lambda data: data["event"], "offset": lambda data: -0.3 * data["L"]}
    given = eeq.Stack(h=PooledLogistic("~ C(period) + V", **COLUMNS, **options)).fit(rows)
    other = ordinary(
        "event ~ 0 + C(period) + V", kept := rows[rows.period != 3], offset=-0.3 * kept.L
    )
    found = given.summary().drop(index="h[C(period)[3]]")
    assert_allclose(found[["estimate", "se"]].T, [other.params, other.bse], rtol=1e-6)
    hazards = other.fittedvalues.reindex(rows.index, fill_value=0)
    assert_allclose(given["h"].predict(), hazards, rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(period=d.period.clip(2)), "several rows for one 'period'"),
        (lambda d: d.assign(event=2 * d.event), "must be 0 or 1"),
        (lambda d: d.assign(event=0), "no events"),
    ],
)
def test_bad_rows_are_refused(rows, change, message):
    with pytest.raises(eeq.DataError, match=message):
        stack().fit(change(rows))
