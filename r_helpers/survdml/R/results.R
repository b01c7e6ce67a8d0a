# The methods of Python's Result, as functions of a fit.

call_method <- function(.fit, .name, ...) {
  request <- list(fit = reference_to(.fit), name = .name, arguments = pack_arguments(list(...)))
  ask_python("method", request, short_call(sys.call(-1)))
}

# Python uses its live result if it has one under this key, and else opens the stored one.
reference_to <- function(fit) {
  if (!inherits(fit, "survdml")) {
    abort("`fit` must be a result of survdml(), not an object of class '", class(fit)[1], "'.")
  }
  list(key = fit$live$key, json = fit$json)
}

contrast <- function(fit, first = NULL, second = NULL, ...) {
  call_method(fit, "contrast", first = unname(first), second = unname(second), ...)
}

crosstab <- function(fit, ...) call_method(fit, "table", ...)

pooled <- function(fit, ...) call_method(fit, "pooled", ...)

totals <- function(fit) call_method(fit, "totals")

agreement <- function(fit) call_method(fit, "agreement")

benchmarks <- function(fit) call_method(fit, "benchmarks")

widened <- function(fit) call_method(fit, "widened")

balance <- function(fit, ...) call_method(fit, "balance", ...)

candidates <- function(fit, columns = NULL) {
  call_method(fit, "candidates", columns = unname(columns))
}

diagnostics <- function(fit) call_method(fit, "diagnostics")

ensemble <- function(fit) call_method(fit, "ensemble")

predictions <- function(fit) call_method(fit, "predictions")

sensitivity <- function(fit, amounts = NULL, ...) {
  call_method(fit, "sensitivity", amounts = unname(amounts), ...)
}

report <- function(fit, path, book = NULL) {
  call_method(fit, "report", path = path.expand(path), book = book)
  invisible(path)
}

to_excel <- function(fit, path, book = NULL) {
  call_method(fit, "to_excel", path = path.expand(path), book = book)
  invisible(path)
}

to_json <- function(fit, path) {
  call_method(fit, "to_json", path = path.expand(path))
  invisible(path)
}

from_json <- function(path) {
  request <- list(source = as_utf8(path.expand(path)))
  new_fit(ask_python("from_json", request, short_call(sys.call())), call = NULL)
}
