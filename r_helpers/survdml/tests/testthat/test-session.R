skip_without_core()

# Calls `action` in the middle of a fit.
fit_with <- function(action, ...) {
  SL.own <- function(...) { # nolint: object_name_linter.
    action()
    SuperLearner::SL.glm(...)
  }
  survdml(y ~ age, panel, design, learner = "glm", outcome_learner = "SL.own", folds = 2, ...)
}

test_that("the caller's wrappers are found, also in place of SuperLearner's own", {
  skip_if_not_installed("SuperLearner")
  # nolint start: object_name_linter.
  slope <- 0.25
  SL.glm <- function(newX, ...) list(pred = slope * newX$age, fit = list())
  # nolint end
  ensemble <- super_learner("SL.glm", folds = 2)
  fit <- survdml(y ~ age, panel, design, learner = "glm", outcome_learner = ensemble, folds = 2)
  expected <- slope * coef(survey::svymean(~age, design))
  expect_equal(coef(fit, "mass_imputation"), expected, ignore_attr = TRUE)
  expect_error(update(fit, n_jobs = 2), "workers cannot see")
})

test_that("a wrapper's warnings and errors are conditions of survdml", {
  skip_if_not_installed("SuperLearner")
  expect_warning(fit_with(function() warning("careful")), "careful", class = "survdml_warning")
  expect_error(fit_with(function() stop("broken")), "broken", class = "survdml_learner_error")
  expect_error(fit_with(quick), "from a wrapper")
})

test_that("a seed leaves the session alone, and without one set.seed() decides", {
  skip_if_not_installed("SuperLearner")
  snapshot <- function() list(globalenv()$.Random.seed, search(), options(), names(globalenv()))
  before <- snapshot()
  fit_with(function() stats::runif(1), seed = 1)
  expect_identical(snapshot(), before)
  fits <- lapply(c(1, 1, 2), function(seed) {
    set.seed(seed)
    coef(survdml(y ~ age, panel, design, learner = "glm", folds = 2))
  })
  expect_identical(fits[[1]], fits[[2]])
  expect_false(identical(fits[[1]], fits[[3]]))
})

test_that("Ctrl-C stops a fit, in R or in Python, and earlier fits keep their rows", {
  skip_on_os("windows")
  skip_if_not_installed("SuperLearner")
  earlier <- quick()
  stopped <- function(code) tryCatch(is.null(code), interrupt = function(i) TRUE)
  expect_true(stopped(fit_with(function() {
    tools::pskill(Sys.getpid(), tools::SIGINT)
    Sys.sleep(5)
  })))
  own <- survdml_design(reference, weights = ~wt)
  finger <- processx::process$new("sh", c("-c", "sleep 0.5; kill -INT $0", Sys.getpid()))
  expect_true(stopped(survdml(y ~ age, panel, own, folds = cross_fit(repeats = 100))))
  finger$wait()
  expect_length(weights(earlier), 400)
  expect_identical(coef(quick()), coef(earlier))
})

test_that("Python and R let go of a fit that is no longer held", {
  count_held <- function() {
    gc()
    capture.output(print(design_from_margins(list(age = 4))))
    length(running_python()$held)
  }
  quick() # To forget this fit clears whatever the earlier tests left.
  before <- count_held()
  fit <- quick()
  expect_gt(count_held(), before)
  rm(fit)
  expect_equal(count_held(), before)
})

test_that("R outlives a Python that dies during a fit", {
  skip_if_not_installed("SuperLearner")
  python <- running_python()$process$get_pid()
  crash <- function() tools::pskill(python, tools::SIGTERM)
  expect_error(fit_with(crash), "ended before it replied", class = "survdml_python_error")
})

test_that("a Python of another version is refused", {
  skip_on_os("windows")
  other <- tempfile()
  writeLines(c("#!/bin/sh", "echo survdml 0.0.1", "cat"), other)
  Sys.chmod(other)
  expect_identical(try_python(other), "it has pysurvdml 0.0.1.")
})
