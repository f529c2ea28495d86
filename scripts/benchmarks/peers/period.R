# A period Pohar Perme curve on monthly intervals. Usage: Rscript period.R patients.csv rates.csv
suppressMessages(library(popEpi))
paths <- commandArgs(trailingOnly = TRUE)
d <- read.csv(paths[1])
rates <- read.csv(paths[2])
took <- system.time({
  pieces <- lexpand(d, birth = born, entry = diagnosed, exit = left, status = dead,
                    breaks = list(fot = seq(0, 5, 1 / 12), per = c(1999, 2002)))
  curve <- survtab(fot ~ 1, pieces, surv.type = "surv.rel", relsurv.method = "pp", pophaz = rates)
})
cat("seconds", took[["elapsed"]], "\nfive_years", tail(curve$r.pp, 1), "\n")
