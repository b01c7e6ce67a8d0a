# Formulas and conditions as text, which the core reads by R's grammar.

formula_operators <- c("~", "+", "-", "*", ":", "/", "^", "(", "%in%")
most_constants <- 1000

# `scope` has the samples' `columns`, and the `rows` of the panel. Text passes as it is.
formula_text <- function(formula, scope) {
  if (!inherits(formula, "formula")) {
    return(formula)
  }
  parts <- if (length(formula) == 2) formula[[2]] else call("~", formula[[2]], formula[[3]])
  as_text(with_constants(parts, scope, environment(formula), is_term = TRUE))
}

# The condition may be bare, as in lm(), or a one-sided formula, or text.
subset_text <- function(expression, value, scope, env) {
  is_formula <- is.call(expression) && identical(expression[[1]], as.name("~"))
  if (is_formula || !any(all.vars(expression) %in% scope$columns)) {
    if (is.null(value) || is.character(value)) {
      return(value)
    }
    if (!inherits(value, "formula") || length(value) != 2) {
      abort(
        "`subset` must be a condition on the columns, such as age < 45, since it selects from ",
        "both samples."
      )
    }
    expression <- value[[2]]
    env <- environment(value)
  }
  as_text(with_constants(expression, scope, env, is_term = FALSE))
}

# Put in the values of the session's constants, such as `breaks` in cut(age, breaks).
# A name that stands as a term of its own is always a column.
with_constants <- function(expression, scope, env, is_term) {
  if (is.name(expression) && !is_term) {
    return(constant_or_name(expression, scope, env))
  }
  if (!is.call(expression) || identical(expression[[1]], as.name("$"))) {
    return(expression)
  }
  has_terms <- is_term && deparse1(expression[[1]], backtick = FALSE) %in% formula_operators
  arguments <- lapply(as.list(expression)[-1], with_constants, scope, env, has_terms)
  as.call(c(expression[[1]], arguments))
}

constant_or_name <- function(name, scope, env) {
  text <- as.character(name)
  if (text %in% c("", scope$columns) || !is.environment(env)) {
    return(name)
  }
  value <- get0(text, env)
  # A value for each row is no constant, and the core knows R's own constants, such as pi.
  is_constant <- length(value) %in% setdiff(seq_len(most_constants), scope$rows) &&
    is.atomic(value) && !identical(value, get0(text, baseenv()))
  if (is_constant) as_literal(value, otherwise = name) else name
}

as_literal <- function(value, otherwise) {
  if (inherits(value, "Date")) {
    call("as.Date", format(unname(value)))
  } else if (is.object(value) && !is.factor(value)) {
    otherwise
  } else {
    as.vector(value)
  }
}

# With 17 digits where 15 would change a number.
as_text <- function(expression) {
  locale <- Sys.getlocale("LC_CTYPE")
  if (locale %in% c("C", "POSIX")) { # There R would spell an accented letter as its bytes.
    suppressWarnings(Sys.setlocale("LC_CTYPE", "C.UTF-8"))
    on.exit(Sys.setlocale("LC_CTYPE", locale))
  }
  lines <- deparse(expression, 500L, backtick = TRUE, control = "digits17")
  paste(trimws(lines), collapse = " ")
}

# ~sex + region names two columns, as in the survey package.
column_names <- function(formula, name) {
  columns <- function(part) {
    if (is.call(part) && identical(part[[1]], as.name("+"))) {
      return(unlist(lapply(as.list(part)[-1], columns)))
    }
    if (!is.name(part)) {
      abort(
        "`", name, "` takes columns, as in ~sex + region, and ", as_text(part), " is not one. ",
        "Add it to the data as a column."
      )
    }
    as.character(part)
  }
  if (length(formula) != 2) abort("`", name, "` takes a formula with no left-hand side.")
  columns(formula[[2]])
}
