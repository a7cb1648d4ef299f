"""A doubly robust replicate with its standard errors, beside a plain R loop without them."""

import os

from harness import isolated, report, run_r, timed

REPLICATES = 2000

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


def main():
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


if __name__ == "__main__":
    main()
