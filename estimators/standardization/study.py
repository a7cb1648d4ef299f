"""The simulation study of Shinozaki and Matsuyama (2015), section 4 of the supplement."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import special

from eeq import Derived, Stack, simulate
from eeq.estimators.standardization.estimator import standardized_risk
from eeq.extend import Either, Summary

# Coefficients of 1, X1, X2 and X1 X2, as logarithms of these.
EXPOSURE_ODDS = (0.5, 2, 4, 2)
RATES = ((0.1, 2, 2, 2), (0.4, 4, 4, 2))  # unexposed, then exposed
FORMULAS = {"right": "X1 * X2", "wrong": "X1 + X2"}


def _linear(factors: tuple[float, ...], x1: Either, x2: Either) -> Either:
    b0, b1, b2, b12 = map(math.log, factors)
    return b0 + b1 * x1 + b2 * x2 + b12 * x1 * x2


def generate(key: Array, n: int) -> dict[str, Array]:
    """A cohort followed until time 1, with exponential event and censoring times."""
    keys = jax.random.split(key, 5)
    x1, x2 = jax.random.normal(keys[0], (n,)), jax.random.bernoulli(keys[1], 0.5, (n,)) * 1.0
    exposed = jax.random.bernoulli(keys[2], jax.nn.sigmoid(_linear(EXPOSURE_ODDS, x1, x2)))
    log_rate = jnp.where(exposed, _linear(RATES[1], x1, x2), _linear(RATES[0], x1, x2))
    onset = jax.random.exponential(keys[3], (n,)) / jnp.exp(log_rate)
    end = jnp.minimum(jax.random.exponential(keys[4], (n,)), 1)
    return {
        "X1": x1,
        "X2": x2,
        "A": exposed.astype(int),
        "time": jnp.minimum(onset, end),
        "event": (onset <= end).astype(int),
    }


def truth() -> dict[str, float]:
    """The risks in the exposed at time 1 and their contrasts, by quadrature over X1 and X2."""
    x1, mass = special.roots_hermitenorm(200)
    x1, x2, mass = np.tile(x1, 2), np.repeat([0, 1], len(x1)), np.tile(mass, 2)
    mass *= special.expit(_linear(EXPOSURE_ODDS, x1, x2))
    r0, r1 = (np.average(-np.expm1(-np.exp(_linear(r, x1, x2))), weights=mass) for r in RATES)
    contrasts = {"difference": r1 - r0, "log_ratio": np.log(r1 / r0)}
    return {"risk[A=1, t=1]": r1, "risk[A=0, t=1]": r0} | contrasts


def estimator(method: str, propensity: str | None, outcome: str | None) -> Stack:
    """Each working model is "right", "wrong" (without the product term) or None."""
    return standardized_risk(
        treatment="A",
        time="time",
        event="event",
        times=1,
        propensity=propensity and FORMULAS[propensity],
        outcome=outcome and FORMULAS[outcome],
        method=method,
    ).add(log_ratio=Derived(lambda ratio: jnp.log(ratio)))


def reproduce(*, replicates: int = 2000, seed: int = 0) -> pd.DataFrame:
    """Risks standardized to the exposed, with right and wrong models (Shinozaki and Matsuyama).

    Args:
        replicates: The number of cohorts of 2,000.
        seed: Fixes the data.
    """
    choices = [
        *(("regression", None, outcome) for outcome in FORMULAS),
        *(("ipw", propensity, None) for propensity in FORMULAS),
        *(("dr", propensity, outcome) for propensity in FORMULAS for outcome in FORMULAS),
    ]
    labels = {" ".join(x or "-" for x in choice): choice for choice in choices}
    stacks = {label: estimator(*choice) for label, choice in labels.items()}
    values = truth()
    study = simulate(generate, stacks, n=2000, replicates=replicates, truth=values, seed=seed)
    found = study.performance()
    # No working model enters the risk that the exposed actually had, so it is shown once.
    observed = next(iter(values))
    rows: dict[tuple[str, ...], tuple[str, str]]
    rows = {(observed, "Kaplan-Meier", "-", "-"): (next(iter(stacks)), observed)}
    rows |= {(t, *label.split()): (label, t) for t in list(values)[1:] for label in stacks}
    columns = ["truth", "bias", "bias_mcse", "empirical_se", "model_se", "coverage", "failures"]
    table = Summary(found.loc[list(rows.values()), columns].round(4) + 0)  # no "-0"
    names = ["term", "method", "propensity", "outcome"]
    table.index = pd.MultiIndex.from_tuples(list(rows), names=names)
    table.attrs["notes"] = (
        f"{replicates:,} cohorts of 2,000. A wrong model lacks the product X1:X2. Coverage is of "
        f"95% intervals, with a Monte Carlo error near {math.sqrt(0.95 * 0.05 / replicates):.3f}.",
        "The paper finds bias where a method's only model is wrong, and for dr where both are.",
        "The log ratio is not linear in the risks, so it also has a small bias at this n.",
        *found.attrs["notes"],
    )
    return table
