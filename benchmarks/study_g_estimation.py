"""G-estimation with right and wrong models, with drop-out and rounded times, and under regimes.

`python benchmarks/study_g_estimation.py robust means` runs those parts, and no others.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import eeq
from eeq.estimators import nested_mean_model, regime_survival

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from structural_worlds import cohort, courses, on_and_off, stack, start_if_ill, two_visits


def performance(generate, stacks, truth, *, n, replicates):
    study = eeq.simulate(generate, stacks, n=n, replicates=replicates, truth=truth, seed=0)
    columns = ["bias", "bias_mcse", "empirical_se", "model_se", "coverage", "failures"]
    return pd.DataFrame(study.performance()[columns])


def crossed(build, propensities, outcomes):
    return {
        f"treatment {a}, outcome {b}": build(propensity=propensity, outcome=outcome)
        for a, propensity in propensities.items()
        for b, outcome in outcomes.items()
    }


def robust():
    propensities = {"right": "L + lag(A)", "wrong": "lag(A) + start"}
    outcomes = {"none": None, "right": "V * start * L * lag(A)", "wrong": "V"}
    stacks = crossed(stack, propensities, outcomes)
    return performance(two_visits, stacks, {"psi": -0.3}, n=2000, replicates=1000)


def means():
    def model(**options):
        columns = {"id": "id", "period": "t", "response": "y", "treatment": "A"}
        return nested_mean_model(**columns, delays=1, modifiers="V", **options)

    def generate(key, n):
        rows = courses(key, n)
        return rows | {"level": rows["before"][rows["id"]]}

    outcomes = {"none": None, "right": "level", "wrong": "V"}
    stacks = crossed(model, {"right": "before", "wrong": "1"}, outcomes)
    return performance(generate, stacks, {"psi[delay 0: Intercept]": 1}, n=500, replicates=1000)


def drop_out():
    def leave(now):
        return 0.05 * np.exp(1.2 * now["L"] - 0.7 * now["A"])

    def generate(rng, n):
        return cohort(n, on_and_off, lambda now: -0.5 * now["A"], leave=leave, seed=rng)

    return performance(generate, stack(censoring="L + A"), {"psi": -0.5}, n=1500, replicates=200)


def rounded():
    def generate(rng, n):
        rows = cohort(n, start_if_ill, lambda now: -0.5 * now["A"], ends=(6, 6), seed=rng)
        whole = np.ceil(rows.stop)
        return rows.assign(exact=rows.stop, up=whole, middle=whole - rows.death / 2)

    stacks = {
        f"{stop}, {model}": stack(model=model, propensity="L", stop=stop)
        for stop, model in [*((x, "logistic") for x in ("exact", "up", "middle")), ("exact", "cox")]
    }
    return performance(generate, stacks, {"psi": -0.5}, n=2000, replicates=100)


def regimes():
    def bathtub(random, n):
        early = random.random(n) < 0.2
        return np.where(early, random.exponential(0.5, n), 6 * random.weibull(3, n))

    def generate(rng, n):
        return cohort(n, start_if_ill, lambda now: -0.5 * now["A"], life=bathtub, seed=rng)

    h = np.outer([1, np.exp(-0.5)], [1, 2.5]).ravel()
    truth = 0.2 * np.exp(-h / 0.5) + 0.8 * np.exp(-((h / 6) ** 3))
    options = {"regimes": {"never": 0, "always": 1}, "times": [1, 2.5]}
    base = stack(model="logistic", propensity="L")
    stacks = {law: regime_survival(base, **options, law=law) for law in ("flexible", "weibull")}
    return performance(generate, stacks, {"survival": list(truth)}, n=1000, replicates=50)


if __name__ == "__main__":
    warnings.simplefilter("ignore", eeq.EstimationWarning)
    for part in (robust, means, drop_out, rounded, regimes):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(part.__name__, part().round(3).to_string(), sep="\n", flush=True)
