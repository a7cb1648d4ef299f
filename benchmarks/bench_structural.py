"""G-estimation on a million rows: the estimate, its standard error and a 201-point test curve."""

import sys

import numpy as np
from harness import isolated, report, timed

from eeq.estimators import g_test
from eeq.estimators.structural import study

# The trial has about 2.05 rows a subject.
SUBJECTS = (49_000, 490_000)


def analysis(subjects, model):
    """The rows, and the seconds for the fit and for the curve, with compiling."""
    rows = study.generate(np.random.default_rng(0), subjects)
    stack = study.estimator(model=model, propensity="pcp + end")

    def estimate():
        fit = stack.fit(rows)
        fit.summary("psi")
        return fit

    fitting, fit = timed(estimate)
    return len(rows), fitting, timed(g_test, fit, np.linspace(-1, 1, 201))[0]


def main(models):
    for model in models:
        print(f"G-estimation with model={model!r}")
        runs = [isolated(analysis, subjects, model) for subjects in SUBJECTS]
        for (rows, fitting, curve), peak in runs:
            measured = f"fit {fitting:.1f} s, curve {curve:.1f} s, {peak:.2f} GB"
            report(f"{rows:,} rows", measured, "under 3 GB", peak < 3)
        (small, small_peak), (large, large_peak) = runs
        for what, ratio in (
            ("time", sum(large[1:]) / sum(small[1:])),
            ("memory", large_peak / small_peak),
        ):
            report(
                f"{what} for ten times the subjects", f"{ratio:.1f}x", "at most 15x", ratio <= 15
            )


if __name__ == "__main__":
    main(sys.argv[1:] or ("cox", "logistic"))
