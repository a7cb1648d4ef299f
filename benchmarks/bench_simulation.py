"""The time of a replicate: compiled against the host path, and beside a loop in R.

It runs on whatever device JAX finds, and names it. Arguments choose rows, as in
`python benchmarks/bench_simulation.py spline exposed`; "R" is the comparison with R. Most of a
row's time goes in compiling, and that of dependent-censoring takes longest.
"""

import contextlib
import functools
import importlib
import os
import sys
import time
import warnings
from unittest import mock

from harness import isolated, report, run_r, timed

REPLICATES = 2000
# A figure comes from enough replicates to take about this many seconds.
SECONDS = 2
FORMULAS = {
    "numeric": "y ~ a + x + g",
    "categorical": "y ~ a + x + C(g)",
    "spline": "y ~ a + bs(x, df=5) + g",
}
# Each paper's module, and which of its calls of `simulate` to time. Only one scenario is run.
PAPERS = {
    "exposed": ("standardization.study", 0),
    "competing-risks": ("competing.study", 1),
    "dependent-censoring": ("longitudinal.study", 0),
    "g-estimation": ("structural.study", 0),
    "illness-death": ("multistate.study", 0),
    "frailty": ("multistate.study", 1),
}
# These run only when they are named.
OTHERS = {"regimes": ("longitudinal.regimes_study", 0)}

# Both loops give estimates only. The plain one asks survfit for each subject's curve; the trimmed
# one asks for the baseline alone, and works out the subjects' risks by hand.
R_LOOPS = """
library(survival)
one <- function(trim, n = 2000) {
  X1 <- rnorm(n); X2 <- rbinom(n, 1, 0.5); X <- cbind(1, X1, X2, X1 * X2)
  A <- rbinom(n, 1, plogis(X %*% log(c(0.5, 2, 4, 2))))
  onset <- rexp(n, exp(ifelse(A == 1, X %*% log(c(0.4, 4, 4, 2)), X %*% log(c(0.1, 2, 2, 2)))))
  end <- pmin(rexp(n), 1)
  d <- data.frame(X1, X2, A, time = pmin(onset, end), event = onset <= end)
  d$odds <- exp(predict(glm(A ~ X1 * X2, binomial, d)))
  d0 <- d[A == 0, ]
  cox <- coxph(Surv(time, event) ~ X1 * X2, d0, model = TRUE)
  at_1 <- function(curve) drop(tail(as.matrix(curve$surv), 1))
  rows <- if (trim) data.frame(X1 = 0, X2 = 0) else d
  free <- at_1(survfit(cox, rows, stype = 1, se.fit = FALSE))
  risk <- 1 - if (trim) drop(free^exp(X[, -1] %*% coef(cox))) else free
  ipw <- 1 - at_1(survfit(Surv(time, event) ~ 1, d0, weights = odds, se.fit = FALSE))
  exposed <- 1 - at_1(survfit(Surv(time, event) ~ 1, d[A == 1, ], se.fit = FALSE))
  exposed - (ipw + mean(risk[A == 1]) - weighted.mean(risk[A == 0], d0$odds))
}
loop <- function(trim, count = 200) {
  set.seed(1)
  one(trim)
  spent <- system.time(values <- replicate(count, one(trim)))
  list(seconds = spent[["elapsed"]] / count, mean = mean(values))
}
out <- list(loops = list(plain = loop(FALSE), trimmed = loop(TRUE)))
"""


def study(cores):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import eeq
    from eeq.estimators.standardization import study as exposed

    def run(replicates):
        stacks = {"dr": exposed.estimator("dr", "right", "right")}
        return eeq.simulate(
            exposed.generate, stacks, n=2000, replicates=replicates, truth=exposed.truth()
        )

    first, _ = timed(run, 1)
    seconds, result = timed(run, REPLICATES)
    fit = result.fit(0)
    fit.bootstrap(2)
    return {
        "first": first,
        "seconds": seconds / REPLICATES,
        "mean": result.results.query("term == 'difference'").estimate.mean(),
        "bootstrap": timed(fit.bootstrap, 1000)[0] / 1000,
    }


def whole_paper():
    from eeq.estimators.standardization.study import reproduce

    return timed(reproduce)[0]


def device():
    import jax

    found = jax.local_devices()
    cores = f", {len(os.sched_getaffinity(0))} cores" if found[0].platform == "cpu" else ""
    return f"{len(found)} x {found[0].device_kind} ({found[0].platform}{cores})"


def regression(formula):
    """The arguments of `simulate` for a logistic regression on 2,000 rows."""
    import jax

    import eeq

    def generate(key, n):
        a, x, g, noise = jax.random.uniform(key, (4, n))
        columns = {"a": a < 0.5, "x": x, "g": (4 * g).astype(int)}
        return columns | {"y": jax.scipy.special.logit(noise) < (a < 0.5) + x - 1}

    stack = eeq.Stack(model=eeq.models.Logistic(formula))
    return generate, stack, {"n": 2000, "truth": {"model[a]": 1}}


def paper(module, call):
    """The arguments with which a paper's `reproduce` calls `simulate`."""
    study = importlib.import_module(f"eeq.estimators.{module}")
    simulate = mock.MagicMock(side_effect=[*[mock.MagicMock()] * call, InterruptedError])
    with mock.patch.object(study, "simulate", simulate), contextlib.suppress(InterruptedError):
        study.reproduce()
    given = simulate.call_args
    options = dict(zip(("generate", "stacks"), given.args, strict=False)) | given.kwargs
    generate, stacks, _ = map(options.pop, ("generate", "stacks", "replicates"))
    if scenarios := options.get("scenarios"):
        name, first = next(iter(scenarios.items()))
        options["scenarios"] = {name: first if isinstance(first, dict) else first[:1]}
    return generate, stacks, options


def on_host(generate):
    """The same data, as a frame. Drawing them stays compiled, so that only the fits are slower."""
    import jax
    import pandas as pd

    from eeq.simulation.grid import without_absent

    @functools.cache
    def drawing(n, **settings):
        return jax.jit(lambda key: generate(key, n, **settings))

    return lambda key, n, **settings: pd.DataFrame(without_absent(drawing(n, **settings)(key)))


def per_replicate(generate, stacks, options):
    """The seconds to set a study up; a replicate's, on the clock and of CPU; the compiled share."""
    import numpy as np

    from eeq.simulation import cells
    from eeq.simulation.replicates import Runner
    from eeq.simulation.scenarios import expand

    start, stacks, options = time.perf_counter(), cells.check_stacks(stacks), dict(options)
    scenarios = expand(options.pop("scenarios", None), options.pop("n"))[:1]
    truth, seed = options.pop("truth"), options.pop("seed", 0)
    options = cells.fit_options(stacks, **options)
    runner = Runner(cells.lay_out(generate, scenarios, stacks, options, truth, seed)[0])
    runner(np.arange(2))
    first = time.perf_counter() - start
    replicates = np.arange(2 * max(round(SECONDS / timed(runner, np.arange(2))[0]), 1))
    # One of them may go to the host, or have a new size, and so compile something.
    runner(replicates)
    cpu, (clock, found) = -time.process_time(), timed(runner, replicates)
    clock, cpu = clock / len(replicates), (cpu + time.process_time()) / len(replicates)
    return {"first": first, "clock": clock, "cpu": cpu, "share": found.compiled.mean()}


def both_paths(name):
    warnings.simplefilter("ignore")
    studies = PAPERS | OTHERS
    generate, *rest = regression(FORMULAS[name]) if name in FORMULAS else paper(*studies[name])
    return per_replicate(generate, *rest), per_replicate(on_host(generate), *rest)


def against_the_host(name):
    (compiled, host), _ = isolated(both_paths, name)
    gain = host["clock"] / compiled["clock"]
    times = [f"{1e3 * x['clock']:.3g} ms ({1e3 * x['cpu']:.3g} of CPU)" for x in (compiled, host)]
    text = f"{times[0]} against {times[1]} on the host, {gain:.1f} times"
    report(FORMULAS.get(name, name), text, "10 times", gain >= 10 if name in PAPERS else None)
    text = f"{compiled['share']:.1%} of fits, after {compiled['first']:.0f} s"
    report("  compiled", text, "95%", compiled["share"] >= 0.95)


def against_r():
    print(f"Doubly robust risks in the exposed: {REPLICATES:,} replicates of n = 2,000")
    loops = (run_r(R_LOOPS) or {}).get("loops", {})
    for name, r in loops.items():
        report(f"{name} R loop on 1 core", f"{r['seconds'] * 1e3:.1f} ms; mean {r['mean']:.3f}")
    for cores in sorted({1, len(os.sched_getaffinity(0))}):
        found, peak = isolated(study, cores)
        what, seconds = f"eeq on {cores} core{'s' * (cores > 1)}", found["seconds"]
        report(f"{what}, with standard errors", f"{seconds * 1e3:.2f} ms; mean {found['mean']:.3f}")
        for name, r in loops.items():
            gain = r["seconds"] / seconds
            met = gain >= 20 if name == "plain" else None
            report(f"{what}, against the {name} loop", f"{gain:.1f} times", "20 times", met)
        report(f"{what}, compiling once", f"{found['first']:.1f} s; peak {peak:.2f} GB")
        report(f"{what}, a bootstrap replicate", f"{found['bootstrap'] * 1e3:.2f} ms")
    seconds, peak = isolated(whole_paper)
    report("eeq reproduce exposed, empty cache", f"{seconds:.0f} s; peak {peak:.2f} GB")


def main():
    names = sys.argv[1:] or [*FORMULAS, *PAPERS, "R"]
    if unknown := set(names) - {*FORMULAS, *PAPERS, *OTHERS, "R"}:
        sys.exit(f"No such row: {', '.join(sorted(unknown))}")
    # In a process of its own, so that this one holds none of a GPU's memory.
    print(f"A replicate of each study, with standard errors, on {isolated(device)[0]}")
    for name in names:
        against_r() if name == "R" else against_the_host(name)


if __name__ == "__main__":
    main()
