# The values from R's survival in docs/gallery/, on each page's own data.
# Run from the top of the repository.
library(survival)

data_of <- function(page, name) {
  read.csv(pipe(paste(".venv/bin/python tests/references/gallery_stacks.py", page, name)))
}
show <- function(...) cat("[", toString(signif(c(...), 8)), "]\n", sep = "")
root <- function(influence) sqrt(sum(influence^2))
logistic <- function(formula, data) glm(formula, binomial, data, control = list(epsilon = 1e-13))

# Each row's influence on estimate(coefficients), through the logistic regression `model`.
through <- function(model, estimate) {
  x <- model.matrix(model)
  p <- fitted(model)
  slope <- sapply(seq_len(ncol(x)), function(j) {
    step <- 1e-4 / max(abs(x[, j])) * (seq_len(ncol(x)) == j)
    (estimate(coef(model) + step) - estimate(coef(model) - step)) / (2 * step[j])
  })
  drop((x * (model$y - p)) %*% solve(crossprod(x, x * p * (1 - p)), slope))
}
predicted <- function(model, coefficients) plogis(drop(model.matrix(model) %*% coefficients))

marginal_structural_cox <- function() {
  visits <- data_of("marginal-structural-cox.md", "visits")
  visits <- visits[order(visits$id, visits$start), ]
  top <- logistic(A ~ before, visits)
  bottom <- logistic(A ~ before + L, visits)
  cox <- function(a = coef(top), b = coef(bottom)) {
    ratio <- dbinom(visits$A, 1, predicted(top, a)) / dbinom(visits$A, 1, predicted(bottom, b))
    visits$w <- ave(ratio, visits$id, FUN = cumprod)
    coxph(Surv(start, stop, died) ~ A, visits,
      weights = w, cluster = id, model = TRUE, eps = 1e-12, toler.chol = 1e-13
    )
  }
  fit <- cox()
  influence <- residuals(fit, "dfbeta", weighted = TRUE) +
    through(top, function(a) coef(cox(a = a))) + through(bottom, function(b) coef(cox(b = b)))
  show(coef(fit), sqrt(fit$var), root(rowsum(influence, visits$id)))
}

overlap_restricted_mean <- function() {
  cohort <- data_of("overlap-restricted-mean.md", "cohort")
  ps <- logistic(hormon ~ age + meno + log(nodes) + grade + size + log1p(pgr) + chemo, cohort)
  overlap <- function(coefficients) abs(cohort$hormon - predicted(ps, coefficients))
  curve <- function(a, coefficients) {
    rows <- transform(cohort, w = overlap(coefficients))[cohort$hormon == a, ]
    # The call must hold the rows, as residuals() evaluates it again.
    do.call(survfit, list(Surv(years, death) ~ 1, data = rows, weights = rows$w))
  }
  area <- function(a, coefficients) summary(curve(a, coefficients), rmean = 5)$table[["rmean"]]
  gain <- function(coefficients) area(1, coefficients) - area(0, coefficients)
  direct <- numeric(nrow(cohort))
  for (a in 0:1) {
    own <- residuals(curve(a, coef(ps)), times = 5, type = "rmst", weighted = TRUE)
    direct[cohort$hormon == a] <- (2 * a - 1) * own
  }
  show(gain(coef(ps)), root(direct), root(direct + through(ps, gain)))
}

mann_whitney <- function() {
  fit <- concordance(qsmk ~ gain, data_of("mann-whitney.md", "nhefs"))
  show(coef(fit), sqrt(vcov(fit)))
}

marginal_structural_cox()
overlap_restricted_mean()
mann_whitney()
