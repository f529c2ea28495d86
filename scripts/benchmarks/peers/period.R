# A period Pohar Perme curve on monthly intervals. Usage: Rscript period.R patients.csv rates.csv
suppressMessages(library(popEpi))
paths <- commandArgs(trailingOnly = TRUE)
d <- read.csv(paths[1])
rates <- read.csv(paths[2])
took <- system.time({
  sums <- lexpand(d, birth = born, entry = diagnosed, exit = left, status = dead, entry.status = 0,
                  breaks = list(fot = seq(0, 5, 1 / 12), per = c(1999, 2002)),
                  pophaz = rates, pp = TRUE, aggre = list(fot))
  curve <- survtab_ag(fot ~ 1, sums, surv.type = "surv.rel", relsurv.method = "pp",
                      d.pp = "from0to1.pp", d.pp.2 = "from0to1.pp.2", pyrs.pp = "ptime.pp")
})
cat("seconds", took[["elapsed"]], "\nfive_years", tail(curve$r.pp, 1), "\n")
