# Rscript run_in_r.R TESTS FOLDER
#
# Stores fits in FOLDER for test_r_package.py to repeat in Python, and runs the testthat tests.

library(survdml)

words <- commandArgs(trailingOnly = TRUE)
samples <- synthetic_samples(2)
panel <- samples$panel
design <- survey::svydesign(~area, strata = ~region, weights = ~weight, data = samples$survey)
formula <- smokes ~ age + sex + education
fits <- list(
  default = survdml(formula, panel, design, by = ~sex, folds = 2, seed = 1),
  options = survdml(
    formula, panel, design,
    selection = ~ log(age) + education, subset = age >= 30, population_size = 2e5,
    domain_size = 1.6e5, learner = "glm", folds = cross_fit(3, repeats = 2), level = 0.9, seed = 7
  )
)
saveRDS(do.call(rbind, lapply(fits, tidy)), file.path(words[2], "estimates.rds"))

results <- testthat::test_dir(
  words[1],
  package = "survdml", load_package = "installed", reporter = "check"
)
outcomes <- unlist(lapply(results, `[[`, "results"), recursive = FALSE)
skipped <- Filter(function(outcome) inherits(outcome, "expectation_skip"), outcomes)
writeLines(unique(vapply(skipped, conditionMessage, "")), file.path(words[2], "skipped.txt"))
