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
    average_at,
    counting_process,
    integral,
    process_blocks,
    process_scan,
    process_values,
    product_integral,
)
from eeq.models.process_blocks import Scheme
from eeq.models.process_sources import gathered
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
    ).fit(data)
    return [fit[name] for name in ("lost", "one", "two")]


def run(fn, *args):
    return Kernel(object(), lambda *args: checked(fn, *args)[0], quick=True)(*args)


def augmented(lost, one, two):
    c, p, q = map(counting_process, (lost, one, two))
    w, g = np.linspace(0, 2, N), product_integral(-c.exponential)
    handed = 1 - w + w * integral(1 / (g.before * (1 - c.tied * c.exponential.jump)), c.M)
    v = product_integral(-p.exponential - q.exponential, handed)
    return w * integral(1 / g.before, p.N) + integral(v.before, p.Lambda)


def as_printed(lost, one, two):
    c, p = counting_process(lost), counting_process(two)
    s = (-p.Lambda).apply(jnp.exp)
    f = integral(s.before * p.time, p.Lambda)
    return integral((np.linspace(0, 1, N) - f) ** 2 / s + c.N.before + f.jump, c.M).before


def rough(lost, one, two):
    """Its events outnumber the blocks, so that some are interpolated."""
    total = sum(counting_process(each).Lambda for each in (lost, one, two))
    return integral(total.jump > 0.003, total)


def both_ways(build, models):
    ((form, task),) = gathered([build(*models).term], jnp.asarray(TIMES))
    scheme = Scheme.of(form.term, form.with_covariates, form.groups)
    cover, wanted = process_blocks.covered(scheme, task), process_scan.Sought.all_of(task)
    found = process_blocks.values(scheme, task, wanted, cover)
    return found, process_scan.exact(form.term, task, wanted), cover.served


@pytest.mark.parametrize(
    ("build", "served"), [(augmented, (0.5, 0.995)), (as_printed, (1, 1)), (rough, (0, 0))]
)
def test_each_row_is_within_1e_8_of_the_exact_scan(models, build, served):
    found, expected, mask = run(lambda models: both_ways(build, models), models)
    assert_allclose(found, expected, rtol=1e-8, atol=1e-8)
    assert served[0] <= mask.mean() <= served[1]


def test_so_are_the_derivatives_of_a_curve(models, monkeypatch):
    def jacobian(weights, models):
        def curve(weights, theta):
            lost, one, two = (each.replace(weights=weights) for each in models)
            process = augmented(lost, one.replace(theta=theta), two)
            return checked(average_at, process, TIMES, weights)[0]

        return jax.jacrev(curve, (0, 1))(weights, models[1].theta)

    expected = run(jacobian, np.ones(N), models)
    monkeypatch.setattr(process_values, "LEAST_WORK", 0)
    monkeypatch.setattr(process_values, "FEWEST_TIMES", 0)
    for found, other in zip(run(jacobian, np.ones(N), models), expected, strict=True):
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
