"""How often `Fit.nuisance` finds a risk not to be orthogonal to a model, where it is and is not.

Usage: python benchmarks/study_orthogonality.py [replicates]
"""

import sys
import warnings

import jax
import pandas as pd

import eeq
from eeq.estimators import standardized_risk
from eeq.estimators.standardization import study

replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 100
generate = jax.jit(study.generate, static_argnums=1)
warnings.simplefilter("ignore", eeq.EstimationWarning)

rejected = {}
for method, propensity in (("dr", "X1 * X2"), ("dr", "X2"), ("ipw", "X1 * X2")):
    stack = standardized_risk(
        treatment="A",
        time="time",
        event="event",
        times=1,
        outcome="X1 * X2",
        propensity=propensity,
        method=method,
    )
    keys = jax.random.split(jax.random.key(0), replicates)
    tables = [stack.fit(generate(key, 2000)).nuisance("risk[A=0, t=1]") for key in keys]
    rejected[method, propensity] = 1 - pd.concat(tables).groupby("block").orthogonal.mean()
print(pd.DataFrame(rejected).T.rename_axis(["method", "propensity"]).to_string())
