# The five models of Gong and Schaubel by coxph on explicitly expanded data, and the effect.
# Usage: Rscript on_treated.R ROWS.csv SPACING TAU "COVARIATES"; prints JSON.
suppressMessages(library(survival))
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[1])
tau <- as.numeric(arguments[3])
began <- proc.time()[["elapsed"]]
terms <- arguments[4]
cox <- function(left, data, extra = "", ...) {
  coxph(as.formula(paste(left, "~", terms, extra)), data, ties = "breslow", robust = FALSE, ...)
}
columns <- function(data) model.matrix(as.formula(paste("~", terms)), data)[, -1, drop = FALSE]
risk <- function(fit, data) exp(drop(columns(data) %*% coef(fit)))
step <- function(curve, at, left = FALSE) c(0, curve$hazard)[findInterval(at, curve$time, left.open = left) + 1]

last <- rows[!duplicated(rows$id, fromLast = TRUE), ]
waiting <- rows[rows$treated == 0, ]
final <- waiting[!duplicated(waiting$id, fromLast = TRUE), ]
own <- match(waiting$id, last$id)
waiting$starts <- last$treated[own] == 1 & waiting$stop == final$stop[own]
treatment <- cox("Surv(start, stop, starts)", waiting[waiting$eligible == 1, ])
base <- basehaz(treatment, centered = FALSE)
waiting$risk <- risk(treatment, waiting) * waiting$eligible
gain <- waiting$risk * (step(base, waiting$stop) - step(base, waiting$start))
waiting$before <- ave(gain, waiting$id, FUN = cumsum) - gain
accumulated <- function(id, at, left) {
  row <- findInterval(id * 1e6 + at, waiting$id * 1e6 + waiting$start, left.open = left)
  waiting$before[row] + waiting$risk[row] * (step(base, at, left) - step(base, waiting$start[row]))
}

dates <- seq(min(rows$date), max(rows$date), as.numeric(arguments[2]))
records <- do.call(rbind, lapply(dates, function(date) {
  since <- date - waiting$date
  kept <- waiting$start <= since & since < waiting$stop & waiting$eligible == 1
  cbind(waiting[kept, ], section = rep(date, sum(kept)), since = since[kept])
}))
own <- match(records$id, last$id)
records$left <- final$stop[own] - records$since
records$starts <- last$treated[own] == 1
records$dies <- final$dead[own] == 1
stabiliser <- cox("Surv(left, starts)", records, "+ strata(section)")
bases <- basehaz(stabiliser, centered = FALSE)
bases <- split(bases, bases$strata)

times <- sort(unique(records$left[records$dies]))
counts <- findInterval(records$left, times)
long <- records[rep(seq_len(nrow(records)), counts), ]
long$slot <- sequence(counts)
long$t <- times[long$slot]
long$dies <- long$dies & long$t == long$left
steadying <- unsplit(Map(step, bases, split(long$t, long$section), TRUE), long$section)
long$w <- exp(accumulated(long$id, long$since + long$t, TRUE) - accumulated(long$id, long$since, FALSE) -
  risk(stabiliser, long) * steadying)
free <- coxph(as.formula(paste("Surv(slot - 1, slot, dies) ~", terms, "+ strata(section)")),
  long, weights = w, ties = "breslow", robust = FALSE)
pooled <- data.frame(time = times, hazard = cumsum(
  rowsum(long$w * long$dies, long$slot) / rowsum(long$w * risk(free, long), long$slot)))

after <- rows[rows$treated == 1, ]
after <- after[!duplicated(after$id), ]
own <- match(after$id, last$id)
after$left <- last$stop[own] - after$start
after$dies <- last$dead[own]
post <- cox("Surv(left, dies)", after)
entry <- rows[!duplicated(rows$id), ]
entry$left <- last$stop
entry$lost <- 1 - last$dead
censoring <- cox("Surv(left, lost)", entry)
share <- exp(risk(censoring, entry[own, ]) * step(basehaz(censoring, centered = FALSE), after$start, TRUE))
area <- function(curve, risks) {
  knots <- c(0, curve$time[curve$time < tau])
  weighted.mean(exp(-outer(risks, step(curve, knots))) %*% diff(c(knots, tau)), share)
}
fits <- list(treatment = treatment, stabiliser = stabiliser, "treatment-free" = free, "post-treatment" = post, censoring = censoring)
cat(jsonlite::toJSON(list(
  coefficients = lapply(fits, coef),
  rmst_untreated = area(pooled, risk(free, final[own, ])),
  rmst_treated = area(basehaz(post, centered = FALSE), risk(post, after)),
  seconds = proc.time()[["elapsed"]] - began, rows = nrow(long)
), digits = NA, auto_unbox = TRUE))
