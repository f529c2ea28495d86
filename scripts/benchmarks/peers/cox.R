# Usage: Rscript cox.R refits gbsg.csv | wide rows.bin | large rows.bin | pseudo rows.bin
# A .bin file holds columns of doubles: time, event and ten covariates, or twenty for `wide`.
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
timed <- function(name, work) cat(name, system.time(work)[["elapsed"]], "\n")
fit_arrays <- function(x, y, start = NULL) {
  coxph.fit(x, y, NULL, NULL, start, coxph.control(), NULL, "efron", NULL, resid = FALSE)
}
warm_refits <- function(x, y, count) {
  start <- fit_arrays(x, y)$coefficients
  timed("coxph.fit", for (i in seq_len(count)) {
    rows <- sample.int(nrow(x), replace = TRUE)
    fit_arrays(x[rows, ], y[rows], start)
  })
}
read_columns <- function(count) {
  matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), ncol = count)
}

if (arguments[1] == "refits") {
  d <- read.csv(arguments[2])
  model <- Surv(rfstime, status) ~ hormon + age + meno + size + grade + nodes + pgr + er
  x <- model.matrix(model, d)[, -1]
  y <- Surv(d$rfstime, d$status)
  draw <- function() sample.int(nrow(d), replace = TRUE)
  set.seed(1)
  timed("coxph", for (i in 1:1000) coxph(model, d[draw(), ]))
  warm_refits(x, y, 1000)
} else if (arguments[1] == "wide") {
  columns <- read_columns(22)
  warm_refits(columns[, -(1:2)], Surv(columns[, 1], columns[, 2]), 50)
} else {
  columns <- read_columns(12)
  d <- setNames(as.data.frame(columns), c("time", "event", paste0("x", 0:9)))
  if (arguments[1] == "large") {
    timed("coxph", fit <- coxph(Surv(time, event) ~ ., d))
    x <- columns[, -(1:2)]
    y <- Surv(d$time, d$event)
    timed("coxph.fit", fit_arrays(x, y))
    cat("first_coefficient", format(coef(fit)[[1]], digits = 12), "\n")
  } else {
    timed("pseudo", pseudo(survfit(Surv(time, event) ~ 1, d), times = 2, type = "rmst"))
  }
}
