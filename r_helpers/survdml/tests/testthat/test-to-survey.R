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

test_that("svyolr converges, although the weights sum to a population", {
  panel$band <- cut(panel$y, c(-Inf, 4, 5, Inf), ordered_result = TRUE)
  adjusted <- to_survey(quick(data = panel), replicates = 20)
  model <- survey::svyolr(band ~ age + sex, adjusted)
  plain <- survey::svydesign(~1, weights = weights(adjusted, "sampling") / 240, data = panel)
  expect_equal(coef(model), coef(survey::svyolr(band ~ age + sex, plain)), tolerance = 1e-3)
  unscaled <- structure(adjusted, class = "svyrep.design")
  started <- survey::svyolr(band ~ age + sex, unscaled, start = coef(model))
  expect_equal(SE(model), SE(started), tolerance = 0.01)
})

test_that("imputed copies give what mitools pools", {
  skip_if_not_installed("mitools")
  copies <- lapply(1:2, function(copy) transform(panel, age = replace(age, 1:9, 30 + 5 * copy)))
  fit <- quick(data = copies)
  pooled <- mitools::MIcombine(with(to_survey(fit, replicates = 20), survey::svymean(~y)))
  expect_equal(coef(pooled)[["y"]], coef(fit)[["y"]])
  expect_error(suppressWarnings(augment(fit, replicates = 20)), "to_survey")
})
