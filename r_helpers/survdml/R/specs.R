# References, learners and settings. Each is a plain list, from which Python builds its own object
# for each fit, so it can be saved and used in another session.

new_spec <- function(maker, arguments, class = NULL) {
  pack_arguments(arguments) # What cannot cross is refused now.
  structure(list(maker = maker, arguments = arguments), class = c(class, "survdml_spec"))
}

design_from_cells <- function(table, count) {
  if (is.array(table) && missing(count)) {
    table <- as_cells(table, "table")
    count <- names(table)[ncol(table)]
  }
  new_spec("from_cells", list(table = table, count = count), "survdml_reference")
}

design_from_margins <- function(margins, population_size = NULL) {
  if (is.array(margins)) margins <- list(margins)
  if (!is.data.frame(margins) && !is.character(margins)) {
    given <- if (is.null(names(margins))) character(length(margins)) else names(margins)
    each <- Map(as_margin, as.list(margins), given)
    margins <- pack_named(lapply(each, `[[`, "values"), lapply(each, `[[`, "columns"), "margins")
  }
  arguments <- list(margins = margins, population_size = unname(population_size))
  new_spec("from_margins", arguments, "survdml_reference")
}

# A table names its own columns, and so does a data frame whose last column has the counts.
as_margin <- function(margin, name) {
  is_one_way <- length(dim(margin)) == 1 && nzchar(name)
  if (is.array(margin) && !is_one_way) margin <- as_cells(margin, "margins")
  columns <- if (is.data.frame(margin)) names(margin)[-ncol(margin)] else name
  if (nzchar(name) && name != paste(columns, collapse = ":")) {
    abort(
      "The margin '", name, "' is a table of ", toString(sQuote(columns, FALSE)), ". Leave it ",
      "without a name, or rename its columns.",
      kinds = "DesignError"
    )
  }
  list(columns = columns, values = margin)
}

as_cells <- function(table, name) {
  columns <- names(dimnames(table))
  if (is.null(columns) || !all(nzchar(columns))) {
    abort(
      "A table in `", name, "` must name its variables, as xtabs(~ sex + region, census) does.",
      kinds = "DesignError"
    )
  }
  cells <- as.data.frame(as.table(table))
  stats::setNames(cells, make.unique(c(columns, "Freq")))
}

survdml_design <- function(data, ...) {
  arguments <- list(data = pack_sample(data), ...)
  if (!any(c("replicates", "lonely_psu") %in% names(arguments))) {
    arguments$lonely_psu <- getOption("survey.lonely.psu")
  }
  new_spec("Design", arguments, "survdml_reference")
}

print.survdml_reference <- function(x, ...) {
  writeLines(ask_python("describe", list(arguments = pack_arguments(list(design = x)))))
  invisible(x)
}

super_learner <- function(library, ...) {
  new_spec("SuperLearner", list(library = unname(as.list(library)), ...))
}

survdml_learner <- function(.class, ...) {
  if (!is.character(.class) || length(.class) != 1) {
    abort("A learner is given by the name of its class, as in survdml_learner(\"XGBoost\").")
  }
  new_spec(.class, list(...))
}

cross_fit <- function(folds = 5, ...) {
  new_spec("CrossFit", list(folds = folds, ...))
}

impute_mice <- function(m = 5, ...) {
  new_spec("Mice", list(m = m, ...))
}

banner_book <- function(...) {
  new_spec("Book", list(...))
}
