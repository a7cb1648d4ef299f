"""`longitudinal_risk` at the size of the MEGA trial, and its growth with the number of subjects."""

import importlib
from time import process_time

import jax
import numpy as np
import pandas as pd
from harness import isolated, report, timed

import eeq
from eeq.estimators import longitudinal_risk

SUBJECTS, MONTHS = 7_832, 60
BASELINE = [f"v{j}" for j in range(11)]
REFITS = 4


def trial(n):
    """About 2% have the event and 10% are censored, as in MEGA; both depend on a varying L."""
    random = np.random.default_rng(0)
    v = random.normal(size=(n, len(BASELINE)))
    v[:, 5:] = v[:, 5:] > 0.3
    arm, level = np.arange(n) % 2, np.zeros((n, MONTHS))
    level[:, 0] = random.normal(size=n)
    for t in range(1, MONTHS):
        level[:, t] = 0.9 * level[:, t - 1] - 0.05 * arm + 0.4 * random.normal(size=n)
    score = 0.15 * v.sum(axis=1, keepdims=True) + 0.4 * level
    censored = random.random(level.shape) < np.exp(-6.6 + score)
    event = ~censored & (random.random(level.shape) < np.exp(-8.3 + score))
    ended = censored | event
    subject, month = np.nonzero(ended.cumsum(axis=1) - ended == 0)
    columns = {"L": level, "censored": censored, "event": event}
    return pd.DataFrame(v[subject], columns=BASELINE).assign(
        id=subject,
        month=month + 1,
        arm=arm[subject],
        **{name: values[subject, month] for name, values in columns.items()},
    )


def treated_trial(n):
    """The same, with a competing death, and a treatment that a high L starts for good."""
    rows, random = trial(n), np.random.default_rng(1)
    starts = random.random(len(rows)) < np.exp(np.where(rows.month == 1, -1.5, -5) + 0.3 * rows.L)
    died = rows.censored & (random.random(len(rows)) < 0.3)
    treated = starts.groupby(rows.id).cummax()
    return rows.assign(A=1 * treated, died=died, censored=rows.censored & ~died)


def run_regimes(method):
    """CPU seconds for a first fit of two regimes, with standard errors."""
    terms = " + ".join(["C(month)", "L", *BASELINE])
    stack = longitudinal_risk(
        **{name: name for name in ("id", "event", "censored")},
        period="month",
        competing="died",
        outcome=f"{terms} + A + arm",
        censoring=f"{terms} + A + arm",
        propensity=f"{terms} + arm",
        covariates={"L": f"lag(L) + lag(A) + arm + {' + '.join(BASELINE)}"},
        treatment="A",
        regimes={"never": 0, "always": 1},
        times=MONTHS,
        method=method,
    )
    data, start = treated_trial(SUBJECTS), process_time()
    stack.fit(data).summary("risk", "difference", "ratio")
    return process_time() - start


def regimes():
    for method in ("ipcw", "aipw", "g-formula"):
        print(f"{method}, two regimes and a competing event: {SUBJECTS:,} subjects")
        seconds, peak = isolated(run_regimes, method)
        report("first fit with standard errors", f"{seconds:.1f} s of CPU")
        report("peak memory", f"{peak:.2f} GB", "under 3 GB", peak < 3)


def analysis(method, time):
    terms = " + ".join(BASELINE)
    return longitudinal_risk(
        id="id",
        period="month",
        event="event",
        censored="censored",
        outcome=f"{time} + L + {terms}",
        censoring=f"{time} + L + {terms}",
        covariates={"L": f"lag(L) + {terms}"},
        by="arm",
        times=MONTHS,
        method=method,
    )


def run(method, time, n, refits):
    """Seconds for a first fit with standard errors, compiling included, and for one refit."""
    stack, data = analysis(method, time), trial(n)

    def fit():
        fitted = stack.fit(data)
        fitted.summary("risk", "difference", "ratio")
        return fitted

    first, fitted = timed(fit)
    if not refits:
        return first, None
    fitted.bootstrap(refits)
    return first, timed(lambda: fitted.bootstrap(refits, seed=1))[0] / refits


def run_study(module):
    """CPU seconds to set up and compile a study, and for a replicate: compiled, and by `fit`."""
    source = importlib.import_module(f"eeq.estimators.longitudinal.{module}")
    if module == "study":
        stacks, n = {"all": source.all_in_one()}, 1000
    else:
        stacks, n = {str(each): source.estimator(*each) for each in source.CHOICES}, source.SUBJECTS

    def seconds(fn):
        start = process_time()
        return fn(), process_time() - start

    def simulate(replicates):
        truth = {"risk": np.nan, "ratio": np.nan}
        return eeq.simulate(source.generate, stacks, n=n, truth=truth, replicates=replicates)

    def on_host(replicates):
        for seed in range(replicates):
            rows = source.generate(jax.random.key(seed), n)
            for stack in stacks.values():
                stack.fit(rows).summary("risk", "ratio")

    first, few, many = (seconds(lambda k=k: simulate(k))[1] for k in (8, 8, 108))
    on_host(3)
    return first, (many - few) / 100, seconds(lambda: on_host(3))[1] / 3


def studies():
    for name, module in [("dependent-censoring", "study"), ("regimes", "regimes_study")]:
        print(f"The study {name}")
        (first, compiled, host), _ = isolated(run_study, module)
        report("setting up and compiling", f"{first:.0f} s of CPU")
        report(
            "a replicate", f"{1000 * compiled:.0f} ms of CPU; by ordinary fits, {1000 * host:.0f}"
        )


def main():
    regimes()
    firsts = {}
    cases = {"aipw": "C(month)", "dr": "cr(month, df=3)", "g-formula": "C(month)"}
    for method, time in cases.items():
        print(f"{method} with {time}: {SUBJECTS:,} subjects, {MONTHS} months, 11 covariates")
        (first, _), peak = firsts[method] = isolated(run, method, time, SUBJECTS, 0)
        refit = isolated(run, method, time, SUBJECTS, REFITS)[0][1]
        cost = f"{first:.1f} s, or {first / refit:.1f} bootstrap refits of {refit:.2f} s"
        report("first fit with standard errors", cost, "under 20 refits", first < 20 * refit)
        report("peak memory", f"{peak:.2f} GB", "under 3 GB", peak < 3)
    print(f"aipw with {10 * SUBJECTS:,} subjects")
    (small, _), light = firsts["aipw"]
    (large, _), heavy = isolated(run, "aipw", "C(month)", 10 * SUBJECTS, 0)
    for what, shown, ratio in [
        ("time", f"{large:.1f} s", large / small),
        ("peak memory", f"{heavy:.2f} GB", heavy / light),
    ]:
        report(what, f"{shown}, {ratio:.1f} times as much", "at most 15 times", ratio <= 15)
    report("peak memory", f"{heavy:.2f} GB", "under 4 GB", heavy < 4)
    studies()


if __name__ == "__main__":
    main()
