# Writes tests/reference/cloned.json from the heart transplant data. Run it from the repository's root.
heart <- read.csv("tests/reference/data/heart.csv")
people <- do.call(rbind, lapply(split(heart, heart$id), function(x) data.frame(
  id = x$id[1], age = x$age[1], end = max(x$stop), dead = max(x$event),
  began = min(x$start[x$transplant == 1], Inf))))
d <- merge(people, data.frame(k = 0:5))
d <- d[d$k * 20 < d$end, ]
d <- d[order(d$id, d$k), ]
d$y <- 1 * (d$dead == 1 & d$end <= 20 * (d$k + 1))
d$a <- 1 * (d$began <= 20 * d$k)
d$before <- 1 * (d$began <= 20 * (d$k - 1) & d$k > 0)
d$a[d$k == 0] <- 1 * (d$began[d$k == 0] <= 5)
d$before[d$k == 1] <- 1 * (d$began[d$k == 1] <= 5)
exactly <- glm.control(1e-12, 100)
chance <- function(model) {
  p <- ifelse(d$before == 1, 1, predict(glm(model, binomial, d[d$before == 0, ], control = exactly), d, "response"))
  ifelse(d$a == 1, p, 1 - p)
}
own <- chance(a ~ age + k)

# Each subject is cloned into "never" and "start by period 2", and censored on straying.
clone <- function(arm, strays, forced) {
  kept <- ave(strays, d$id, FUN = cumsum) == 0
  transform(d, arm = arm, w = ave(ifelse(forced, 1 / own, 1), id, FUN = cumprod))[kept, ]
}
clones <- rbind(clone("never", d$a, d$k >= 0), clone("soon", 1 * (d$k >= 2 & d$a == 0), d$k >= 2))
saturated <- glm(y ~ arm * factor(k), quasibinomial, clones, weights = w, control = exactly)
risk <- function(model, rows) 1 - prod(1 - predict(model, rows, "response"))

# The marginal structural model in cumulative dose, with stabilised weights that average 1 in each period.
d$w <- ave(chance(a ~ k) / own, d$id, FUN = cumprod)
d$w <- d$w / ave(d$w, d$k)
d$dose <- ave(d$a, d$id, FUN = cumsum)
dosed <- glm(y ~ dose + k, quasibinomial, d, weights = w, control = exactly)
jsonlite::write_json(list(
  rows = d[c("id", "k", "age", "a", "y")],
  cloned = sapply(c("never", "soon"), function(arm) risk(saturated, data.frame(arm = arm, k = 0:5))),
  dosed = c(risk(dosed, data.frame(dose = 0, k = 0:5)), risk(dosed, data.frame(dose = 1:6, k = 0:5)))
), "tests/reference/cloned.json", digits = 10, dataframe = "columns")
