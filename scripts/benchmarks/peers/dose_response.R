# The 44-model search in each bootstrap replicate. Usage: Rscript dose_response.R rows.csv REPLICATES
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
all <- read.csv(arguments[1])
powers <- c(-2, -1, -0.5, 0, 0.5, 1, 2, 3)
term <- function(x, p) if (p == 0) log(x) else x^p
search <- function(d) {
  given <- lm(dose ~ x0 + x1 + x2, d)
  d$w <- dnorm(d$dose, mean(d$dose), sd(d$dose)) / dnorm(resid(given), 0, sigma(given))
  deviance <- function(basis) -2 * coxph(Surv(time, event) ~ basis, d, weights = w, robust = FALSE)$loglik[2]
  x <- d$dose / 60
  first <- sapply(powers, function(p) deviance(term(x, p)))
  second <- unlist(lapply(powers, function(p) sapply(powers[powers >= p], function(q) {
    deviance(cbind(term(x, p), if (p == q) term(x, p) * log(x) else term(x, q)))
  })))
  c(which.min(first), which.min(second))
}
set.seed(1)
took <- system.time(replicate(as.integer(arguments[2]), search(all[sample.int(nrow(all), replace = TRUE), ])))
cat("seconds", took[["elapsed"]], "\n")
