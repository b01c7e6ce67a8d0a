skip_without_core <- function() {
  skip_if_not(has_python_core(), "No Python has this version of pysurvdml")
}

# Synthetic people. The panel has too many young ones, and both samples answer `y`.
people <- function(n, mean_age) {
  age <- round(stats::rnorm(n, mean_age, 12))
  sex <- factor(sample(c("M", "F"), n, replace = TRUE), c("M", "F"))
  data.frame(age, sex, y = age / 10 + (sex == "F") + stats::rnorm(n))
}

set.seed(1)
panel <- people(400, 40)
panel$vote <- stats::runif(400) < stats::plogis((panel$age - 45) / 20)
reference <- cbind(
  people(240, 46),
  psu = rep(1:24, each = 10), stratum = rep(1:3, each = 80), wt = stats::runif(240, 200, 600)
)
design <- survey::svydesign(~psu, strata = ~stratum, weights = ~wt, data = reference)

quick <- function(formula = y ~ age + sex, data = panel, reference = design, ...) {
  survdml(formula, data, reference, learner = "glm", seed = 1, ...)
}
