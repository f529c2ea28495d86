# Writes tests/data/typed.rds, a data frame with a column of each of R's usual types.
table <- data.frame(
  whole = c(1L, NA, 3L), real = c(0.5, 2, NA), flag = c(TRUE, FALSE, NA),
  code = c("042", "gr\u00f6\u00dfe", NA), stage = factor(c("late", NA, "early"), c("late", "early")),
  dx = as.Date(c("2010-02-07", NA, "1955-12-31")),
  seen = as.POSIXct("2010-07-01 00:30", tz = "Europe/Ljubljana"),
  days = as.difftime(1:3, units = "days")
)
table$status <- structure(c(0, 1, 2), labels = c(Alive = 0, Cancer = 1, Other = 2), class = "haven_labelled")
table$nested <- list(1, 2:3, "x")
class(table) <- c("tbl_df", "tbl", "data.frame")
saveRDS(table, "tests/data/typed.rds")
