# 1,000 bootstrap replicates of the weighted RMST difference on GBSG.
# Usage: Rscript rmst_bootstrap.R gbsg.csv usual|tuned
arguments <- commandArgs(trailingOnly = TRUE)
gbsg <- read.csv(arguments[1])
tau <- 1826.25
model <- hormon ~ age + meno + size + grade + nodes + pgr + er
n <- nrow(gbsg)

if (arguments[2] == "usual") {
  library(survival)
  difference <- function(rows) {
    d <- gbsg[rows, ]
    p <- fitted(glm(model, binomial, d))
    d$w <- ifelse(d$hormon == 1, 1 / p, 1 / (1 - p))
    curves <- survfit(Surv(rfstime, status) ~ hormon, d, weights = w)
    diff(summary(curves, rmean = tau)$table[, "rmean"])
  }
} else {
  # Sorted once, counts as weights, a warm start, and cumulative sums in place of survfit.
  gbsg <- gbsg[order(gbsg$rfstime, -gbsg$status), ]
  x <- model.matrix(model, gbsg)
  family <- binomial()
  start <- glm.fit(x, gbsg$hormon, family = family)$coefficients
  arms <- lapply(0:1, function(a) {
    rows <- which(gbsg$hormon == a)
    list(rows = rows, event = gbsg$status[rows],
         width = diff(c(0, pmin(gbsg$rfstime[rows], tau), tau)))
  })
  area <- function(arm, w) {
    w <- w[arm$rows]
    hazard <- w * arm$event / pmax(rev(cumsum(rev(w))), 1e-300)
    sum(arm$width * c(1, cumprod(1 - hazard)))
  }
  difference <- function(rows) {
    count <- tabulate(rows, n)
    p <- glm.fit(x, gbsg$hormon, count, start, family = family)$fitted.values
    area(arms[[2]], count / p) - area(arms[[1]], count / (1 - p))
  }
}

set.seed(1)
elapsed <- system.time(draws <- replicate(1000, difference(sample.int(n, replace = TRUE))))
cat("seconds", elapsed[["elapsed"]], "\nestimate", difference(seq_len(n)), "\nstd_error", sd(draws), "\n")
