"""The score test of a user's equation, and the tools for blocks whose equations are tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import eeq
from eeq import extend
from eeq.models import Cox, Linear, Logistic, Mean, added_information, martingale_residuals

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(RANDOM.normal([0.4, 1, 0], size=(200, 3)), columns=["x", "y", "z"])
RATIO = eeq.Stack(ratio=eeq.Equation(lambda ratio, data: data["y"] - ratio * data["x"]))


def z_of(scores):
    return scores.sum() / np.sqrt(scores @ scores)


def test_the_interval_for_a_ratio_is_fiellers():
    test, (x, y) = eeq.score_test(RATIO.fit(DATA), "ratio"), (DATA.x, DATA.y)
    assert_allclose(test.at([0, 2]).z, [z_of(y), z_of(y - 2 * x)])
    assert_allclose(eeq.score_test(RATIO, "ratio", data=DATA).at(2).z, z_of(y - 2 * x))
    columns = np.array([x, -y])
    form = np.outer(*[columns.sum(axis=1)] * 2) - stats.chi2.ppf(0.95, 1) * columns @ columns.T
    bounds = np.sort(np.roots([form[0, 0], 2 * form[0, 1], form[1, 1]]))
    assert_allclose(test.intervals(), [bounds], rtol=1e-7)
    weak = eeq.score_test(RATIO.fit(DATA.assign(x=x - x.mean() + 0.05)), "ratio").intervals()
    assert weak.shape == (2, 2) and (weak[0, 0], weak[1, 1]) == (-np.inf, np.inf)


def test_the_variance_allows_for_the_blocks_that_are_read():
    slope = eeq.Equation(lambda b, m, data: (data["x"] - m) * (data["y"] - b * data["x"]))
    fit, left = eeq.Stack(m=Mean("x"), b=slope).fit(DATA), DATA.y - 0.3 * DATA.x
    expected = z_of((DATA.x - DATA.x.mean()) * (left - left.mean()))
    assert_allclose(eeq.score_test(fit, "b").at(0.3).z, expected)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: eeq.score_test(RATIO, "ratio"), "or a stack, with data="),
        (lambda: eeq.score_test(RATIO, "ratoi", data=DATA), "Did you mean 'ratio'"),
        (lambda: eeq.score_test(RATIO, "ratio", data=DATA, weight="x"), "'weights'"),
        (lambda: eeq.score_test(RATIO, "ratio", data=DATA, robust=False), "does not hold"),
        (lambda: eeq.score_test(RATIO, "ratio", data=DATA).intervals(), "Give a fit"),
        (lambda: eeq.score_test(RATIO, "ratio", data=DATA).at([np.nan]), "finite numbers"),
        (lambda: eeq.score_test(eeq.Stack(m=Linear("y ~ x")), "m", data=DATA), "as an Equation"),
        (lambda: martingale_residuals(DATA), "fitted Cox model"),
        (lambda: added_information(DATA), "fitted Cox model"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(eeq.ModelError, match=words):
        call()


class Sample(extend.Frozen):
    design: extend.LinearPredictor
    y: extend.ByRow = extend.by_row()


def least_squares(power):
    class LeastSquares(extend.LossBlock):
        def prepare(self, table):
            return Sample(extend.LinearPredictor.of("x", table), table.numeric("y"))

        def start(self, arrays):
            return np.zeros(2)

        def labels(self, arrays):
            return arrays.design.names

        def basis(self, arrays):
            return arrays.design.basis

        def loss(self, theta, context):
            left = context.arrays.y - context.arrays.design.linear(theta)
            return extend.weighted_sum(left**2, context.weights)

        def departures(self, theta, context):
            design = context.arrays.design
            added = design.terms()[:, 1:] ** power[0]
            left = context.arrays.y - design.linear(theta)
            return extend.weighted_sum(left[:, None] * added, context.weights)

        def remarks(self, fit, name):
            return [repr(extend.lack_of_fit(fit, name))]

    return LeastSquares()


def test_a_block_with_a_formula_and_a_test_of_its_fit_that_is_read_afresh():
    power, terms = [2], sm.add_constant(DATA.x)
    stack, expected = eeq.Stack(line=least_squares(power)), sm.OLS(DATA.y, terms).fit()
    for power[0] in (2, 3):
        table = stack.fit(DATA).summary()
        assert_allclose(table[["estimate", "se"]].T, [expected.params, expected.HC0_se])
        z = z_of(expected.resid * sm.OLS(DATA.x ** power[0], terms).fit().resid)
        assert_allclose(float(table.attrs["notes"][0]), stats.chi2.sf(z**2, 1))


def test_the_score_test_for_an_added_term_matches_statsmodels():
    def chi2(residuals, information, term):
        return (residuals @ term) ** 2 / information(term[:, None])[0, 0]

    data = DATA.assign(time=np.ceil(3 * np.exp(DATA.z)), event=1.0 * (DATA.y > 0.5))

    def both(cox, logistic, data, weights):
        left = weights * (data["event"] - logistic.predict())
        first = chi2(weights * martingale_residuals(cox), added_information(cox), data["y"])
        return jnp.stack([first, chi2(left, added_information(logistic, weights), data["z"])])

    models = {"cox": Cox("x", time="time", event="event"), "logistic": Logistic("event ~ x")}
    fit = eeq.Stack(**models).fit(data)
    found = jax.jit(lambda: extend.view(fit).call(both))()
    wide = sm.PHReg(data.time, data[["x", "y"]], data.event, ties="efron")
    at = np.append(fit["cox"].coef, 0)
    first = -wide.score(at) @ np.linalg.solve(wide.hessian(at), wide.score(at))
    narrow = sm.GLM(data.event, sm.add_constant(data.x), sm.families.Binomial()).fit(tol=1e-13)
    assert_allclose(found, [first, narrow.score_test(data[["z"]].to_numpy())[0].item()], rtol=1e-7)
