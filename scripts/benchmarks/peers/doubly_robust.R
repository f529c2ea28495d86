# Usage: Rscript doubly_robust.R rows.bin, where the file has time, event, treated and ten covariates.
suppressMessages(library(mets))
path <- commandArgs(trailingOnly = TRUE)[1]
columns <- matrix(readBin(path, "double", file.size(path) / 8), ncol = 13)
covariates <- paste0("x", 0:9)
d <- setNames(as.data.frame(columns), c("time", "event", "treated", covariates))
d$treated <- factor(d$treated)
analyse <- function(rows) {
  resmeanATE(reformulate(c("treated", covariates), "Event(time, event)"), rows, time = 2,
             treat.model = reformulate(covariates, "treated"), cens.model = ~ strata(treated))
}
invisible(analyse(d[1:500, ]))
cat("seconds", system.time(analyse(d))[["elapsed"]], "\n")
