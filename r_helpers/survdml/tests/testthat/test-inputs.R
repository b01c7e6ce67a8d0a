skip_without_core()

test_that("each kind of design gives survey's own estimate and standard error", {
  sexes <- data.frame(sex = c("M", "F"), Freq = c(47000, 49000))
  designs <- list(
    clustered = design,
    calibrated = survey::postStratify(design, ~sex, sexes),
    replicates = survey::as.svrepdesign(design),
    pps = survey::svydesign(~1, fpc = ~ I(1 / wt), data = reference, pps = "brewer")
  )
  for (one in designs) {
    fit <- quick(reference = one)
    expected <- survey::svymean(~y, one)
    expect_equal(coef(fit, "hajek"), coef(expected))
    expect_equal(c(SE(fit, "hajek")), c(SE(expected)), ignore_attr = TRUE)
  }
  own <- survdml_design(reference, weights = ~wt, strata = ~stratum, cluster = ~psu)
  expect_equal(tidy(quick(reference = own)), tidy(quick()))
})

test_that("a lonely cluster is advised on, and treated, through survey's option", {
  lonely <- survey::svydesign(~psu, strata = ~ I(psu > 1), weights = ~wt, data = reference)
  expect_error(quick(reference = lonely), "survey.lonely.psu", class = "survdml_design_error")
  previous <- options(survey.lonely.psu = "average")
  on.exit(options(previous))
  expected <- SE(survey::svymean(~y, lonely))
  expect_equal(c(SE(quick(reference = lonely), "hajek")), c(expected), ignore_attr = TRUE)
})

test_that("cells and margins, in R's forms, give the post-stratified mean", {
  counts <- as.table(array(c(30000, 70000), 2, list(sex = c("M", "F"))))
  expected <- sum(tapply(panel$y, panel$sex, mean) * c(0.3, 0.7))
  references <- list(
    design_from_cells(counts),
    design_from_cells(as.data.frame(counts), count = ~Freq),
    design_from_margins(counts),
    design_from_margins(list(as.data.frame(counts))),
    design_from_margins(list(sex = c(F = 0.7, M = 0.3)))
  )
  for (one in references) {
    fit <- survdml(y ~ sex, panel, one, learner = if (one$maker == "from_cells") "glm")
    expect_equal(coef(fit), c(y = expected), tolerance = 1e-6)
  }
  expect_error(design_from_margins(list(sex = c(F = 1, F = 2))), "name of its own")
  expect_error(design_from_margins(list(age = as.data.frame(counts))), "is a table of 'sex'")
})

test_that("a missing value of any type stays missing", {
  answer <- replace(panel$vote, 1:150, NA)
  panel$logical <- answer
  panel$integer <- as.integer(answer)
  panel$double <- as.numeric(answer)
  panel$text <- ifelse(answer, "yes", "no")
  panel$factor <- factor(panel$text)
  panel$date <- as.Date("2020-01-01") + answer
  formula <- logical + integer + double + text + factor + I(date > "2020-01-01") ~ age + sex
  fit <- quick(formula, panel, missing_outcomes = "exclude")
  expect_equal(unname(coef(fit, "naive")), rep(mean(answer, na.rm = TRUE), 6))
  expect_error(quick(logical ~ age, panel), 'missing = "drop"', class = "survdml_data_error")
})

test_that("labelled columns are read by their labels, and come back untouched", {
  skip_if_not_installed("haven")
  skip_if_not_installed("tibble")
  own <- tibble::as_tibble(panel)
  codes <- replace(as.numeric(panel$sex), 1:5, 9)
  own$sex <- haven::labelled_spss(codes, c(M = 1, F = 2, Refused = 9), na_values = 9)
  own$seen <- as.POSIXct("2020-06-01 12:00", tz = "Asia/Tokyo")
  own$visits <- as.list(seq_len(400))
  fit <- quick(data = own, by = ~sex, missing = "drop")
  expected <- coef(quick(data = panel[-(1:5), ], by = ~sex))
  expect_equal(coef(fit), expected)
  weighted <- augment(fit)
  expect_identical(weighted[names(own)], own)
  expect_identical(which(is.na(weighted$weight)), 1:5)
  expect_identical(which(is.na(weights(fit))), 1:5)
})

test_that("odd names and labels are text, and no code", {
  labels <- c("NA", "caf\u00e9 \"); stop(\"x")
  panel$`my group` <- labels[panel$sex]
  names(panel)[names(panel) == "vote"] <- "will vote"
  fit <- quick(`will vote` ~ age + sex, panel, by = ~`my group`)
  expect_setequal(names(coef(fit)), labels)
  expect_equal(coef(fit, "naive")[["NA"]], mean(panel$`will vote`[panel$sex == "M"]))
  wanted <- labels[2]
  part <- survdml(y ~ age, panel, design, subset = `my group` == wanted, learner = "glm")
  expect_equal(coef(part, "naive"), c(y = mean(panel$y[panel$sex == "F"])))
})

test_that("imputed copies are pooled by Rubin's rules", {
  skip_if_not_installed("mice")
  panel$age[1:40] <- NA
  imputed <- mice::mice(panel[c("age", "sex", "y")], m = 2, maxit = 1, printFlag = FALSE, seed = 1)
  each <- lapply(mice::complete(imputed, "all"), function(copy) quick(data = copy))
  means <- sapply(each, coef)
  fit <- quick(data = imputed)
  expect_equal(coef(fit), c(y = mean(means)))
  expect_equal(SE(fit)^2, c(y = mean(sapply(each, SE)^2) + 1.5 * var(means)))
  expect_identical(augment(fit)$age, mice::complete(imputed, 1)$age)
  expect_gt(tidy(quick(data = panel, missing = impute_mice(2)), details = TRUE)$fmi[1], 0)

  skip_if_not_installed("mitools")
  copies <- mitools::imputationList(list(reference, reference))
  designs <- survey::svydesign(~psu, strata = ~stratum, weights = ~wt, data = copies)
  expect_equal(coef(quick(data = imputed, reference = designs)), coef(fit))
})

test_that("formulas and conditions take the session's constants, in full precision", {
  limit <- panel$y[7]
  age <- 1 # A column of the same name comes first.
  fit <- survdml(I(y >= limit) ~ age + sex, panel, design, subset = age > 30, learner = "glm")
  expect_equal(unname(coef(fit, "naive")), mean(panel$y[panel$age > 30] >= limit))
  sexes <- "F"
  expected <- coef(quick(subset = "sex == 'F'", formula = y ~ age))
  expect_equal(coef(quick(subset = ~ sex %in% sexes, formula = y ~ age)), expected)
  expect_error(quick(subset = rep(TRUE, 400)), "condition on the columns")
  loose <- panel$age
  expect_error(quick(y ~ log(loose)), "loose", class = "survdml_error")
})

test_that("what cannot be honoured is refused by name", {
  expect_error(quick(bye = ~sex), "nearest name is 'by'", class = "survdml_option_error")
  expect_error(quick(by = ~ cut(age, 2)), "Add it to the data")
  expect_error(quick(level = NA), "`level` has a missing value")
  expect_error(survdml(y ~ age, panel, design, "glm"), "needs its name")
  expect_error(quick(reference = reference), "svydesign", class = "survdml_design_error")
  expect_error(quick(data = as.matrix(panel)), "matrix", class = "survdml_data_error")
  expect_error(quick(family = binomial("probit")), "probit")
  reference$wt[3] <- NA
  expect_error(quick(reference = survdml_design(reference, weights = ~wt)), "first at row 3")
})
