"""Person-period data in a compiled study: a replicate is the fit of its present rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiled_studies import assert_equals_fits, assert_lowers_for_cuda
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import eeq
from eeq import extend
from eeq.models import Cox, Linear, Logistic, Mean
from eeq.simulation import present_rows
from eeq.tables.table import Table
from eeq.tables.traced import TracedTable

PERIODS = 4


def cohort(key, n):
    """Some subjects have no row, periods run backwards, and absent cells hold NaN."""
    x, u, v, exit = jax.random.uniform(key, (4, n, PERIODS))
    period, last = jnp.arange(PERIODS, 0, -1)[None, :], jnp.floor(exit[:, :1] * (PERIODS + 1))
    present, subject = period <= last, jnp.arange(n)[::-1, None]
    columns = {"id": subject, "t": period, "x": jnp.where(present, x, jnp.nan), "a": u < x}
    columns |= {"y": x + v, "start": period - 1, "stop": period - v * (period == last) / 2}
    columns |= {"event": (period == last) & (u < 0.7), "site": subject // 4, "half": subject % 2}
    return present_rows(columns | {"f": 1 + subject % 3, "N": 500}, present)


class Lagged(extend.ClosedForm):
    """The mean of the change in x, in subjects' last rows."""

    @property
    def subject(self):
        return "id"

    def extend(self, table):
        extend.add_lags(table, "lag(x)", "id", "t")

    def prepare(self, table):
        panel = extend.Panel.of(table, "id", "t")
        starts = panel.first == (table.numeric("t") == 1)
        table.require(starts[: table.n], "Periods must start at 1.")
        return Change(table.numeric("x") - table.numeric("lag(x)"), panel.last)

    def compute(self, context):
        return jnp.average(context.arrays.change, weights=context.weights * context.arrays.last)


class Change(extend.Frozen):
    change: extend.ByRow = extend.by_row()
    last: extend.Mask = extend.by_row()


def history(treated, data):
    p, visits = treated.predict(), eeq.within(data["id"], order=data["t"])
    return visits.cumprod(0.5 / jnp.where(data["a"] == 1, p, 1 - p))


def total(data, weights):
    return jnp.average(eeq.within(data["id"]).sum(data["event"]), weights=weights)


STACKS = {
    "weighted": eeq.Stack(treated=Logistic("a ~ x"), m=Mean("y", weight=history)),
    "total": eeq.Stack(m=eeq.Derived(total)),
    "cox": eeq.Stack(m=Cox("x", entry="start", time="stop", event="event", id="id")),
    "lagged": eeq.Stack(m=Lagged()),
    "survey": eeq.Stack(m=Lagged()),
}
OPTIONS = {
    "n": 40,
    "truth": {"m": None},
    "cluster": {"weighted": "site", "total": "id"},
    "frequencies": {"lagged": "f"},
    "strata": {"survey": "half"},
    "fpc": {"survey": "N"},
}


@pytest.fixture(scope="module")
def study():
    return eeq.simulate(cohort, STACKS, replicates=6, **OPTIONS)


def test_a_replicate_is_the_fit_of_its_present_rows(study):
    assert study.results.compiled.all() and study.fallbacks.empty
    assert len({len(study.data(index)) for index in range(6)}) > 1
    assert_equals_fits(study)


def test_a_step_function_stays_compiled():
    stack = eeq.Stack(m=eeq.models.Quantile("y"))
    study = eeq.simulate(cohort, stack, n=40, replicates=3, truth={"m": 1}, cluster="id")
    assert study.results.compiled.all()
    for row in study.results.itertuples():
        fit = study.fit(row.replicate).summary().iloc[0]
        assert row.estimate == pytest.approx(fit.estimate, rel=1e-9)
        assert row.se == pytest.approx(fit.se, rel=1e-2)


def test_fits_on_the_host_beside_compiled_code_have_one_size(monkeypatch):
    sizes, fit = [], eeq.Stack.fit

    def noting(stack, table, **options):
        sizes.append((table.n, table.room))
        return fit(stack, table, **options)

    monkeypatch.setattr(eeq.Stack, "fit", noting)
    options = {"n": 40, "truth": {"m": None}, "scenarios": {"one": {}, "other": {}}}
    eeq.simulate(cohort, eeq.Stack(m=Linear("y ~ 1")), replicates=1, cluster="id", **options)
    rows, rooms = zip(*sizes, strict=True)
    assert len(set(rows)) == 2 and set(rooms) == {40 * PERIODS + 1}


def test_it_lowers_for_cuda():
    assert_lowers_for_cuda(cohort, STACKS, **OPTIONS)


def test_outside_a_study_it_gives_a_data_frame():
    grid = {"id": np.array([[7], [8]]), "t": np.array([[1, 2]]), "g": np.array([["a"], ["b"]])}
    rows = present_rows(grid, np.array([[True, False], [True, True]]))
    assert rows.values.tolist() == [[7, 1, "a"], [8, 1, "b"], [8, 2, "b"]]


@pytest.mark.parametrize("seed", range(4))
def test_traced_rows_are_the_padded_rows_of_the_host(seed):
    random = np.random.default_rng(seed)
    present = random.random(12) < 0.6
    grid = {"id": random.integers(4, size=12), "t": random.permutation(12)}
    # Rows in order skip the sort; here the subjects are in order, and with seed 0 the times too.
    grid = {name: np.sort(x) if seed < {"t": 1, "id": 2}[name] else x for name, x in grid.items()}
    host = Table(present_rows(grid, present), {}, pad=True, room=13)

    def look(table):
        group = table.groups("id")[0][: host.n]
        together = group[:, None] == group[None, :]
        return table.real, table.numeric("t"), extend.Panel.of(table, "id", "t"), together

    def traced(grid, present):
        return eeq.base.checks.checked(look, TracedTable.of_grid(grid, host, present))[0]

    jax.tree.map(assert_array_equal, jax.jit(traced)(grid, present), look(host))


class Careless(extend.ClosedForm):
    def prepare(self, table):
        return table.numeric("x")[: table.n].mean()

    def compute(self, context):
        return jnp.average(context.data["y"], weights=context.weights) - context.arrays


def test_what_absent_rows_would_change_goes_to_the_host_and_says_why():
    def by_hand(data, weights):
        # The first row's value is 0, so that its copies would hide the fault.
        sums = jax.ops.segment_sum(1.0 * (data["id"] < 20), data["id"].astype(int), 40)
        return jnp.average(sums[data["id"].astype(int)], weights=weights)

    stacks = {"careless": eeq.Stack(m=Careless()), "by hand": eeq.Stack(m=eeq.Derived(by_hand))}
    stacks["fine"] = eeq.Stack(m=Linear("y ~ 1"))
    study = eeq.simulate(cohort, stacks, n=40, replicates=3, truth={"m": None}, cluster="id")
    assert study.data(0).id[0] >= 20
    assert (study.results.compiled == (study.results["stack"] == "fine")).all()
    reasons = study.fallbacks.set_index("stack").reason
    assert "table.real" in reasons["careless"] and "absent rows" in reasons["by hand"]
    assert_equals_fits(study)


def test_the_host_path_takes_the_same_generator(study):
    def on_host(key, n):
        return cohort(key, n).copy() if not isinstance(key, jax.core.Tracer) else None

    stacks = {"total": STACKS["total"]}
    host = eeq.simulate(on_host, stacks, n=40, replicates=2, truth={"m": None}, cluster="id")
    assert not host.results.compiled.any()
    assert_frame_equal(host.data(1), study.data(1), check_like=True)


@pytest.mark.parametrize(
    ("columns", "present", "message"),
    [
        ({"x": np.ones(3)}, np.ones((3, 3), bool), r"'x' has shape \(3,\).*x\[:, None\]"),
        ({"x": np.ones((2, 1))}, np.ones((3, 3), bool), r"'x' has shape \(2, 1\)"),
        ({"x": np.ones(3)}, np.ones(3), "true or false"),
        (np.ones(3), np.ones(3, bool), "dictionary of columns"),
    ],
)
def test_mistakes(columns, present, message):
    with pytest.raises(eeq.ModelError, match=message):
        present_rows(columns, present)
