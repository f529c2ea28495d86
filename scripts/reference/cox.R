# Writes tests/reference/cox.json: R's survival on data with heavy ties, weights, delayed entry,
# strata, an offset and clusters. Run from the top of the repository.
library(survival)
set.seed(3)
n <- 120
d <- data.frame(x = round(rnorm(n), 3), g = sample(c("a", "b", "c"), n, TRUE), s = rep(1:2, n / 2),
                w = round(runif(n, 0.3, 3), 2), o = round(rnorm(n, 1, 0.2), 2), id = rep(1:40, 3))
d$time <- pmin(ceiling(rexp(n, 0.2 * exp(0.5 * d$x + 0.4 * (d$g == "b")))), 12)
d$event <- rbinom(n, 1, 0.75)
d$entry <- floor(d$time * runif(n) * rbinom(n, 1, 0.5))
new <- data.frame(x = c(-1, 0.5), g = c("a", "c"), s = 1:2, o = c(1, 1.3))
at <- c(0.5, 2, 5.5, 9)

fits <- lapply(c(efron = "efron", breslow = "breslow"), function(ties) {
  model <- Surv(entry, time, event) ~ x + g + strata(s) + offset(o)
  control <- coxph.control(eps = 1e-11, toler.chol = 1e-13)
  fit <- coxph(model, d, weights = w, ties = ties, robust = FALSE, control = control, model = TRUE)
  robust <- coxph(model, d, weights = w, ties = ties, cluster = id, control = control)
  curves <- summary(survfit(fit, new, conf.type = "log-log"), times = at)
  # coxph's own robust score test drops the offset from its residuals, so it is formed here.
  null <- coxph(model, d, weights = w, ties = ties, iter.max = 0, robust = FALSE)
  units <- residuals(null, "score", collapse = d$id, weighted = TRUE)
  robust_score <- drop(colSums(units) %*% solve(crossprod(units), colSums(units)))
  events <- which(d$event == 1)
  schoenfeld <- residuals(fit, "schoenfeld", weighted = FALSE)
  list(
    coefficients = unname(coef(fit)), classic = sqrt(diag(fit$var)), robust = sqrt(diag(robust$var)),
    log_likelihood = fit$loglik[2],
    tests = c(2 * diff(fit$loglik), fit$score, robust_score, robust$wald.test),
    martingale = unname(residuals(fit, "martingale")), deviance = unname(residuals(fit, "deviance")),
    score = unname(residuals(fit, "score", weighted = FALSE)), dfbeta = unname(residuals(fit, "dfbeta")),
    schoenfeld = unname(schoenfeld[order(order(d$s[events], d$time[events])), ]),
    zph = sapply(c("km", "rank", "identity", "log"),
                 function(g) unname(cox.zph(fit, transform = g)$table[, "chisq"]), simplify = FALSE),
    survival = curves$surv, std_error = curves$std.err, conf_low = curves$lower
  )
})

# The weighted Cox curves of each exposure group, and curves averaged over the sample.
weighted <- summary(survfit(coxph(Surv(entry, time, event) ~ strata(g), d, weights = w)), times = at)
outcome <- coxph(Surv(entry, time, event) ~ g + x, d, weights = w)
averaged <- sapply(c("a", "b", "c"), function(level) {
  summary(survfit(outcome, transform(d, g = level), se.fit = FALSE), times = at)$surv %*% d$w / sum(d$w)
})
jsonlite::write_json(
  list(source = paste("survival", packageVersion("survival")), data = as.list(d), new = as.list(new),
       at = at, fits = fits, ipw_cox = weighted$surv, g_computation = c(averaged)),
  "tests/reference/cox.json", digits = I(12)
)
