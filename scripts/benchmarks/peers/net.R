# The whole Pohar Perme curve. Usage: Rscript net.R patients.csv
suppressMessages(library(relsurv))
d <- read.csv(commandArgs(trailingOnly = TRUE)[1])
d$date <- as.Date(d$date)
took <- system.time(curve <- rs.surv(Surv(time, dead) ~ 1, d, slopop, rmap = list(age = age * 365.241, sex = sex, year = date)))
cat("seconds", took[["elapsed"]], "\nfive_years", summary(curve, times = 1826)$surv, "\n")
