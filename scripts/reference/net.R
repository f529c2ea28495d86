# Writes tests/reference/net.json: survival and relsurv on the infarction data.
# Run from the top of the repository.
suppressMessages(library(relsurv))
d <- rdata
d$male <- as.integer(d$sex == 1)
# relsurv reports Ederer I only at observed times.
at <- sapply(c(365, 1826, 3652), function(t) max(d$time[d$time <= t]))
expected <- survexp(~1, d, rmap = list(age = age * 365.241, sex = sex, year = year), ratetable = slopop, times = at)
ederer <- rs.surv(Surv(time, cens) ~ 1, d, slopop, rmap = list(age = age * 365.241), method = "ederer1", add.times = at)
crude <- summary(cmp.rel(Surv(time, cens) ~ 1, d, slopop, rmap = list(age = age * 365.241), add.times = at), times = at, scale = 1)
em <- rsadd(Surv(time, cens) ~ male + age, d, slopop, int = 5, method = "EM", rmap = list(age = age * 365.241))
piecewise <- rsadd(Surv(time, cens) ~ male + age, d, slopop, int = c(0, 0.5, 1, 2, 5, 15), rmap = list(age = age * 365.241))
jsonlite::write_json(
  list(source = paste("survival", packageVersion("survival"), "relsurv", packageVersion("relsurv")), at = at,
       expected = unname(expected$surv), ederer1 = summary(ederer, times = at)$surv,
       ederer1_error = summary(ederer, times = at)$std.err, crude = unname(crude$est),
       em = unname(coef(em)), piecewise = unname(coef(piecewise))[1:2], piecewise_error = unname(sqrt(diag(piecewise$var)))[1:2]),
  "tests/reference/net.json", digits = I(10)
)
