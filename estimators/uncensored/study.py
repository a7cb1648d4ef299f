"""A design in which the usual parametric models fail, and cross-fitted learners do not.

X₁, ..., X₄ are uniform on (-2, 2), and confound only through s = X₁² + 2 cos(2 X₂) + X₁X₃ - 1:

    logit P(A = 1 | X) = 0.4 s + 0.3 X₄        Y = A + s + X₄ + N(0, 1)

The effect of A is 1. Models that are linear in X cannot see s. A continuous dose D has an outcome
of its own, whose mean rises by 1 if everyone's dose does:

    D = 0.4 s + 0.3 X₄ + N(0, 1.5²)           Z = D (1 + X₄/2) + s + X₄ + N(0, 1)
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array

from eeq import Derived, Stack, debias, simulate
from eeq.estimators.uncensored.estimator import mean_outcome
from eeq.estimators.uncensored.methods import Predicts
from eeq.extend import ByRow, Summary
from eeq.models import Learner, Network

LINEAR = "x1 + x2 + x3 + x4"
RIGHT = "I(x1**2) + cos(2 * x2) + x1:x3 + x4"


def generate(key: Array, n: int) -> dict[str, Array]:
    covariates, assignment, noise = jax.random.split(key, 3)
    x1, x2, x3, x4 = jax.random.uniform(covariates, (4, n), minval=-2, maxval=2)
    s = x1**2 + 2 * jnp.cos(2 * x2) + x1 * x3 - 1
    a = jax.random.bernoulli(assignment, jax.nn.sigmoid(0.4 * s + 0.3 * x4)).astype(float)
    y = a + s + x4 + jax.random.normal(noise, (n,))
    spread, error = jax.random.normal(jax.random.fold_in(key, 3), (2, n))
    dose = 0.4 * s + 0.3 * x4 + 1.5 * spread
    z = dose * (1 + x4 / 2) + s + x4 + error
    return {"x1": x1, "x2": x2, "x3": x3, "x4": x4, "a": a, "y": y, "dose": dose, "z": z}


def shift(outcome: Predicts, data: Mapping[str, ByRow], weights: ByRow) -> Array:
    raised = outcome.predict(dose=data["dose"] + 1)
    return jnp.average(raised - outcome.predict(), weights=weights)


def stacks() -> dict[str, Stack]:
    def stack(outcome: str | Learner, propensity: str | Learner) -> Stack:
        return mean_outcome(treatment="a", response="y", outcome=outcome, propensity=propensity)

    networks = (
        Learner(f"y ~ a + {LINEAR}", Network()),
        Learner(f"a ~ {LINEAR}", Network("binomial")),
    )
    g_formula = mean_outcome(treatment="a", response="y", outcome=networks[0], method="g-formula")
    dose = Stack(outcome=Learner(f"z ~ dose + {LINEAR}", Network()), difference=Derived(shift))
    return {
        "AIPW, true models": stack(f"a + {RIGHT}", RIGHT),
        "AIPW, linear models": stack(f"a + {LINEAR}", LINEAR),
        "AIPW, networks": stack(*networks),
        "g-formula, network": debias(g_formula, "difference"),
        "shifted dose, network": debias(dose, "difference"),
    }


def reproduce(*, replicates: int = 200, seed: int = 0) -> pd.DataFrame:
    """Coverage with cross-fitted networks, where parametric models fail.

    Args:
        replicates: The number of samples of 2,000.
        seed: Fixes the data.
    """
    chosen, terms = stacks(), ("difference_plug_in", "difference")
    truth = {name: {k: 1.0 for k in terms if k in each.blocks} for name, each in chosen.items()}
    study = simulate(generate, chosen, n=2000, replicates=replicates, truth=truth, seed=seed)
    found = study.performance()
    columns = ["bias", "bias_mcse", "empirical_se", "model_se", "coverage", "coverage_mcse"]
    table = Summary(found[[*columns, "failures"]].round(3))
    table.index = pd.Index(
        [
            name + ", debiased" * (len(truth[name]) > 1 and not term.startswith(terms[0]))
            for name, term in found.index
        ],
        name=found.index.names[0],
    )
    table.attrs["notes"] = (
        f"{replicates:,} samples of 2,000, in which the effect is 1. Coverage is of 95% intervals.",
        "The debiased rows have no model for the treatment: eeq.debias learns α by its default.",
        *found.attrs["notes"],
    )
    return table
