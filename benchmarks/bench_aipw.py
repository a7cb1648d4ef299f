"""AIPW with a logistic propensity and a linear outcome model, beside delicatessen."""

import statistics
import tempfile

import numpy as np
import pandas as pd
from harness import isolated, report, timed


def generate(n, p, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(n, p))
    score = x.sum(axis=1) / np.sqrt(p)
    a = random.random(n) < 1 / (1 + np.exp(-0.5 * score))
    frame = pd.DataFrame(x, columns=[f"x{j}" for j in range(p)])
    return frame.assign(a=a.astype(float), y=a + score + random.normal(size=n))


def with_eeq(frame):
    import eeq
    from eeq.models import Linear, Logistic

    def effect(ate, ps, outcome, data):
        a, p, residual = data["a"], ps.predict(), data["y"] - outcome.predict()
        contrast = outcome.predict(a=1) - outcome.predict(a=0)
        return contrast + (a / p - (1 - a) / (1 - p)) * residual - ate

    covariates = " + ".join(frame.columns[:-2])
    stack = eeq.Stack(
        ps=Logistic(f"a ~ {covariates}"),
        outcome=Linear(f"y ~ a + {covariates}"),
        ate=eeq.Equation(effect),
    )
    return stack.fit(frame).summary("ate").iloc[0, :2].tolist()


def with_delicatessen(frame):
    from delicatessen import MEstimator
    from delicatessen.estimating_equations import ee_aipw

    w = np.column_stack([np.ones(len(frame)), frame.iloc[:, :-2]])
    a, y = frame.a.to_numpy(), frame.y.to_numpy()
    x, x1, x0 = (np.column_stack([w, value + 0 * a]) for value in (a, 1, 0))
    start = np.zeros(3 + w.shape[1] + x.shape[1])
    fit = MEstimator(lambda theta: ee_aipw(theta, y, a, w, x, x1, x0), start)
    fit.estimate()
    return [fit.theta[0], np.sqrt(fit.variance[0, 0])]


def run(method, n, p, repeats):
    """Seconds for the first data set, the median for later ones, and the first result."""
    __import__("eeq.models" if method is with_eeq else "delicatessen.estimating_equations")
    times, results = zip(
        *(timed(method, generate(n, p, k)) for k in range(1 + repeats)), strict=True
    )
    return times[0], statistics.median(times[1:] or times), results[0]


def compare(n, p, repeats):
    (_, peer, expected), peer_peak = isolated(run, with_delicatessen, n, p, repeats)
    with tempfile.TemporaryDirectory() as cache:
        (first, warm, found), peak = isolated(run, with_eeq, n, p, 9, cache=cache)
        (cached, _, _), _ = isolated(run, with_eeq, n, p, 0, cache=cache)
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    report(
        f"n = {n:,}, {p} covariates",
        f"delicatessen {peer:.3g} s, {peer_peak:.2f} GB; eeq {warm:.3g} s warm, {first:.3g} s "
        f"first, {cached:.3g} s first with a filled cache, {peak:.2f} GB",
    )
    return peer / warm, peer / first, peer / cached


if __name__ == "__main__":
    warm, first, _ = compare(100_000, 20, 0)
    report("warm", f"{warm:.0f}x faster", "100x", warm >= 100)
    report("first", f"{first:.1f}x faster", "8x", first >= 8)
    warm, first, cached = compare(2_000, 10, 5)
    report("warm", f"{warm:.1f}x faster", "5x", warm >= 5)
    report("first, filled cache", f"{1 / cached:.1f}x slower", "at most 5x", cached >= 1 / 5)
    report("first, empty cache", f"{1 / first:.1f}x slower", "at most 15x", first >= 1 / 15)
