# Usage: Rscript time_varying.R rows.bin, where the file has time, event and ten covariates.
suppressMessages(library(survival))
path <- commandArgs(trailingOnly = TRUE)[1]
columns <- matrix(readBin(path, "double", file.size(path) / 8), ncol = 12)
covariates <- paste0("x", 0:9)
d <- setNames(as.data.frame(columns), c("time", "event", covariates))
model <- reformulate(c(covariates, "tt(x0)"), "Surv(time, event)")
took <- system.time(fit <- coxph(model, d, tt = function(x, t, ...) x * log(t)))
cat("seconds", took[["elapsed"]], "\nslope", format(coef(fit)[[11]], digits = 12), "\n")
