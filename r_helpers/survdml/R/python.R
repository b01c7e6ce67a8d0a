# The Python process: one for each R process, started on first use and kept.
#
# pysurvdml/_from_r/channel.py is the other end, and lists the lines that pass between the two.

state <- new.env(parent = emptyenv())
seconds_to_start <- 60
seconds_to_stop <- 10

# Have Python perform an action. Its warnings and errors become R's, as if raised by `call`.
# `caller` is the environment in which the user's own SuperLearner wrappers are found.
ask_python <- function(action, arguments, call = NULL, caller = globalenv()) {
  force(arguments)
  python <- running_python()
  if (python$is_busy) abort("survdml cannot be called from a wrapper that it is fitting.")
  reply <- converse(python, caller, list(
    action = action, arguments = arguments, directory = enc2utf8(as.character(getwd())),
    interactive = interactive(), forgotten = take_forgotten()
  ))
  if (isTRUE(reply$interrupted)) resume_interrupt()
  for (text in reply$warnings) {
    warning(warningCondition(text, class = "survdml_warning", call = call))
  }
  if (!is.null(reply$error)) {
    abort(reply$error, kinds = reply$kinds, call = call, traceback = reply$traceback)
  }
  reply$value
}

# An error of Python's class DataError has the class "survdml_data_error" here, and so on.
abort <- function(..., kinds = "OptionError", call = NULL, traceback = NULL) {
  classes <- sprintf("survdml_%s_error", tolower(sub("Error$", "", unlist(kinds))))
  stop(errorCondition(
    paste0(...),
    traceback = traceback, class = c(classes, "survdml_error"), call = call
  ))
}

# Send a request, and answer Python's calls until it replies.
converse <- function(python, caller, request) {
  file <- tempfile("survdml", tempdir(check = TRUE))
  is_sent <- FALSE
  python$is_busy <- TRUE
  on.exit({
    python$is_busy <- FALSE
    if (is_sent) stop_work(python)
    python$helpers$caller <- NULL
    unlink(file)
  })
  write_message(python, request, file)
  is_sent <- TRUE
  say(python, paste("request", file))
  while (await_line(python) == "call") {
    outcome <- run_helper(python, read_message(python, file), caller)
    if (isTRUE(outcome$interrupted)) resume_interrupt()
    write_message(python, outcome, file)
    say(python, "answer")
  }
  is_sent <- FALSE
  read_message(python, file)
}

# The functions of r_helpers come from the Python installation, so they always suit it.
run_helper <- function(python, message, caller) {
  helpers <- python$helpers
  if (is.null(helpers$guarded)) {
    files <- list.files(message$folder, "[.]R$", full.names = TRUE)
    suspendInterrupts(for (file in files) sys.source(file, helpers))
  }
  helpers$caller <- caller
  helpers$guarded(helpers[[message$helper]], unname(message$arguments), message$seed)
}

# If Python has ended, await_line() is the one to report it.
say <- function(python, line) {
  try(python$process$write_input(paste0(line, "\n")), silent = TRUE)
}

await_line <- function(python) {
  repeat {
    line <- poll_line(python$process)
    if (length(line) == 1) {
      return(line)
    }
    if (!python$process$is_incomplete_output()) {
      python$process$kill()
      abort(
        "The Python process ended before it replied, perhaps for lack of memory. The next call ",
        "starts a new one.",
        kinds = "PythonError"
      )
    }
  }
}

# Python's next line, if one comes soon. Its progress bars are passed on meanwhile.
poll_line <- function(process) {
  process$poll_io(200)
  cat(process$read_error(), file = stderr())
  process$read_output_lines(1)
}

# Python is first asked to stop, since it holds the rows of the session's earlier fits. It is
# killed if it does not, or on a second Ctrl-C.
stop_work <- function(python) {
  has_stopped <- FALSE
  on.exit(if (!has_stopped) python$process$kill())
  deadline <- Sys.time() + seconds_to_stop
  while (!has_stopped && python$process$is_alive() && Sys.time() < deadline) {
    say(python, "interrupt")
    has_stopped <- identical(poll_line(python$process), "done")
  }
}

# Carry on with a Ctrl-C that a helper caught, as R itself would have.
resume_interrupt <- function() {
  signalCondition(structure(list(), class = c("interrupt", "condition")))
  invokeRestart("abort")
}

running_python <- function() {
  owner <- as.character(Sys.getpid()) # A forked R must leave its parent's Python alone.
  python <- state$pythons[[owner]]
  if (is.null(python) || !python$process$is_alive()) {
    python <- list2env(list(
      process = start_python(), is_busy = FALSE, held = new.env(), held_so_far = 0L,
      helpers = new.env(parent = asNamespace("stats"))
    ))
    state$pythons[[owner]] <- python
  }
  python
}

start_python <- function() {
  reasons <- character()
  for (program in python_candidates()) {
    started <- try_python(program)
    if (!is.character(started)) {
      return(started)
    }
    reasons <- c(reasons, paste0("- ", program, ": ", started))
  }
  abort(missing_core_message(reasons), kinds = "PythonError")
}

# The running process, or else the reason why this program will not do.
try_python <- function(program) {
  process <- tryCatch(
    processx::process$new(
      program, c("-P", "-m", "pysurvdml._from_r"),
      stdin = "|", stdout = "|", stderr = "|", env = python_variables(), encoding = "UTF-8"
    ),
    error = function(e) NULL
  )
  if (is.null(process)) {
    return("it cannot be run.")
  }
  greeting <- await_greeting(process)
  if (identical(greeting, paste("survdml", own_version()))) {
    return(process)
  }
  said <- trimws(process$read_error())
  process$kill()
  if (length(greeting) == 1) {
    paste0("it has pysurvdml ", sub("survdml ", "", greeting), ".")
  } else if (grepl("No module named '?pysurvdml|Unknown option: -P", said)) {
    paste0("it does not have pysurvdml ", own_version(), ".")
  } else {
    paste("it did not start pysurvdml.", sub(".*\n", "", said))
  }
}

# A site's start-up files may print lines of their own first.
await_greeting <- function(process) {
  deadline <- Sys.time() + seconds_to_start
  while (process$is_incomplete_output() && Sys.time() < deadline) {
    process$poll_io(200)
    greeting <- grep("^survdml ", process$read_output_lines(), value = TRUE)
    if (length(greeting) == 1) {
      return(greeting)
    }
  }
  process$wait(1000)
  character()
}

python_variables <- function() {
  variables <- Sys.getenv()
  # Parallel workers start an R of their own, which should find the same packages.
  variables[["R_LIBS"]] <- paste(.libPaths(), collapse = .Platform$path.sep)
  variables[["PYTHONIOENCODING"]] <- "utf-8"
  variables[["LD_LIBRARY_PATH"]] <- library_path_without_r()
  unclass(variables[nzchar(variables)])
}

# R puts the system's libraries first, which can make a Python load another one's libpython.
library_path_without_r <- function() {
  folders <- strsplit(Sys.getenv("LD_LIBRARY_PATH"), ":", fixed = TRUE)[[1]]
  script <- file.path(R.home("etc"), "ldpaths")
  if (length(folders) > 0 && file.exists(script)) {
    command <- "LD_LIBRARY_PATH=; . \"$0\"; printf %s \"$LD_LIBRARY_PATH\""
    added <- processx::run("sh", c("-c", command, script), error_on_status = FALSE)$stdout
    folders <- setdiff(folders, strsplit(added, ":", fixed = TRUE)[[1]])
  }
  paste(folders, collapse = ":")
}

own_version <- function() {
  unname(getNamespaceVersion("survdml"))
}
