"""The simulation of Ozenne et al. (2020), section 5. The paper gives no coefficients."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from eeq import Derived, Stack, simulate
from eeq.estimators.common import Chances
from eeq.estimators.competing.estimator import CONVENTIONS, competing_risks
from eeq.estimators.competing.timeline import Exits
from eeq.extend import ByRow, Coded, Summary

HORIZON = 10.0
SIZE = 500
SIZES = (250, SIZE, 1000)
NORMAL = [f"W{j}" for j in range(1, 7)]
BINARY = [f"W{j}" for j in range(7, 13)]
WEIBULL_SHAPE = 1.5

# Each linear predictor: a constant and the treatment; W1-W6; their squares; W7-W12. The squares
# lower the hazard of censoring, which keeps the chance of staying uncensored away from 0.
PREDICTORS = {
    "treatment": (
        (0.1, 0),
        (0.2, -0.2, 0.1, 0.45, -0.45, 0.3),
        (-0.1, -0.1, -0.1, 0, 0, 0),
        (0.2, -0.2, 0.1, 0.3, -0.3, 0.2),
    ),
    "censoring": (
        (-0.4, 1.5),
        (0.1, 0, 0, 0.1, -0.1, 0),
        (-1, -1, 0, 0, 0, 0),
        (0.1, 0, 0, 0.1, -0.1, 0),
    ),
    "event": (
        (0.7, 0),
        (0.2, -0.2, 0.1, 0.45, -0.45, 0.3),
        (-1, -1, 0, 0, 0, 0),
        (0.2, -0.2, 0.1, 0.3, -0.3, 0.2),
    ),
    "competing": (
        (-1.3, 0),
        (0.1, 0.1, -0.2, -0.2, 0.2, 0),
        (0, 0, 0, 0.1, -0.1, 0.1),
        (0.1, 0.1, -0.2, -0.2, 0.2, 0),
    ),
}

LINEAR = " + ".join(NORMAL + BINARY)
RIGHT = " + ".join([LINEAR, *(f"I({name}**2)" for name in NORMAL)])
HALF = " + ".join(NORMAL[:3] + BINARY[:3])
WRONG = {"propensity": HALF, "outcome": HALF, "censoring": LINEAR}

# The wrong models: the paper's four scenarios, then the pairs that mark the edge of theorem 1.
SCENARIOS = [
    (),
    ("propensity",),
    ("outcome",),
    ("censoring",),
    ("propensity", "censoring"),
    ("outcome", "propensity"),
    ("outcome", "censoring"),
]
# An estimator is consistent if all the models in one of its sets are right.
SUFFICIENT = {
    "g-formula": [{"outcome"}],
    "iptw-ipcw": [{"propensity", "censoring"}],
    "aiptw-aipcw": [{"outcome"}, {"propensity", "censoring"}],
}
SIMPLIFIED = "aiptw-aipcw, simplified variance"
SHOWN = ["bias", "bias_mcse", "empirical_se", "model_se", "coverage", "failures"]


Row = tuple[int, tuple[str, ...], str]  # the size, the wrong models and the method


def _latent(key: Array, n: int) -> tuple[dict[str, Array], Float[Array, "3 n"], Array]:
    """The covariates and treatment; and the rates and times of censoring and of the causes."""
    keys = jax.random.split(key, 4)
    normal = jax.random.normal(keys[0], (6, n))
    binary = jax.random.bernoulli(keys[1], 0.5, (6, n)).astype(float)
    terms = jnp.vstack([normal, normal**2, binary])

    def predictor(name: str, treated: ByRow | float = 0.0) -> ByRow:
        (constant, effect), *slopes = PREDICTORS[name]
        return jnp.ravel(jnp.array(slopes)) @ terms + (constant + effect * treated)

    treated = jax.random.bernoulli(keys[2], jax.nn.sigmoid(predictor("treatment"))).astype(float)
    # Each latent time has the cumulative hazard (t / HORIZON)^shape × exp(predictor).
    rates = jnp.exp(jnp.stack([predictor(k, treated) for k in ("censoring", "event", "competing")]))
    latent = HORIZON * (jax.random.exponential(keys[3], (3, n)) / rates) ** (1 / WEIBULL_SHAPE)
    covariates = dict(zip(NORMAL + BINARY, [*normal, *binary], strict=True))
    return {"A": treated, **covariates}, rates, latent


def generate(key: Array, n: int) -> dict[str, Array]:
    """Treatment `A` is confounded, and changes censoring but neither cause."""
    columns, _, latent = _latent(key, n)
    return {"time": latent.min(axis=0), "event": latent.argmin(axis=0), **columns}


def generate_years(key: Array, n: int) -> dict[str, Array]:
    """The same subjects, seen once a year: an event in the year of censoring is still recorded."""
    columns, _, latent = _latent(key, n)
    censored, ended = jnp.ceil(latent[0]), jnp.ceil(latent[1:].min(axis=0))
    event = jnp.where(ended <= censored, 1 + latent[1:].argmin(axis=0), 0)
    return {"time": jnp.minimum(censored, ended), "event": event, **columns}


def true_risk() -> float:
    """The 10-year risk under either treatment, as a mean over a million subjects, to 0.0003."""
    _, first, second = jax.jit(lambda key: _latent(key, 1_000_000)[1])(jax.random.key(0))
    return float(np.mean(first / (first + second) * -np.expm1(-first - second)))


def analysis(method: str, wrong: tuple[str, ...] = (), convention: str = "events-first") -> Stack:
    """One estimator of the 10-year risk, with the named models wrong."""
    formulas = {name: WRONG[name] if name in wrong else RIGHT for name in WRONG}
    return competing_risks(
        treatment="A",
        time="time",
        event="event",
        times=HORIZON,
        outcome=f"A + {formulas['outcome']}",
        propensity=formulas["propensity"],
        censoring=f"A + {formulas['censoring']}",
        method=method,
        convention=convention,
    )


def simplified(stack: Stack) -> Stack:
    """A stack whose variance is that of remark 1, as by `as_known` on all three models."""
    risk = stack.blocks["risk"]
    assert isinstance(risk, Derived)

    def known(
        treatment: Coded,
        grid: Exits,
        horizons: Array,
        weights: ByRow,
        outcome: Mapping[int, Any],
        propensity: Chances,
        censoring: Any,
    ) -> Array:
        models = jax.lax.stop_gradient((outcome, propensity, censoring))
        return risk.fn(treatment, grid, horizons, weights, *models)

    return stack.replace(risk=Derived(known, names=risk.names))


def reproduce(*, replicates: int = 1000, seed: int = 0) -> pd.DataFrame:
    """Bias under wrong models, and coverage by sample size (Ozenne et al. 2020, section 5).

    The last rows are for the same design with times in whole years.

    Args:
        replicates: The number of data sets of each size.
        seed: It fixes the data sets.
    """
    rows = [(SIZE, wrong, method) for wrong in SCENARIOS for method in SUFFICIENT]
    rows += [(n, (), method) for n in SIZES for method in ("g-formula", "aiptw-aipcw", SIMPLIFIED)]
    results: dict[Row, pd.Series] = {}
    notes: list[str] = []
    for n in SIZES:
        # A wrong model that a method does not use changes nothing, so it is run once.
        wanted = {row: _used(*row[1:]) for row in rows if row[0] == n}
        stacks = {_name(*each): _stack(*each) for each in wanted.values()}
        table = simulate(
            generate, stacks, n=n, replicates=replicates, truth={"difference": 0}, seed=seed
        ).performance()
        notes += [f"n = {n}, {note}" for note in table.attrs["notes"]]
        results |= {row: table.loc[_name(*each)].iloc[0] for row, each in wanted.items()}
    years = in_whole_years(replicates, seed)
    results |= {(SIZE, (), name): years.loc[name].iloc[0] for name in years.index.unique(0)}
    notes += [f"In whole years, {note}" for note in years.attrs["notes"]]
    return _table(results, replicates, notes)


def in_whole_years(replicates: int, seed: int) -> pd.DataFrame:
    """The performance for the risk under treatment, where bias does not cancel, by convention."""
    stacks = {
        f"{method}, whole years, {convention}": analysis(method, (), convention)
        for convention, method in itertools.product(CONVENTIONS, SUFFICIENT)
    }
    truth = {f"risk[A=1, t={HORIZON:g}]": true_risk()}
    study = simulate(generate_years, stacks, n=SIZE, replicates=replicates, truth=truth, seed=seed)
    return study.performance()


def _used(wrong: tuple[str, ...], method: str) -> tuple[tuple[str, ...], str]:
    used = set().union(*SUFFICIENT.get(method, []))
    return tuple(name for name in wrong if name in used), method


def _name(wrong: tuple[str, ...], method: str) -> str:
    return f"{method} with wrong {' and '.join(wrong)}" if wrong else method


def _stack(wrong: tuple[str, ...], method: str) -> Stack:
    return simplified(analysis("aiptw-aipcw")) if method == SIMPLIFIED else analysis(method, wrong)


def _consistent(wrong: tuple[str, ...], method: str) -> bool:
    if not wrong:
        return not method.endswith("riskRegression")
    return any(models.isdisjoint(wrong) for models in SUFFICIENT[method])


def _table(results: dict[Row, pd.Series], replicates: int, notes: list[str]) -> pd.DataFrame:
    rows = [
        {
            "n": n,
            "wrong": " and ".join(wrong) or "none",
            "method": method,
            "consistent": _consistent(wrong, method),
            **measures[SHOWN].round(4) + 0.0,  # which also turns -0 into 0
        }
        for (n, wrong, method), measures in results.items()
    ]
    frame = pd.DataFrame(rows).astype({"failures": int})
    table = Summary(frame.set_index(["n", "wrong", "method"]))
    table.attrs["notes"] = (
        f"The 10-year risk difference, which is 0, in {replicates:,} data sets of each size.",
        "Rows in whole years are for the 10-year risk under treatment, by each `convention`.",
        "`consistent` is what the theory promises (theorem 1, for aiptw-aipcw).",
        *notes,
    )
    return table
