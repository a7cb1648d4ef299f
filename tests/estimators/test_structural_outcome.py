"""The outcome regression makes g-estimation doubly robust, and more precise."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from structural_worlds import (
    FEW_SIZES,
    assert_recovers,
    cohort,
    courses,
    on_and_off,
    stack,
    two_visits,
)
from support import assert_matches_refits

import eeq
from eeq.engine.problem import Options, Problem
from eeq.estimators import g_test, nested_mean_model
from eeq.estimators.cli import main
from eeq.estimators.structural import study

pytestmark = FEW_SIZES


def residuals(values, terms, weights):
    root = np.sqrt(np.asarray(weights, float))
    terms = np.column_stack([np.ones(len(root)), *terms])
    return values - terms @ np.linalg.lstsq(terms * root[:, None], values * root)[0]


def untreated_time(rows, psi):
    used = (rows.stop - rows.start) * np.exp(psi * rows.A)
    return np.minimum(used.groupby(rows.id).transform("sum"), rows.end * np.exp(psi))


@pytest.fixture(scope="module")
def rows():
    return two_visits(jax.random.key(0), 10_000)


def test_a_right_outcome_model_makes_up_for_a_wrong_treatment_model(rows):
    assert g_test(stack(propensity="lag(A) + start"), -0.3, data=rows).z[0] < -4
    robust = stack(propensity="lag(A) + start", outcome="V * start * L * lag(A)")
    fit = robust.fit(rows.assign(one=1), weights="one")
    assert_recovers(fit, -0.3, se=0.04)
    x, last = untreated_time(rows, fit["psi"]), rows.groupby("id").A.shift(fill_value=0)
    centred = x - x.groupby([rows.V, rows.start, rows.L, last]).transform("mean")
    assert abs((rows.A - fit["propensity"].predict()) @ centred) < 1e-5
    assert_matches_refits(robust, rows, "psi", unit="id", units=(0, 5))


def test_a_wrong_outcome_model_does_no_harm_and_still_adds_precision(rows):
    plain, fit = (stack(outcome=each).fit(rows) for each in (None, "V + L"))
    assert_recovers(fit, -0.3, se=0.04)
    assert fit.se["psi"] < 0.9 * plain.se["psi"]
    with pytest.raises(eeq.ModelError, match="does not hold"):
        g_test(fit, 0, robust=False)


def test_the_tested_function_is_centred_under_drop_out():
    def leave(now):
        return 0.05 * np.exp(1.2 * now["L"] - 0.7 * now["A"])

    rows = cohort(1500, on_and_off, lambda now: -0.5 * now["A"], leave=leave)
    weighted = stack(censoring="L + A")
    fit = weighted.fit(rows)
    assert_matches_refits(weighted, rows, "psi", unit="id", units=(0,))
    assert_recovers(fit, -0.5, se=0.2)
    terms = [rows.L, rows.groupby("id").A.shift(fill_value=0), rows.start, rows.end]
    centred = residuals(untreated_time(rows, fit["psi"]), terms, fit["completion"])
    assert abs((rows.A - fit["propensity"].predict()) @ (fit["completion"] * centred)) < 1e-5


def test_under_a_cox_model_the_cuts_between_rows_change_nothing():
    random = np.random.default_rng(0)
    rows = study.generate(random, 200).assign(V=lambda d: d.id % 7)
    middle = rows.start + (rows.stop - rows.start) * random.random(len(rows))
    cut = pd.concat([rows.assign(stop=middle, death=0), rows.assign(start=middle)])
    model = study.estimator(outcome="pcp * V")
    assert_allclose(model.fit(cut).summary("psi"), model.fit(rows).summary("psi"), rtol=1e-6)
    with pytest.raises(eeq.DataError, match="Split every row"):
        study.estimator(outcome="start").fit(rows)


def mean_model(**options):
    return nested_mean_model(id="id", period="t", response="y", treatment="A", **options)


@pytest.fixture(scope="module")
def periods():
    """The mean of the untreated outcomes is linear in `level`, whatever else is known."""
    rows = pd.DataFrame(jax.jit(courses, static_argnums=1)(jax.random.key(0), 4900))
    return rows.assign(level=rows.groupby("id").before.transform("first"))


def test_a_mean_model_is_doubly_robust_and_more_precise(periods):
    def fit(**options):
        return mean_model(delays=1, modifiers="V", **options).fit(periods)

    truth, plain = [1, -0.5, 0.5, -0.25], fit(propensity="before")
    assert np.abs(fit(propensity="1")["psi"] - truth).max() > 0.5
    assert_recovers(fit(propensity="1", outcome="level"), truth, se=0.05)
    both = fit(propensity="before", outcome="level")
    assert_recovers(fit(propensity="before", outcome="V"), truth, se=0.12)
    assert (both.summary("psi").se < 0.9 * plain.summary("psi").se).all()


def test_a_mean_model_with_drop_out_matches_refits(periods):
    seen = periods[periods.seen]
    model = mean_model(
        delays=1, modifiers="V", propensity="1", outcome="level", censoring="y + t + A"
    )
    assert_recovers(model.fit(seen), [1, -0.5, 0.5, -0.25], se=0.1)
    assert_matches_refits(model, seen, "psi", unit="id", units=(0,))


def test_the_command_line_takes_an_outcome_model(periods, tmp_path):
    periods.to_csv(source := tmp_path / "periods.csv", index=False)
    options = (
        "--id id --period t --response y --treatment A --propensity 1 --outcome level --delays 1 "
        "--modifiers V --output"
    )
    assert main(["nested-mean-model", str(source), *options.split(), str(tmp_path / "o.csv")]) == 0
    model = mean_model(delays=1, modifiers="V", propensity="1", outcome="level")
    expected = model.fit(periods).summary("psi")
    found = pd.read_csv(tmp_path / "o.csv", index_col="term")
    assert_allclose(found.loc[expected.index, expected.columns], expected, rtol=1e-8)


def test_the_lag_of_the_response_never_holds_the_first_outcome(periods):
    blocks = mean_model(propensity="before", outcome="lag(y)").blocks
    lagged = Problem.pose(blocks, periods, Options()).table.series("lag(y)")
    assert_allclose(lagged, periods.groupby("id").y.shift(fill_value=0))
    with pytest.warns(eeq.EstimationWarning, match=r"lag\(y, fill=0\)"):
        mean_model(propensity="lag(y)")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "L + A"}, r"outcome= reads 'A'.*lag\(A\)"),
        ({"outcome": "offset(L)"}, "has an offset"),
        ({"treatment": ["A", "Z"], "outcome": {"A": "Z", "Z": "1"}}, "decided first"),
    ],
)
def test_an_outcome_model_reads_only_the_history(options, message):
    with pytest.raises(eeq.ModelError, match=message):
        stack(**options)
