# The functions that fit. They pass each option on under its own name.

survdml <- function(formula, data, design, ..., subset = NULL) {
  arguments <- list(formula = formula, data = data, design = design, ...)
  fit_in_python("estimate", arguments, substitute(subset), subset, match.call(), parent.frame())
}

survdml_quantile <- function(formula, data, design, probs = c(0.25, 0.5, 0.75), ...,
                             subset = NULL) {
  arguments <- list(formula = formula, data = data, design = design, probs = unname(probs), ...)
  fit_in_python("quantile", arguments, substitute(subset), subset, match.call(), parent.frame())
}

survdml_regress <- function(model, data, design, covariates = NULL, family = "gaussian", ...,
                            subset = NULL) {
  arguments <- list(
    model = model, data = data, design = design, covariates = covariates, family = family, ...
  )
  fit_in_python("regress", arguments, substitute(subset), subset, match.call(), parent.frame())
}

# `subset` is evaluated only if `condition`, its expression, names no column.
fit_in_python <- function(name, arguments, condition, subset, call, caller) {
  if (inherits(arguments[[1]], "formula") && length(arguments[[1]]) == 2) {
    abort("The formula needs an outcome, as in vote ~ age + sex.", kinds = "FormulaError")
  }
  is_by_level <- !is.null(arguments[["separately"]]) &&
    identical(class(arguments$design), "list") && !is.null(names(arguments$design))
  design <- (if (is_by_level) pack_design_by_level else pack_design)(arguments$design)
  samples <- list(data = pack_sample(arguments$data), design = design)
  scope <- list(
    columns = columns_of(arguments), rows = nrow(first_copy(arguments$data)),
    has_levels = !is.null(arguments[["by"]]) || length(arguments[["domain_size"]]) > 1
  )
  arguments$subset <- subset_text(condition, subset, scope, caller)
  arguments[names(samples)] <- samples
  # So set.seed() works as it does elsewhere. A checkpoint has a seed of its own to resume with.
  if (is.null(arguments[["seed"]]) && is.null(arguments[["checkpoint"]])) {
    arguments$seed <- sample.int(.Machine$integer.max, 1)
  }
  arguments[] <- Map(as_option, arguments, names(arguments), list(scope), list(caller))
  request <- list(name = name, arguments = pack_arguments(arguments))
  fit <- ask_python("fit", request, short_call(call), caller)
  call$seed <- fit$settings$seed # So that update() repeats the fit.
  new_fit(fit, call)
}

# The few options that R writes in a way of its own.
as_option <- function(value, name, scope, caller) {
  if (name %in% c("formula", "model", "selection", "covariates", "predictors")) {
    formula_text(value, scope)
  } else if (endsWith(name, "learner")) {
    as_learner(value, caller)
  } else if (name == "family" && is.function(value)) {
    value()
  } else if (!is.atomic(value) || (name == "domain_size" && scope$has_levels)) {
    value
  } else {
    unname(value) # Such as a total from svytotal(), or names from sapply().
  }
}

# Names of SuperLearner's wrappers stand for an ensemble of them, as in its `SL.library`.
as_learner <- function(learner, caller) {
  names <- if (!is.object(learner) && !is.function(learner)) unlist(learner)
  is_wrapper <- function(name) {
    found <- get0(name, caller, mode = "function")
    startsWith(name, "SL.") || (!is.null(found) && "newX" %in% names(formals(found)))
  }
  if (is.function(learner)) {
    abort("A wrapper is given by its name, as in learner = c(\"SL.mean\", \"SL.mine\").")
  }
  if (is.character(names) && any(vapply(names[nzchar(names) & !is.na(names)], is_wrapper, NA))) {
    return(super_learner(learner))
  }
  learner
}

# The call to show in a condition. Under do.call() the whole one would hold the data.
short_call <- function(call) {
  if (is.name(call[[1]]) || is.call(call[[1]])) call[1]
}

new_fit <- function(fit, call) {
  fit[c("notes", "warnings")] <- lapply(fit[c("notes", "warnings")], as.character)
  if (!is.null(fit$vcov)) dimnames(fit$vcov) <- list(fit$labels, fit$labels)
  fit$live <- live_marker(fit$key)
  fit$key <- NULL
  if (!is.null(fit$national)) fit$national <- new_fit(fit$national, call = NULL)
  fit$call <- call
  structure(fit, class = "survdml")
}

compare_samples <- function(data, design, columns = NULL) {
  design <- if (is.data.frame(design)) design else pack_design(design)
  arguments <- list(data = pack_sample(data), design = design, columns = columns)
  ask_python("compare", list(arguments = pack_arguments(arguments)), short_call(sys.call()))
}

synthetic_samples <- function(seed = 1) {
  ask_python("example", list(arguments = pack_arguments(list(seed = seed))), short_call(sys.call()))
}
