"""Compiled code is reused, and neither reuse nor padding ever changes a number."""

import contextlib
import types

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import compilations

import eeq
from eeq import Derived, Equation, Stack
from eeq.estimators import standardized_risk
from eeq.models import Cox, Logistic
from eeq.runtime import jax_internals
from eeq.runtime.jax_internals import linear_primitive

SHIFT = 0.0


def users_stack(level=1):
    return Stack(
        ps=Logistic("z ~ x + C(g)"),
        cox=Cox("x + z", time="time", event="event"),
        mu=Equation(lambda mu, ps, data: (data["z"] == level) / ps.predict() * (data["cost"] - mu)),
        risk=Derived(lambda cox, weights: jnp.average(cox.risk(3, z=level), weights=weights)),
    )


def estimator():
    return standardized_risk(
        treatment="z", event="event", time="time", times=[2, 4], outcome="x", propensity="x"
    )


@pytest.mark.parametrize("build", [users_stack, estimator])
def test_an_equal_stack_on_fewer_rows_compiles_nothing(cohort, build):
    build().fit(cohort).summary()
    with compilations() as compiled:
        fit = build().fit(cohort.iloc[3:].assign(x=lambda d: d.x * 2), weights="w", cluster="id")
        fit.summary(), fit.bread, fit.as_known(next(iter(fit.params.index)).split("[")[0]).se
    assert compiled == []


def test_the_counter_counts(cohort):
    with compilations() as compiled:
        Stack(m=Equation(lambda m, data: data["x"] * 1.2345 - m)).fit(cohort)
    assert compiled


def test_a_users_primitive_is_not_known_by_its_name(cohort):
    for factor in (2.0, 3.0):
        scaled = linear_primitive("scaled", {None: lambda x, k=factor: k * x}, None, others=0)
        jax_internals._primitives.remove(scaled.__self__)
        fit = Stack(m=Equation(lambda m, data, f=scaled: f(data["x"]) - m)).fit(cohort)
        assert_allclose(fit["m"], factor * cohort.x.mean())


def test_a_changed_constant_is_never_served_stale(cohort):
    global SHIFT
    box, table, array = types.SimpleNamespace(), {}, np.zeros(1)

    class Settings:
        value = 0.0

    fits = []
    for k in (1.0, 2.0):
        SHIFT = box.value = table["k"] = array[0] = Settings.value = k
        scale = lambda: SHIFT + box.value + table["k"] + array[0] + Settings.value + k  # noqa: B023, E731
        for fn in (
            lambda: SHIFT,  # noqa: B023
            lambda: box.value,
            lambda: table["k"],
            lambda: array[0],
            lambda: Settings.value,
            scale,
        ):
            fit = Stack(m=Equation(lambda m, data, fn=fn: data["x"] * fn() - m)).fit(cohort)
            fits.append((fn(), fit))
    for factor, fit in fits:
        assert_allclose(fit["m"], factor * cohort.x.mean())
        assert_allclose(fit.se["m"], factor * cohort.x.std(ddof=0) / np.sqrt(len(cohort)))


@pytest.mark.parametrize(
    ("fn", "expected", "warns"),
    [
        (lambda data, weights: jnp.mean(weights * data["x"]), np.mean, False),
        (lambda data, weights: weights @ data["x"] / len(weights), np.mean, False),
        (lambda data, weights: weights @ data["x"] / jnp.ones_like(weights).sum(), np.mean, False),
        (lambda data, weights: weights @ data["x"][::-1] / weights.sum(), np.mean, True),
        (lambda data, weights: weights @ jnp.roll(data["x"], 1) / weights.sum(), np.mean, True),
        (lambda data, weights: jnp.sum(weights + data["x"]), lambda x: np.sum(1 + x), True),
        (lambda data: jnp.median(data["x"]), np.median, True),
        (lambda data: data["x"][-1], lambda x: x[-1], True),
        (lambda weights: weights @ np.arange(240.0), lambda x: np.arange(240).sum(), False),
        (lambda weights: weights @ jnp.arange(len(weights))[::-1], lambda x: 239 * 120, False),
    ],
)
def test_padding_never_shows(cohort, fn, expected, warns):
    with pytest.warns(eeq.EstimationWarning) if warns else contextlib.nullcontext():
        assert_allclose(Stack(d=Derived(fn)).fit(cohort)["d"], expected(cohort.x.to_numpy()))


def test_padding_never_shows_in_a_coarse_function_of_the_size(cohort):
    stack = Stack(m=Equation(lambda m, data: data["x"] * int(len(data["x"]) ** (1 / 3)) - m))
    # These pad to one size, whose cube root is that of the first alone.
    for n, root in ((240, 6), (200, 5)):
        assert_allclose(stack.fit(cohort[:n])["m"], root * cohort.x[:n].mean())


def test_an_average_without_weights_draws_a_warning(cohort):
    stack = Stack(ps=Logistic("z ~ x"), mean=Derived(lambda ps: ps.predict().mean()))
    with pytest.warns(eeq.EstimationWarning, match="'mean' sums, counts or orders rows without"):
        assert_allclose(stack.fit(cohort)["mean"], cohort.z.mean())


def test_changing_the_data_afterwards_changes_nothing(cohort):
    x = cohort.x.to_numpy().copy()
    fit = Stack(m=Equation(lambda m, data: data["x"] - m)).fit({"x": x})
    x[:] = 0
    assert_allclose(fit.influence()["m"], cohort.x - cohort.x.mean())


def test_a_function_from_exec_has_no_module_and_still_fits(cohort):
    namespace = {}
    exec("def psi(mean, data): return data['x'] - mean", namespace)
    assert_allclose(Stack(mean=Equation(namespace["psi"])).fit(cohort)["mean"], cohort.x.mean())
