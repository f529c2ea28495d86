# Twelve small analyses with R's survival. Prints each one's seconds on a second pass if asked to.
library(survival)
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
formulas <- c("age + size", "age + meno + size + nodes + pgr + er", "age + factor(grade) + log(nodes) + size")

weighted <- function(data, terms, tau) {
  score <- fitted(glm(as.formula(paste("hormon ~", terms)), binomial, data))
  data$weight <- ifelse(data$hormon == 1, 1 / score, 1 / (1 - score))
  curves <- survfit(Surv(rfstime, status) ~ hormon, data, weights = weight, robust = TRUE)
  lapply(tau, function(each) summary(curves, rmean = each)$table)
}
hazards <- function(terms) summary(coxph(as.formula(paste("Surv(rfstime, status) ~ hormon +", terms)), data))

calls <- c(
  list(km = function() summary(survfit(Surv(rfstime, status) ~ hormon, data), times = c(365, 730, 1826))),
  setNames(lapply(formulas, function(x) function() weighted(data, x, 1826)), paste0("rmst", 1:3)),
  setNames(lapply(formulas, function(x) function() hazards(x)), paste0("cox", 1:3)),
  setNames(
    lapply(
      list(data$meno == 0, data$meno == 1, data$nodes <= 3, data$nodes > 3),
      function(rows) function() weighted(data[rows, ], formulas[1], 1500)
    ),
    paste0("subgroup", 1:4)
  ),
  list(horizons = function() weighted(data, formulas[1], c(365, 730, 1096)))
)
for (call in calls) call()
if (length(arguments) > 1) {
  for (name in names(calls)) cat(name, system.time(for (i in 1:20) calls[[name]]())[["elapsed"]] / 20, "\n")
}
