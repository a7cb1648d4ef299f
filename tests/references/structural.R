# Regenerates tests/data/g_test_cox.json. Run from the repository's root.
library(survival)
d <- read.csv("tests/data/prophylaxis.csv")
d <- d[order(d$id, d$start), ]
total <- function(x) ave(x, d$id, FUN = sum)
decides <- ave(d$treated, d$id, FUN = cumsum) - d$treated == 0
grid <- c(-1, -0.4, 0, 0.5)

# Decisions are made at whole times, so a row is in the risk set of its own start alone.
score <- function(psi, formula, ties, history = FALSE, tested = "X") {
  used <- (d$stop - d$start) * exp(psi * d$treated)
  limit <- d$end * min(1, exp(psi))
  if (history) limit <- ave(used, d$id, FUN = cumsum) - used + (d$end - d$start) * min(1, exp(psi))
  d$X <- pmin(total(used), limit)
  d$D <- total(d$death) * (total(used) < limit)
  rows <- d[decides, ]
  null <- coxph(as.formula(paste("Surv(start - 0.5, start, treated) ~", formula)), rows,
                ties = ties, control = coxph.control(eps = 1e-13, toler.chol = 1e-14))
  wide <- as.formula(paste("Surv(start - 0.5, start, treated) ~", formula, "+", tested))
  added <- coxph(wide, rows, ties = ties, iter.max = 0, init = c(coef(null), 0))
  sign(tail(colSums(residuals(added, "score")), 1)) * sqrt(added$score)
}
z <- function(...) unname(sapply(grid, score, ...))
out <- list(
  source = paste("survival", packageVersion("survival"), "score tests, by tests/references/structural.R"),
  grid = grid,
  efron = z("L + V + end", "efron"),
  strata = z("V + end + strata(L)", "breslow", tested = "log(X)"),
  history = z("L + V + end", "efron", history = TRUE, tested = "D")
)
jsonlite::write_json(out, "tests/data/g_test_cox.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
