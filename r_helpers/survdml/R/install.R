# Finding the Python that has pysurvdml, and installing one.

has_python_core <- function() {
  tryCatch(is.environment(running_python()), survdml_python_error = function(e) FALSE)
}

# A Python that the user names is the only one tried.
python_candidates <- function() {
  named <- getOption("survdml.python", Sys.getenv("SURVDML_PYTHON"))
  if (nzchar(named)) {
    return(path.expand(named))
  }
  record <- system.file("python.txt", package = "survdml") # From `pysurvdml r install`.
  recorded <- if (nzchar(record)) readLines(record, 1, warn = FALSE, encoding = "UTF-8")
  found <- c(recorded, environment_python(own_environment()), Sys.which(c("python3", "python")))
  unique(found[file.exists(found)])
}

own_environment <- function() {
  file.path(tools::R_user_dir("survdml", "data"), paste0("python-", own_version()))
}

environment_python <- function(folder) {
  file.path(folder, if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}

missing_core_message <- function(reasons) {
  paste(collapse = "\n", c(
    paste0("survdml needs Python 3.11 or later, with pysurvdml ", own_version(), "."),
    if (length(reasons) > 0) reasons else paste("No Python was found.", python_advice),
    "To install pysurvdml from its wheel file or its source folder, run:",
    "  survdml::install_python_core(\"path/to/pysurvdml\")",
    "If another Python has it, run `pysurvdml r install` there, or name that Python in",
    "options(survdml.python = ) or the environment variable SURVDML_PYTHON."
  ))
}

python_advice <- paste(
  "Install it first (Debian or Ubuntu: apt install python3-venv; macOS: brew install python;",
  "Windows: the installer from python.org)."
)

install_python_core <- function(source, python = NULL) {
  if (missing(source) || !is.character(source) || length(source) != 1 || !file.exists(source)) {
    abort("`source` must be the path of pysurvdml's wheel file, or of its source folder.")
  }
  folder <- own_environment()
  program <- environment_python(folder)
  run_step(suitable_python(python), c("-m", "venv", "--clear", folder))
  run_step(program, c("-m", "pip", "install", "--quiet", normalizePath(source)))
  started <- try_python(program)
  if (is.character(started)) {
    abort(
      "survdml ", own_version(), " cannot use what was installed: ", started, " Install the R ",
      "package and pysurvdml from one release.",
      kinds = "PythonError"
    )
  }
  started$kill()
  message("pysurvdml ", own_version(), " is installed in ", folder, ".")
  invisible(program)
}

suitable_python <- function(python) {
  usual <- c("python3", "python", paste0("python3.", 14:11))
  programs <- Sys.which(if (is.null(python)) usual else path.expand(python))
  is_recent <- function(program) {
    check <- c("-c", "import sys; sys.exit(sys.version_info < (3, 11))")
    nzchar(program) && processx::run(program, check, error_on_status = FALSE)$status == 0
  }
  found <- Find(is_recent, programs)
  if (is.null(found)) {
    abort("Python 3.11 or later was not found. ", python_advice, kinds = "PythonError")
  }
  found
}

run_step <- function(program, arguments) {
  done <- processx::run(
    program, arguments,
    error_on_status = FALSE, echo = TRUE, env = python_variables()
  )
  if (done$status != 0) {
    command <- paste(c(program, arguments), collapse = " ")
    abort("`", command, "` failed. Its own messages are above.", kinds = "PythonError")
  }
}
