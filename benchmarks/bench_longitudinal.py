"""`longitudinal_risk` at the size of the MEGA trial, and its growth with the number of subjects."""

from time import process_time

import numpy as np
import pandas as pd
from harness import isolated, peak_memory, report, timed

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


def run(method, time, n, refits=0):
    """Seconds for a first fit with standard errors, and its peak memory.

    With `refits`, also the seconds for the same fit again, and for one bootstrap replicate.
    """
    stack, data = analysis(method, time), trial(n)

    def fit():
        fitted = stack.fit(data)
        fitted.summary("risk", "difference", "ratio")
        return fitted

    found = {"first": timed(fit)[0], "peak": peak_memory()}
    if refits:
        found["warm"], fitted = timed(fit)
        fitted.bootstrap(refits)
        found["refit"] = timed(lambda: fitted.bootstrap(refits, seed=1))[0] / refits
    return found


def main():
    regimes()
    found = {}
    cases = {"aipw": "C(month)", "dr": "cr(month, df=3)", "g-formula": "C(month)"}
    for method, time in cases.items():
        print(f"{method} with {time}: {SUBJECTS:,} subjects, {MONTHS} months, 11 covariates")
        own = found[method] = isolated(run, method, time, SUBJECTS, REFITS)[0]
        first, refit = own["first"], own["refit"]
        cost = f"{first:.1f} s, or {first / refit:.1f} bootstrap refits of {refit:.2f} s"
        report("first fit with standard errors", cost, "under 20 refits", first < 20 * refit)
        report("the same again", f"{own['warm']:.1f} s")
        report("peak memory", f"{own['peak']:.2f} GB", "under 3 GB", own["peak"] < 3)
    print(f"aipw with {10 * SUBJECTS:,} subjects")
    large = isolated(run, "aipw", "C(month)", 10 * SUBJECTS)[0]
    for what, key, unit in [("time", "first", "s"), ("peak memory", "peak", "GB")]:
        ratio = large[key] / found["aipw"][key]
        shown = f"{large[key]:.3g} {unit}, {ratio:.1f} times as much"
        report(what, shown, "at most 15 times", ratio <= 15)
    report("peak memory", f"{large['peak']:.2f} GB", "under 4 GB", large["peak"] < 4)


if __name__ == "__main__":
    main()
