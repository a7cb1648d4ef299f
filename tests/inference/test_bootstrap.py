import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import eeq
from eeq.base.errors import NeedsHost
from eeq.engine.refits import refit
from eeq.inference.bootstrap import draws
from eeq.models import Cox, Logistic
from eeq.solvers.system import Explicit

MEAN = eeq.Stack(
    mean=eeq.Derived(lambda data, weights: weights @ data["y"] / weights.sum()),
    growth=eeq.Derived(lambda mean: jnp.exp(mean), scale="log"),
)


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(1)
    site = np.repeat(np.arange(40), 3)
    y = random.normal(size=40)[site] + random.normal(0.3, 0.3, 120)
    return pd.DataFrame({"y": y, "site": site, "w": random.random(120), "f": site % 4})


@pytest.mark.optimised
def test_a_replicate_equals_a_fit_to_the_resampled_rows(cohort):
    stack = eeq.Stack(
        ps=Logistic("z ~ x + C(o > 0)"),
        cox=Cox(
            "z", time="time", event="event", ties="breslow", weight=lambda ps: 1 / ps.predict()
        ),
    )
    fit = stack.fit(cohort)
    result = fit.bootstrap(3, seed=5)
    for index in range(3):
        counts = draws(fit._estimates.sampling, "nonparametric", 5)(index).astype(int)
        again = stack.fit(cohort.loc[cohort.index.repeat(counts)])
        assert counts.sum() == len(cohort)
        assert_allclose(result.estimates.loc[index], again.params, rtol=1e-8)


@pytest.mark.parametrize("kind", ["nonparametric", "bayesian"])
@pytest.mark.parametrize(
    "options", [{}, {"cluster": "site"}, {"weights": "w"}, {"frequencies": "f"}], ids=str
)
def test_the_spread_of_a_mean_is_its_sandwich(data, kind, options):
    fit = MEAN.fit(data, **options)
    # 2,000 replicates leave an error of 1.6%; a wrong unit would be off by a third or more.
    assert fit.bootstrap(2000, kind=kind).se["mean"] == pytest.approx(fit.se["mean"], rel=0.06)


def test_intervals_by_hand(data):
    fit = MEAN.fit(data)
    result = fit.bootstrap(199)
    values, centre = result.estimates["mean"], fit.params["mean"]
    normal = result.summary(level=0.9)
    bounds = centre + 1.6448536269514722 * values.std() * np.array([-1, 1])
    assert_allclose(normal[["lower", "upper"]], [bounds, np.exp(bounds)])
    assert_allclose(normal[["estimate", "se"]].T, [fit.params, np.sqrt(np.diag(result.cov))])
    percentile = result.summary("mean", interval="percentile").iloc[0]
    assert_allclose(percentile[["lower", "upper"]], np.quantile(values, [0.025, 0.975]))
    assert percentile.p == 2 * (min(sum(values <= 0), sum(values >= 0)) + 1) / 200
    assert normal.p["mean"] == pytest.approx(normal.p["growth"])
    assert_frame_equal(fit.bootstrap(50).estimates, result.estimates[:50], check_exact=True)
    assert not fit.bootstrap(50, seed=1).estimates.isin(result.estimates).any(axis=None)
    assert "199 nonparametric" in repr(result)


def test_failures_are_counted_with_their_reasons(data):
    fit = MEAN.add(log=eeq.Derived(lambda mean: jnp.log(mean))).fit(data.assign(y=data.index == 0))
    with pytest.warns(eeq.EstimationWarning, match="of 40 bootstrap replicates failed"):
        result = fit.bootstrap(40)
    lost = [draws(fit._estimates.sampling, "nonparametric", 0)(i)[0] == 0 for i in range(40)]
    assert result.failures == sum(lost) and list(result.estimates["mean"].isna()) == lost
    assert result.status[lost].str.startswith("Block 'log'").all()
    assert "failed" in repr(result)
    assert fit.bootstrap(40, kind="bayesian").failures == 0


class OnHost(Explicit):
    def solve(self, run, *args):
        if run.traced:
            raise NeedsHost
        return super().solve(run, *args)


class HostOnly(eeq.Derived):
    @property
    def system(self):
        return OnHost


def test_a_block_that_needs_the_host_and_a_reading_of_each_refit(data):
    stack = MEAN.replace(growth=HostOnly(lambda mean: jnp.exp(mean)))
    for each in (MEAN, stack):
        jackknife = refit(
            each.fit(data)._estimates,
            lambda k: np.arange(120) != k,
            5,
            lambda point: point.weights.sum(),
        )
        assert_allclose(jackknife.estimates[:, 0], (data.y.sum() - data.y[:5]) / 119)
        assert list(jackknife.values) == [119] * 5


def test_the_order_of_blocks_and_a_step_function(data):
    median = eeq.Equation(lambda median, data: (data["y"] < median) - 0.5, smooth=False)
    blocks = dict(MEAN.blocks)
    forward, backward = (
        eeq.Stack(**dict(each)).fit(data).bootstrap(4).estimates
        for each in (blocks.items(), reversed(blocks.items()))
    )
    assert_frame_equal(forward, backward[forward.columns])
    fit = eeq.Stack(median=median).fit(data)
    for index, value in fit.bootstrap(4).estimates["median"].items():
        counts = draws(fit._estimates.sampling, "nonparametric", 0)(index).astype(int)
        drawn = np.sort(data.y.repeat(counts))
        assert drawn[59] - 1e-9 <= value <= drawn[60] + 1e-9


def test_bad_requests(data):
    fit = MEAN.fit(data)
    for call, message in [
        (lambda: fit.bootstrap(1), "2 or more"),
        (lambda: fit.bootstrap(9, kind="wild"), "'bayesian'"),
        (lambda: fit.bootstrap(9).summary(interval="bca"), "'percentile'"),
        (lambda: fit.as_known("mean").bootstrap(9), "as_known"),
    ]:
        with pytest.raises(eeq.ModelError, match=message):
            call()
