"""Kinks and tight curves are no jumps: what is proved of them, and what draws a warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import sigmoid
from numpy.testing import assert_allclose

import eeq
from eeq.graph.continuity import continuous_in
from eeq.models import Cox, Logistic, Mean, martingale_residuals
from eeq.runtime import jax_internals as internals
from eeq.runtime.holding import holding_constants
from eeq.solvers import jump_check


def proved(fn, loss_of=None):
    jaxpr = internals.opened(jax.make_jaxpr(fn)(1.0, 1.0, np.ones(5)))[0]
    return "".join(sorted(continuous_in(jaxpr, ["a", "b"], loss_of)))


@pytest.mark.parametrize(
    ("fn", "expected"),
    [
        (lambda a, b, x: jnp.clip(x - a, -b, b), "ab"),
        (lambda a, b, x: jnp.abs(x - a) + jax.nn.relu(x * b), "ab"),
        (lambda a, b, x: b / (1 - jnp.clip(a * x, 0.2, 0.8)), "ab"),
        (lambda a, b, x: jnp.minimum(b / sigmoid(a * x), 10), "ab"),
        (lambda a, b, x: jnp.log(jnp.maximum(a * x, 1e-3)) * b, "ab"),
        (lambda a, b, x: jnp.abs(x - a).sum() / b, "a"),
        (lambda a, b, x: (x - a) / jnp.abs(x - a) + b, "b"),
        (lambda a, b, x: jnp.maximum(x - a, 0) * (x - a) ** -1 + b, "b"),
        (lambda a, b, x: jnp.clip(1 / (x - a), -1, 1) + b, "b"),
        (lambda a, b, x: jnp.clip((1 - a) / x, -1, 1) + b, "b"),
        (lambda a, b, x: 1 / jnp.clip(x - a, 0, 1) + b, "b"),
        (lambda a, b, x: (jnp.maximum(x, a) == x) * b, "b"),
        (lambda a, b, x: jax.grad(lambda a: jnp.maximum(x, a).sum())(a) + b, "b"),
        (lambda a, b, x: jnp.abs(x - a).astype(int) + b, "b"),
        (lambda a, b, x: jnp.where(x > a, b, 0), "b"),
    ],
)
def test_continuity_is_proved_only_where_it_holds(fn, expected):
    assert proved(fn) == expected


def test_a_kink_in_a_losss_own_parameter_is_a_jump_in_its_gradient(cohort):
    assert proved(lambda a, b, x: jnp.abs(x - a - b), "a") == ""
    assert proved(lambda a, b, x: jnp.abs(b) * (x - a) ** 2, "a") == "ab"
    sign = eeq.Equation(lambda s, m, data: (data["x"] - m) / jnp.abs(data["x"] - m) - s)
    with pytest.raises(eeq.ModelError, match="jumps as block 'm' moves"):
        eeq.Stack(m=Mean("x"), s=sign).fit(cohort)


def test_a_clipped_weight_is_not_searched_for_jumps(monkeypatch):
    random, calls, hunt = np.random.default_rng(0), [], jump_check._hunt
    x = random.normal(size=2000)
    data = {"x": x, "a": 1.0 * (random.logistic(size=2000) < x)}

    def counted(run, evaluate, *rest):
        return hunt(run, lambda t: calls.append(t) or evaluate(t), *rest)

    monkeypatch.setattr(jump_check, "_hunt", counted)
    mean = eeq.Equation(lambda m, ps, data: data["a"] / jnp.clip(ps.predict(), 0.2, 0.8) - m)
    fit = eeq.Stack(ps=Logistic("a ~ x"), m=mean).fit(data)
    assert_allclose(fit["m"], np.mean(data["a"] / fit["ps"].predict().clip(0.2, 0.8)))
    assert len(calls) == 10  # the values and the slopes along one line


@pytest.mark.parametrize("errors", [-0.9, -0.3, 0.02, 0.5])
@pytest.mark.parametrize("kink", [jnp.abs, lambda m: jnp.sqrt(m**2)], ids=["proved", "searched"])
def test_one_large_kink_beside_the_estimate_draws_a_warning(cohort, kink, errors):
    data = cohort.assign(x=cohort.x - cohort.x.mean() + errors * cohort.x.sem())
    with pytest.warns(eeq.EstimationWarning, match="'size': Its slope changes erratically"):
        eeq.Stack(m=Mean("x"), size=eeq.Derived(lambda m: kink(m))).fit(data)


def test_a_smooth_gmm_on_few_rows_draws_no_warning():
    def moments(b, data):
        return data["z"] * (data["y"] * jnp.exp(-b[0] - b[1] * data["x"]) - 1)[:, None]

    stack, random = eeq.Stack(b=eeq.GMM(moments, [0, 0])), np.random.default_rng(0)
    for _ in range(10):
        z, u = random.normal(size=(40, 3)), random.normal(size=40)
        x = z @ [0.5, 0.3, 0.2] + u / 2
        y = random.poisson(np.exp(0.5 * x + 0.3 * u))
        fit = stack.fit({"x": x, "y": y, "z": np.column_stack([np.ones(40), z])})
        assert not fit.__estimates__().cautions


@pytest.mark.parametrize("read", [martingale_residuals, lambda cox: cox.increments()])
def test_a_known_baseline_leaves_no_trace_on_the_line_that_is_searched(cohort, read):
    cox = eeq.Stack(m=Cox("x", time="time", event="event")).fit(cohort.assign(x=cohort.x + 2))["m"]

    def along(t, gate):
        return read(cox.replace(theta=cox.theta + t, baseline_gate=gate))

    @jax.jit
    def both(t):
        return holding_constants(lambda t: along(t, jnp.ones(())), jnp.zeros(()), t), along(t, None)

    assert_allclose(*both(0.3), atol=1e-12)
