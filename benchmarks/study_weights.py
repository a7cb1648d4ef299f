"""The bias and coverage of a weighted difference in means, by where the propensities come from."""

import jax

import eeq
from eeq.estimators.weighting import Boosted, Given, treatment_weights
from eeq.models import Linear

PROPENSITIES = {
    "logistic, right": "u + I(x**2)",
    "true, given": Given(scores="ps"),
    "boosted": Boosted("x + u + I(x**2)", learning_rate=0.05),
}


def generate(key, n):
    keys = jax.random.split(key, 3)
    x, u = jax.random.uniform(keys[0], (2, n), minval=-2, maxval=2)
    ps = jax.nn.sigmoid(0.7 * x**2 - 1 + 0.3 * u)
    y = x**2 + u + jax.random.normal(keys[2], (n,))
    return {"x": x, "u": u, "ps": ps, "a": 1.0 * jax.random.bernoulli(keys[1], ps), "y": y}


def stack(propensity):
    return eeq.Stack(
        **treatment_weights(treatment="a", propensity=propensity),
        effect=Linear("y ~ a", weight=lambda treatment_weight: treatment_weight),
    )


if __name__ == "__main__":
    stacks = {name: stack(propensity) for name, propensity in PROPENSITIES.items()}
    study = eeq.simulate(generate, stacks, n=1000, replicates=200, truth={"effect[a]": 0.0})
    table = study.performance()[["bias", "bias_mcse", "empirical_se", "model_se", "coverage"]]
    print(table.to_string())
