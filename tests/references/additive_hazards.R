# The values in docs/gallery/lin-ying.md.
suppressMessages(library(timereg))
d <- subset(survival::rotterdam, nodes > 0)
d$years <- (d$dtime + d$pid / 1e4) / 365.25
fit <- aalen(Surv(years, death) ~ const(hormon) + const(age) + const(nodes), d,
  n.sim = 0, max.time = max(d$years), max.clust = NULL)  # by default it pools subjects into 1,000 clusters
print(cbind(fit$gamma, sqrt(diag(fit$robvar.gamma))), digits = 10)
