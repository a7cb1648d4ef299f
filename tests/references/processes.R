# Regenerates tests/data/processes.json: run from the repository's root.
library(survival)
d <- read.csv("tests/data/models.csv")
fit <- coxph(Surv(time, event) ~ z + x + strata(s), d, ties = "breslow", eps = 1e-11, toler.chol = 1e-13)
jsonlite::write_json(list(
  source = paste("survival", packageVersion("survival")),
  martingale = unname(round(residuals(fit), 10))
), "tests/data/processes.json", digits = NA, auto_unbox = TRUE)
