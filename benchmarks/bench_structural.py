"""G-estimation on a million rows: the estimate, its standard error and a 201-point test curve."""

import numpy as np
from harness import isolated, report, timed

from eeq.estimators import g_test
from eeq.estimators.structural import study

# The trial has about 2.05 rows a subject.
SUBJECTS = (49_000, 490_000)


def analysis(subjects):
    """The rows, and the seconds for the fit and for the curve, with compiling."""
    rows = study.generate(np.random.default_rng(0), subjects)

    def estimate():
        fit = study.estimator(propensity="pcp + end").fit(rows)
        fit.summary("psi")
        return fit

    fitting, fit = timed(estimate)
    return len(rows), fitting, timed(g_test, fit, np.linspace(-1, 1, 201))[0]


def main():
    costs = []
    for subjects in SUBJECTS:
        (rows, fitting, curve), peak = isolated(analysis, subjects)
        measured = f"fit {fitting:.1f} s, curve {curve:.1f} s, {peak:.2f} GB"
        report(f"{rows:,} rows, Cox treatment model", measured, "under 3 GB", peak < 3)
        costs.append((fitting + curve, peak))
    for what, ratio in zip(("time", "memory"), np.divide(costs[1], costs[0]), strict=True):
        report(f"{what} for ten times the subjects", f"{ratio:.1f}x", "at most 15x", ratio <= 15)


if __name__ == "__main__":
    main()
