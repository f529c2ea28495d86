# Writes tests/reference/competing.json: finegray + coxph and survfit under delayed entry.
# Run from the top of the repository.
library(survival)
set.seed(5)
n <- 200
d <- data.frame(x = round(rnorm(n), 3), z = rbinom(n, 1, 0.5), id = 1:n)
d$time <- 50 + round(rexp(n, 0.1 * exp(0.3 * d$x)), 4) + 0.01
d$tied <- ceiling(d$time)
d$cause <- sample(0:2, n, TRUE, c(0.25, 0.4, 0.35))
d$entry <- round(50 + (d$time - 50) * runif(n, 0, 0.9) * rbinom(n, 1, 0.5), 5)
tau <- 70
new <- data.frame(x = c(-1, 0.5), z = 0:1)

fit <- function(expanded, ...) {
  coxph(Surv(fgstart, fgstop, fgstatus) ~ x + z, expanded, weights = fgwt, cluster = id, model = TRUE, ...)
}
delayed <- fit(finegray(Surv(entry, time, factor(cause)) ~ ., d, id = id, etype = "1"))
tied <- fit(finegray(Surv(tied, factor(cause)) ~ ., d, etype = "1"))
short <- transform(d[d$entry < tau, ], cause = cause * (time <= tau), time = pmin(time, tau))
expanded <- finegray(Surv(entry, time, factor(cause)) ~ ., short, id = id, etype = "1")
varying <- coxph(Surv(fgstart, fgstop, fgstatus) ~ x + z + tt(z), expanded, weights = fgwt,
                 tt = function(z, t, ...) z * log(t / tau))
curve <- summary(survfit(Surv(entry, time, factor(cause)) ~ 1, d, id = id), times = tau)
jsonlite::write_json(
  list(source = paste("survival", packageVersion("survival")), data = as.list(d), new = as.list(new),
       delayed = unname(coef(delayed)), delayed_error = sqrt(diag(delayed$var)),
       incidence = c(1 - summary(survfit(delayed, new, se.fit = FALSE), times = 60)$surv),
       tied = unname(coef(tied)), varying = unname(coef(varying)),
       lifetime = c(1 - summary(survfit(fit(expanded), new, se.fit = FALSE), times = tau, extend = TRUE)$surv),
       risks = c(curve$pstate)[2:3], risk_errors = c(curve$std.err)[2:3]),
  "tests/reference/competing.json", digits = I(12)
)
