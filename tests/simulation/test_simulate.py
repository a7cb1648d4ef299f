"""A study's rows are what `Stack.fit` gives on each replicate's data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import small_study
from compiled_studies import assert_equals_fits
from pandas.testing import assert_frame_equal
from support import compilations

import eeq
from eeq.graph.block import Block
from eeq.models import Linear, Logistic
from eeq.solvers.root import Root

MEAN = small_study.STACKS["plain"]


@pytest.fixture(scope="module")
def study():
    return small_study.run()


def test_failures_are_rows_that_spoil_nothing(study):
    results = study.results
    assert len(results) == 24 * 3
    failed = results[results.status != "ok"]
    assert set(failed["stack"]) == {"lognormal"} and 0 < failed.replicate.nunique() < 12
    assert (results.compiled == (results.status == "ok")).all()
    assert_equals_fits(study)
    assert "lognormal: " in repr(study) and "not finite" in study._repr_html_()


def test_results_do_not_depend_on_batch_or_number_or_other_stacks(study):
    assert_frame_equal(small_study.run(batch=5).results, study.results, check_exact=True)
    fewer = small_study.run(7, stacks={"plain": MEAN}, truth={"mean": 1.6487}).results
    assert_frame_equal(fewer, study.results.head(7), rtol=1e-13)
    assert not np.isin(small_study.run(7, seed=4).results.estimate, fewer.estimate).any()


def trial(key, n):
    a, b, c = jax.random.split(key, 3)
    x = jax.random.normal(a, (n,))
    return {"x": x, "v": jax.random.bernoulli(b, 0.5, (n,)), "y": jax.random.logistic(c, (n,)) < x}


def test_formulas_compile_or_go_to_the_host_and_shared_blocks_are_solved_once(monkeypatch):
    model = eeq.Stack(m=Logistic("y ~ x * v + np.sin(x)"))
    stacks = {
        "numeric": model,
        "extended": model.add(odds=eeq.Derived(lambda m: jnp.exp(m.coef[1]), scale="log")),
        "ranked": eeq.Stack(m=Logistic("y ~ x + I(v.rank())")),
    }
    traced, solve = [], Root.solve
    monkeypatch.setattr(Root, "solve", lambda *args: traced.append(args[1].traced) or solve(*args))
    study = eeq.simulate(trial, stacks, n=24, replicates=12, truth={"m[x]": 1, "odds": np.e})
    assert sum(traced) == 1
    ok = study.results.query("status == 'ok'")
    assert (ok.compiled == (ok["stack"] != "ranked")).all()
    reasons = study.fallbacks.query("stack == 'ranked'")
    assert reasons.replicates.tolist() == [12] and "'m': The term I(v.rank())" in reasons.reason[0]
    assert "On the host, for 12 fits of 'ranked'" in repr(study)
    assert study.results.status.str.contains("separated").any()
    assert_equals_fits(study)


def ragged(rng, n):
    rows = n + rng.integers(10)
    if rng.random() < 0.2:
        raise ValueError("an unlucky draw")
    return pd.DataFrame({"y": rng.normal(size=rows), "g": rng.choice(["a", "b"], rows)})


def test_a_data_frame_of_varying_length_compiles_nothing_more():
    def run(seed):
        stack = eeq.Stack(m=Linear("y ~ g"))
        return eeq.simulate(ragged, stack, n=40, replicates=15, truth={"m": [0, 0]}, seed=seed)

    run(0)
    with compilations() as compiled:
        study = run(1)
    assert not compiled
    assert study.fallbacks.replicates.tolist() == [15] and "`rng`" in study.fallbacks.reason[0]
    assert set(study.results.status) == {"ok", "ValueError: an unlucky draw"}
    row = study.results.query("status == 'ok'").iloc[-1]
    means = study.data(row.replicate).groupby("g").y.mean()
    assert row.estimate == pytest.approx(means.b - means.a)


def test_a_data_frame_may_come_from_a_jax_key(study):
    def generate(key, n):
        return pd.DataFrame(small_study.generate(key, n))

    results = small_study.run(generate=generate).results
    assert not results.compiled.any()
    assert_frame_equal(results.iloc[:, :-1], study.results.iloc[:, :-1], rtol=1e-9)


def test_a_grid_of_floats_compiles_once_and_scenarios_keep_their_data():
    def run(shifts):
        def truth(shift):
            return {"mean": np.exp(shift + 0.5), "lognormal": {"mu": shift}}

        return small_study.run(6, scenarios={"shift": shifts}, truth=truth)

    alone = run([1.0])
    with compilations() as compiled:
        grid = run([0.5, 1.0, 2.0])
    assert not compiled
    chosen = grid.results.query("scenario == 'shift=1.0'").reset_index(drop=True)
    assert_frame_equal(chosen, alone.results, check_exact=True)
    assert grid.performance().truth["shift=2.0", "lognormal", "mu"] == 2
    assert_equals_fits(grid, count=2)
    noise = [np.log(abs(grid.data(0, f"shift={x}").y)) - x for x in (1.0, 2.0)]
    assert not np.allclose(*noise)


def test_named_scenarios_sizes_and_settings_that_cannot_be_traced():
    def generate(key, n, sd):
        return {"y": jax.random.normal(key, (n,)) * (sd if sd > 1 else 1)}

    scenarios = {"small": {"sd": 0.5}, "large": {"sd": 3.0, "n": 50}}
    truth = {"mean": None, "large": {"mean": 0}}
    study = eeq.simulate(generate, MEAN, n=30, replicates=3, truth=truth, scenarios=scenarios)
    assert study.results.compiled.all()
    assert [len(study.data(0, name)) for name in scenarios] == [30, 50]
    assert list(study.performance().coverage.isna()) == [True, False]
    assert_equals_fits(study)


class Subjects(Block):
    @property
    def subject(self):
        return "id"


def test_weights_frequencies_clusters_subjects_and_missing_values():
    def generate(key, n):
        y, u, v = jax.random.uniform(key, (3, n))
        gap = jnp.where(jnp.arange(n) == 3, jnp.where(v[0] < 0.5, jnp.nan, y), y)
        unit = jnp.floor(u * 9) * 1.5
        return {"y": y, "w": u, "f": jnp.floor(v * 4), "id": unit, "site": unit // 3, "gap": gap}

    long = MEAN.add(rows=Subjects())
    stacks = dict.fromkeys(["weighted", "counted", "clustered"], MEAN)
    stacks |= dict.fromkeys(["long", "nested", "twins"], long) | {"gaps": MEAN}
    study = eeq.simulate(
        generate,
        stacks,
        n=30,
        replicates=5,
        truth={"mean": 0.5},
        weights={"weighted": "w", "clustered": "w", "gaps": "gap"},
        frequencies={"counted": "f", "clustered": "f", "twins": "site"},
        cluster={"clustered": "id", "nested": "site"},
        missing="drop",
    )
    assert study.results.query("stack != 'gaps'").compiled.all()
    assert (study.results.status == "ok").all()
    assert_equals_fits(study)


def test_the_host_rescues_what_newton_alone_cannot_solve():
    stack = eeq.Stack(root=eeq.Equation(lambda root, data: data["y"] ** 2 - root**2))
    study = small_study.run(2, stacks=stack, truth={"root": None})
    assert (study.results.status == "ok").all() and not study.results.compiled.any()
    assert study.fallbacks.reason.str.contains("found no root").tolist() == [True]


def test_the_reasons_for_the_host_are_kept_in_a_checkpoint(study, tmp_path):
    small_study.run(checkpoint=tmp_path / "study.zip")
    assert study.fallbacks.replicates.sum() == (~study.results.compiled).sum() / 2 > 0
    assert_frame_equal(eeq.simulation.load(tmp_path / "study.zip").fallbacks, study.fallbacks)


def test_a_warning_about_the_stack_comes_once():
    stack = eeq.Stack(mean=eeq.Derived(lambda data: data["y"].mean()))
    with pytest.warns(eeq.EstimationWarning, match="without `weights`") as caught:
        small_study.run(3, stacks=stack, truth={"mean": 0})
    assert len(caught) == 1


def test_the_progress_bar(capsys):
    small_study.run(progress=True)
    assert "24/24" in capsys.readouterr().err
    small_study.run()
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates=0"),
        ({"n": 2.5}, "n=2.5"),
        ({"seed": -1}, "seed=-1"),
        ({"stacks": {"a": Linear("y ~ 1")}}, "holds a Linear"),
        ({"truth": 1.6}, "dictionary by term"),
        ({"truth": {"maen": 1}}, "Did you mean 'mean'"),
        ({"truth": {"mu": 0}}, "no block of the stack 'plain'"),
        ({"truth": {"mean": [1, 2]}}, "gives 2 for the 1 terms"),
        ({"truth": {"mean": "1"}}, "give a number"),
        ({"truth": {"plian": {"mean": 1}}}, "Did you mean 'plain'"),
        ({"scenarios": {"shift": 1}}, "is a grid"),
        ({"scenarios": {"shift": [1, 1]}}, "same name"),
        ({"scenarios": {"scale": [1]}}, r"generate\(key, n, scale=...\)"),
        ({"weights": {"other": "y"}}, "no stack"),
        ({"weights": "w"}, "no column 'w'"),
        ({"executor": 4}, "Give a Dask client"),
        ({"generate": lambda key, n: {"y": np.random.rand(n)}}, "same key"),
        ({"generate": lambda key, n: pd.DataFrame({"y": np.random.rand(n)})}, "same key"),
        ({"generate": lambda key, n: jnp.ones(n)}, "Give a DataFrame"),
    ],
)
def test_mistakes_are_refused_before_any_work(options, message):
    with pytest.raises(eeq.Error, match=message):
        small_study.run(**options)
