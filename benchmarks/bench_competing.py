"""AIPTW-AIPCW with standard errors and 12 covariates, beside riskRegression and mets.

A size given as an argument, as in `bench_competing.py 500`, runs only the comparison, at that size.
"""

import statistics
import sys

import numpy as np
import pandas as pd
from harness import isolated, report, run_r, timed

COVARIATES = " + ".join(f"W{j}" for j in range(1, 13))
PEER = f"""
suppressMessages({{library(survival); library(prodlim); library(riskRegression)}})
d$A <- factor(d$A)
seconds <- system.time({{
  outcome <- CSC(Hist(time, event) ~ A + {COVARIATES}, data = d)
  treatment <- glm(A ~ {COVARIATES}, binomial, d)
  censoring <- coxph(Surv(time, event == 0) ~ A + {COVARIATES}, d, x = TRUE, y = TRUE)
  fit <- ate(outcome, treatment = treatment, censor = censoring, data = d, times = 10, cause = 1,
             estimator = "AIPTW", product.limit = FALSE, verbose = FALSE)
}})[["elapsed"]]
out <- list(seconds = seconds, result = c(fit$diffRisk$estimate, fit$diffRisk$se))
"""
# It has no augmentation for censoring, and a Kaplan-Meier curve for that in each arm.
SIMPLER = f"""
suppressMessages(library(mets))
d$A <- factor(d$A)
seconds <- replicate(3, system.time(
  binregATE(Event(time, event) ~ A + {COVARIATES}, d, cause = 1, time = 10,
            treat.model = A ~ {COVARIATES}, cens.model = ~ strata(A))
)[["elapsed"]])
out <- list(seconds = median(seconds))
"""


def generate(n, seed, days=False):
    """The study's design, in years. Two thirds of the subjects leave before the horizon."""
    import jax

    from eeq.estimators.competing import study

    columns = study.generate(jax.random.key(seed), n)
    frame = pd.DataFrame({name: np.asarray(values) for name, values in columns.items()})
    return frame.assign(time=np.ceil(frame.time * 365) / 365) if days else frame


def with_eeq(frame, times=10):
    from eeq.estimators import competing_risks

    fit = competing_risks(
        treatment="A",
        time="time",
        event="event",
        times=times,
        outcome=f"A + {COVARIATES}",
        propensity=COVARIATES,
        censoring=f"A + {COVARIATES}",
    ).fit(frame)
    fit.summary("risk", "ratio")
    return fit.summary("difference").iloc[-1, :2].tolist()


def run(frames, times=10):
    """Seconds for the first data set, the median for later ones, and the first result."""
    __import__("eeq.estimators.competing")
    seconds, results = zip(*(timed(with_eeq, frame, times) for frame in frames), strict=True)
    return seconds[0], statistics.median(seconds[1:] or seconds), results[0]


def compare(n):
    """Gives the peer's seconds, or None without R."""
    frames = [generate(n, seed) for seed in range(6)]
    (first, warm, found), peak = isolated(run, frames)
    report(f"n = {n:,}", f"eeq {warm:.3g} s warm, {first:.3g} s first, {peak:.2f} GB")
    (_, curve, _), _ = isolated(run, frames[:2], np.linspace(1, 10, 50))
    report("curves at 50 times", f"{curve:.3g} s warm; {curve / warm:.1f} times one time")
    peer = run_r(PEER, frames[0])
    if peer is None:
        return None
    np.testing.assert_allclose(found, peer["result"], rtol=1e-5)
    seconds = peer["seconds"]
    report("riskRegression::ate", f"{seconds:.3g} s, {peer['peak']:.2f} GB")
    for what, own, factor in (("once compiled", warm, 200), ("on the first call", first, 15)):
        met = seconds / own >= factor if n == 2000 else None
        report(f"faster, {what}", f"{seconds / own:.0f} times", f"{factor} times", met)
    return seconds


def registry(peer):
    """Continuous times, where blocks of time do the work."""
    frame = generate(21_149, 0)
    (first, warm, _), peak = isolated(run, [frame] * 3)
    report("n = 21,149", f"{warm:.3g} s warm, {peak:.2f} GB", "under 2 GB", peak < 2)
    met = None if peer is None else first < peer
    report("n = 21,149, first call", f"{first:.3g} s", "less than the peer at n = 2,000", met)
    if (simpler := run_r(SIMPLER, frame)) is not None:
        seconds = simpler["seconds"]
        report("mets::binregATE", f"{seconds:.3g} s", "slower than eeq, warm", warm < seconds)

    (first, large, _), peak = isolated(run, [generate(211_490, 0)] * 2)
    report("n = 211,490", f"{large:.3g} s warm, {first:.3g} s first, {peak:.2f} GB")
    report("ten times the subjects", f"{large / warm:.1f} times", "under 30", large < 30 * warm)

    (_, curve, _), peak = isolated(run, [frame] * 2, np.linspace(1, 10, 50))
    what = f"{curve:.3g} s warm, {peak:.2f} GB; {curve / warm:.1f} times one time"
    report("n = 21,149, curves at 50 times", what, "under 6", curve < 6 * warm)


def whole_days():
    measured = []
    for n in (20_000, 200_000):
        (first, warm, _), peak = isolated(run, [generate(n, 0, days=True)] * 2)
        what = f"{warm:.3g} s warm, {first:.3g} s first, {peak:.2f} GB"
        report(f"n = {n:,}, whole days", what, "under 3 GB", peak < 3)
        measured.append((warm, peak))
    for what, ratio in zip(("time", "memory"), np.divide(*measured[::-1]), strict=True):
        report(f"ten times the subjects, {what}", f"{ratio:.1f} times", "at most 15", ratio <= 15)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        compare(int(sys.argv[1]))
    else:
        registry(compare(2000))
        whole_days()
