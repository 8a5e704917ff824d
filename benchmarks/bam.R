# Fits mgcv's bam to known.csv and predicts hidden.csv, for benchmarks/real_surveys.py.
# Its arguments are the family's name and then the covariates'.
given <- commandArgs(trailingOnly = TRUE)
known <- read.csv("known.csv")
hidden <- read.csv("hidden.csv")
suppressPackageStartupMessages(library(mgcv))

is_share <- given[1] == "binomial"
parts <- c(
  paste0("s(x, y, k = ", min(150, floor(nrow(known) / 5)), ")"),
  if (length(given) > 1) paste0("s(", given[-1], ")"),
  if (var(known$year) > 0) "factor(year)",
  if (!is_share) "offset(log(size))"
)
response <- if (is_share) "cbind(value, size - value)" else "value"
model <- as.formula(paste(response, "~", paste(parts, collapse = " + ")))
law <- list(binomial = binomial, negative_binomial = nb, tweedie = tw)[[given[1]]]()

start <- proc.time()
found <- predict(bam(model, law, known, discrete = TRUE), hidden, type = "response")
used <- proc.time() - start
if (is_share) found <- found * hidden$size
writeLines(format(c(used[["user.self"]] + used[["sys.self"]], found), digits = 10), "found.txt")
