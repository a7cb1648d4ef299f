"""The two studies of `longitudinal_risk`, and their compiled form."""

import jax
import numpy as np
import pytest
from compiled_studies import assert_lowers_for_cuda
from numpy.testing import assert_allclose

from eeq.base.checks import all_passed, checked
from eeq.engine.problem import Options, Problem
from eeq.estimators.longitudinal import regimes_study, study
from eeq.tables.traced import TracedTable


def test_the_study_has_the_papers_design():
    assert_allclose(1 - study.truth(), [[0.888, 0.809], [0.923, 0.860]], atol=5e-4)
    for name, shares in zip(study.SCENARIOS, [(0.3, 0.3), (0.2, 0.2), (0.09, 0.12)], strict=False):
        data = study.generate(jax.random.key(0), 100_000, **study.SCENARIOS[name])
        assert_allclose(data.groupby("R").censored.sum() / 50_000, shares, atol=0.007)


def test_the_studys_shared_stack_gives_each_estimators_own_results(monkeypatch):
    monkeypatch.setattr(study, "METHODS", {name: study.METHODS[name] for name in ("km", "ipcw")})
    data = study.generate(jax.random.key(0), 1000)
    alone = study.estimator("ipcw", censoring="wrong").fit(data).summary("risk")
    together = study.all_in_one().fit(data).summary("risk").filter(like="ipcw wrong", axis=0)
    assert_allclose(together, alone, rtol=1e-10)
    table = study.reproduce(replicates=3)
    assert not any("On the host" in note for note in table.attrs["notes"])
    assert table.shape[0] == 3 * len(study.SCENARIOS)
    assert (table.xs(("ipcw", "right"), level=("method", "censoring")).efficiency == 1).all()
    assert table["bias0 t=5"].sort_index()["common events", "km", "-", "-", "-"] > 0


def test_the_study_reports_each_regime(monkeypatch):
    monkeypatch.setattr(regimes_study, "CHOICES", [("km", "-", "-")])
    table = regimes_study.reproduce(replicates=4).droplevel([0, 1, 2])
    assert not any("On the host" in note for note in table.attrs["notes"])
    assert list(table.index) == [*regimes_study.REGIMES, "always - never"]
    # The untreated are the healthier, so the crude risk under "never" is too low.
    assert table.bias["never"] < -3 * table.mcse["never"]


def test_dependent_censoring_lowers_for_cuda(monkeypatch):
    # The choices that are left out differ from these only in their formulas.
    kept = (
        "ipcw right - -",
        "g-formula - right right",
        "dr right right right",
        "aipw right right -",
    )
    choices = {label: study.choices()[label] for label in kept}
    monkeypatch.setattr(study, "choices", lambda: choices)
    truth = {"risk": np.nan, "ratio": np.nan}
    assert_lowers_for_cuda(study.generate, study.all_in_one(), n=1000, truth=truth)


def test_regimes_lower_for_cuda():
    choices = [("g-formula", "-", "right"), ("aipw", "right", "right")]
    stacks = {choice[0]: regimes_study.estimator(*choice) for choice in choices}
    assert_lowers_for_cuda(regimes_study.generate, stacks, n=2000, truth={"risk": np.nan})


@pytest.fixture(scope="module")
def traced():
    """Prepares a cohort's rows under a trace, in the form of another, and says if they have it."""
    pilot = Problem.pose(STACK.blocks, regimes_study.generate(jax.random.key(0), 2000), Options())

    @jax.jit
    def bind(columns, real):
        table = TracedTable(columns, pilot.table, real)
        table.sampling = checked(pilot.options.sampling, table, STACK.blocks)[0]
        inputs, checks = checked(pilot.plan.bind, table)
        return inputs.arrays["curves"].terms, inputs.basis, all_passed(checks)

    def prepare(rows):
        real = np.arange(pilot.table.size) < len(rows)
        padded = rows.iloc[np.where(real, np.arange(len(real)), 0)]
        return bind({name: padded[name].to_numpy() for name in rows}, real)

    return prepare


STACK = regimes_study.estimator("aipw", "right", "right")


def test_a_traced_replicate_has_its_own_knots_and_whitening(traced):
    rows = regimes_study.generate(jax.random.key(1), 2000)
    terms, basis, passed = traced(rows)
    own = Problem.pose(STACK.blocks, rows, Options()).inputs
    expected = own.arrays["curves"].terms
    assert passed
    for name in own.basis:
        assert_allclose(basis[name], own.basis[name], atol=1e-10)
    for (_, found), (_, knots) in zip(terms.splines, expected.splines, strict=True):
        assert_allclose(found, knots, atol=1e-12)
    found, wanted = (each.whitening @ each.whitening.T for each in (terms, expected))
    assert_allclose(found, wanted, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d[d.period < 4],
        lambda d: d[~d.id.isin(d.query("period == 2 and event == 1").id)],
        lambda d: d.assign(A=d.groupby("id").A.cummax()),
        lambda d: d.assign(V=d.V * (d.period < 3)),
        lambda d: d.drop(index=d.index[d.period == 3][0] - 1),
    ],
)
def test_a_replicate_of_another_form_is_left_to_the_host(traced, change):
    assert not traced(change(regimes_study.generate(jax.random.key(1), 2000)))[2]
