# Regenerates tests/data/models.csv and models.json. Run from the top of the repository.
suppressMessages({library(survival); library(sandwich); library(nnet); library(jsonlite)})
set.seed(1)
n <- 240
d <- data.frame(x = round(rnorm(n), 3), z = rbinom(n, 1, 0.4), g = sample(c("a", "b", "c"), n, TRUE),
                s = sample(1:3, n, TRUE), id = sample(1:60, n, TRUE), w = round(runif(n, 0.3, 3), 2),
                o = round(runif(n, -0.3, 0.3), 2))
d$time <- ceiling(6 * rexp(n, exp(0.5 * d$x - 0.4 * d$z)))
d$event <- rbinom(n, 1, 0.7)
d$cause <- d$event * sample(1:2, n, TRUE)
d$entry <- floor(d$time * runif(n) * rbinom(n, 1, 0.5))
d$y <- rbinom(n, 1, 0.3 * exp(0.2 * pmin(d$x, 1) + 0.2 * d$z))
d$count <- rpois(n, 4 + 0.5 * d$x + d$z)
d$cost <- round(rgamma(n, 5, 5 / (3 + 0.4 * d$x + d$z)), 4)
write.csv(d, "tests/data/models.csv", row.names = FALSE, quote = FALSE)

tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)
new <- data.frame(x = c(-1, 0.5), z = c(0, 1), g = c("a", "c"), o = 0)
times <- c(1, 3.5, 8)
cox <- list()
for (ties in c("efron", "breslow")) {
  fits <- list(
    plain = coxph(Surv(time, event) ~ x + z + g, d, ties = ties, robust = TRUE, control = tight),
    weighted = coxph(Surv(time, event) ~ x + z + g, d, weights = w, ties = ties, robust = TRUE, control = tight),
    everything = coxph(Surv(entry, time, event) ~ x + z + g + offset(o) + strata(s), d, weights = w,
                       cluster = id, ties = ties, control = tight))
  cox[[ties]] <- lapply(fits, function(f) list(coef = unname(coef(f)), se = unname(sqrt(diag(f$var)))))
  curve <- function(...) t(summary(survfit(fits$weighted, new, ...), times)$surv)
  cox[[ties]]$survival <- list(breslow = curve(stype = 2), `product-limit` = curve(stype = 1))
}

# With a link that is not canonical, the sandwich package puts the expected information in the bread.
# The infinitesimal jackknife is the exact reference, so it is taken by central differences.
jackknife <- function(estimate) {
  change <- sapply(seq_len(n), function(i) {
    step <- replace(numeric(n), i, 1e-3)
    (estimate(d$w * (1 + step)) - estimate(d$w * (1 - step))) / 2e-3
  })
  sqrt(rowSums(change^2))
}
cases <- list(c("gaussian", "identity", "cost"), c("gaussian", "log", "cost"), c("binomial", "logit", "y"),
              c("binomial", "probit", "y"), c("binomial", "cloglog", "y"), c("binomial", "log", "y"),
              c("poisson", "log", "count"), c("poisson", "identity", "count"), c("poisson", "sqrt", "count"),
              c("gamma", "inverse", "cost"), c("gamma", "log", "cost"))
glms <- lapply(cases, function(case) {
  family <- get(sub("gamma", "Gamma", case[1]))(link = case[2])
  formula <- paste(case[3], "~ x + z", if (case[2] == "log") "+ offset(o)" else "")
  estimate <- function(u) {
    d$u <- u
    start <- c(family$linkfun(mean(d[[case[3]]])), 0, 0)
    f <- function(start) coef(suppressWarnings(glm(as.formula(formula), family, d, weights = u, start = start,
                                                   control = glm.control(1e-15, 100))))
    for (again in 1:6) start <- f(start)
    unname(start)
  }
  list(family = case[1], link = case[2], formula = formula, coef = estimate(d$w), se = jackknife(estimate))
})

km <- summary(survfit(Surv(entry, time, event) ~ 1, d, weights = w, id = seq_len(n), robust = TRUE), times)
aj <- summary(survfit(Surv(time, factor(cause)) ~ 1, d, weights = w), times)
multi <- multinom(g ~ x + z, d, weights = w, reltol = 1e-16, abstol = 0, maxit = 1000, trace = FALSE)
write_json(list(source = paste("R", getRversion(), "survival", packageVersion("survival")), times = times,
                cox = cox, glm = glms, km = list(survival = km$surv, se = km$std.err),
                aj = list(risk = t(aj$pstate[, 2:3]), se = t(aj$std.err[, 2:3])),
                multinomial = as.vector(t(coef(multi)))),
           "tests/data/models.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
