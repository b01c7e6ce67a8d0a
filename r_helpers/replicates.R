# The adjusted panel as a design of the survey package.

#' An svrepdesign, or an svyimputationList of them, from the columns of augment(replicates=).
#'
#' `settings` is that frame's attrs["replicates"] as a list. This needs nothing else from Python,
#' nor from the other files here.
adjusted_design <- function(data, settings) {
  replicates <- unlist(settings$columns)
  own <- !names(data) %in% c(settings$weight, replicates, settings$imputation)
  design_of <- function(rows) {
    rows <- rows[!is.na(data[[settings$weight]][rows])]
    design <- survey::svrepdesign(
      variables = data[rows, own, drop = FALSE], weights = data[[settings$weight]][rows],
      repweights = as.matrix(data[rows, replicates]), type = "Fay", rho = settings$fay,
      combined.weights = TRUE, mse = TRUE
    )
    design$degf <- as.numeric(settings$df)
    design$call <- quote(to_survey())
    design
  }
  rows <- seq_len(nrow(data))
  if (is.null(settings$imputation)) {
    return(design_of(rows))
  }
  designs <- unname(lapply(split(rows, data[[settings$imputation]]), design_of))
  structure(list(designs = designs, call = quote(to_survey())), class = "svyimputationList")
}

adjusted_design_for_python <- function(data, settings) {
  opaque(adjusted_design(data, settings))
}
