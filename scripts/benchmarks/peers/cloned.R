# Clone, censor and weight, in a bootstrap loop. Usage: Rscript cloned.R periods.csv replicates
arguments <- commandArgs(trailingOnly = TRUE)
whole <- read.csv(arguments[1])
running <- function(x, first) {
  total <- cumsum(x)
  total - (total - x)[first][cumsum(first)]
}
analyse <- function(d) {
  first <- d$k == 0
  d$last <- ifelse(first, 0, c(0, head(d$A, -1)))
  p <- fitted(glm(A ~ L1 + L2 + L3 + last, binomial, d))
  d$w <- exp(running(-log(ifelse(d$A == 1, p, 1 - p)), first))
  clones <- do.call(rbind, lapply(0:1, function(a) transform(d, arm = a)[running(d$A != a, first) == 0, ]))
  model <- glm(y ~ arm * factor(k), quasibinomial, clones, weights = w)
  sapply(0:1, function(a) 1 - prod(1 - predict(model, data.frame(arm = a, k = 0:6), "response")))
}
rows <- split(seq_len(nrow(whole)), whole$id)
took <- system.time(for (i in seq_len(as.integer(arguments[2]))) {
  analyse(whole[unlist(sample(rows, replace = TRUE), use.names = FALSE), ])
})
cat("seconds", took[["elapsed"]], "\nrisk", format(analyse(whole)[2], digits = 10), "\n")
