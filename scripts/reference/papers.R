# Rscript scripts/reference/papers.R > tests/reference/papers.json
library(survival)
library(MatchIt)
suppressMessages(library(survey))
gbsg <- read.csv("tests/reference/data/gbsg.csv")
area <- function(d, w) {
  fit <- survfit(Surv(rfstime, status) ~ hormon, d, weights = w)
  unname(summary(fit, rmean = 1826)$table[, "rmean"])
}
matched <- function(...) {
  found <- matchit(hormon ~ age + meno + size + nodes + pgr, gbsg, link = "linear.logit", ...)
  d <- match.data(found)
  list(rmst = area(d, d$weights), matched = as.vector(table(d$hormon)))
}

sampled <- read.csv("tests/reference/data/survey.csv")
design <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = sampled, nest = TRUE)
by_row <- svydesign(~1, strata = ~stratum, weights = ~weight, data = sampled)
surveyed <- function(design) {
  fit <- svycoxph(Surv(time, event) ~ x, design)
  c(coef(fit), SE(fit))
}

stratified <- coxph(Surv(rfstime, status) ~ hormon + strata(grade), gbsg, robust = TRUE)
plain <- coxph(Surv(untied, status) ~ hormon + age, gbsg)
cat(jsonlite::toJSON(digits = NA, list(
  pairs = matched(),
  caliper = matched(caliper = 0.05),
  replacement = matched(replace = TRUE),
  survey = surveyed(design),
  survey_by_row = surveyed(by_row),
  survey_domain = surveyed(subset(design, x > 0 & !(psu == 1 & stratum <= 3))),
  stratified = c(exp(coef(stratified)), exp(coef(stratified)) * sqrt(stratified$var)),
  scaled_residuals = unname(cox.zph(plain)$y[, 2])
)), "\n")
