"""A design in which the usual parametric models fail, and cross-fitted learners do not.

X₁, ..., X₄ are uniform on (-2, 2), and confound only through s = X₁² + 2 cos(2 X₂) + X₁X₃ - 1:

    logit P(A = 1 | X) = 0.4 s + 0.3 X₄        Y = A + s + X₄ + N(0, 1)

The effect of A is 1. Models that are linear in X cannot see s.
"""

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array

from eeq import Stack, simulate
from eeq.estimators.uncensored.estimator import mean_outcome
from eeq.extend import Summary
from eeq.models import Learner, Network

LINEAR = "x1 + x2 + x3 + x4"
RIGHT = "I(x1**2) + cos(2 * x2) + x1:x3 + x4"


def generate(key: Array, n: int) -> dict[str, Array]:
    covariates, assignment, noise = jax.random.split(key, 3)
    x1, x2, x3, x4 = jax.random.uniform(covariates, (4, n), minval=-2, maxval=2)
    s = x1**2 + 2 * jnp.cos(2 * x2) + x1 * x3 - 1
    a = jax.random.bernoulli(assignment, jax.nn.sigmoid(0.4 * s + 0.3 * x4)).astype(float)
    y = a + s + x4 + jax.random.normal(noise, (n,))
    return {"x1": x1, "x2": x2, "x3": x3, "x4": x4, "a": a, "y": y}


def stacks() -> dict[str, Stack]:
    def stack(outcome: str | Learner, propensity: str | Learner, method: str = "aipw") -> Stack:
        return mean_outcome(
            treatment="a", response="y", outcome=outcome, propensity=propensity, method=method
        )

    networks = (
        Learner(f"y ~ a + {LINEAR}", Network()),
        Learner(f"a ~ {LINEAR}", Network("binomial")),
    )
    return {
        "AIPW, true models": stack(f"a + {RIGHT}", RIGHT),
        "AIPW, linear models": stack(f"a + {LINEAR}", LINEAR),
        "AIPW, networks": stack(*networks),
        "g-formula, network": stack(*networks, "g-formula"),
    }


def reproduce(*, replicates: int = 200, seed: int = 0) -> pd.DataFrame:
    """Coverage with cross-fitted networks, where parametric models fail.

    Args:
        replicates: The number of samples of 2,000.
        seed: Fixes the data.
    """
    truth = {"difference": 1.0}
    study = simulate(generate, stacks(), n=2000, replicates=replicates, truth=truth, seed=seed)
    found = study.performance()
    columns = ["bias", "bias_mcse", "empirical_se", "model_se", "coverage", "coverage_mcse"]
    table = Summary(found[[*columns, "failures"]].droplevel("term").round(3))
    table.attrs["notes"] = (
        f"{replicates:,} samples of 2,000, in which the effect is 1. Coverage is of 95% intervals.",
        "The g-formula is not orthogonal to its learner, and a fit warns of that.",
        *found.attrs["notes"],
    )
    return table
