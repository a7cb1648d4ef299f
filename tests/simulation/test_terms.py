"""Categories, splines and summaries in a compiled study are each replicate's own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from compiled_studies import assert_equals_fits, assert_lowers_for_cuda
from numpy.testing import assert_allclose

import eeq
from eeq.base.checks import all_passed, checked
from eeq.base.errors import NeedsHost
from eeq.engine.problem import Options
from eeq.models import Cox, Linear
from eeq.simulation.generation import Generator
from eeq.simulation.scenarios import expand
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.formula import parse
from eeq.tables.table import Table
from eeq.tables.traced import TracedTable

ROWS, COUNTED = 60, Options(frequencies="f")
FORMULAS = [
    "C(g) * z + C(g):C(k > 2) + C(k % 2, contr.sum) + C(g, contr.treatment(2)):x + C(g, Poly):k",
    "0 + C(g):C((x > 0) + (z > 0)) + C(g, contr.helmert):poly(x, 2) + C((k / 2).astype(int)):z",
    "bs(x, df=5) + bs(k, df=4, degree=2):C(g) + bs(z, knots=[0], degree=1) + bs(x, df=3, degree=0)",
    "bs(x, df=5, include_intercept=True) + bs(z, df=4, upper_bound=1, extrapolation='clip')"
    " + bs(z, df=4, lower_bound=-1, extrapolation='zero') + bs(x, knots=np.quantile(x, [0.3]))",
    "cr(x, df=4) + cr(k, df=3) + cc(z, df=4) + cs(z, df=3) + cr(z, knots=[0.2, -0.1])",
    "0 + cr(x, df=3) + cc(x, df=3) + cr(z, 3, upper_bound=1) + cr(k, 3, constraints='center')",
    "center(x) * scale(z) + standardize(k) + scale(x, center=1, ddof=0) + I(center(np.exp(x))**2)"
    " + poly(k, 3) + poly(x, 2, raw=True) + scale(x, center=False)",
    "I(x - x.mean()) + I(k > np.median(k)) + I(k >= k.quantile(0.25)) + I(x / x.std()) + k"
    " + I(x / np.std(x)) + I(z / center(z).var()) + I(k / k.max()) + C(x < np.percentile(x, 40))",
]


def sample(seed):
    """Columns with ties, frequencies from 0, and absent rows."""
    random = np.random.default_rng(seed)
    x, z = random.normal(size=(2, ROWS))
    g, k, f = (random.permutation(ROWS) % levels for levels in (3, 6, 4))
    return {"x": x, "z": z, "g": g, "k": k, "f": f}, random.random(ROWS) < 0.8


def host_table(columns, present):
    return Table(pd.DataFrame(columns)[present], {}, pad=True, room=ROWS + 1)


def matrices(text, table):
    table.sampling = COUNTED.sampling(table, {})
    design = DesignMatrix.build(parse(text, response=False), table, whiten=False)
    settings = {
        k: v for k, v in {"x": 0.1, "g": 1, "k": 2}.items() if k in design.formula.variables
    }
    return design.raw, design.raw_under(settings), design.center


@pytest.mark.parametrize("text", FORMULAS, ids=range(len(FORMULAS)))
def test_traced_columns_are_those_of_formulaic(text):
    pilot = host_table(*sample(0))
    matrices(text, pilot)

    @functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    def traced(columns, present):
        found, checks = checked(matrices, text, TracedTable.of_grid(columns, pilot, present))
        return found, all_passed(checks)

    for seed in range(1, 5):
        found, passed = traced(*sample(seed))
        assert passed
        for ours, theirs in zip(found, matrices(text, host_table(*sample(seed))), strict=True):
            assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("term", ["I(x.rank())", "C(np.where(x > 0, 'a', 'b'))", "np.cosh(x)"])
def test_other_terms_need_the_host(term):
    (columns, present), pilot = sample(0), host_table(*sample(0))
    DesignMatrix.build(formula := parse(term, response=False), pilot)

    def build(columns):
        checked(DesignMatrix.build, formula, TracedTable.of_grid(columns, pilot, present))

    with pytest.raises(NeedsHost, match="not one that compiled code can compute"):
        jax.eval_shape(build, columns)


def trial(key, n):
    """Now and then a row outside `s` has a code for x, and no row inside has g = 2."""
    x, noise, u, v = jax.random.uniform(key, (4, n))
    row = jnp.arange(n)
    g, s = row % 3, (u < 0.7) & (row > 0)
    s &= (v[1] < 0.8) | (g < 2)
    coded = jnp.where((row == 0) & (v[0] < 0.3), 99, x)
    outcomes = {"y": x + g + noise, "time": noise, "event": v < 0.8}
    return {"x": x, "coded": coded, "g": g, "s": s} | outcomes


def contrast(m, weights):
    return jnp.average(m.predict(g=2, x=0.5) - m.predict(g=0), weights=weights)


def shift(data):
    return data["y"] / 10


STACKS = {
    "set": eeq.Stack(m=Linear("y ~ C(g) * cr(x, df=2)"), effect=eeq.Derived(contrast)),
    "cox": eeq.Stack(m=Cox("C(g) + scale(x)", time="time", event="event", offset=shift)),
    "coded": eeq.Stack(m=Linear("y ~ bs(coded, df=4)", where="s == 1")),
    "unseen": eeq.Stack(m=Linear("y ~ C(g)", where="s == 1")),
}
TRUTH = {"m": None, "effect": None}


def test_each_replicate_is_its_fit():
    stacks = {name: STACKS[name] for name in ("set", "cox", "coded")}
    study = eeq.simulate(trial, stacks, n=45, replicates=8, truth=TRUTH)
    assert_equals_fits(study)
    has_code = [study.data(index).coded[0] == 99 for index in range(8)]
    compiled = study.results.groupby(["stack", "replicate"]).compiled.all()
    assert 0 < sum(has_code) < 8 and list(~compiled["coded"]) == has_code
    assert compiled["set"].all() and compiled["cox"].all()
    assert study.fallbacks.reason.str.contains("outlier outside where=").all()
    assert "Not checked in compiled replicates: the warnings of 'm'" in repr(study)


def test_a_level_that_the_rows_of_a_model_lack():
    study = eeq.simulate(trial, STACKS["unseen"], n=45, replicates=20, truth={"m[Intercept]": 1})
    lacks = [study.data(index).query("s").g.max() < 2 for index in range(20)]
    assert any(lacks) and list(~study.results.compiled) == lacks
    assert_equals_fits(study)


def test_they_lower_for_cuda():
    assert_lowers_for_cuda(trial, STACKS, n=45, truth=TRUTH)


def sparse(key, n, rare=2.0, chance=0.7):
    """The level `rare` of g is in a share `chance` of the data sets."""
    y, x, u = jax.random.uniform(key, (3, n))
    g = jnp.arange(n) % 3.0
    return {"y": y, "x": x, "g": jnp.where((g == rare) & (u[0] > chance), 1, g)}


def on_host(key, n, **settings):
    return pd.DataFrame(sparse(key, n, **settings))


def run(generate, term, **settings):
    """The study, and whether each data set has all three levels."""
    stack = eeq.Stack(m=Linear("y ~ x + C(g)"))
    scenarios = {"sparse": settings}
    study = eeq.simulate(generate, stack, n=30, replicates=12, truth={term: 0}, scenarios=scenarios)
    full = [study.data(index).g.nunique() == 3 for index in range(12)]
    assert any(full) and not all(full)
    return study.results, full


@pytest.mark.parametrize("generate", [sparse, on_host])
def test_a_replicate_that_lacks_a_level_fails(generate):
    """Without level 0, the term for level 2 would be a contrast with level 1."""
    results, full = run(generate, "m[C(g)[T.2]]", rare=0.0, chance=0.7)
    assert list(results.status == "ok") == full
    assert list(results.compiled) == (full if generate is sparse else [False] * 12)
    assert results.status[results.status != "ok"].str.contains(r"level 0 of C\(g\)").all()


def test_a_rare_level_whose_term_is_recorded():
    results, full = run(sparse, "m[C(g)[T.2]]", rare=2.0, chance=0.25)
    assert list(results.status == "ok") == list(results.compiled) == full
    assert results.status[results.status != "ok"].str.contains(r"level 2 of C\(g\)").all()


def test_a_rare_level_is_fitted_on_the_host_unless_it_becomes_the_reference():
    results, full = run(sparse, "m[x]", rare=2.0, chance=0.25)
    assert (results.status == "ok").all() and list(~results.compiled) == full
    results, full = run(sparse, "m[x]", rare=0.0, chance=0.25)
    assert list(results.status.str.contains("rare level 0")) == full


@pytest.mark.parametrize("first_has_it", [False, True])
def test_the_first_data_set_does_not_choose_the_levels(first_has_it):
    first = jax.random.wrap_key_data(Generator(sparse, expand(None, 30)[0], 0).keys([0])[0])
    odd = sparse(first, 30)["y"][0]

    def generate(key, n):
        data = sparse(key, n, chance=1)
        keeps = (data["y"][0] == odd) == first_has_it
        return data | {"g": jnp.where(keeps, data["g"], data["g"] % 2)}

    stack = eeq.Stack(m=Linear("y ~ x + C(g)"))
    results = eeq.simulate(generate, stack, n=30, replicates=4, truth={"m[x]": 0}).results
    assert list(results.compiled) == [False, True, True, True]
    assert (results.status[0] == "ok") == first_has_it
