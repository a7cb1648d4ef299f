"""Coverage of the doubly robust risk difference under each small-sample correction.

Usage: python benchmarks/study_corrections.py [replicates]
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import stats

import eeq
from eeq.estimators.standardization import study

replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
stack, truth = study.estimator("dr", "right", "right"), study.truth()["difference"]
generate = jax.jit(study.generate, static_argnums=1)
warnings.simplefilter("ignore", eeq.EstimationWarning)

rows = []
for key in jax.random.split(jax.random.key(0), replicates):
    fit = stack.fit(generate(key, 2000))
    rows.append(("plain", "normal", *fit.summary("difference").iloc[0, :4]))
    for kind in (None, "hc1", "fay-graubard", "jackknife"):
        options = {"refits": 20} if kind == "jackknife" else {}
        corrected = fit.corrected(kind, df="satterthwaite", **options)
        row = corrected.summary("difference").iloc[0]
        # The default interval, on n - p degrees of freedom, without correcting a second time.
        reach = row.se * stats.t.ppf(0.975, 2000 - 7)
        rows.append(
            (kind or "plain", "t, n - p", *row[:2], row.estimate - reach, row.estimate + reach)
        )
        rows.append((kind or "plain", "t, Satterthwaite", *row[:4]))

found = pd.DataFrame(rows, columns=["variance", "interval", "estimate", "se", "lower", "upper"])
found = found.assign(
    square=found.se**2,
    width=found.upper - found.lower,
    coverage=(found.lower <= truth) & (truth <= found.upper),
)
groups = found.groupby(["variance", "interval"], sort=False)
table = groups[["se", "coverage"]].mean()
table = table.assign(rms_se=np.sqrt(groups.square.mean()), median_width=groups.width.median())
print(table.round(4))
print(f"{replicates:,} replicates; the estimates' standard deviation is {found.estimate.std():.4f}")
