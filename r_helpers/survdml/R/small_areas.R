# Small areas. Their result is a fit like any other, with the national one as an element.

small_areas <- function(formula, data, design, area, area_data = NULL, predictors = NULL, ...,
                        subset = NULL) {
  arguments <- list(
    formula = formula, data = data, design = design, area = area, area_data = area_data,
    predictors = predictors, ...
  )
  fit_in_python("small_areas", arguments, substitute(subset), subset, match.call(), parent.frame())
}

aggregate.survdml <- function(x, groups = NULL, ...) {
  refuse_extra(...)
  if (is.list(groups)) groups <- lapply(groups, function(areas) as.list(unname(areas)))
  call_method(x, "aggregate", groups = groups)
}

leads <- function(fit) call_method(fit, "leads")

seats <- function(fit) call_method(fit, "seats")
