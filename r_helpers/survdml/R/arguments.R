# The user's values, in the form that pysurvdml/_from_r/arguments.py reads.

# Named arguments. One that is NULL is left out, so that it takes its default.
pack_arguments <- function(arguments) {
  given <- names(arguments)
  if (length(arguments) > 0 && (is.null(given) || !all(nzchar(given)))) {
    abort("Each option needs its name, as in by = ~sex.")
  }
  if (anyDuplicated(given)) abort("`", given[anyDuplicated(given)], "` is given twice.")
  arguments <- Filter(Negate(is.null), arguments)
  Map(pack, arguments, names(arguments))
}

# `name` is the option that the value belongs to, for errors.
pack <- function(x, name) {
  if (is.null(x)) {
    packed("null", NULL)
  } else if (inherits(x, "survdml_packed")) {
    x
  } else if (inherits(x, "survdml_spec")) {
    packed("spec", pack_arguments(x$arguments), maker = x$maker)
  } else if (is.data.frame(x)) {
    packed("frame", opaque(x))
  } else if (inherits(x, c("mids", "imputationList"))) {
    packed("copies", opaque(x))
  } else if (inherits(x, "formula")) {
    pack(column_names(x, name), name)
  } else {
    pack_plain(as_plain(x, name), name)
  }
}

packed <- function(type, value, ...) {
  structure(list(type = type, value = value, ...), class = "survdml_packed")
}

# A vector or a list, with no attribute but its names.
as_plain <- function(x, name) {
  if (inherits(x, "family")) {
    return(family_name(x))
  }
  is_vector <- typeof(x) %in% c("logical", "integer", "double", "character")
  if (!(is_vector || identical(class(x), "list")) || length(dim(x)) > 1) {
    abort("`", name, "` cannot be an object of class '", class(x)[1], "'.")
  }
  if (is_vector && anyNA(x)) abort("`", name, "` has a missing value.")
  values <- if (inherits(x, c("factor", "Date"))) as.character(x) else as.vector(unclass(x))
  stats::setNames(c(values), names(x))
}

pack_plain <- function(x, name) {
  if (!is.null(names(x))) {
    pack_named(x, as.list(names(x)), name)
  } else if (is.list(x) || length(x) != 1) {
    packed("list", lapply(x, pack, name))
  } else {
    packed("scalar", if (is.character(x)) as_utf8(x) else x)
  }
}

# Each key is one name, or the several of a joint margin.
pack_named <- function(x, keys, name) {
  if (anyNA(unlist(keys)) || !all(nzchar(unlist(keys))) || anyDuplicated(keys)) {
    abort("Each element of `", name, "` needs a name of its own.")
  }
  packed("named", lapply(unname(x), pack, name), keys = lapply(unname(keys), as_utf8))
}

# Under the C locale, text that is UTF-8 already must not be converted again.
as_utf8 <- function(text) {
  is_ready <- Encoding(text) == "unknown" & validUTF8(text)
  text[!is_ready] <- enc2utf8(text[!is_ready])
  text
}

family_name <- function(family) {
  name <- sub("^quasi(.+)", "\\1", family$family)
  links <- c(gaussian = "identity", binomial = "logit", poisson = "log")
  if (!identical(unname(links[name]), family$link)) {
    abort(
      "`family` must be gaussian, binomial or poisson with its usual link, not ", family$family,
      " with the link ", family$link, "."
    )
  }
  name
}

pack_design <- function(design) {
  if (inherits(design, "svyimputationList")) design <- design$designs
  if (inherits(design, "survdml_reference")) {
    pack(design, "design")
  } else if (inherits(design, c("survey.design", "svyrep.design"))) {
    packed("design", opaque(design))
  } else if (identical(class(design), "list") && length(design) > 0) {
    packed("list", lapply(unname(design), pack_design))
  } else {
    abort(
      "`design` cannot be an object of class '", class(design)[1], "'. For a survey, use ",
      "survey::svydesign(); for a census, design_from_cells() or design_from_margins().",
      kinds = "DesignError"
    )
  }
}

# Each sample's own reference, by its level. Identical ones cross once, and so share their error.
pack_design_by_level <- function(designs) {
  levels <- names(designs)
  if (anyNA(levels) || !all(nzchar(levels)) || anyDuplicated(levels)) {
    abort("Each reference in `design` needs its own level as a name.", kinds = "DesignError")
  }
  first <- vapply(designs, function(one) Position(function(x) identical(x, one), designs), 0L)
  distinct <- unique(first)
  packed("by_level", lapply(unname(designs)[distinct], pack_design),
    keys = as_utf8(levels), positions = match(first, distinct) - 1L
  )
}

# A data frame, or imputed copies of one.
pack_sample <- function(data) {
  is_copies <- identical(class(data), "list") && length(data) > 0 &&
    all(vapply(data, is.data.frame, NA))
  if (is_copies) {
    return(packed("copies", opaque(data)))
  }
  if (!inherits(data, c("data.frame", "mids", "imputationList"))) {
    abort(
      "`data` must be a data frame, a mids or a list of data frames, not an object of class '",
      class(data)[1], "'.",
      kinds = "DataError"
    )
  }
  pack(data, "data")
}

# The data frame itself, or the first of its imputed copies.
first_copy <- function(data) {
  if (inherits(data, "mids")) {
    mice::complete(data, 1)
  } else if (inherits(data, "imputationList")) {
    data$imputations[[1]]
  } else if (is.data.frame(data)) {
    data
  } else {
    data[[1]]
  }
}

# The names of the columns in any kind of sample or reference.
columns_of <- function(x) {
  if (is.data.frame(x)) {
    names(x)
  } else if (inherits(x, "mids")) {
    names(x$data)
  } else if (inherits(x, c("survey.design", "svyrep.design"))) {
    names(x$variables)
  } else if (is.list(x)) {
    unique(unlist(lapply(unclass(x), columns_of)))
  }
}
