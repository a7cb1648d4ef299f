"""Integrals over time, against sums worked with a rows × times array, and against R."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import whole_years
from numpy.testing import assert_allclose
from support import assert_matches_refits, frame, reference

import eeq
from eeq.base.checks import checked, report
from eeq.engine.estimates import Estimates
from eeq.estimators import competing_risks
from eeq.models import (
    AalenJohansen,
    Cox,
    KaplanMeier,
    Logistic,
    average_at,
    counting_process,
    integral,
    product_integral,
)
from eeq.models.process import scan
from eeq.models.process import values as by_horizon
from eeq.runtime.compiling import Lowering

COLUMNS = {"time": "time", "event": "cause"}


def quickly(fn):
    return Lowering(jax.jit(fn).trace(), quick=True).compiled()()


def values(fn, models, data, **options):
    """`fn` of the fitted models, compiled as one program."""
    fit = eeq.Stack(**models).fit(data, **options)
    fitted = [fit[name] for name in models]
    found, checks = quickly(lambda: checked(fn, *fitted))
    report(checks)
    return found, fit


def test_by_hand():
    data = pd.DataFrame({"time": [3, 1, 2, 2, 2, 4], "cause": [1, 1, 0, 1, 1, 0]})

    def some(death, dropout):
        p, c = counting_process(death), counting_process(dropout)
        weighted = integral(1 / product_integral(-c.Lambda).before, p.N)
        return [
            x.at(t)
            for x, t in [
                (p.Lambda, [0.5, 2, 3]),
                (p.M, 2),
                (p.Y, 2),
                (c.Y, 2),
                (p.N.before, 2),
                (weighted, jnp.inf),
                (data.time * ((p.time > 1) & p.Y), 2),
            ]
        ]

    models = {
        "death": KaplanMeier(**COLUMNS),
        "dropout": KaplanMeier(**COLUMNS, cause=0, events_first=True),
    }
    hazard, martingale, at_risk, may_drop_out, earlier, weighted, both = values(some, models, data)[
        0
    ]
    two = 1 / 6 + 2 / 5
    assert_allclose(hazard, np.tile([0, two, two + 1 / 2], (6, 1)))
    assert_allclose(martingale, [-two, 5 / 6, -two, 1 - two, 1 - two, -two])
    assert_allclose(at_risk, [1, 0, 1, 1, 1, 1])
    assert_allclose(may_drop_out, [1, 0, 1, 0, 0, 1])
    assert_allclose(both, [3, 0, 2, 2, 2, 4])
    assert_allclose(earlier, [0, 1, 0, 0, 0, 0])
    assert_allclose(weighted, [3 / 2, 1, 0, 1, 1, 0])


def test_a_nested_integral_with_strata_weights_and_late_entry(cohort, monkeypatch):
    monkeypatch.setattr(scan, "ROWS", 70)
    x, limit = cohort.x.to_numpy(), cohort.id.to_numpy() % 7
    models = {
        "cox": Cox("z + x", **COLUMNS, cause=1, strata="s", entry="entry", ties="breslow"),
        "plain": Cox("z + x", **COLUMNS, cause=2, strata="s", ties="breslow"),
        "km": KaplanMeier(time="later", event="event"),
    }
    data = cohort.assign(later=cohort.time + 0.5 * cohort.z)

    def nested(cox, plain, km):
        p, treated = counting_process(cox), counting_process(plain, z=1)
        survival = product_integral(-counting_process(km).Lambda)
        inner = integral(survival.before * x, treated.Lambda)
        f = (2 - inner).apply(jnp.sin) ** 2 / survival * (p.time <= limit) + p.Y * p.time
        return integral(f, 3 * p.M + p.N).at([2.75, 6])

    found, fit = values(nested, models, data, weights="w")
    grid = np.arange(13) / 2
    time, entry = data.time.to_numpy()[:, None], data.entry.to_numpy()[:, None]
    at_risk, events = (
        (entry < grid) & (grid <= time),
        (time == grid) * (data[["cause"]] == 1).values,
    )
    own, treated = (
        np.diff(fit[name].cumulative_hazard(grid, **z), prepend=0)
        for name, z in [("cox", {}), ("plain", {"z": 1})]
    )
    survival = fit["km"].survival(grid)[None, :]
    inner = np.cumsum(np.insert(survival[:, :-1], 0, 1, axis=1) * x[:, None] * treated, axis=1)
    f = np.sin(2 - inner) ** 2 / survival * (grid <= limit[:, None]) + at_risk * grid
    expected = np.cumsum(f * (4 * events - 3 * at_risk * own), axis=1)
    assert_allclose(found, expected[:, [5, 12]], atol=1e-11)


def test_survival_is_the_models_own_where_it_is_a_product(cohort):
    models = {
        "km": KaplanMeier(**COLUMNS, cause=1),
        "crude": Cox("1", **COLUMNS, cause=1),
        "cox": Cox("x", **COLUMNS, cause=1, baseline="product-limit"),
    }
    found, fit = values(
        lambda *each: [product_integral(-counting_process(m).Lambda).at(6) for m in each],
        models,
        cohort,
        weights="w",
    )
    assert_allclose(found[:2], fit["km"].survival(6))
    assert_allclose(found[2], fit["cox"].survival(6))


def aipcw(tau, left_limit):
    def risk(one, two, lost, treated, data, weights):
        c, first = counting_process(lost), counting_process(one, a=1)
        hazard = first.Lambda + counting_process(two, a=1).Lambda
        s, g = product_integral(-hazard), product_integral(-c.Lambda)
        f = integral(s.before, first.Lambda)
        f_tau, w = f.at(tau), data["a"] / treated.predict()
        unseen = integral((f_tau - f) / (s * (g.before if left_limit else g)), c.M).before
        whole = (integral(1 / g.before, first.N) + unseen).at(tau)
        return jnp.average((1 - w) * f_tau + w * whole, weights=weights)

    columns = {"time": "time", "event": "event"}
    return eeq.Stack(
        treated=Logistic("a ~ x"),
        one=Cox("a + x", **columns, cause=1),
        two=Cox("a + x", **columns, cause=2),
        lost=Cox("a + x", **columns, cause=0, events_first=True),
        risk=eeq.Derived(risk),
    )


def test_ozennes_estimator_is_the_built_in_on_untied_times():
    data = frame("competing_strata").assign(a=lambda d: d.z, event=lambda d: d.cause.clip(upper=2))
    built_in = competing_risks(
        treatment="a", time="time", event="event", times=5, outcome="a + x", propensity="x",
        censoring="a + x", product_limit=True,
    )  # fmt: skip
    found, expected = aipcw(5, True).fit(data), built_in.fit(data)
    assert_allclose(found["risk"], expected["risk"][1, 0], rtol=1e-10)
    assert_allclose(found.influence("risk"), expected.influence("risk[a=1, t=5]"), atol=1e-9)


def test_it_recovers_the_truth_in_whole_years_with_a_fixed_end():
    fit = aipcw(whole_years.HORIZON, False).fit(whole_years.cohort(3000))
    assert_allclose(fit["risk"], whole_years.truth()[1], atol=3e-3)


def test_in_an_equation_the_influence_is_that_of_refitting(cohort):
    def psi(tilt, cox, data):
        """Events in the treated, less those expected if their hazard ratio is exp(tilt × t)."""
        p = counting_process(cox)
        expected = integral(p.Y * p.time.apply(lambda t: jnp.exp(tilt * t)), p.Lambda)
        return data["z"] * (p.N - expected).at(5)

    stack = eeq.Stack(cox=Cox("x", **COLUMNS, cause=1), tilt=eeq.Equation(psi))
    assert_matches_refits(stack, cohort, "tilt", weights="w")


def test_the_forms_of_a_tie(cohort):
    def forms(efron, breslow):
        p, q, times = counting_process(efron), counting_process(breslow), [2, 6]
        joined = product_integral(-p.Lambda, forcing=2 + p.N)
        survival = product_integral(-p.Lambda)
        return [
            (p.unsplit.Lambda.at(times), efron.cumulative_hazard(times)),
            (product_integral(-p.exponential).at(times), efron.survival(times)),
            (q.Lambda.jump.at(2), jnp.diff(breslow.cumulative_hazard([1, 2]))[:, 0]),
            (joined.at(6), (survival * (2 + integral(1 / survival, p.N))).at(6)),
            (p.count(2).at(6), (cohort.cause == 2).to_numpy() * (cohort.time <= 6).to_numpy()),
        ], p.tied.at(2)

    models = {ties: Cox("x", **COLUMNS, cause=1, ties=ties) for ties in ("efron", "breslow")}
    pairs, tied = values(forms, models, cohort)[0]
    for found, expected in pairs:
        assert_allclose(found, expected, rtol=1e-11)
    assert_allclose(tied, 1 - 1 / sum((cohort.time == 2) & (cohort.cause == 1)), atol=0.01)


def test_an_average_at_many_times_is_that_of_the_rows(cohort):
    """Its passes are batched here, and skip the times and processes that are not asked for."""
    model = eeq.Stack(cox=Cox("x + z", **COLUMNS, cause=1)).fit(cohort)["cox"]
    times, combinations = [5, 1, 3, 2, 7, 4, 6], np.random.default_rng(0).normal(size=(3, 2, 7))
    combinations[:, 1, [0, 2, 4, 5, 6]] = 0

    def pulled(average):
        def means(weights):
            fitted = model.replace(weights=weights)
            both = (counting_process(fitted, z=z) for z in (0, 1))
            return average([integral(product_integral(-p.Lambda), p.M) for p in both], weights)

        found, pull = jax.vjp(lambda w: checked(means, w)[0], cohort.w.to_numpy())
        return found, jax.vmap(pull)(combinations)[0]

    def by_row(processes, weights):
        return jnp.stack([weights @ each.at(times) for each in processes]) / weights.sum()

    found, expected = (
        quickly(lambda average=average: pulled(average))
        for average in (lambda processes, weights: average_at(processes, times, weights), by_row)
    )
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, atol=1e-13)


@pytest.mark.optimised
def test_a_users_curve_takes_its_reverse_passes_together(cohort, monkeypatch):
    def hazard(km, weights):
        return average_at(counting_process(km).Lambda, np.arange(1, 9), weights)

    def exact(km):
        return jnp.cumsum(1 - km.survival(np.arange(1, 9)) / km.survival(np.arange(8)))

    together = mock.Mock(wraps=by_horizon._pull_many)
    monkeypatch.setattr(by_horizon, "_pull_many", together)
    monkeypatch.setenv("EEQ_CACHE", "0")
    blocks = {"found": eeq.Derived(hazard), "expected": eeq.Derived(exact)}
    fit = eeq.Stack(km=KaplanMeier(**COLUMNS, cause=1), **blocks).fit(pd.concat([cohort] * 3))
    assert_allclose(*(fit.summary(name)[["estimate", "se"]] for name in blocks), rtol=1e-10)
    assert together.called


def test_a_users_average_is_padded_and_found_again_but_never_stale(cohort):
    def fit(slope):
        bend = jax.custom_jvp(lambda x: x)
        bend.defjvp(lambda x, change: (x[0], slope * change[0]))

        def mean(km, weights):
            return average_at(integral(1, counting_process(km).Lambda.apply(bend)), 4, weights)

        return eeq.Stack(km=KaplanMeier(**COLUMNS, cause=1), mean=eeq.Derived(mean)).fit(cohort)

    fits = [fit(slope) for slope in (1.0, 1.0, 2.0)]
    keys = [Estimates.of(each).nodes["mean"].key for each in fits]
    assert keys[0] == keys[1] != keys[2]
    assert len(Estimates.of(fits[0]).solution.point.weights) > len(cohort)
    assert_allclose(fits[2].se["mean"], 2 * fits[0].se["mean"])


def test_the_integral_of_a_function_of_risk_sets(cohort):
    time, x, s = (cohort[name].to_numpy() for name in ("time", "x", "s"))
    found = quickly(
        lambda: eeq.risk_set_integral(eeq.risk_set_sum(x, time, strata=s), time, strata=s)
    )
    assert_allclose(found, (np.minimum.outer(time, time) * np.equal.outer(s, s)) @ x)


def test_martingale_residuals_are_those_of_r(cohort):
    model = Cox("z + x", time="time", event="event", strata="s", ties="breslow")
    found = values(lambda cox: counting_process(cox).M.at(jnp.inf), {"cox": model}, cohort)[0]
    assert_allclose(found, reference("processes")["martingale"], atol=1e-8)


def test_an_integrand_need_not_be_finite_where_nothing_jumps(cohort):
    def mean(cox, weights):
        p = counting_process(cox)
        plain, spoilt = (
            integral(f, p.M).at(6) for f in (p.Lambda, (p.Lambda**2 * p.Y) ** 0.5 / p.Y)
        )
        return jnp.average(jnp.stack([plain, spoilt]) ** 2, axis=1, weights=weights)

    fit = eeq.Stack(cox=Cox("x", **COLUMNS, cause=1), mean=eeq.Derived(mean)).fit(cohort)
    assert_allclose(*fit.summary("mean")[["estimate", "se"]].to_numpy())


def test_rows_outside_the_model_count_nothing_and_near_ties_are_ties(cohort):
    entry = np.round(np.random.default_rng(0).uniform(60, 66, len(cohort)), 1)
    blurred = cohort.assign(time=np.round(entry + cohort.time, 1) - entry)

    def martingale(data, **options):
        model = Cox("x", **COLUMNS, cause=1, **options)
        return values(lambda cox: counting_process(cox).M.at(4), {"cox": model}, data)[0]

    found = np.asarray(martingale(blurred, where=lambda data: data["z"] == 1))
    assert_allclose(found[cohort.z == 1], martingale(cohort[cohort.z == 1]), atol=1e-10)
    assert (found[cohort.z == 0] == 0).all()


def test_no_array_is_rows_by_times():
    n, random = 20_000, np.random.default_rng(0)
    data = pd.DataFrame({"time": random.random(n), "cause": 1 * (random.random(n) < 0.8)})
    curve = eeq.Stack(km=KaplanMeier(**COLUMNS)).fit(data)["km"]

    def total(weights):
        p = counting_process(curve.replace(weights=weights))
        return jnp.sum(integral(1 / product_integral(-p.Lambda).before, p.M).at(0.9) ** 2)

    memory = (
        jax.jit(jax.grad(lambda w: checked(total, w)[0]))
        .lower(np.ones(n))
        .compile()
        .memory_analysis()
    )
    assert memory.temp_size_in_bytes < 8 * n * n / 50


@pytest.fixture(scope="module")
def fit(cohort):
    return eeq.Stack(
        cox=Cox("x", **COLUMNS, cause=1),
        km=KaplanMeier(**COLUMNS, cause=1),
        aj=AalenJohansen(**COLUMNS),
    ).fit(cohort)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda fit, p: counting_process(fit["aj"]), "give it cause="),
        (lambda fit, p: counting_process(fit["km"], x=1), "no covariates"),
        (lambda fit, p: counting_process(fit["cox"], z=1), "would change nothing"),
        (lambda fit, p: integral(1, p), "the .N, .Lambda or .M"),
        (lambda fit, p: integral(1, p.time), "in the integrand"),
        (lambda fit, p: integral(1, p.Y * p.Lambda), "in the integrand"),
        (lambda fit, p: product_integral(p.N.before), "in the integrand"),
        (lambda fit, p: integral(np.ones((240, 2)), p.N), "column by column"),
        (lambda fit, p: integral(lambda t: t, p.N), "not a function"),
        (lambda fit, p: (np.ones(7) * p.N).at(1), "mixes 7 rows with 240"),
        (lambda fit, p: np.asarray(p.Lambda), r"\.apply\(jnp.exp\)"),
        (lambda fit, p: p.N == 1, "multiply by a comparison"),
        (lambda fit, p: p.N.apply(lambda x: x * np.ones(240)), "one number for one number"),
        (lambda fit, p: p.N.at(np.ones(240)), "a time for each row"),
        (lambda fit, p: p.time.jump, "in the integrand"),
        (lambda fit, p: counting_process(fit["km"]).tied, "for a Cox model"),
        (lambda fit, p: average_at(np.ones(240), 1, np.ones(240)), "use jnp.average"),
        (lambda fit, p: average_at(p.N, 1, None), "a weight for each row"),
        (lambda fit, p: p.N.at("five"), "finite number"),
        (lambda fit, p: product_integral(-p.Lambda).at(1e3), "past the end of follow-up"),
    ],
)
def test_mistakes(fit, mistake, words):
    with pytest.raises(eeq.Error, match=words):
        mistake(fit, counting_process(fit["cox"]))


def test_the_hazard_of_start_stop_rows_is_refused(cohort):
    late = cohort[cohort.time > 2].assign(start=2.0)
    early = cohort.assign(
        start=0.0, time=cohort.time.clip(upper=2), cause=cohort.cause * (cohort.time <= 2)
    )
    pieces = pd.concat([early, late]).reset_index(names="subject")
    model = Cox("x", **COLUMNS, cause=1, entry="start")
    found, fit = values(
        lambda cox: counting_process(cox).M.at(6), {"cox": model}, pieces, cluster="subject"
    )
    whole = values(
        lambda cox: counting_process(cox).M.at(6), {"cox": Cox("x", **COLUMNS, cause=1)}, cohort
    )[0]
    assert_allclose(np.bincount(pieces.subject, found), whole, atol=1e-10)
    with pytest.raises(eeq.ModelError, match="start-stop"):
        counting_process(fit["cox"]).Lambda.at(6)


def test_counting_a_code_that_never_occurs_warns(fit):
    with pytest.warns(eeq.EstimationWarning, match="No row has the code 7"):
        counting_process(fit["cox"]).count(7)
