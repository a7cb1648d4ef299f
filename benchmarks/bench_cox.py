"""A Cox model with robust standard errors on a million rows, beside R."""

import statistics

import numpy as np
import pandas as pd
from harness import isolated, report, run_r, timed

N = 1_000_000
COVARIATES = " + ".join(f"x{j}" for j in range(10))


def generate(n, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(n, 10))
    event, censoring = random.exponential(np.exp(-0.2 * x.sum(axis=1))), random.exponential(2, n)
    frame = pd.DataFrame(x, columns=COVARIATES.split(" + "))
    return frame.assign(time=np.minimum(event, censoring), event=(event < censoring) * 1)


def run(n):
    import eeq
    from eeq.models import Cox

    def fit(frame):
        return eeq.Stack(cox=Cox(COVARIATES, time="time", event="event")).fit(frame).summary()

    first, table = timed(fit, generate(n, 0))
    warm = statistics.median(timed(fit, generate(n, seed))[0] for seed in (1, 2, 3))
    return first, warm, table.estimate.tolist(), table.se.tolist()


def in_r(package, call, frame):
    code = f"""
    suppressMessages({{library(survival); library({package})}})
    seconds <- system.time({{f <- {call}; v <- vcov(f)}})[["elapsed"]]
    out <- list(seconds = seconds, coef = unname(coef(f)), se = unname(sqrt(diag(v))))
    """
    return run_r(code, frame)


if __name__ == "__main__":
    (first, warm, coef, se), peak = isolated(run, N)
    report(f"eeq, n = {N:,}", f"{warm:.3g} s warm, {first:.3g} s first")
    report("peak memory", f"{peak:.2f} GB", "under 2.5 GB", peak < 2.5)
    frame, formula = generate(N, 0), f"Surv(time, event) ~ {COVARIATES}"
    if (coxph := in_r("survival", f"coxph({formula}, d)", frame)) is None:
        report("coxph", "not run, as R is not installed")
    else:
        # coxph merges times that differ by less than 1e-8, which is common among a million.
        np.testing.assert_allclose(coef, coxph["coef"], atol=1e-6)
        ratio = coxph["seconds"] / warm
        report("coxph, without robust SE", f"{coxph['seconds']:.3g} s, {coxph['peak']:.2f} GB")
        report("warm", f"{ratio:.1f}x faster", "5x", ratio >= 5)
        phreg = in_r("mets", f"phreg({formula}, d)", frame)
        np.testing.assert_allclose(se, phreg["se"], rtol=1e-4)
        report("mets::phreg, with robust SE", f"{phreg['seconds']:.3g} s, {phreg['peak']:.2f} GB")
