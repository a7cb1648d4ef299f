"""The design of Shinozaki and Matsuyama, against the figures in their supplement."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from eeq.estimators import standardized_risk
from eeq.estimators.standardization import study


def test_the_truth_and_the_generator_give_the_papers_figures():
    truth = list(study.truth().values())
    # Theirs are from ten million draws, and rounded.
    assert_allclose(truth, [0.701, 0.285, 0.417, 0.902], atol=1.5e-3)
    data = jax.jit(study.generate, static_argnums=1)(jax.random.key(0), 400_000)
    time, event, treated = (np.asarray(data[name]) for name in ("time", "event", "A"))
    censored = (time < 1) & (event == 0)
    assert_allclose([censored.mean(), censored[treated == 1].mean()], [0.465, 0.322], atol=4e-3)
    assert np.mean((event * np.exp(time))[treated == 1]) == pytest.approx(truth[0], abs=5e-3)


def test_each_row_of_the_table_is_from_the_models_that_it_names(monkeypatch):
    """benchmarks/study_exposed.py checks that the bias appears where the paper says."""
    # A cohort on the host is fitted sooner than the eight stacks would compile.
    data = pd.DataFrame(jax.jit(study.generate, static_argnums=1)(jax.random.key(0), 2000))
    monkeypatch.setattr(study, "generate", lambda rng, n: data)
    table = study.reproduce(replicates=2)
    assert len(table) == 25 and not table.failures.any()
    formulas = {"right": "X1 * X2", "wrong": "X1 + X2", "-": None}
    for (method, propensity, outcome), row in table.xs("difference").iterrows():
        stack = standardized_risk(
            treatment="A", time="time", event="event", times=1, method=method,
            propensity=formulas[propensity], outcome=formulas[outcome],
        )  # fmt: skip
        error = stack.fit(data)["difference"].item() - study.truth()["difference"]
        # The table has four decimals.
        assert row.bias == pytest.approx(error, abs=5.1e-5)
