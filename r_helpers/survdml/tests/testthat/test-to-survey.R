skip_without_core()

test_that("the design gives dr2, and has the user's own columns on the rows in use", {
  panel$age[c(2, 9)] <- NA
  panel$joined <- as.Date("2020-01-01") + 1:400
  attr(panel$sex, "label") <- "Sex at birth"
  fit <- quick(vote ~ age + sex, panel, missing = "drop")
  file <- tempfile()
  adjusted <- to_survey(fit, file, replicates = 20)
  expect_equal(coef(survey::svymean(~vote, adjusted))[["voteTRUE"]], coef(fit)[["vote"]])
  expect_identical(adjusted$variables$joined, panel$joined[-c(2, 9)])
  expect_identical(attr(adjusted$variables$sex, "label"), "Sex at birth")
  expect_identical(readRDS(file), adjusted)
  columns <- augment(fit, replicates = 20)
  expect_equal(columns$weight_rep20[-c(2, 9)], unname(weights(adjusted, "analysis")[, 20]))
})
