# Run from tests/data/. Writes longitudinal_models.json, for the control arm of dropout_trial.csv.
library(nlme)
d <- subset(read.csv("dropout_trial.csv"), R == 0)
d$since <- d$period - 1
control <- lmeControl(opt = "optim", niterEM = 2000, msTol = 1e-14, tolerance = 1e-12)
mixed <- lme(L ~ period, d, random = ~ since | id, method = "ML", control = control)
d$basis <- splines::ns(d$period, knots = 3, Boundary.knots = c(1, 5))
spline <- glm(event ~ basis + V + L, binomial, d, subset = censored == 0, epsilon = 1e-14)
out <- list(
  source = paste(R.version.string, "with nlme", packageVersion("nlme")),
  mixed = list(
    fixed = unname(fixef(mixed)), G = matrix(getVarCov(mixed), 2), sigma = mixed$sigma
  ),
  spline = list(
    coef = unname(coef(spline)[c("V", "L")]),
    se = unname(sqrt(diag(sandwich::vcovCL(spline, ~id, type = "HC0", cadjust = FALSE)))[c("V", "L")]),
    fitted = unname(head(fitted(spline), 5))
  )
)
jsonlite::write_json(out, "longitudinal_models.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
