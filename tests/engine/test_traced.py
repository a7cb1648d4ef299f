"""Preparing, solving and the sandwich are pure JAX functions of arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eeq
from eeq.base.checks import all_passed, checked
from eeq.estimators import standardized_risk
from eeq.numerics.running_sum import _in_a_loop, _in_parallel, running_sum
from eeq.runtime.backend import TRACED
from eeq.tables.traced import TracedTable


def test_sums_with_ties_and_their_derivatives_map_over_data_sets():
    random = np.random.default_rng(0)
    times, values = random.integers(4, size=(3, 9)) * 1.0, random.normal(size=(3, 9, 2))

    def both(time, x):
        total, pull = jax.vjp(lambda x: eeq.risk_set_sum(x, time), x)
        return total, jax.vmap(pull)(jnp.stack([x, x**2]))[0]

    totals, pulled = jax.jit(jax.vmap(both))(times, values)
    at_risk = 1.0 * (times[:, :, None] <= times[:, None, :])
    np.testing.assert_allclose(totals, at_risk @ values, 1e-12)
    np.testing.assert_allclose(pulled[:, 1], at_risk.mT @ values**2, 1e-12)


def test_a_whole_fit_maps_over_data_sets(cohort):
    stack = standardized_risk(
        treatment="z", event="event", time="time", times=4, outcome="x", propensity="x + o"
    ).add(median=eeq.Equation(lambda median, data: (data["cost"] < median) - 0.5, smooth=False))
    frames = [cohort.iloc[:200], cohort.iloc[40:], cohort.iloc[40:].assign(o=lambda d: d.z)]
    pilot = stack.fit(frames[0])._estimates.problem
    plan, terms = pilot.plan, ["outcome[x]", "ratio[z=1 vs 0, t=4]", "median"]

    def whole(columns):
        inputs, checks = checked(plan.bind, TracedTable(columns, pilot.table))
        solution = plan.solve(TRACED, inputs, jnp.ones(200))
        change = plan.sweep(TRACED, inputs, solution).sensitivity(terms)
        return jnp.linalg.norm(change, axis=1), solution.converged & all_passed(checks)

    names = ["z", "event", "time", "x", "o", "cost"]
    se, ok = jax.jit(jax.vmap(whole))({k: np.stack([f[k] for f in frames]) for k in names})
    assert list(ok) == [True, True, False]
    for row in range(2):
        assert_allclose(se[row], stack.fit(frames[row]).se[terms], rtol=1e-7)


@pytest.mark.parametrize("reverse", [False, True])
def test_running_sums_agree_on_every_platform(reverse):
    random = np.random.default_rng(0)
    values, first = random.normal(size=(37, 2)), np.append(True, random.random(36) < 0.2)
    segment = np.cumsum(first)
    matrix = (segment[:, None] == segment) * (np.triu if reverse else np.tril)(np.ones((37, 37)))
    for method in (_in_a_loop, _in_parallel, running_sum):
        assert_allclose(
            jax.jit(lambda v, m=method: m(v, jnp.asarray(first), reverse=reverse))(values),
            matrix @ values,
        )
    for derivative in (jax.jacfwd, jax.jacrev):
        assert_allclose(
            derivative(lambda v: running_sum(v, first, reverse=reverse))(values[:, 0]), matrix
        )
