# The content of requests and replies. It is plain vectors and lists, in R's own serialization.
#
# A value of class "opaque", such as a survey design, stays in R, and Python gets its number.

write_message <- function(python, content, file) {
  saveRDS(hold_back(content, python), file, version = 2, compress = FALSE)
}

read_message <- function(python, file) {
  content <- revive(readRDS(file), python)
  rm(list = as.character(unlist(content$released)), envir = python$held)
  content
}

opaque <- function(value) {
  structure(list(value), class = "opaque")
}

hold_back <- function(value, python) {
  if (inherits(value, "opaque")) {
    python$held_so_far <- python$held_so_far + 1L
    assign(as.character(python$held_so_far), value[[1]], envir = python$held)
    opaque(python$held_so_far)
  } else if (is.list(value)) {
    lapply(value, hold_back, python)
  } else {
    value
  }
}

revive <- function(value, python) {
  if (!is.list(value)) {
    return(value)
  }
  parts <- lapply(value, revive, python)
  switch(class(value),
    survdml_held = get(as.character(parts$number), envir = python$held),
    survdml_table = do.call(structure, c(list(parts$frame), parts$attributes)),
    parts
  )
}

# Python keeps a fit's rows until R has collected this environment, and so the fit.
live_marker <- function(key) {
  marker <- new.env(parent = emptyenv())
  marker$key <- key
  reg.finalizer(marker, forget_fit)
  marker
}

forget_fit <- function(marker) {
  state$forgotten <- c(state$forgotten, marker$key)
}

take_forgotten <- function() {
  keys <- as.character(state$forgotten)
  state$forgotten <- setdiff(state$forgotten, keys)
  keys
}
