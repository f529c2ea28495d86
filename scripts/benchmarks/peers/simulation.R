# A plain loop over Lee's design (n = 500, half exposed, 30% censored): the weighted Kaplan-Meier
# RMST difference at tau = 1 and 3. Usage: Rscript simulation.R DATA_SETS
library(survival)
count <- as.integer(commandArgs(trailingOnly = TRUE)[1])
one <- function(n = 500) {
  d <- data.frame(l1 = rnorm(n, 1, 0.25), l2 = rbinom(n, 1, 0.5))
  d$a <- rbinom(n, 1, plogis(-1.9 + 1.5 * d$l1 + 0.8 * d$l2))
  death <- 5 * (rexp(n) / (0.95 * 2.5^d$a * 1.2^d$l1 * 0.7^d$l2))^(1 / 1.8)
  loss <- (rexp(n) / 0.178)^(1 / 0.6)
  d$time <- pmin(death, loss)
  d$event <- death <= loss
  p <- fitted(glm(a ~ l1 + l2, binomial, d))
  d$w <- ifelse(d$a == 1, 1 / p, 1 / (1 - p))
  curves <- survfit(Surv(time, event) ~ a, d, weights = w)
  sapply(c(1, 3), function(tau) diff(summary(curves, rmean = tau)$table[, "rmean"]))
}
set.seed(1)
elapsed <- system.time(estimates <- replicate(count, one()))[["elapsed"]]
cat("seconds", elapsed, "\nmean", mean(estimates[2, ]), "\nsd", sd(estimates[2, ]), "\n")
