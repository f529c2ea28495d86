# Writes tests/reference/contrasts.json. Run it from the repository's root.
suppressMessages({
  library(survival)
  library(cmprsk)
})
gbsg <- read.csv("tests/reference/data/gbsg.csv")
mgus <- read.csv("tests/reference/data/mgus2.csv")
mgus$band <- cut(mgus$age, c(0, 65, 75, Inf), labels = FALSE)
p <- fitted(glm(hormon ~ age + meno + nodes, binomial, gbsg))
gbsg$w <- ifelse(gbsg$hormon == 1, mean(gbsg$hormon) / p, (1 - mean(gbsg$hormon)) / (1 - p))
gbsg$months <- ceiling(gbsg$rfstime / 90)
gbsg$start <- floor(gbsg$months * (seq_len(nrow(gbsg)) %% 3) / 4)

ratios <- function(fit) list(estimate = unname(exp(coef(fit))), log_error = sqrt(diag(fit$var)))
limits <- quantile(survfit(Surv(rfstime, status) ~ hormon, gbsg, conf.type = "log-log"), c(0.25, 0.5))
gray <- function(...) unname(cuminc(mgus$time, mgus$cause, ...)$Tests[, "stat"])
found <- list(
  three_groups = survdiff(Surv(months, status) ~ grade + strata(meno), gbsg, rho = 0.5)$chisq,
  late_entry = coxph(Surv(start, untied, status) ~ hormon, gbsg)$score,
  plain_ratios = ratios(coxph(Surv(months, status) ~ factor(grade), gbsg)),
  weighted_ratio = ratios(coxph(Surv(start, months, status) ~ hormon, gbsg, weights = w,
                                cluster = seq_len(nrow(gbsg)), ties = "breslow")),
  efron_ratio = ratios(coxph(Surv(months, status) ~ hormon, gbsg, weights = w)),
  quantiles = lapply(limits, function(x) as.vector(x)),
  follow_up = unname(quantile(survfit(Surv(untied, 1 - status) ~ hormon, gbsg), 0.5)$quantile[, 1]),
  gray_tied = gray(mgus$male),
  gray_strata = gray(mgus$band, strata = mgus$male, rho = 1)
)
jsonlite::write_json(found, "tests/reference/contrasts.json", digits = 12, auto_unbox = TRUE, na = "null")
