# Usage: Rscript fine_gray.R crr|cifreg rows.bin, where the file has time, cause and ten covariates.
arguments <- commandArgs(trailingOnly = TRUE)
columns <- matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), ncol = 12)
d <- setNames(as.data.frame(columns), c("time", "cause", paste0("x", 0:9)))
if (arguments[1] == "crr") {
  library(cmprsk, quietly = TRUE)
  took <- system.time(first <- crr(d$time, d$cause, columns[, -(1:2)])$coef[[1]])
} else {
  suppressMessages(library(mets))
  model <- reformulate(paste0("x", 0:9), "Event(time, cause)")
  cifreg(model, d[1:500, ], cause = 1, propodds = NULL)
  took <- system.time(first <- cifreg(model, d, cause = 1, propodds = NULL)$coef[[1]])
}
cat("seconds", took[["elapsed"]], "\nfirst_coefficient", first, "\n")
