# Multiple imputation through mice.

#' `m` chains of imputations, which Python takes through their iterations, and so can time.
#'
#' `methods` names the columns that do not take mice's default; `arguments` go to mice().
start_chains <- function(data, m, maxit, methods, arguments) {
  method <- mice::make.method(data)
  method[names(methods)] <- unlist(methods)
  # By default mice leaves a collinear column unimputed, and refuses a factor with many predictors.
  defaults <- list(remove.collinear = FALSE, printFlag = FALSE)
  if (any(method %in% c("polyreg", "polr"))) defaults$nnet.MaxNWts <- 1e5 # nolint
  arguments <- utils::modifyList(defaults, arguments)
  # Given a single iteration, mice() builds other models for a monotone pattern. So it runs that.
  at_once <- if (maxit == 1) 1 else 0
  imputed <- without_warnings("Number of logged events", do.call(
    mice::mice, c(list(data, m = m, maxit = at_once, method = method), arguments)
  ))
  for_setup <- setdiff(names(formals(mice::mice)), "printFlag")
  for_iterations <- is.na(pmatch(names(arguments), for_setup, duplicates.ok = TRUE))
  opaque(list(imputed = imputed, arguments = arguments[for_iterations]))
}

#' The chains after so many iterations. They draw the same numbers as one call of mice() would.
advance_chains <- function(chains, iterations) {
  advance <- function(...) {
    mice::mice.mids(chains$imputed, maxit = iterations - chains$imputed$iteration, ...)
  }
  chains$imputed <- do.call(advance, chains$arguments)
  opaque(chains)
}

#' The completed copies of the data, and what mice logged on the way.
complete_chains <- function(chains) {
  events <- unique(chains$imputed$loggedEvents[c("dep", "meth", "out")])
  list(copies = describe_frames(chains$imputed), events = lapply(events, as_utf8))
}

#' Those of `methods` that mice does not have.
unknown_methods <- function(methods) {
  found <- vapply(paste0("mice.impute.", methods), exists, NA, envir = asNamespace("mice"))
  methods[!found]
}
