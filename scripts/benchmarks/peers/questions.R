# Usage: Rscript questions.R states|trials|lasso rows.bin
# The file holds columns of doubles, in the order that questions.py writes them.
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
timed <- function(name, work) cat(name, system.time(work)[["elapsed"]], "\n")
read_columns <- function(count) {
  matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), ncol = count)
}

if (arguments[1] == "states") {
  d <- setNames(data.frame(read_columns(5)), c("id", "start", "time", "state", "arm"))
  d$state <- factor(d$state, 0:3, c("censored", "well", "ill", "dead"))
  timed("survfit", survfit(Surv(start, time, state) ~ arm, d, id = id, timefix = FALSE))
} else if (arguments[1] == "trials") {
  # The table is already expanded, and neither the weights nor a variance is timed.
  d <- setNames(data.frame(read_columns(5)), c("dead", "arm", "trial", "step", "marker"))
  timed("glm", glm(dead ~ arm * (step + I(step^2)) + trial + I(trial^2) + marker, binomial, d))
} else {
  suppressMessages(library(glmnet))
  columns <- read_columns(502)
  set.seed(1)
  timed("cv.glmnet", cv.glmnet(columns[, -(1:2)], Surv(columns[, 1], columns[, 2]), family = "cox"))
}
