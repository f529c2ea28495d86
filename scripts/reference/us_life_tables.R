# Writes the bundled US life tables from the NCHS rates that R's survival distributes.
# Run from the top of the repository.
library(survival)
for (name in c("us", "us_race")) {
  rates <- if (name == "us") survexp.us else survexp.usr
  table <- expand.grid(dimnames(rates))
  table$rate <- signif(as.vector(unclass(rates)) * 365.25, 5)
  write.csv(table, gzfile(sprintf("jaxsurv/data/bundled/%s.csv.gz", name)), row.names = FALSE, quote = FALSE)
}
