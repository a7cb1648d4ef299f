import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import eeq
from eeq.blocks.stored import Stored
from eeq.graph.block import Group
from eeq.models import Linear, Logistic


def aipw(aipw, odds, outcome, data):
    return data["a"] * (1 + 1 / odds) * (data["y"] - outcome.predict()) + outcome.predict() - aipw


# The mean of y under a = 1, in three ways.
STACK = eeq.Stack(
    ps=Logistic("a ~ x + v"),
    odds=eeq.Intermediate(lambda ps: jnp.exp(ps.linear_predictor())),
    outcome=Linear("y ~ x + v", where=lambda data: data["a"] == 1),
    ipw=eeq.Equation(lambda ipw, odds, data: data["a"] * (1 + 1 / odds) * (data["y"] - ipw)),
    formula=eeq.Derived(lambda outcome, weights: jnp.average(outcome.predict(), weights=weights)),
    aipw=eeq.Equation(aipw),
    ratio=eeq.Derived(lambda ipw, formula: ipw / formula),
)


def simulated(seed=0, n=1000, curvature=0.0):
    random = np.random.default_rng(seed)
    x, v = random.uniform(-1.5, 1.5, (2, n))
    a = (random.random(n) < expit(0.6 * x - 0.4 * v)).astype(float)
    y = 5 + x + v + curvature * x**2 + random.normal(size=n)
    return pd.DataFrame({"x": x, "v": v, "a": a, "y": y}, index=[f"s{i}" for i in range(n)])


@pytest.fixture(scope="module")
def data():
    return simulated()


@pytest.fixture(scope="module")
def fit(data):
    return STACK.fit(data)


@pytest.fixture(scope="module")
def hand(fit, data):
    """The parts of the influence functions, by term and by the block that they come from."""
    x, a, y = np.column_stack([np.ones(len(data)), data.x, data.v]), data.a.values, data.y.values
    p, m = fit["ps"].predict(), fit["outcome"].predict()
    alpha = x * (a - p)[:, None] @ np.linalg.inv((x.T * p * (1 - p)) @ x / len(x))
    beta = x * (a * (y - m))[:, None] @ np.linalg.inv((x.T * a) @ x / len(x))
    own = a / p * (y - fit["ipw"]) / np.mean(a / p)
    return {
        "ipw": {"ps": -alpha @ (own * (1 - p) @ x) / len(x), "ipw": own},
        "formula": {"outcome": beta @ x.mean(axis=0), "formula": m - m.mean()},
        "aipw": {"aipw": a / p * (y - m) + m - fit["aipw"]},
    }


def faults(check):
    return check.ignores, check.flips, check.miscomputes, pytest.approx(check.scale)


def test_a_right_formula_matches_in_any_order_of_a_series(fit, hand, data):
    values = pd.Series(sum(hand["ipw"].values()), data.index)
    check = eeq.check_influence(fit, "ipw", values.sample(frac=1, random_state=0))
    assert (check.matches, check.verdict, faults(check)) == (True, "exact", ((), (), (), 1))
    assert check.se_ratio == pytest.approx(1)
    eeq.assert_influence(fit.corrected("hc1"), "ipw", values.values)


@pytest.mark.parametrize(
    ("term", "factors", "expected", "words"),
    [
        ("ipw", (0, 1), (("ps",), (), (), 1), "ignore the estimation of 'ps'"),
        ("ipw", (-1, 1), ((), ("ps",), (), 1), "'ps' has the wrong sign"),
        ("ipw", (-1, -1), ((), (), (), -1), "overall sign"),
        ("ipw", (1, -1), ((), ("ps",), (), -1), "overall sign"),
        ("ipw", (0, 1e-3), (("ps",), (), (), 1e-3), "1/n"),
        ("ipw", (2.5, 1), ((), (), ("ps",), 1), "2.5 times"),
        ("formula", (1, 0), (("formula.weights",), (), (), 1), "averages in 'formula'"),
        ("formula", (0, 1), (("outcome",), (), (), 1), "'outcome'"),
    ],
)
def test_each_fault_is_named(fit, hand, term, factors, expected, words):
    values = np.array(factors) @ np.array(list(hand[term].values()))
    check = eeq.check_influence(fit, term, values)
    assert (check.verdict, faults(check)) == ("different", expected)
    assert words in " ".join(check.findings)
    assert check.unexplained < 1e-9
    if not (check.flips or check.miscomputes):
        eeq.assert_influence(fit.as_known(*check.ignores), term, values / check.scale)


@pytest.mark.parametrize("seed", range(4))
def test_random_faults_are_found_together(fit, hand, seed):
    ps, outcome, averages = np.random.default_rng(seed).permutation([-1, 0, seed % 2])
    ipw, formula, scale = hand["ipw"], hand["formula"], 1.7**seed
    top = ipw["ipw"] + ps * ipw["ps"]
    bottom = outcome * formula["outcome"] + averages * formula["formula"]
    check = eeq.check_influence(
        fit, "ratio", scale * (top - fit["ratio"] * bottom) / fit["formula"]
    )
    factors = {"ps": ps, "outcome": outcome, "formula.weights": averages}
    ignores, flips = (tuple(k for k, f in factors.items() if f == each) for each in (0, -1))
    assert faults(check) == (ignores, flips, (), scale)


def test_a_wrong_bread_and_a_log_scale_are_recognised(fit):
    phi = fit.influence("ps")
    assert eeq.check_influence(fit, "ps[x]", phi @ [0.3, 1, 0.5]).miscomputes == ("ps",)
    check = eeq.check_influence(fit, "ipw", fit.influence("ipw") / fit["ipw"])
    assert "the term's log" in check.findings[0]


def test_a_gap_that_vanishes_is_told_from_one_that_lasts(fit, hand):
    plain = hand["aipw"]["aipw"]
    check = eeq.check_influence(fit, "aipw", plain)
    assert (check.matches, check.verdict, check.ignores) == (False, "asymptotic", ("ps", "outcome"))
    (remark,) = check.findings
    assert "needs no correction for 'ps', 'outcome'" in remark
    assert not any(word in repr(check) for word in ("ignore", "worst", "differ", "wrong"))
    eeq.assert_influence(fit, "aipw", plain, asymptotic=True)
    with pytest.raises(AssertionError, match="ignore the estimation of 'ps'"):
        eeq.assert_influence(fit, "aipw", plain)
    wrong = STACK.fit(simulated(curvature=4))
    with pytest.raises(AssertionError, match="will not vanish"):
        eeq.assert_influence(wrong, "aipw", wrong.as_known("ps").influence("aipw"), asymptotic=True)


def test_gaps_that_no_block_explains(fit, data):
    exact = fit.influence("ipw").ipw

    def found(values):
        check = eeq.check_influence(fit, "ipw", values)
        assert faults(check) == ((), (), (), 1)
        return check.verdict, check.findings[0]

    assert "rounded values" in found(exact.round(4))[1]
    assert eeq.check_influence(fit, "ipw", exact.round(4), tolerance=1e-4).matches
    assert "another order" in found(exact.values[::-1])[1]
    assert "mean is 5" in found(exact + 5)[1]
    assert found(exact + np.sin(9 * data.x))[0] == "different"
    assert found(exact + np.sin(9 * data.x) / np.sqrt(len(data)))[0] == "asymptotic"


def test_the_report_shows_the_worst_units(fit):
    values = fit.influence("ipw").ipw
    values[["s7", "s3"]] += [20, -10]
    check = eeq.check_influence(fit, "ipw", values)
    assert list(check.worst(2).index) == ["s7", "s3"]
    assert_allclose(check.worst(2).difference, [20, -10])
    assert "just 2 of the units" in " ".join(repr(check).split())
    assert "s7" in check._repr_html_()
    ax = check.plot()
    assert_allclose(ax.collections[0].get_offsets(), check.values[["exact", "given"]])
    assert ax.texts[0].get_text() == "s7"
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("term", "change", "error", "message"),
    [
        ("ps", lambda v: v, eeq.ModelError, r"several terms.*ps\[Intercept\]"),
        ("ipv", lambda v: v, eeq.ModelError, "Did you mean 'ipw'"),
        ("ipw", lambda v: v.values[1:], eeq.DataError, "1,000 units"),
        ("ipw", lambda v: v.drop("s5"), eeq.DataError, "lacks the units 's5'"),
        ("ipw", lambda v: pd.concat([v, v]), eeq.DataError, "repeated labels"),
        ("ipw", lambda v: v.mask(v.index == "s2"), eeq.DataError, "not finite.*'s2'"),
        ("ipw", lambda v: 0 * v, eeq.DataError, "all 0"),
    ],
)
def test_bad_values_are_refused(fit, term, change, error, message):
    with pytest.raises(error, match=message):
        eeq.check_influence(fit, term, change(fit.influence("ipw").ipw))


def test_clusters_are_the_units(data):
    fit = STACK.fit(data.assign(id=np.arange(1000) // 4), cluster="id")
    values = fit.as_known("ps").influence("ipw").ipw[::-1]
    assert eeq.check_influence(fit, "ipw", values).ignores == ("ps",)
    assert fit.check_derivatives("ratio").matches


@pytest.mark.parametrize("term", ["ipw", "formula"])
def test_influence_splits_by_block(fit, hand, term):
    split = fit.influence_by_block(term)
    assert list(split) == list(hand[term])
    assert_allclose(split.T, list(hand[term].values()), atol=1e-10)
    assert_allclose(
        fit.influence_by_block("ratio").sum(axis=1), fit.influence("ratio").ratio, atol=1e-12
    )


def test_the_nuisance_table(fit):
    table = fit.nuisance("ipw")
    assert list(table.index) == ["ps"]
    row, known = table.loc["ps"], fit.as_known("ps").se["ipw"]
    assert_allclose([row.se_if_known, row.variance_added], [known, fit.se["ipw"] ** 2 - known**2])
    assert row.variance_added < 0
    assert not row.orthogonal
    assert fit.nuisance("ps[x]").empty


def test_double_robustness_is_orthogonality_to_one_model_if_the_other_is_right(fit):
    assert fit.nuisance("aipw").orthogonal.to_dict() == {"ps": True, "outcome": True}
    wrong = STACK.fit(simulated(curvature=4))
    assert wrong.nuisance("aipw").orthogonal.to_dict() == {"ps": False, "outcome": True}


def test_refits_confirm_the_derivatives_or_name_the_term_at_fault(fit, data):
    assert fit.check_derivatives().errors.max(axis=None) < 1e-6
    stack = eeq.Stack(
        mean=eeq.Equation(lambda mean, data: data["y"] - mean),
        cut=eeq.Derived(lambda mean: jax.lax.stop_gradient(mean) ** 2),
        median=eeq.Equation(lambda median, data: (data["y"] < median) - 0.5, smooth=False),
    )
    broken = stack.fit(data)
    check = broken.check_derivatives()
    assert (check.matches, check.skipped) == (False, ("median",))
    assert "At fault: 'cut'." in repr(check)
    with pytest.raises(eeq.ModelError, match="step function"):
        broken.check_derivatives("median")
    with pytest.raises(eeq.ModelError, match="as_known"):
        fit.as_known("ps").check_derivatives()


def test_groups_implicit_and_stored_blocks_are_diagnosed(data):
    def members(table):
        return {a: Linear("y ~ x", where=lambda data, a=a: data["a"] == a) for a in (0, 1)}

    def level(level, data, weights):
        return (level + jnp.average(data["x"] ** 2, weights=weights)) / 2

    stack = eeq.Stack(
        m=Group(members),
        level=eeq.Implicit(level, 0.0),
        effect=Stored(lambda m, level: level * (m[1].predict() + m[0].predict())[None]),
        mean=eeq.Equation(lambda mean, effect: effect[0] - mean),
    )
    fit = stack.fit(data)
    for known in [("m",), ("m[1]", "level")]:
        check = eeq.check_influence(fit, "mean", fit.as_known(*known).influence("mean"))
        assert faults(check) == (known, (), (), 1)
    assert list(fit.nuisance("mean").index) == ["m", "level"]
    assert fit.check_derivatives().matches
    assert_allclose(stack.at(data, fit.params).cov, fit.cov, atol=1e-10)
    assert_allclose(fit.transform(twice=lambda mean: 2 * mean).se["twice"], 2 * fit.se["mean"])
    assert_allclose(fit.corrected("fay-graubard").se, fit.se, rtol=0.01)


def test_a_function_of_a_model_is_never_orthogonal_to_it():
    mean = eeq.Equation(lambda mean, data: data["x"] - mean)
    stack = eeq.Stack(mean=mean, square=eeq.Derived(lambda mean: mean**2))
    found = stack.fit({"x": np.linspace(-1, 1.01, 40)}).nuisance("square")
    assert found.noise["mean"] > 1 and not found.orthogonal["mean"]
