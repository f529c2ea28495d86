# Rscript scripts/reference/papers.R > tests/reference/papers.json
library(survival)
suppressMessages(library(survey))
gbsg <- read.csv("tests/reference/data/gbsg.csv")
area <- function(d, w) {
  fit <- survfit(Surv(rfstime, status) ~ hormon, d, weights = w)
  unname(summary(fit, rmean = 1826)$table[, "rmean"])
}
# Every pair's distance is searched. The highest scores choose first.
matched <- function(caliper = Inf, replace = FALSE) {
  logit <- predict(glm(hormon ~ age + meno + size + nodes + pgr, binomial, gbsg))
  width <- caliper * sqrt(mean((logit - mean(logit))^2))
  w <- numeric(nrow(gbsg))
  for (i in Filter(function(i) gbsg$hormon[i] == 1, order(-logit))) {
    gap <- ifelse(gbsg$hormon == 0 & (replace | w == 0), abs(logit - logit[i]), Inf)
    pair <- c(i, which.min(gap))
    if (min(gap) <= width) w[pair] <- w[pair] + 1
  }
  list(rmst = area(gbsg[w > 0, ], w[w > 0]), matched = as.vector(table(gbsg$hormon[w > 0])))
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
  caliper = matched(caliper = 0.01),
  replacement = matched(replace = TRUE),
  survey = surveyed(design),
  survey_by_row = surveyed(by_row),
  survey_domain = surveyed(subset(design, x > 0 & !(psu == 1 & stratum <= 3))),
  stratified = c(exp(coef(stratified)), exp(coef(stratified)) * sqrt(stratified$var)),
  scaled_residuals = unname(cox.zph(plain)$y[, 2])
)), "\n")
