# Usage: Rscript incidence.R rows.bin, where the file has time, cause, treated and ten covariates.
suppressMessages({
  library(riskRegression)
  library(survival)
  library(prodlim)
})
path <- commandArgs(trailingOnly = TRUE)[1]
columns <- matrix(readBin(path, "double", file.size(path) / 8), ncol = 13)
covariates <- paste0("x", 0:9)
d <- setNames(as.data.frame(columns), c("time", "cause", "treated", covariates))
d$treated <- factor(d$treated)
# By default its errors also allow for the fitted models, as ours do, which takes it many minutes.
analyse <- function(rows) {
  causes <- do.call(CSC, list(reformulate(c("treated", covariates), "Hist(time, cause)"), data = rows))
  exposure <- glm(reformulate(covariates, "treated"), binomial, rows)
  loss <- coxph(Surv(time, cause == 0) ~ strata(treated), rows, x = TRUE, y = TRUE)
  ate(causes, treatment = exposure, censor = loss, data = rows, times = 2, cause = 1,
      estimator = "AIPTW", known.nuisance = TRUE, verbose = FALSE)
}
invisible(analyse(d[1:300, ]))
cat("seconds", system.time(found <- analyse(d))[["elapsed"]], "\n")
cat("difference", found$diffRisk$estimate[1], "\nstd_error", found$diffRisk$se[1], "\n")
