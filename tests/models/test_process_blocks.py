"""Blocks of time, against the exact scan."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import eeq
from eeq.base.checks import checked
from eeq.models import (
    Cox,
    KaplanMeier,
    average_at,
    counting_process,
    integral,
    product_integral,
)
from eeq.models.process import scan, values
from eeq.models.process.blocks import ByBlocks
from eeq.models.process.cover import Scheme
from eeq.models.process.sources import gathered
from eeq.runtime.kernels import Kernel

N = 500
TIMES = np.array([3.0, 0.7, 2.0])


@pytest.fixture(scope="module")
def models():
    """A few rows have extreme hazards, some times are tied, and many are censored at 2."""
    random = np.random.default_rng(0)
    x, z, s = random.normal(size=N), random.normal(size=N), random.integers(2, size=N)
    x[:4] = 6
    rates = np.exp([0.4 * z - 2, 0.8 * x - 2 + s / 2, -0.3 * x - 2.5])
    latent = random.exponential(size=(3, N)) / rates
    latent[0, 100:200] = np.minimum(latent[0, 100:200], 2)
    time = np.ceil(latent.min(axis=0) * 200) / 200
    data = pd.DataFrame({"x": x, "z": z, "s": s, "time": time, "cause": latent.argmin(axis=0)})
    columns = {"time": "time", "event": "cause"}
    fit = eeq.Stack(
        lost=Cox("z", **columns, cause=0),
        one=Cox("x", **columns, cause=1, strata="s"),
        two=Cox("x", **columns, cause=2),
        curve=KaplanMeier(**columns, cause=1),
    ).fit(data)
    return [fit[name] for name in ("lost", "one", "two", "curve")]


@pytest.fixture
def by_blocks(monkeypatch):
    """Once this is called, even these few rows go by blocks."""

    def switch():
        monkeypatch.setattr(values, "LEAST_WORK", 0)
        monkeypatch.setattr(values, "FEWEST_TIMES", 0)
        values._jitted.cache_clear()

    yield switch
    values._jitted.cache_clear()


def compiled(fn):
    return Kernel(object(), lambda *args: checked(fn, *args)[0], quick=True)


def augmented(lost, one, two, *_):
    c, p, q = map(counting_process, (lost, one, two))
    w, g = np.linspace(0, 2, N), product_integral(-c.exponential)
    handed = 1 - w + w * integral(1 / (g.before * (1 - c.tied * c.exponential.jump)), c.M)
    v = product_integral(-p.exponential - q.exponential, handed)
    return w * integral(1 / g.before, p.N) + integral(v.before, p.Lambda)


def as_printed(lost, one, two, *_):
    c, p = counting_process(lost), counting_process(two)
    s = (-p.Lambda).apply(jnp.exp)
    f = integral(s.before * p.time, p.Lambda)
    return integral((np.linspace(0, 1, N) - f) ** 2 / s + c.N.before + f.jump, c.M).before


def rough(lost, one, two, *_):
    """Its events outnumber the blocks, so that some are interpolated."""
    total = sum(counting_process(each).Lambda for each in (lost, one, two))
    return integral(total.jump > 0.003, total)


def crude(lost, one, two, curve):
    p = counting_process(curve)
    return integral(np.linspace(1, 2, N) / product_integral(-p.Lambda).before, p.M + p.count(2))


def both_ways(build, models, times):
    ((form, task),) = gathered([build(*models).term], times)
    way = ByBlocks.of(Scheme.of(form.term, form.with_covariates, form.groups), task)
    wanted = scan.Sought.all_of(task)
    served = way.confirmed(wanted, quick := way.quick(task, wanted))
    found = jnp.where(served[None, :], quick, way.slow(task, wanted, served))
    return found, scan.exact(form.term, task, wanted), served


@pytest.mark.parametrize(
    ("build", "served"),
    [(augmented, (0.5, 0.995)), (as_printed, (1, 1)), (crude, (1, 1)), (rough, (0, 0))],
)
def test_each_row_is_within_1e_8_of_the_exact_scan(models, build, served):
    kernel = compiled(lambda *args: both_ways(build, *args))
    found, expected, mask = kernel(models, TIMES)
    assert_allclose(found, expected, rtol=1e-8, atol=1e-8)
    assert served[0] <= mask.mean() <= served[1]

    # Horizons before all events, at events, repeated and side by side.
    random = np.random.default_rng(0)
    for times in [[1e-4] * 3, [0.005, 0.01, 2], [2, 2, 2], *random.integers(1, 900, (20, 3)) / 200]:
        found, expected, mask = kernel(models, np.array(times, float))
        assert_allclose(found, expected, rtol=1e-8, atol=1e-8)
        assert mask.mean() >= served[0]


@pytest.mark.parametrize("by_row", [False, True])
def test_stand_ins_that_give_nan_leave_the_derivatives_to_the_scan(models, by_blocks, by_row):
    """One stand-in has no hazard."""

    def mean(weights, model):
        hazard = counting_process(model.replace(weights=weights)).Lambda
        process = integral(hazard.jump.apply(jnp.log), hazard)
        return weights @ process.at(2.0) / N if by_row else average_at(process, 2.0, weights)

    def gradient(weights, model):
        return jax.value_and_grad(lambda w: checked(mean, w, model)[0])(weights)

    expected = compiled(gradient)(np.ones(N), models[2])
    by_blocks()
    for found, other in zip(compiled(gradient)(np.ones(N), models[2]), expected, strict=True):
        assert np.isfinite(found).all()
        assert_allclose(found, other, atol=1e-12)


def test_so_are_the_derivatives_of_a_curve(models, by_blocks):
    def jacobian(weights, models):
        def curve(weights, theta):
            lost, one, two = (each.replace(weights=weights) for each in models[:3])
            process = augmented(lost, one.replace(theta=theta), two)
            return checked(average_at, process, TIMES, weights)[0]

        return jax.jacrev(curve, (0, 1))(weights, models[1].theta)

    expected = compiled(jacobian)(np.ones(N), models)
    by_blocks()
    for found, other in zip(compiled(jacobian)(np.ones(N), models), expected, strict=True):
        assert_allclose(found, other, atol=1e-8 * np.abs(other).max())
        assert (found != other).any()


@pytest.mark.parametrize(
    "build",
    [
        lambda p: integral(p.Lambda.apply(jnp.log1p), p.M),
        lambda p: integral(1 / (1 + p.Lambda), p.M),
        lambda p: integral(p.time <= np.ones(N), p.M),
        lambda p: product_integral(np.ones(N) * p.Lambda),
    ],
)
def test_a_process_that_is_not_linear_in_its_past_is_left_to_the_scan(models, build):
    forms = []

    def gather(model):
        forms.append(gathered([build(counting_process(model)).term], jnp.ones(1))[0][0])

    jax.eval_shape(lambda model: checked(gather, model)[0], models[2])
    assert Scheme.of(forms[0].term, forms[0].with_covariates, 1) is None
