"""Regimes by weighting and by sequential regression, and competing events."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import support
from numpy.testing import assert_allclose
from scipy.special import expit

import eeq
from eeq.estimators import longitudinal_risk
from eeq.estimators.longitudinal import regimes_study
from eeq.estimators.longitudinal.made_from_treatment import cautions
from eeq.estimators.longitudinal.rows import PersonTime

COLUMNS = {name: name for name in ("id", "period", "event", "censored")}
REGIMES = {"never": 0, "always": 1, "while low": "L < 0"}


def stack(method, **options):
    models = {"propensity": "L + V + lag(A)", "censoring": "L + V + A", "outcome": "L + V + A"}
    defaults = {"treatment": "A", "regimes": REGIMES, "competing": "died"}
    return longitudinal_risk(method=method, **COLUMNS | models | defaults | options)


@pytest.fixture(scope="module")
def cohort():
    return support.frame("regimes_cohort")


def from_r(*path):
    values = [support.reference("regimes")[name] for name in REGIMES]
    for key in path:
        values = [each[key] for each in values]
    return np.array(values)


def test_weighted_incidences_and_followers_match_r_in_any_row_order(cohort):
    fit = stack("ipcw").fit(cohort.sample(frac=1, random_state=0))
    for block, key in [("risk", "ipcw"), ("followers",) * 2, ("effective_size",) * 2]:
        assert_allclose(fit[block][:, 0], from_r(key), rtol=1e-8)
    count, size = from_r("followers")[1, 3], from_r("effective_size")[1, 3]
    assert f"t=4: {count} ({size:.0f})" in repr(fit).split("  regime=always, t=1")[1]


def test_weights_are_truncated_only_when_asked(cohort):
    fit = stack("ipcw", truncate=0.1).fit(cohort)
    assert_allclose(fit["risk"][:, 0], from_r("truncated"), rtol=1e-8)
    assert np.abs(from_r("truncated") - from_r("ipcw")).max() > 0.01
    assert "truncated at 10" in repr(fit)


def test_km_is_aalen_johansen_among_the_followers(cohort):
    fit = stack("km").fit(cohort)
    found = fit.summary("risk")
    assert_allclose(found.estimate, from_r("km", "risk").ravel(), rtol=1e-10)
    assert_allclose(found.se, from_r("km", "se").ravel(), rtol=1e-8)
    assert "it is confounded" in repr(fit)


def test_aipw_matches_targeted_regressions_in_r(cohort):
    fit = stack("aipw", sequential="L + V", times=4).fit(cohort)
    assert_allclose(fit["risk"].ravel(), from_r("aipw"), rtol=1e-7)


@pytest.mark.parametrize(
    ("method", "options"),
    [("ipcw", {"truncate": 0.1}), ("aipw", {"times": 4})],
)
def test_influence_is_the_derivative_of_a_refit(cohort, method, options):
    ends = cohort.groupby("id")[["censored", "died", "event"]].sum()
    treated = cohort.groupby("id").A.sum()
    units = [*ends.idxmax(), treated.idxmax()]
    data = cohort.assign(w=1 + cohort.id % 2 / 2)
    support.assert_matches_refits(
        stack(method, **options), data, "risk", units=units, unit="id", weights="w"
    )


def test_frequencies_are_repeated_subjects_and_weight_zero_is_absence(cohort):
    counts = cohort.assign(f=np.select([cohort.id < 20, cohort.id < 40], [0, 2], 1))
    changed = counts.assign(L=counts.L.mask(counts.f == 0, 5 - 3 * counts.L))
    twice = counts[counts.f == 2].assign(id=lambda d: -d.id)
    blocks, model = ("risk", "followers", "effective_size"), stack("aipw", times=4)
    found = model.fit(changed, frequencies="f").summary(*blocks)
    expected = model.fit(pd.concat([counts[counts.f > 0], twice])).summary(*blocks)
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-6)


def test_with_saturated_models_the_three_methods_are_one():
    random, n, parts = np.random.default_rng(0), 4000, []
    level, treated, present = random.binomial(1, 0.5, n), 0, np.ones(n, bool)
    for period in (1, 2):
        treated = random.binomial(1, expit(-0.7 + level + 0.5 * treated))
        censored = random.binomial(1, 0.15 + 0.1 * level)
        died = random.binomial(1, 0.15 + 0.1 * treated) * (1 - censored)
        event = random.binomial(1, 0.25 + 0.2 * level - 0.1 * treated) * (1 - censored - died)
        columns = {"L": level, "A": treated, "censored": censored, "died": died, "event": event}
        parts.append(pd.DataFrame({"id": range(n), "period": period, **columns})[present])
        present = present & (censored + died + event == 0)
        level = random.binomial(1, 0.4 + 0.3 * level - 0.2 * treated)
    history = "L * lag(L) * lag(A)"
    options = {
        "propensity": f"C(period) * {history}",
        "censoring": f"C(period) * A * {history}",
        "outcome": f"C(period) * A * {history}",
        "covariates": {"L": "lag(L) * lag(A)"},
        "regimes": {"never": 0, "once high": "(L == 1) | (lag(A) == 1)"},
    }
    first, *others = (
        stack(method, **options).fit(pd.concat(parts)).summary("risk", "difference", "ratio")
        for method in ("ipcw", "g-formula", "aipw")
    )
    for other in others:
        assert_allclose(other[["estimate", "se"]], first[["estimate", "se"]], rtol=1e-7)


def test_aipw_recovers_the_truth_with_either_sides_models_wrong():
    data = regimes_study.generate(jax.random.key(0), 6000)

    def z(*choice):
        found = regimes_study.estimator(*choice).fit(data).summary("risk")
        return np.abs((found.estimate - regimes_study.truth()) / found.se)

    assert z("aipw", "right", "wrong").max() < 3
    assert z("aipw", "wrong", "right").max() < 3
    assert z("aipw", "wrong", "wrong").max() > 3


@pytest.mark.parametrize(
    ("course", "modelled", "formula", "note"),
    [
        ("first", "period == 1", "A ~ L", "never changes"),
        ("cummax", "before == 0", "A ~ C(period) + L", "never stops"),
        ("cummin", "period == 1 or before == 1", "A ~ C(period) + L", "starts only in the first"),
    ],
)
def test_a_treatment_that_is_never_left_separates_nothing(cohort, course, modelled, formula, note):
    rows = cohort.assign(A=cohort.groupby("id").A.transform(course))
    rows = rows.assign(before=rows.groupby("id").A.shift(fill_value=0))
    options = {"propensity": "C(period) + L + lag(A)", "regimes": {"never": 0, "always": 1}}
    fit = stack("ipcw", **options).fit(rows)
    chance = smf.logit(formula, rows.query(modelled)).fit(disp=0).predict(rows.query(modelled))
    chance = chance.reindex(rows.index).fillna(rows.before)
    assert_allclose(fit["propensity"].predict(), chance, atol=1e-8)
    assert_allclose(fit["propensity"].predict(rows[::-1]), chance[::-1], atol=1e-8)
    stays = 1 - smf.logit("censored ~ L + V + A", rows).fit(disp=0).predict()
    for a in (0, 1):
        inverse = (a == rows.A) / (stays * chance.where(rows.A == 1, 1 - chance))
        w = inverse.groupby(rows.id).cumprod() * (1 - rows.censored)
        event, died = (
            (w * rows[k]).groupby(rows.period).sum() / w.groupby(rows.period).sum()
            for k in ("event", "died")
        )
        risk = (event * (1 - event - died).cumprod().shift(fill_value=1)).cumsum()
        assert_allclose(fit["risk"][a, 0], risk, rtol=1e-7)
    assert note in repr(fit)
    assert "leaves out 'lag(A)'" in repr(fit)


@pytest.mark.parametrize("censoring", ["L + V + A", "L + V + A + I(L - 2 * V)"])
def test_a_model_for_weights_leaves_out_a_term_that_is_constant_in_an_arm(cohort, censoring):
    rows = cohort.assign(R=cohort.id % 2, A=cohort.A * (cohort.id % 2))
    options = {"regimes": {"per protocol": "R"}, "times": 2}
    fit = stack("ipcw", by="R", censoring=censoring, **options).fit(rows)
    assert "The model for 'censored' where R=0 leaves out 'A'" in repr(fit)
    plain = {"regimes": None, "treatment": None, "propensity": None, "censoring": "L + V"}
    control = stack("ipcw", **options | plain).fit(rows[rows.R == 0]).summary("risk")
    assert_allclose(fit.summary("risk[R=0, t=2]"), control, rtol=1e-8)


def test_the_natural_course_is_the_risk_without_regimes(cohort):
    natural = stack("ipcw", regimes={"as it was": "A"}).fit(cohort).summary("risk")
    plain = stack("ipcw", regimes=None, treatment=None, propensity=None).fit(cohort)
    assert_allclose(natural, plain.summary("risk"), rtol=1e-9)


def test_regimes_that_the_data_cannot_support(cohort):
    late = cohort.assign(A=cohort.A * (cohort.period < 3))
    with pytest.raises(eeq.DataError, match=r"Nobody follows the regime 'always'.*times= up to 2"):
        stack("ipcw").fit(late)
    for_good = cohort.assign(A=cohort.groupby("id").A.cummax())
    with pytest.raises(eeq.DataError, match="'while low' changes a follower's treatment to 0"):
        stack("ipcw").fit(for_good)
    always = cohort.id.isin(cohort.id[cohort.groupby("id").A.cummin().eq(1) & (cohort.period == 4)])
    few = cohort.assign(w=1.0 * (~always | cohort.id.isin(cohort.id[always].unique()[:8])))
    with pytest.warns(eeq.EstimationWarning, match="'always' have an effective sample size"):
        stack("ipcw").fit(few, weights="w")
    with pytest.raises(eeq.DataError, match="positive weight follows the regime 'always'"):
        stack("ipcw").fit(cohort.assign(w=1.0 - always), weights="w")


def test_extreme_weights_warn(cohort):
    # One subject goes untreated at a level at which nearly everyone is treated.
    own = cohort.id == cohort.groupby("id").A.agg(lambda a: (a == 0).sum()).idxmax()
    with pytest.warns(eeq.EstimationWarning) as caught:
        stack("ipcw").fit(cohort.assign(L=cohort.L.mask(own, -4)))
    assert any("propensity or censoring model gives extreme" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"propensity": "A + L"}, "cannot read it"),
        ({"regimes": None, "treatment": None}, "Give both treatment="),
        ({"regimes": {"more": "A | (L < 0)"}}, "nobody is seen to follow it"),
        ({"regimes": {"half": 0.5}}, "other than 0 and 1"),
        ({"regimes": {"cheat": "died == 1"}}, "not known at the period's start"),
        ({"truncate": 100}, "give 0.01"),
        ({"truncate": 0.01, "method": "km"}, "no weights to truncate"),
        ({"competing": None, "competing_outcome": "L"}, "needs competing="),
        ({"competing": "event"}, "two roles"),
        ({"method": "dr", "regimes": None, "treatment": None, "propensity": None}, "no competing"),
    ],
)
def test_bad_options_are_explained(cohort, options, message):
    with pytest.raises(eeq.ModelError, match=message):
        stack(**{"method": "ipcw"} | options).fit(cohort)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(A=2 * d.A), "must be 0 or 1 to find who follows"),
        (lambda d: d.assign(event=d.event | d.died), "together with the event"),
        (lambda d: d.assign(died=d.died.mask(d.index == 0, np.nan)), "'died' has missing values"),
    ],
)
def test_bad_rows_are_refused(cohort, change, message):
    with pytest.raises(eeq.DataError, match=message):
        stack("ipcw").fit(change(cohort))


def test_a_column_made_from_the_periods_treatment_is_told_from_one_of_the_past(cohort):
    total = cohort.sort_values("period").groupby("id").A.cumsum()
    data = cohort.assign(
        total=total,
        product=cohort.A * cohort.L,
        drug=np.where(cohort.A, "statin", "none"),
        before=total - cohort.A,
        ever=1 * (total > cohort.A),
    )
    columns = PersonTime(**COLUMNS, treatment="A")
    found = cautions(eeq.extend.view(data).table, columns, data.columns.drop(list(COLUMNS)))
    assert [text.split("'")[1] for text in found] == ["total", "product", "drug"]
    with pytest.warns(eeq.EstimationWarning, match="'V' occur only with one treatment"):
        stack("aipw", propensity="L + lag(A)").fit(cohort.assign(V=total))


def test_aipw_leaves_the_treatment_out_of_an_arm_that_nobody_takes_it_in(cohort):
    rows = cohort.assign(R=cohort.id % 2, A=cohort.A * (cohort.id % 2))
    options = {"regimes": {"per protocol": "R"}, "times": 2, "sequential": "L + V"}
    fit = stack("aipw", by="R", **options).fit(rows)
    assert "The model for 'event' where R=0 leaves out 'A'" in repr(fit)
    plain = dict.fromkeys(["regimes", "treatment", "propensity"]) | {"censoring": "L + V"}
    control = stack("aipw", outcome="L + V", **options | plain).fit(rows[rows.R == 0])
    assert_allclose(fit.summary("risk[R=0, t=2]"), control.summary("risk"), rtol=1e-8)


@pytest.mark.parametrize("name", ["A", "L"])
def test_a_censored_row_without_its_values_is_explained(cohort, name):
    with pytest.raises(eeq.DataError, match=f"no '{name}' in period .*carry its last values"):
        stack("ipcw").fit(cohort.assign(**{name: cohort[name].mask(cohort.censored == 1)}))
