"""The simulation study of Kawahara et al. (2020), Table 2, and a scenario with common events."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray, PyTree
from scipy import special

from eeq import Derived, Stack, simulate
from eeq.estimators.longitudinal.curves import Curves
from eeq.estimators.longitudinal.estimator import METHODS, longitudinal_risk
from eeq.extend import Block, Either, Group, Summary, Table
from eeq.simulation import present_rows

PERIODS, TIMES = 5, (3, 5)
TRENDS = np.array([-0.1, -0.5])  # of L, in the control and test arms
EFFECTS = np.array([[1.0, 0.5], [0.5, 0.5]])  # the covariance of L's intercept and slope

# The intercepts of the log hazard, and of censoring in the control and test arms. The paper gives
# the shares censored, which these match; the last scenario is the first with common events.
SCENARIOS = {
    "30% censored": {"hazard": -5.0, "control": -3.37, "test": -3.56},
    "20% censored": {"hazard": -5.0, "control": -3.93, "test": -4.10},
    "9% and 12% censored": {"hazard": -5.0, "control": -4.86, "test": -4.71},
    "common events": {"hazard": -3.0, "control": -3.37, "test": -3.56},
}
FORMULAS = {
    "censoring": {"right": "C(period) + V + I(lag(L) < 0)", "wrong": "C(period) + exp(lag(L))"},
    "outcome": {"right": "C(period) + V + I(L < 0)", "wrong": "C(period) + exp(L)"},
    "covariates": {"right": "period + (1 + period | id)", "wrong": "period + (1 | id)"},
}
# What predicts the later risk includes the history that censoring depends on.
SEQUENTIAL = {"right": "V + I(L < 0) + I(lag(L) < 0) + L + lag(L)", "wrong": "exp(L)"}


def _event_chance(hazard: float, arm: Either, v: Either, low: Either, xp: PyTree = np) -> Either:
    return -xp.expm1(-xp.exp(hazard + 1.5 * v + 1.2 * low + 0.5 * (1 - arm)))


def generate(
    key: PRNGKeyArray, n: int, hazard: float = -5.0, control: float = -3.37, test: float = -3.56
) -> PyTree:
    """Person-period rows of a trial in which L < 0 raises both the hazard and later censoring."""
    return present_rows(*_draw(key, n, hazard, control, test))


@functools.partial(jax.jit, static_argnums=1)
def _draw(key: PRNGKeyArray, n: int, hazard: float, control: float, test: float) -> PyTree:
    subject, t = np.arange(n)[:, None], np.arange(PERIODS)[None, :]
    arm, keys = subject % 2, jax.random.split(key)
    normal = jax.random.normal(keys[0], (n, 2 + PERIODS))
    uniform = jax.random.uniform(keys[1], (n, 1 + 2 * PERIODS))
    v, b = uniform[:, :1] < 0.5, normal[:, :2] @ np.linalg.cholesky(EFFECTS).T
    level = 2 + b[:, :1] + (TRENDS[arm] + b[:, 1:]) * t + normal[:, 2:]
    odds = jnp.where(arm, test, control) + 1.5 * v + 1.2 * jnp.roll(level < 0, 1, axis=1)
    censored = (uniform[:, 1::2] < jax.nn.sigmoid(odds)) & (t > 0)
    event = ~censored & (uniform[:, 2::2] < _event_chance(hazard, arm, v, level < 0, jnp))
    columns = {"V": 1 * v, "L": level, "censored": 1 * censored, "event": 1 * event}
    present = jnp.cumsum(censored | event, axis=1) == (censored | event)
    return {"id": subject, "period": t + 1, "R": arm, **columns}, present


@functools.cache
def truth(hazard: float = -5.0) -> np.ndarray:
    """The risks without censoring, shape (arms, times), by quadrature over the random effects."""
    nodes, mass = special.roots_hermitenorm(120)
    b = np.array(list(itertools.product(nodes, nodes))) @ np.linalg.cholesky(EFFECTS).T
    risks = np.zeros((2, PERIODS))
    for arm, v in itertools.product((0, 1), (0, 1)):
        low = special.ndtr(-(2 + b[:, :1] + (TRENDS[arm] + b[:, 1:]) * np.arange(PERIODS)))
        chance = low * _event_chance(hazard, arm, v, 1)
        chance += (1 - low) * _event_chance(hazard, arm, v, 0)
        survival = np.cumprod(1 - chance, axis=1)
        risks[arm] += np.average(1 - survival, axis=0, weights=np.outer(mass, mass).ravel()) / 2
    return risks[:, np.array(TIMES) - 1]


def estimator(method: str, **models: str) -> Stack:
    """Each of the method's `models` is "right" or "wrong"."""
    options: dict[str, Any] = {name: FORMULAS[name][kind] for name, kind in models.items()}
    if "covariates" in options:
        options["covariates"] = {"L": options["covariates"]}
    if "outcome" in models:
        options["sequential"] = SEQUENTIAL[models["outcome"]]
    options |= {name: name for name in ("id", "period", "event", "censored")}
    return longitudinal_risk(by="R", times=TIMES, method=method, draws=4, **options)


def choices() -> dict[str, tuple[str, dict[str, str]]]:
    """Each method with each combination of right and wrong models, by a label."""
    found = {}
    for method, (_, roles) in METHODS.items():
        for kinds in itertools.product(("right", "wrong"), repeat=len(roles)):
            models = dict(zip(roles, kinds, strict=True))
            found[" ".join([method, *(models.get(role, "-") for role in FORMULAS)])] = (
                method,
                models,
            )
    return found


def _risk_alone(method: Callable[..., Curves], *given: PyTree) -> Curves:
    return {"risk": method(*given)["risk"]}


def all_in_one() -> Stack:
    """Every choice's curves in one stack, so that a replicate fits each of the six models once."""
    blocks: dict[str, Any] = {}
    parts = {}
    for label, (method, models) in choices().items():
        own: Any = estimator(method, **models).blocks
        names = {role: f"{role}_{kind}" for role, kind in models.items()}
        blocks |= {"follow_up": own["follow_up"]} | {names[role]: own[role] for role in names}
        parts[label] = own["curves"], names

    def members(table: Table) -> dict[Hashable, Block]:
        return {
            (label, arm): curve.replace(
                models=names, method=functools.partial(_risk_alone, curve.method)
            )
            for label, (curves, names) in parts.items()
            for arm, curve in curves.members(table).items()
        }

    def risk(curves: dict[Hashable, Curves]) -> Array:
        return jnp.array([[curves[label, arm]["risk"][0] for arm in (0, 1)] for label in parts])

    def named(*groups: str) -> list[str]:
        return [f"{label}, {group}, t={t}" for label in parts for group in groups for t in TIMES]

    return Stack(
        **blocks,
        curves=Group(members),
        risk=Derived(risk, named("control", "test")),
        ratio=Derived(lambda risk: risk[:, 1] / risk[:, 0], named("ratio"), scale="log"),
    )


def reproduce(*, replicates: int = 1000, seed: int = 0) -> pd.DataFrame:
    """Risks under dependent censoring, with right and wrong models (Kawahara et al., Table 2).

    Args:
        replicates: The number of trials of 1,000 in each of four scenarios.
        seed: Fixes the data.
    """

    def values(hazard: float) -> dict[str, np.ndarray]:
        risks, count = truth(hazard), len(choices())
        return {"risk": np.tile(risks.ravel(), count), "ratio": np.tile(risks[1] / risks[0], count)}

    options: dict[str, Any] = {"scenarios": SCENARIOS, "replicates": replicates, "seed": seed}
    study = simulate(generate, all_in_one(), n=1000, truth=values, **options)
    found = study.performance()
    rows = {}
    for scenario, label in itertools.product(SCENARIOS, choices()):
        rows[scenario, *label.split()] = _row(found.loc[scenario].droplevel("stack"), label)
    table = Summary(list(rows.values())).round(2)
    table.index = pd.MultiIndex.from_tuples(list(rows), names=["scenario", "method", *FORMULAS])
    table.attrs["notes"] = (
        f"{replicates:,} trials of 1,000 in each scenario. As in the paper, bias is 100 times that "
        "of survival, or of the risk ratio; 0 and 1 are the control and test arms. mcse is the "
        "Monte Carlo error of the control arm's bias at t=5, and efficiency the standard deviation "
        "of ipcw with the right model over the method's, there too.",
        "Coverage, in percent, is of 95% sandwich intervals at t=5, with a Monte Carlo error near "
        f"{100 * math.sqrt(0.95 * 0.05 / replicates):.1f}.",
        "A wrong hazard model has exp(L) for I(L < 0), and lacks V; a wrong covariate model lacks "
        "the random slope. With 30% censored, the paper's biases at t=5 are 1.9 and 1.5 for ipcw "
        "with the wrong model, and -0.3 and -0.1 for dr with all models right.",
        *found.attrs["notes"],
    )
    return table


def _row(found: pd.DataFrame, label: str) -> dict[str, float]:
    def of(group: str, t: int, label: str = label) -> Any:
        return found.loc[f"{'ratio' if group == 'ratio' else 'risk'}[{label}, {group}, t={t}]"]

    groups, end = {"0": "control", "1": "test", "RR": "ratio"}, TIMES[-1]
    row = {
        f"bias{short} t={t}": (100 if group == "ratio" else -100) * of(group, t).bias
        for t in TIMES
        for short, group in groups.items()
    }
    control = of("control", end)
    row["mcse"] = 100 * control.bias_mcse
    row["efficiency"] = of("control", end, "ipcw right - -").empirical_se / control.empirical_se
    return row | {f"cover{short}": 100 * of(group, end).coverage for short, group in groups.items()}
