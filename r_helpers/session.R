# Running a helper as a guest in someone else's R session.
#
# Python sources every file of this folder into one private environment, and calls each helper
# through guarded(). The files only define functions, so they can be sourced in plain R too.

#' Call `fun` on `args`, and put the session back as it was.
#'
#' Returns a list with `value`, or with `error`, `kind`, `package` and `advice`, or with
#' `interrupted`; and always with the distinct `warnings` and the printed `output`.
guarded <- function(fun, args, seed = NULL) {
  before <- session_state()
  console <- rawConnection(raw(), "w")
  previous <- options(try.outFile = console)
  on.exit(suspendInterrupts({
    options(previous)
    restore_session(before)
    close(console)
  }))
  sink(console)
  warned <- character()
  outcome <- tryCatch(
    withCallingHandlers(
      {
        if (!is.null(seed)) use_seed(seed)
        list(value = do.call(fun, args, quote = TRUE))
      },
      warning = function(w) {
        warned <<- union(warned, conditionMessage(w))
        tryInvokeRestart("muffleWarning")
      },
      message = function(m) {
        cat(conditionMessage(m), file = console)
        tryInvokeRestart("muffleMessage")
      }
    ),
    refusal = describe_failure,
    error = describe_failure,
    interrupt = function(i) list(interrupted = TRUE)
  )
  output <- rawToChar(rawConnectionValue(console))
  c(outcome, list(warnings = as_utf8(warned), output = as_utf8(output)))
}

describe_failure <- function(e) {
  list(
    error = as_utf8(conditionMessage(e)), kind = e$kind, package = e$package, advice = e$advice
  )
}

#' Stop with a message that Python raises as the error class of `kind`.
#'
#' The condition is no "error", so that it passes through SuperLearner's try(). Advice that
#' names an option is worded in Python, so `advice` is a key of `_ADVICE` in session.py.
refuse <- function(kind, ..., package = NULL, advice = NULL) {
  stop(structure(
    list(message = paste0(...), call = NULL, kind = kind, package = package, advice = advice),
    class = c("refusal", "condition")
  ))
}

#' set.seed() with R's default generators, whichever ones the session has chosen.
use_seed <- function(seed) {
  set.seed(seed, kind = "Mersenne-Twister", normal.kind = "Inversion", sample.kind = "Rejection")
}

#' Mark a value that Python is to hold as it is, unconverted.
opaque <- function(value) {
  structure(list(value), class = "opaque")
}

#' Evaluate `code` without the warnings whose message holds one of `texts`.
without_warnings <- function(texts, code) {
  withCallingHandlers(code, warning = function(w) {
    known <- vapply(texts, grepl, NA, x = conditionMessage(w), fixed = TRUE)
    if (any(known)) invokeRestart("muffleWarning")
  })
}

#' Valid UTF-8, with any stray byte written out as <e9>.
as_utf8 <- function(text) {
  text <- as.character(text)
  native <- Encoding(text) == "unknown" & validUTF8(text)
  text[!native] <- enc2utf8(text[!native])
  iconv(text, "UTF-8", "UTF-8", sub = "byte")
}

session_state <- function() {
  list(
    globals = names(globalenv()),
    seed = globalenv()$.Random.seed,
    generators = RNGkind(),
    options = as.list(.Options),
    search = search(),
    namespaces = loadedNamespaces(),
    sinks = sink.number(),
    directory = getwd()
  )
}

restore_session <- function(before) {
  while (sink.number() > before$sinks) sink()
  for (name in setdiff(search(), before$search)) {
    suppressWarnings(detach(name, character.only = TRUE, force = TRUE))
  }
  if (!is.null(before$directory)) setwd(before$directory)
  restore_options(before)
  if (is.null(before$seed)) {
    suppressWarnings(do.call(RNGkind, as.list(before$generators)))
  } else {
    globals <- globalenv()
    globals[[".Random.seed"]] <- before$seed
  }
  rm(list = setdiff(names(globalenv()), before$globals), envir = globalenv())
}

# A package that has just been loaded keeps the options that it added: it would not add them
# again on a later library(), and survey, for one, fails without them.
restore_options <- function(before) {
  now <- as.list(.Options)
  if (identical(now, before$options)) {
    return(invisible())
  }
  same <- mapply(identical, before$options, now[names(before$options)])
  options(before$options[!same])
  if (all(loadedNamespaces() %in% before$namespaces)) {
    added <- setdiff(names(now), names(before$options))
    options(structure(vector("list", length(added)), names = added))
  }
}

#' Load a package without attaching it, and return its version.
load_package <- function(package) {
  unname(getNamespaceVersion(loadNamespace(package)))
}
