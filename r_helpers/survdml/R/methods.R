# R's usual methods. Those for the estimates read the object alone, and so need no Python.

most_printed <- 40

print.survdml <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  cat(x$title, "\n\n", sep = "")
  print(utils::head(estimate_matrix(x), most_printed), digits = digits)
  more <- length(x$labels) - most_printed
  if (more > 0) cat("And ", more, " more, which tidy() has.\n", sep = "")
  cat("\nThese are the ", x$estimator, " estimates. summary() has the others, and the notes.\n",
    sep = ""
  )
  for (text in x$warnings) writeLines(strwrap(paste("Warning:", text), exdent = 2))
  invisible(x)
}

summary.survdml <- function(object, ...) {
  refuse_extra(...)
  parts <- list(
    text = object$summary, coefficients = estimate_matrix(object), notes = object$notes,
    warnings = object$warnings
  )
  structure(parts, class = "summary.survdml")
}

print.summary.survdml <- function(x, ...) {
  writeLines(x$text)
  invisible(x)
}

estimate_matrix <- function(fit) {
  cbind(Estimate = coef(fit), `Std. Error` = SE(fit), confint(fit))
}

coef.survdml <- function(object, estimator = NULL, ...) {
  refuse_extra(...)
  column_of(object, object$estimates, estimator, "estimate")
}

SE.survdml <- function(object, estimator = NULL, ...) { # nolint: object_name_linter.
  refuse_extra(...)
  column_of(object, object$estimates, estimator, "std_error")
}

vcov.survdml <- function(object, estimator = NULL, ...) {
  refuse_extra(...)
  estimator <- chosen_estimator(object, estimator)
  if (estimator == object$estimator && !is.null(object$vcov)) {
    return(object$vcov)
  }
  values <- as.matrix(call_method(object, "vcov", estimator = estimator))
  structure(values, dimnames = list(object$labels, object$labels))
}

confint.survdml <- function(object, parm, level = object$settings$level, estimator = NULL, ...) {
  refuse_extra(...)
  estimates <- estimates_at(object, level)
  limits <- cbind(
    column_of(object, estimates, estimator, "conf_low"),
    column_of(object, estimates, estimator, "conf_high")
  )
  tails <- 100 * c(1 - level, 1 + level) / 2
  colnames(limits) <- paste(format(tails, trim = TRUE, scientific = FALSE, digits = 3), "%")
  if (missing(parm)) limits else limits[parm, , drop = FALSE]
}

# nolint start: object_name_linter. These arguments have broom's names.
tidy.survdml <- function(x, details = FALSE, conf.int = TRUE, conf.level = x$settings$level, ...) {
  # nolint end
  refuse_extra(...)
  estimates <- estimates_at(x, conf.level)
  left_out <- c(
    if (!details) c("std_error_reference", "std_error_nonprob", "fmi"),
    if (!conf.int) c("conf_low", "conf_high")
  )
  estimates[setdiff(names(estimates), left_out)]
}

svycontrast.survdml <- function(stat, contrasts, ...) {
  as_svystat <- structure(coef(stat), var = vcov(stat), statistic = "estimate", class = "svystat")
  svycontrast(as_svystat, contrasts, ...)
}

plot.survdml <- function(x, kind = NULL, ..., file = NULL) {
  request <- list(
    fit = reference_to(x), file = if (!is.null(file)) as_utf8(path.expand(file)),
    arguments = pack_arguments(list(kind = kind, ...))
  )
  picture <- ask_python("plot", request, quote(plot()))
  if (is.null(file)) draw_picture(picture$pixels, picture$size)
  invisible(x)
}

# As large as the device allows, in its own proportions.
draw_picture <- function(pixels, size) {
  previous <- graphics::par(mar = rep(0, 4))
  on.exit(graphics::par(previous))
  graphics::plot.new()
  graphics::plot.window(c(0, size[2]), c(0, size[1]), xaxs = "i", yaxs = "i", asp = 1)
  image <- structure(pixels, dim = size, class = "nativeRaster", channels = 4L)
  graphics::rasterImage(image, 0, 0, size[2], size[1])
}

weights.survdml <- function(object, ...) {
  request <- list(fit = reference_to(object), arguments = pack_arguments(list(...)))
  values <- ask_python("weights", request, quote(weights()))
  replace(values, is.na(values), NA)
}

augment.survdml <- function(x, ...) {
  request <- list(fit = reference_to(x), arguments = pack_arguments(list(...)))
  reply <- ask_python("augment", request, quote(augment()))
  data <- first_copy(reply$data)
  data[names(reply$added)] <- reply$added
  for (name in setdiff(names(attributes(reply$added)), c("names", "row.names", "class"))) {
    attr(data, name) <- attr(reply$added, name)
  }
  data
}

estimates_at <- function(fit, level) {
  if (!is.numeric(level) || length(level) != 1) abort("The level must be one number.")
  if (isTRUE(all.equal(level, fit$settings$level))) {
    return(fit$estimates)
  }
  ask_python("tidy_at", list(fit = reference_to(fit), level = as.numeric(level)))
}

column_of <- function(fit, estimates, estimator, column) {
  is_wanted <- estimates$estimator == chosen_estimator(fit, estimator)
  stats::setNames(estimates[[column]][is_wanted], fit$labels)
}

chosen_estimator <- function(fit, estimator) {
  if (is.null(estimator)) {
    return(fit$estimator)
  }
  known <- unique(fit$estimates$estimator)
  if (length(estimator) != 1 || !estimator %in% known) {
    abort("`estimator` must be one of ", toString(dQuote(known, FALSE)), ".")
  }
  estimator
}

# A misspelt option would otherwise vanish into the dots. Other packages pass `complete` to
# coef() and vcov(), where it changes nothing here.
refuse_extra <- function(...) {
  given <- names(list(...))
  if (...length() > 0 && !identical(given, "complete")) {
    abort("This method has no use for ", toString(c(given[nzchar(given)], "that argument")[1]), ".")
  }
}
