# The adjusted panel as a design of the survey package.

to_survey <- function(fit, path = NULL, replicates = 200, ...) {
  if (!is.null(path) && !is.character(path)) {
    abort("`path` must name a file. The number of replicates is `replicates`.")
  }
  arguments <- pack_arguments(list(replicates = replicates, ...))
  request <- list(fit = reference_to(fit), arguments = arguments)
  reply <- ask_python("to_survey", request, short_call(sys.call()))
  design <- reply$design
  own <- first_copy(reply$data)
  if (inherits(design, "svyimputationList")) {
    design$designs <- lapply(design$designs, with_own_columns, own)
  } else {
    design <- with_own_columns(design, own)
  }
  if (!is.null(path)) saveRDS(design, path)
  design
}

# Dates, times and the like go back to the user's own, and variable labels return. A labelled column
# stays as the fit read it, since survey would take its codes for numbers, the missing ones too.
with_own_columns <- function(design, own) {
  rows <- (as.integer(row.names(design$variables)) - 1) %% nrow(own) + 1
  for (name in Filter(nzchar, names(own))) {
    column <- own[[name]]
    is_plain <- is.atomic(column) && !is.object(column) && is.null(dim(column))
    if (!is_plain && !inherits(column, c("factor", "haven_labelled", "labelled"))) {
      design$variables[[name]] <- as.data.frame(own[name])[rows, 1]
    }
    if (name %in% names(design$variables)) {
      attr(design$variables[[name]], "label") <- attr(column, "label", exact = TRUE)
    }
  }
  structure(design, class = c("survdml_adjusted", class(design)))
}

# survey hands the weights to MASS::polr as they are, and its starting values often fail on weights
# that sum to a population. Their scale changes neither the coefficients nor the covariance.
svyolr.survdml_adjusted <- function(formula, design, ...) {
  scale <- mean(weights(design, "sampling"))
  design$repweights <- weights(design, "analysis") / scale
  design$pweights <- weights(design, "sampling") / scale
  design$combined.weights <- TRUE
  class(design) <- setdiff(class(design), "survdml_adjusted")
  model <- svyolr(formula, design, ...)
  model$call <- sys.call()
  model$call[[1]] <- quote(svyolr)
  model
}
