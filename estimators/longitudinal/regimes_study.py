"""A simulation of treatment regimes, in which treatment changes the confounder of later treatment.

Over four periods L falls, unless it is treated. A low L brings on treatment, censoring, the event
and a competing event. Treatment lowers the event's hazard directly and through L.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray, PyTree
from scipy import special, stats

from eeq import Stack, simulate
from eeq.estimators.longitudinal.estimator import longitudinal_risk
from eeq.extend import Either, Summary
from eeq.simulation import present_rows

Values: TypeAlias = Either | float

PERIODS, SUBJECTS, NOISE = 4, 2000, 0.6
# Each regime as `longitudinal_risk` takes it, and as a function of L.
REGIMES: dict[str, tuple[float | str, Callable[[np.ndarray], Values]]] = {
    "never": (0, lambda level: 0.0),
    "always": (1, lambda level: 1.0),
    "while low": ("L < 0", lambda level: (level < 0) * 1.0),
}
# Wrong models lack L.
MODELS = {
    "weights": {
        "right": {"propensity": "L + V + lag(A)", "censoring": "L + V + A"},
        "wrong": {"propensity": "V + lag(A)", "censoring": "V + A"},
    },
    "hazards": {
        "right": {"outcome": "L + V + A"},
        "wrong": {"outcome": "V + A", "sequential": "V"},
    },
}
# The method, and whether the models for the weights, and for the hazards, are right.
CHOICES = [
    ("km", "-", "-"),
    ("ipcw", "right", "-"),
    ("ipcw", "wrong", "-"),
    ("g-formula", "-", "right"),
    ("g-formula", "-", "wrong"),
    *(("aipw", *kinds) for kinds in itertools.product(("right", "wrong"), repeat=2)),
]


def _next_mean(level: Values, treated: Values) -> Values:
    return 0.8 * level - 0.3 + 0.6 * treated


def _competing(level: Values, v: Values) -> Values:
    """Its log odds, as for the event."""
    return -3.2 - 0.4 * level + 0.4 * v


def _event(level: Values, v: Values, treated: Values) -> Values:
    return -2.6 - 0.8 * level + 0.5 * v - 0.5 * treated


def generate(key: PRNGKeyArray, n: int) -> PyTree:
    """Person-period rows. `died` is the competing event."""
    return present_rows(*_draw(key, n))


@functools.partial(jax.jit, static_argnums=1)
def _draw(key: PRNGKeyArray, n: int) -> PyTree:
    keys = jax.random.split(key, 3)
    v, normal = (
        1.0 * jax.random.bernoulli(keys[0], 0.5, (n,)),
        jax.random.normal(keys[1], (PERIODS + 1, n)),
    )

    def period(before: PyTree, noise: PyTree) -> tuple[PyTree, PyTree]:
        (level, treated, present), (logistic, normal) = before, noise
        treated = logistic[0] < -0.8 - 0.6 * level + 0.3 * v + 1.6 * treated
        censored = logistic[1] < -2.8 - 0.5 * level + 0.3 * v - 0.3 * treated
        died = ~censored & (logistic[2] < _competing(level, v))
        event = ~censored & ~died & (logistic[3] < _event(level, v, treated))
        after = (
            _next_mean(level, treated) + NOISE * normal,
            treated,
            present & ~(censored | died | event),
        )
        return after, (present, level, 1 * treated, 1 * censored, 1 * died, 1 * event)

    first = normal[0], jnp.zeros(n, bool), jnp.ones(n, bool)
    noise = jax.random.logistic(keys[2], (PERIODS, 4, n)), normal[1:]
    present, *values = (each.T for each in jax.lax.scan(period, first, noise)[1])
    columns = {
        "id": np.arange(n)[:, None],
        "period": np.arange(1, PERIODS + 1)[None, :],
        "V": v[:, None],
    }
    columns |= zip(("L", "A", "censored", "died", "event"), values, strict=True)
    return columns, present


@functools.cache
def truth() -> Float[np.ndarray, " regimes"]:
    """The cumulative incidence at the end under each regime, by the midpoint rule over L."""
    step = 0.01
    level, risks = np.arange(-8, 8, step) + step / 2, []
    for (_, rule), v in itertools.product(REGIMES.values(), (0, 1)):
        treated, later = rule(level), np.zeros(len(level))
        means = np.asarray(_next_mean(level, treated))
        moves = step * stats.norm.pdf(level[None, :], means[:, None], NOISE)
        for _ in range(PERIODS):
            hazard = special.expit(_event(level, v, treated))
            later = special.expit(-_competing(level, v)) * (hazard + (1 - hazard) * (moves @ later))
        risks.append(step * stats.norm.pdf(level) @ later)
    return np.reshape(risks, (-1, 2)).mean(axis=1)


def estimator(method: str, weights: str = "-", hazards: str = "-") -> Stack:
    """`weights` and `hazards` are "right" or "wrong", where the method has such models."""
    options: dict[str, object] = {name: name for name in ("id", "period", "event", "censored")}
    options |= MODELS["weights"].get(weights, {}) | MODELS["hazards"].get(hazards, {})
    if method == "g-formula":
        options |= {"covariates": {"L": "lag(L) + lag(A)"}, "draws": 4}
    return longitudinal_risk(
        method=method,
        treatment="A",
        regimes={name: rule for name, (rule, _) in REGIMES.items()},
        competing="died",
        times=PERIODS,
        **options,  # type: ignore[arg-type]
    )


def reproduce(*, replicates: int = 1000, seed: int = 0) -> pd.DataFrame:
    """Risks under treatment regimes with a competing event, with right and wrong models.

    Args:
        replicates: The number of cohorts of 2,000.
        seed: Fixes the data.
    """
    stacks = {" ".join(choice): estimator(*choice) for choice in CHOICES}
    values = {"risk": truth(), "difference": truth()[1:] - truth()[0]}
    study = simulate(generate, stacks, n=SUBJECTS, truth=values, replicates=replicates, seed=seed)
    found = study.performance()
    terms = {name: f"risk[regime={name}, t={PERIODS}]" for name in REGIMES}
    terms["always - never"] = f"difference[regime=always vs never, t={PERIODS}]"
    rows = {}
    for choice, (name, term) in itertools.product(CHOICES, terms.items()):
        row = found.loc[" ".join(choice), term]
        shown = {"bias": "bias", "mcse": "bias_mcse", "sd": "empirical_se", "coverage": "coverage"}
        rows[*choice, name] = {short: 100 * row[column] for short, column in shown.items()}
    table = Summary(list(rows.values())).round(2)
    table.index = pd.MultiIndex.from_tuples(list(rows), names=["method", *MODELS, "regime"])
    risks = ", ".join(f"{100 * x:.1f} ({name})" for name, x in zip(REGIMES, truth(), strict=True))
    table.attrs["notes"] = (
        f"{replicates:,} cohorts of {SUBJECTS:,}. All figures are in percent. The true cumulative "
        f"incidences at t={PERIODS} are {risks}. mcse is the Monte Carlo error of the bias.",
        "Coverage is of 95% sandwich intervals, with a Monte Carlo error near "
        f"{100 * math.sqrt(0.95 * 0.05 / replicates):.1f}.",
        "The weights' models are those of treatment and censoring; the hazards' are those of both "
        "events, with the sequential regressions. Wrong ones lack the confounder L.",
        *found.attrs["notes"],
    )
    return table
