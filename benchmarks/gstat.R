# Usage: Rscript gstat.R FOLDER
# Kriges hidden.csv from known.csv, a group at a time, and writes kriged.csv with the CPU seconds.
suppressMessages(library(gstat))
setwd(commandArgs(trailingOnly = TRUE))
set.seed(0)

krige_group <- function(known, hidden) {
  known <- aggregate(z ~ x + y, known, mean)  # Repeated places make the system singular.
  thinned <- known[head(sample(nrow(known)), 5000), ]
  binned <- variogram(z ~ 1, ~ x + y, thinned, cutoff = (max(known$x) - min(known$x)) / 10)
  law <- suppressWarnings(fit.variogram(binned, vgm(c("Exp", "Sph", "Mat")), fit.kappa = TRUE))
  result <- krige(z ~ 1, ~ x + y, known, hidden, law, nmax = 30, debug.level = 0)
  data.frame(row = hidden$row, mean = result$var1.pred, variance = result$var1.var)
}

known <- split(read.csv("known.csv"), ~ group)
hidden <- split(read.csv("hidden.csv"), ~ group)
taken <- system.time(kriged <- do.call(rbind, Map(krige_group, known[names(hidden)], hidden)))
kriged$seconds <- taken[["user.self"]] + taken[["sys.self"]]
write.csv(kriged[order(kriged$row), ], "kriged.csv", row.names = FALSE)
