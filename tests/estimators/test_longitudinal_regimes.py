"""The g-formula under regimes, against Theorem 1 of Robins et al. (1992) summed over histories."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import eeq
from eeq.estimators import longitudinal_risk

COLUMNS = {name: name for name in ("id", "period", "event", "censored")}
# The treatment under each regime, from L, its own last value, and its natural value.
REGIMES = {
    "never": (0, lambda low, before, own: 0),
    "always": (1, lambda low, before, own: 1),
    "once low": ("(L == 1) | (lag(A) == 1)", lambda low, before, own: max(low, before)),
    "natural": ("A", lambda low, before, own: own),
}
TRUE = {
    "L": lambda low, treated: expit(-0.5 + 1.5 * low - treated),
    "A": lambda low, before: np.maximum(before, expit(-1.5 + 1.5 * low)),
    "event": lambda low, treated: expit(-2.5 + 1.2 * low - 0.6 * treated),
}


@pytest.fixture(scope="module")
def cohort():
    """L is a confounder that treatment lowers. Treatment, once started, goes on."""
    random, n, parts = np.random.default_rng(0), 3000, []
    low, before, present = random.binomial(1, 0.4, n), np.zeros(n, int), np.ones(n, bool)
    for period in (1, 2, 3):
        treated = random.binomial(1, TRUE["A"](low, before))
        censored = random.binomial(1, 0.05 + 0.1 * low)
        event = random.binomial(1, TRUE["event"](low, treated)) * (1 - censored)
        columns = {"L": low, "A": treated, "censored": censored, "event": event}
        parts.append(pd.DataFrame({"id": range(n), "period": period, **columns})[present])
        present = present & (censored + event == 0)
        low, before = random.binomial(1, TRUE["L"](low, treated)), treated
    return pd.concat(parts, ignore_index=True)


def theorem_1(laws, first, rule):
    risk = 0
    for path in itertools.product(itertools.product((0, 1), repeat=2), repeat=3):
        chance, survival, last, before = 1, 1, None, 0
        for low, own in path:
            p, q = first if last is None else laws["L"](last, before), laws["A"](low, before)
            chance *= (p if low else 1 - p) * (q if own else 1 - q)
            last, before = low, rule(low, before, own)
            survival *= 1 - laws["event"](low, before)
        risk += chance * (1 - survival)
    return risk


def stack(**options):
    defaults = {
        "outcome": "C(L) + A",
        "covariates": {"L": "lag(L) + lag(A)", "A": "L + lag(A)"},
        "treatment": "A",
        "regimes": {name: rule for name, (rule, _) in REGIMES.items()},
    }
    return longitudinal_risk(**COLUMNS, times=3, **{"method": "g-formula"} | defaults | options)


@pytest.mark.parametrize("draws", [14, 50])  # there are 16 histories
def test_regimes_match_the_sum_over_histories_and_the_truth(cohort, draws):
    rows = cohort.join(cohort.groupby("id")[["L", "A"]].shift().add_prefix("last"))
    later, fit = rows[rows.period > 1], stack(draws=draws).fit(cohort)
    a, b, c = (
        smf.logit(formula, data).fit(disp=0).params.to_numpy()
        for formula, data in [
            ("L ~ lastL + lastA", later),
            ("A ~ L", later[later.lastA == 0]),
            ("event ~ L + A", rows[rows.censored == 0]),
        ]
    )
    laws = {
        "L": lambda low, treated: expit(a @ [1, low, treated]),
        "A": lambda low, before: max(before, expit(b @ [1, low])),
        "event": lambda low, treated: expit(c @ [1, low, treated]),
    }
    found, first = fit.summary("risk"), rows.L[rows.period == 1].mean()
    assert list(found.index) == [f"risk[regime={name}, t=3]" for name in REGIMES]
    exact = [theorem_1(laws, first, rule) for _, rule in list(REGIMES.values())[:3]]
    error = fit["monte_carlo_error"].ravel()[:3]
    assert (abs(found.estimate[:3] - exact) < 4 * error + 1e-9).all()
    assert (error == 0).all() == (draws > 16)
    truth = [theorem_1(TRUE, 0.4, rule) for _, rule in REGIMES.values()]
    assert (abs(found.estimate - truth) < 3 * found.se).all()
    assert "ratio[regime=once low vs never, t=3]" in fit.params

    # The delta method on the exact sum, with numerical derivatives in the coefficients.
    def never(x):
        models = {
            "L": lambda low, treated: expit(x[:3] @ [1, low, treated]),
            "event": lambda low, treated: expit(x[3:6] @ [1, low, treated]),
        }
        return theorem_1(laws | models, x[6], REGIMES["never"][1])

    x = np.array([*a, *c, first])
    slopes = [(never(x + step) - never(x - step)) / 2e-6 for step in 1e-6 * np.eye(7)]
    terms = [f"covariates[L: {name}]" for name in ("Intercept", "lag(L)", "lag(A)")]
    terms += [f"outcome[{name}]" for name in ("Intercept", "C(L)[T.1]", "A")]
    influence = np.column_stack([fit.influence(*terms), rows.L[rows.period == 1] - first]) @ slopes
    assert_allclose(
        found.se.iloc[0], np.linalg.norm(influence) / fit.n, rtol=0.01 if draws < 16 else 1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "aipw"}, "needs propensity="),
        ({"method": "dr"}, "no treatment regimes"),
        ({"treatment": None}, "Give both treatment="),
        ({"regimes": {"f": lambda data: 1}}, "must be a number, or text"),
        ({"regimes": {"f": "L == 1 and period > 1"}}, r"Write &"),
        ({"covariates": {"L": "lag(L) + A"}}, r"Write lag\(A\)"),
        ({"covariates": {"L": "lag(L)"}}, "would have taken"),
        ({"outcome": "L", "covariates": {"L": "lag(L)"}, "regimes": {"x": 1}}, "change nothing"),
        ({"outcome": "A", "covariates": None, "regimes": {"x": 2}}, "other than 0 and 1"),
    ],
)
def test_bad_regimes_are_explained(cohort, options, message):
    with pytest.raises(eeq.ModelError, match=message):
        stack(**options).fit(cohort)
