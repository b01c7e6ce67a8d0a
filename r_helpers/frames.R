# Data frames as plain vectors, which is how they cross between R and Python.
#
# A column is a list of `kind` and `values`. Text and factors cross as codes with `levels`.

#' The columns of a data frame, or of each completed copy in a mids, imputationList or list.
describe_frames <- function(x) {
  if (inherits(x, "mids")) {
    if (!requireNamespace("mice")) refuse("r", "A mids object needs mice.", package = "mice")
    x <- unclass(mice::complete(x, "all"))
  } else if (inherits(x, "imputationList")) {
    x <- x$imputations
  } else if (is.data.frame(x)) {
    x <- list(x)
  }
  if (!is.list(x) || length(x) == 0 || !all(vapply(x, is.data.frame, NA))) {
    advice <- if (inherits(x, c("survey.design", "svyrep.design"))) {
      " For a survey design, use Design.from_r or Design.from_rds."
    }
    refuse(
      "data", "Expected an R data frame, a mids or a list of data frames, not an object of ",
      "class '", class(x)[1], "'.", advice
    )
  }
  unname(lapply(x, describe_frame))
}

describe_frame <- function(frame) {
  columns <- flatten_columns(frame)
  list(
    rows = nrow(frame),
    names = as_utf8(names(columns)),
    columns = unname(lapply(columns, describe_column))
  )
}

# A matrix or a data frame inside a column gives one column for each of its own.
flatten_columns <- function(frame) {
  parts <- Map(function(values, name) {
    if (length(dim(values)) != 2) {
      return(structure(list(values), names = name))
    }
    if (is.matrix(values)) values <- as.data.frame(unclass(values))
    inner <- flatten_columns(values)
    structure(inner, names = if (length(inner) == 1) name else paste(name, names(inner), sep = "."))
  }, unclass(frame), names(frame))
  do.call(c, unname(parts))
}

describe_column <- function(x) {
  if (inherits(x, c("haven_labelled", "labelled")) && !is.factor(x)) x <- apply_labels(x)
  if (is.factor(x)) {
    labels <- as_utf8(levels(x))
    labels[is.na(labels)] <- "NA"
    kind <- if (is.ordered(x)) "ordered" else "factor"
    list(kind = kind, values = as.integer(x), levels = make.unique(labels))
  } else if (inherits(x, "integer64")) {
    list(kind = "integer64", values = as.vector(unclass(x))) # The bits of 64-bit integers.
  } else if (inherits(x, c("Date", "POSIXt"))) {
    list(kind = "time", values = as.numeric(as.POSIXct(x)), zoned = !inherits(x, "Date"))
  } else if (inherits(x, "difftime")) {
    list(kind = "duration", values = as.numeric(x, units = "secs"))
  } else if (is.logical(x)) {
    list(kind = "logical", values = as.integer(x))
  } else if (typeof(x) %in% c("integer", "double")) {
    list(kind = typeof(x), values = as.vector(unclass(x)))
  } else {
    text <- as_utf8(unclass(x))
    labels <- unique(text[!is.na(text)])
    list(kind = "text", values = match(text, labels), levels = labels)
  }
}

#' Declared missing codes become NA. A column whose values all have labels becomes a factor.
apply_labels <- function(x) {
  labels <- attr(x, "labels", exact = TRUE)
  limits <- attr(x, "na_range", exact = TRUE)
  declared <- function(values) {
    within <- if (is.null(limits)) FALSE else values >= limits[1] & values <= limits[2]
    is.na(values) | values %in% attr(x, "na_values", exact = TRUE) | within
  }
  values <- as.vector(unclass(x))
  values[declared(values)] <- NA
  labels <- labels[!declared(labels)]
  if (length(labels) == 0 || !all(values %in% c(labels, NA))) {
    return(values)
  }
  factor(values, levels = labels, labels = make.unique(names(labels)))
}

#' The inverse of describe_frame().
build_frame <- function(names, columns, rows) {
  columns <- lapply(columns, function(column) {
    values <- column$values
    values[is.na(values)] <- NA # NaN is pandas' missing value.
    labels <- as.character(column$levels)
    switch(column$kind,
      factor = structure(values, levels = labels, class = "factor"),
      ordered = structure(values, levels = labels, class = c("ordered", "factor")),
      text = labels[values],
      logical = as.logical(values),
      time = .POSIXct(values, tz = "UTC"),
      duration = .difftime(values / 86400, "days"),
      values
    )
  })
  opaque(structure(
    columns,
    names = as.character(names), row.names = .set_row_names(rows), class = "data.frame"
  ))
}

read_rds <- function(path) {
  opaque(readRDS(path))
}

write_rds <- function(value, path) {
  saveRDS(value, path)
  NULL
}

labelled_matrix <- function(values, rows, columns) {
  dimnames(values) <- list(rows, columns)
  opaque(values)
}
