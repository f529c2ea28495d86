# Writes tests/reference/time_varying.json. Run it from the repository's root.
suppressMessages({
  library(survival)
  library(cmprsk)
})
gbsg <- read.csv("tests/reference/data/gbsg.csv")
gbsg$months <- ceiling(gbsg$rfstime / 90)
gbsg$start <- floor(gbsg$months * (seq_len(nrow(gbsg)) %% 3) / 4)
gbsg$w <- 1 + seq_len(nrow(gbsg)) %% 2
mgus <- read.csv("tests/reference/data/mgus2.csv")
numbers <- function(estimate, covariance) list(estimate = unname(estimate), std_error = sqrt(unname(diag(covariance))))

# Follow-up is split at every event time, so that the interaction is an ordinary column.
split <- survSplit(Surv(start, months, status) ~ ., gbsg, cut = 1:40)
split$hormon_later <- split$hormon * log(split$months)
split$nodes_later <- split$nodes * log(split$months)
tied <- coxph(Surv(start, months, status) ~ hormon + nodes + hormon_later + nodes_later + strata(meno),
              split, weights = w)
path <- data.frame(start = 0:11, months = 1:12, status = 0, hormon = 1, nodes = 3, hormon_later = log(1:12), id = 1)
plain <- coxph(Surv(start, months, status) ~ hormon + nodes + hormon_later, split, ties = "breslow")
curve <- summary(survfit(plain, path, id = id), times = 12)
# Along a path, survfit's standard error is a quarter above the bootstrap's. This is the delta method.
design <- as.matrix(split[names(coef(plain))])
risk <- drop(exp(design %*% coef(plain)))
steps <- sapply(1:12, function(month) {
  here <- split$months == month
  own <- c(1, 3, log(month))
  share <- exp(sum(own * coef(plain))) / sum(risk[here])
  sum(split$status[here]) * share * c(share, own - colSums(design[here, ] * risk[here]) / sum(risk[here]))
})
slope <- rowSums(steps)[-1]
curve_error <- curve$surv * sqrt(sum(steps[1, ]) + drop(slope %*% plain$var %*% slope))
fine <- crr(mgus$untied, mgus$cause, cbind(mgus$male, mgus$age), cov2 = mgus$age, tf = log, failcode = 2, gtol = 1e-10)
weibull <- survreg(Surv(rfstime, status) ~ hormon + nodes, gbsg)
found <- list(
  tied = numbers(coef(tied), tied$var),
  curve = curve$surv,
  curve_error = curve_error,
  fine_gray = numbers(fine$coef, fine$var),
  weibull = list(estimate = unname(c(-coef(weibull)[c(2, 3, 1)], 1) / weibull$scale), log_likelihood = weibull$loglik[2])
)
jsonlite::write_json(found, "tests/reference/time_varying.json", digits = 12, auto_unbox = TRUE)
