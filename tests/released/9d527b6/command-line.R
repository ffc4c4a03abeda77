write.csv(panel, "panel.csv", row.names = FALSE, na = "")
status <- system2("synthdid", c(
  "sdid", shQuote("y ~ treat | state + year"), "panel.csv", "--out", "sdid.json"
))
stopifnot(status == 0)
fit <- jsonlite::fromJSON("sdid.json")
fit$estimates
fit$notes
