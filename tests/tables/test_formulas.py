"""A term means the same in the fit, at prediction, and however the rows are laid out."""

import pickle
import time
import warnings

import formulaic
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import eeq
from eeq.base.checks import checked
from eeq.base.errors import NeedsHost, collected_warnings
from eeq.models import Linear
from eeq.tables.design_matrix import DesignMatrix
from eeq.tables.formula import parse
from eeq.tables.sampling import Sampling
from eeq.tables.table import Table
from eeq.tables.traced import TracedTable


def sample(seed=1, n=150):
    rng = np.random.default_rng(seed)
    x, z, a = rng.normal(5, 1, n), rng.normal(size=n).round(1), 1 * (rng.random(n) < 0.4)
    columns = {"x": x, "z": z, "a": a, "k": rng.integers(0, 3, n), "u": rng.uniform(1, 2, n)}
    return pd.DataFrame(columns).assign(
        site=rng.choice(["east", "north", "west"], n), y=1 + a * x + z + rng.normal(size=n)
    )


DATA = sample()


def design(text, data=DATA, *, pad=False, weights=None, frequencies=None):
    table = Table.of(data, pad=pad)
    table.sampling = Sampling.of(table, weights, frequencies, None, None)
    return DesignMatrix.build(parse(text, response=False), table)


def test_the_g_formula_keeps_a_summary_as_it_was_in_the_fit():
    ate = eeq.Derived(
        lambda m, weights: jnp.average(m.predict(a=1) - m.predict(a=0), weights=weights)
    )
    centred, plain = (
        eeq.Stack(m=Linear(formula), ate=ate).fit(DATA)
        for formula in ("y ~ I(a - a.mean()) * I(x - x.mean())", "y ~ a * x")
    )
    np.testing.assert_allclose(centred.summary("ate"), plain.summary("ate"), rtol=1e-9)
    one = pd.DataFrame({"a": [1], "x": [7.0]})
    np.testing.assert_allclose(centred["m"].predict(one), plain["m"].predict(one))


@pytest.mark.parametrize(
    "term",
    [
        "I(x / x.std())",
        "I(x > np.median(x))",
        "I(x - x[a == 1].mean())",
        "I(x / len(x) + x.sum() / x.size)",
        "C(np.digitize(x, np.quantile(x, [0.3, 0.6])))",
        "I(x.clip(upper=x.quantile(0.9)))",
        "I(center(x) * center(x))",
        "bs(x, knots=x.quantile([0.3, 0.6]))",
        "I(k.map(x.groupby(k).mean()))",
        "I(np.log(x.values) - np.log(x.values).mean())",
        "C(site.str.upper())",
        "I((x > 5).astype(int))",
        "poly(z, 2) + cr(x, df=3) + standardize(u)",
    ],
)
def test_new_rows_are_encoded_as_they_were_in_the_fit(term):
    fitted = design(term)
    for rows in ([7], [3, 3, 90], slice(20)):
        new = fitted.on(Table.of(DATA.iloc[rows]), {})
        np.testing.assert_allclose(new.raw, fitted.raw[rows], atol=1e-12)


@pytest.mark.parametrize(
    "term",
    ["I(x.rank())", "I(x - x.groupby(k).transform('mean'))", "I(x.values.argsort().argsort())"],
)
def test_a_term_that_needs_the_other_rows_fits_and_is_refused_at_prediction(term):
    fitted = design(f"{term} + C(a)")
    np.testing.assert_array_equal(fitted.raw_under({"a": 1})[:, 1], fitted.raw[:, 1])
    with pytest.raises(eeq.ModelError, match="depends on the other rows"):
        fitted.raw_under({"x": 5.0})
    with pytest.raises(eeq.ModelError, match="depends on the other rows"):
        fitted.on(Table.of(DATA[:9]), {})


def test_terms_that_ignore_the_weights_or_follow_the_order_are_warned_of():
    with pytest.warns(eeq.EstimationWarning, match="order of the rows"):
        design("I(x.cumsum())")
    with pytest.warns(eeq.EstimationWarning, match="without their weights"):
        design("I(x - x.mean())", weights="u")


@pytest.mark.parametrize("outer", ["C({})", "I({} + 0 * (site == 'east'))", "poly({}, 2)"])
def test_booleans_add_as_numbers(outer):
    added, spelt = "(x > 4.5) + (x > 5.5)", "1 * (x > 4.5) + 1 * (x > 5.5)"
    np.testing.assert_array_equal(design(outer.format(added)).raw, design(outer.format(spelt)).raw)


@pytest.mark.parametrize(
    "name", ["C", "I", "class", "lambda", "ph.ecog", "tumor.size", "age.cat", "x.1", "center", "np"]
)
@pytest.mark.parametrize(
    "form", ["{} + C(a)", "C({})", "C(`{}`):x", "center({}) + I({}**2)", "I({} - {}.mean())"]
)
def test_a_column_may_have_any_name(name, form):
    if name == "np" and ".mean" in form:
        form = form.replace("{}.", "`{}`.")
    found, plain = (
        design(form.replace("{}", name), DATA.assign(**{name: DATA.k})),
        design(form.replace("{}", "k")),
    )
    np.testing.assert_array_equal(found.raw, plain.raw)
    assert found.names == tuple(each.replace("k", name) for each in plain.names)


def test_a_design_survives_pickle():
    fitted = design("cr(x, df=3) + I(z - z.mean()) + site")
    again = pickle.loads(pickle.dumps(fitted.source.encoder))
    np.testing.assert_allclose(again.encode(Table.of(DATA), {}, new=True), fitted.raw)


def test_functions_from_r_are_known_by_name():
    with pytest.raises(eeq.ModelError, match=r"write cr\("):
        design("ns(x, 3)")
    assert design("`ns(x)`", DATA.assign(**{"ns(x)": DATA.site})).raw.shape[1] == 3


def test_powers_expand_as_formulaic_expands_them():
    for text in ("(a + b + c + d)**3", "(a + b:c + d)^2 - a:d", "(a + b)**9", "(a*b + c)**1"):
        ours = [":".join(f.text for f in t) or "1" for t in parse(text, response=False).terms]
        assert ours == [str(term) for term in formulaic.Formula(text)]


def test_formulas_beyond_the_limits_are_refused_quickly():
    columns, began = [f"x{k}" for k in range(30)], time.process_time()
    for text in (f"({' + '.join(columns)})**8", "*".join(columns)):
        with pytest.raises(eeq.ModelError, match="more than 5,000 terms"):
            Linear(f"y ~ {text}")
    many = pd.DataFrame({"g": np.arange(200_000) % 4000, "y": 1.0})
    for term in ("C(g)", "C(g + 1, Sum)"):
        with pytest.raises(eeq.ModelError, match="200,000 rows and about 4,000 columns"):
            eeq.Stack(m=Linear(f"y ~ {term}")).fit(many)
    assert time.process_time() - began < 10


FORMS = [
    "{}", "I({}**2)", "np.exp({} / 4)", "I({} > 1.5 * u)", "center({})", "scale({})", "poly({}, 2)",
    "bs({}, df=4)", "cr({}, df=3)", "I({0} - {0}.mean())", "I({0} > {0}.median())",
    "I({0} / {0}.max())", "C(({0} > {0}.quantile(0.3)) + ({0} > {0}.quantile(0.7)))",
    "I({}.rank())", "I({}.cumsum())", "I({0} - {0}.groupby(k).transform('mean'))",
]  # fmt: skip


def generated(seed):
    rng = np.random.default_rng(seed)
    forms = FORMS[:3] if seed % 5 == 0 else FORMS
    first, second = (rng.choice(forms).format(name) for name in "xz")
    first = first.replace("1.5 * u", "3 * u")
    second = second.replace("1.5 * u", "u - 1.5")
    group = "a" if seed % 5 == 0 else rng.choice(["a", "C(a)", "site", "C(k, Sum)"])
    return f"{first} {rng.choice(['+', '*'])} {group} + {second}"


@pytest.mark.parametrize("seed", range(40))
def test_the_layout_of_the_rows_changes_no_generated_design(seed):
    text, rng, data = generated(seed), np.random.default_rng(seed), sample(seed)
    data["count"] = rng.integers(0, 3, len(data))
    data["kept"] = np.minimum(data["count"], 1)
    repeated, shuffled = data.index.repeat(data["count"]), rng.permutation(len(data))
    kept, every = np.flatnonzero(data.kept), data.index
    # Nothing in a row of weight 0 may count.
    spoilt = data.assign(x=data.x.where(data.kept == 1, 40.0))
    for rows, source, options in [
        (repeated, spoilt, {"frequencies": "count"}),
        (kept, spoilt, {"weights": "kept"}),
        (shuffled, data, {}),
        (every, data, {"pad": True}),
    ]:
        with collected_warnings() as doubts:
            one, other = design(text, source, **options), design(text, data.loc[rows])
        if doubts:
            assert any(each in text for each in ("rank", "cumsum", "groupby"))
        else:
            assert one.names == other.names
            np.testing.assert_allclose(one.raw[rows], other.raw, atol=1e-9)


@pytest.mark.parametrize("seed", range(0, 20, 5))
def test_a_generated_design_is_the_same_compiled_or_else_goes_to_the_host(seed):
    data = DATA.drop(columns="site")
    traced = TracedTable(dict(data.items()), Table.of(data))
    found = checked(DesignMatrix.build, parse(generated(seed), response=False), traced)[0]
    np.testing.assert_allclose(found.matrix, design(generated(seed)).matrix, atol=1e-8)
    with pytest.raises(NeedsHost):
        DesignMatrix.build(parse("I(x - x.mean())", response=False), traced)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_fit_with_frequencies_is_that_of_the_repeated_rows(seed):
    data = DATA.assign(count=np.random.default_rng(seed).integers(0, 3, len(DATA)))
    stack = eeq.Stack(m=Linear("y ~ bs(x, df=4) + a * I(z - z.mean())"))
    with warnings.catch_warnings(action="error"):
        counted = stack.fit(data, frequencies="count")
    repeated = stack.fit(data.loc[data.index.repeat(data["count"])])
    np.testing.assert_allclose(counted.summary(), repeated.summary(), rtol=1e-7, atol=1e-12)
