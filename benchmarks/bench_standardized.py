"""How the doubly robust risk in the exposed scales with the number of subjects."""

from bench_cox import COVARIATES, generate
from harness import isolated, report, timed


def run(n):
    from eeq.estimators import standardized_risk

    def fit(frame):
        stack = standardized_risk(
            treatment="a",
            event="event",
            time="time",
            times=1,
            outcome=COVARIATES,
            propensity=COVARIATES,
        )
        return stack.fit(frame).summary("risk", "difference", "ratio")

    frames = (
        generate(n, k).assign(a=lambda d, k=k: generate(n, 9 + k).x0 < 0.3 * d.x0) for k in range(4)
    )
    first, *warm = (timed(fit, frame)[0] for frame in frames)
    return first, min(warm)


if __name__ == "__main__":
    results = {n: isolated(run, n) for n in (3_000, 50_000, 500_000)}
    for n, ((first, warm), peak) in results.items():
        report(f"n = {n:,}", f"{warm:.3g} s warm, {first:.3g} s first, {peak:.2f} GB")
    ((_, small), small_peak), ((_, large), large_peak) = results[50_000], results[500_000]
    time, memory = large / small, large_peak / small_peak
    report(
        "ten times the subjects",
        f"{time:.1f}x time, {memory:.1f}x memory",
        "15x",
        max(time, memory) <= 15,
    )
