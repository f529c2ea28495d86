# Usage: Rscript cox.R refits gbsg.csv | large rows.bin | pseudo rows.bin
# A .bin file holds columns of doubles: time, event and ten covariates.
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
timed <- function(name, work) cat(name, system.time(work)[["elapsed"]], "\n")
fit_arrays <- function(x, y) {
  coxph.fit(x, y, NULL, NULL, NULL, coxph.control(), NULL, "efron", NULL, resid = FALSE)
}

if (arguments[1] == "refits") {
  d <- read.csv(arguments[2])
  model <- Surv(rfstime, status) ~ hormon + age + meno + size + grade + nodes + pgr + er
  x <- model.matrix(model, d)[, -1]
  y <- Surv(d$rfstime, d$status)
  draw <- function() sample.int(nrow(d), replace = TRUE)
  set.seed(1)
  timed("coxph", for (i in 1:1000) coxph(model, d[draw(), ]))
  timed("coxph.fit", for (i in 1:1000) { rows <- draw(); fit_arrays(x[rows, ], y[rows]) })
} else {
  columns <- matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), ncol = 12)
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
