# Regenerates tests/data/everyday.json from models.csv. Run from the top of the repository.
suppressMessages({library(survival); library(geepack); library(quantreg); library(jsonlite)})
d <- read.csv("tests/data/models.csv")

aft <- survreg(Surv(time, event) ~ x + z + g, d, weights = w,
               control = survreg.control(rel.tolerance = 1e-13, iter.max = 100))
new <- data.frame(x = c(-1, 0.5), z = c(0, 1), g = c("a", "c"))
# survreg's own robust variance leaves the weights out of its residuals.
dfbeta <- rowsum(d$w * resid(aft, "dfbeta"), d$id)
weibull <- list(coef = unname(c(coef(aft), log(aft$scale))), se = unname(sqrt(colSums(dfbeta^2))),
                median = unname(predict(aft, new, type = "quantile", p = 0.5)),
                risk = psurvreg(4, predict(aft, new, type = "lp"), aft$scale))

sorted <- d[order(d$id), ]
gee <- lapply(list(gaussian = "cost", binomial = "y", poisson = "count"), function(response) {
  family <- c(cost = "gaussian", y = "binomial", count = "poisson")[[response]]
  f <- geeglm(as.formula(paste(response, "~ x + z")), family, sorted, id = id, corstr = "exchangeable",
              control = geese.control(epsilon = 1e-13, maxit = 200))
  list(response = response, coef = unname(c(coef(f), f$geese$alpha)))
})
pbc <- geeglm(hepato ~ day + trt + age, binomial, subset(pbcseq, !is.na(hepato)), id = id,
              corstr = "exchangeable", control = geese.control(epsilon = 1e-13, maxit = 200))

f <- rq(cost ~ x + z, 0.3, d, weights = w)
write_json(list(source = paste("R", getRversion(), "survival", packageVersion("survival"), "geepack",
                               packageVersion("geepack"), "quantreg", packageVersion("quantreg")),
                weibull = weibull, gee = gee, pbc = unname(c(coef(pbc), pbc$geese$alpha)),
                quantile = list(coef = unname(coef(f)))),
           "tests/data/everyday.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
