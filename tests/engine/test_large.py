"""The shortcuts that only large data take, forced on small data and held to the plain results."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import eeq
from eeq.models import GLM, Cox, Logistic, follow_up
from eeq.models.three_states import frailty_integrals
from eeq.numerics import permutation
from eeq.numerics.gmres import gmres
from eeq.runtime import kernels
from eeq.solvers import root
from eeq.tables.table import Table

TERMS = " + ".join(f"x{j}" for j in range(6))


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(300, 6)), columns=TERMS.split(" + "))
    time = random.exponential(np.exp(-0.5 * frame.x0))
    return frame.assign(
        time=np.minimum(time, 2),
        event=(time < 2) & (random.random(300) < 0.8),
        entry=np.minimum(time, 2) * random.random(300) / 2,
        s=random.integers(2, size=300),
        count=random.poisson(np.exp(4 + frame.x1)),
    )


@pytest.mark.parametrize(
    ("model", "arrives"),
    [
        (Logistic(f"event ~ {TERMS}"), True),
        (GLM(f"event ~ {TERMS}", "poisson"), True),
        # These counts are so uneven that it gives up, and Newton's method starts afresh.
        (GLM(f"count ~ {TERMS}", "poisson"), False),
        (Cox(TERMS, time="time", event="event"), True),
    ],
)
def test_the_approach_by_gradients_finds_newtons_root(data, model, arrives, monkeypatch):
    plain, approach, found = eeq.Stack(m=model).fit(data), root.approach, []
    monkeypatch.setattr(root, "LARGE", 0)
    monkeypatch.setattr(root, "approach", lambda *a: found.append(approach(*a)) or found[0])
    fit = eeq.Stack(m=model).fit(data)
    assert len(found) == 1 and (found[0] is not None) == arrives
    assert_allclose(fit.params, plain.params, rtol=1e-10)
    assert_allclose(fit.se, plain.se, rtol=1e-8)


@pytest.mark.parametrize(
    "model", [Logistic(f"event ~ {TERMS}"), Cox(TERMS, time="time", event="event")]
)
def test_the_approach_hides_no_separation(data, model, monkeypatch):
    monkeypatch.setattr(root, "LARGE", 0)
    separated = data.assign(x5=~data.event & (data.x0 > 0))
    with pytest.raises(eeq.ConvergenceError, match=r"no finite estimate of 'm\[x5\]'"):
        eeq.Stack(m=model).fit(separated)


@pytest.mark.parametrize("baseline", ["breslow", "product-limit"])
def test_untied_events_take_a_shorter_program_to_the_same_results(data, baseline, monkeypatch):
    stack = eeq.Stack(
        cox=Cox("x0", time="time", event="event", entry="entry", strata="s", baseline=baseline),
        risk=eeq.Derived(lambda cox, weights: jnp.average(cox.risk(1.0), weights=weights)),
    )
    plain = stack.fit(data)
    monkeypatch.setattr(follow_up, "SMALL", 0)
    monkeypatch.setattr(permutation, "CACHED", 0)
    fit = stack.fit(data)
    assert fit["cox"].arrays.untied and not plain._estimates.problem.inputs.arrays["cox"].untied
    assert_allclose(fit.params, plain.params, rtol=1e-10)
    assert_allclose(fit.influence(), plain.influence(), atol=1e-9)


@pytest.mark.parametrize("column", ["time", "entry"])
def test_an_event_at_the_time_of_a_censoring_or_an_entry_is_tied(data, column, monkeypatch):
    monkeypatch.setattr(follow_up, "SMALL", 0)
    tied = data.copy()
    tied.loc[data.time.idxmax(), column] = data.time[data.event].max()
    model = Cox("x0", time="time", event="event", entry="entry")
    table = Table.of(tied, pad=True)
    assert Cox("x0", time="time", event="event").prepare(table).untied == (column == "entry")
    assert not model.prepare(table).untied
    assert model.prepare(Table.of(data, pad=True)).untied


def test_permutations_differentiate_and_map():
    random = np.random.default_rng(0)
    values, orders = random.normal(size=(3, 7)), np.argsort(random.random((3, 7)))
    inverses = np.argsort(orders)
    mapped = jax.vmap(permutation.permute)(values, orders, inverses)
    assert_allclose(mapped, np.take_along_axis(values, orders, 1))
    for derivative in (jax.jacfwd, jax.jacrev):
        found = derivative(permutation.permute)(values[0], orders[0], inverses[0])
        assert_allclose(found, np.eye(7)[orders[0]])


def test_gmres_restarts_and_stops_at_an_exact_answer():
    random = np.random.default_rng(0)
    slow = np.diag(np.geomspace(0.01, 1, 200)) + random.normal(size=(200, 200)) / 2000
    solve = jax.jit(lambda matrix, target: gmres(lambda x: matrix @ x, target))
    for matrix in (slow, np.eye(200), np.eye(200)[::-1]):
        for target in (np.eye(200)[0], np.zeros(200), np.full(200, 200**-0.5)):
            assert_allclose(matrix @ solve(matrix, target), target, atol=1e-10)


def test_frailty_integrals_are_the_same_in_chunks(monkeypatch):
    random = np.random.default_rng(0)
    events, hazard = random.integers(3, size=23).astype(float), random.exponential(size=23)

    def with_slopes():
        def integrals(hazard, variance):
            return frailty_integrals.posterior(8, jnp.asarray(events), hazard, variance)

        return np.array(jax.jit(lambda: jax.jvp(integrals, (hazard, 0.7), (hazard, 1.0)))())

    whole = with_slopes()
    monkeypatch.setattr(frailty_integrals, "CHUNK", 5)
    assert_allclose(with_slopes(), whole, rtol=1e-10)


def test_calls_side_by_side_keep_their_order(monkeypatch):
    monkeypatch.setattr(kernels, "cores", lambda: 3)
    kernel = kernels.Kernel(object(), lambda scale, row: scale * row, quick=False)
    rows = np.arange(40.0).reshape(20, 2)
    assert_allclose(kernel.map((np.array(3.0),), rows), 3 * rows)


def test_the_approach_solves_a_quadratic_in_a_few_steps():
    calls, far = [], np.array([1.5, -1.0, 2.0])
    found = root.approach(lambda x: calls.append(x) or 50 * (x - far), np.zeros(3), 50)
    assert_allclose(found, far)
    assert len(calls) <= 4


def test_a_fit_that_is_dropped_frees_its_data_at_once(data):
    stack = eeq.Stack(m=Logistic(f"event ~ {TERMS}"), mean=eeq.Derived(lambda m: m.coef[0]))
    stack.fit(data).summary()  # compiling is not part of this
    gc.disable()
    try:
        fit = stack.fit(data)
        fit.summary()
        matrix = weakref.ref(fit.__estimates__().problem.inputs.arrays["m"].design.matrix)
        del fit
        assert matrix() is None
    finally:
        gc.enable()
