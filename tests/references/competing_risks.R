# Regenerates tests/data/competing_strata.{csv,json}: run from the repository's root.
# Times are untied, where riskRegression's standard errors are exact.
suppressMessages({
  library(survival)
  library(riskRegression)
  library(prodlim)
})
set.seed(4)
n <- 250
d <- data.frame(x = round(rnorm(n), 3), s = rbinom(n, 1, 0.5))
d$z <- rbinom(n, 1, plogis(0.5 * d$x - 0.4 * d$s))
latent <- cbind(
  rexp(n, 0.06 * exp(0.4 * d$x + 0.3 * d$z)), rexp(n, 0.08 * exp(0.5 * d$x)),
  rexp(n, 0.07 * exp(0.4 * d$s - 0.5 * d$z)), rexp(n, 0.04 * exp(-0.3 * d$x))
)
d$time <- round(apply(latent, 1, min), 7)
d$cause <- apply(latent, 1, which.min) - 1
stopifnot(!anyDuplicated(d$time))
write.csv(d, "tests/data/competing_strata.csv", row.names = FALSE)

times <- c(2, 5)
d$z <- factor(d$z)
outcome <- CSC(Hist(time, cause) ~ x + s + strata(z), data = d)
fit <- ate(outcome,
  treatment = glm(z ~ x + s, binomial, d),
  censor = coxph(Surv(time, cause == 0) ~ z + x + strata(s), d, x = TRUE, y = TRUE),
  data = d, times = times, cause = 2, estimator = "AIPTW", product.limit = FALSE, verbose = FALSE
)
risk <- fit$meanRisk[order(fit$meanRisk$treatment, fit$meanRisk$time)]

curves <- survfit(Surv(time, factor(cause)) ~ z, d)
lost <- sapply(times, function(t) summary(curves, rmean = t)$table[c("z=0, 2", "z=1, 2"), "rmean"])
at <- summary(curves, times = times)
jsonlite::write_json(list(
  source = paste("riskRegression", packageVersion("riskRegression"), "and survival", packageVersion("survival")),
  ate = list(risk = risk$estimate, se = risk$se, difference_se = fit$diffRisk$se),
  aalen_johansen = list(risk = at$pstate[, 3], se = at$std.err[, 3], time_lost = c(t(lost)))
), "tests/data/competing_strata.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
