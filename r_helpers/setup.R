# Listing and installing R packages, for `pysurvdml r check`, `r setup` and `r install`.
#
# These run under Rscript, so they work where rpy2 does not.

#' Print a line for each package: its name, then its version, or why it does not load.
print_versions <- function(packages) {
  for (package in packages) {
    state <- if (!nzchar(system.file(package = package))) {
      "missing\t"
    } else {
      tryCatch(
        paste0("version\t", getNamespaceVersion(suppressMessages(loadNamespace(package)))),
        error = function(e) paste0("broken\t", gsub("\\s+", " ", conditionMessage(e)))
      )
    }
    cat("package\t", package, "\t", state, "\n", sep = "")
  }
}

#' The given repository, or else R's configured ones, or else the first of R's own mirror list.
choose_repositories <- function(given) {
  repos <- if (given != "default") given else getOption("repos", "@CRAN@")
  unset <- repos == "@CRAN@"
  if (any(unset)) repos[unset] <- utils::getCRANmirrors(local.only = TRUE)$URL[1]
  sub("/+$", "", repos)
}

#' Print the repositories' addresses, then fail unless one of them answers.
#'
#' `arguments` holds the repository, or "default" for R's own choice.
reach_repositories <- function(arguments) {
  repos <- choose_repositories(arguments[1])
  cat(repos, "\n")
  flush(stdout())
  options(timeout = 5)
  answers <- function(repo) {
    index <- paste0(utils::contrib.url(repo, "source"), c("/PACKAGES.gz", "/PACKAGES"))
    opens <- function(address) !inherits(try(close(url(address, "rb")), TRUE), "try-error")
    suppressWarnings(opens(index[1]) || opens(index[2]))
  }
  if (is.null(Find(answers, repos))) quit(status = 1)
}

#' Make the user's library, which R reads by itself once it exists, and get ready to fill it.
prepare_library <- function() {
  library <- path.expand(strsplit(Sys.getenv("R_LIBS_USER"), .Platform$path.sep)[[1]][1])
  dir.create(library, recursive = TRUE, showWarnings = FALSE)
  .libPaths(c(library, .libPaths()))
  options(timeout = max(600, getOption("timeout")), warn = 1)
  library
}

#' Install packages into the user's library.
#'
#' `arguments` holds the repository, or "default", and then the packages.
install_packages <- function(arguments) {
  packages <- arguments[-1]
  archived <- packages == "xgboost" & getRversion() < "4.3" # xgboost 3 needs R 4.3.
  if (!all(archived)) {
    library <- prepare_library()
    utils::install.packages(packages[!archived], library, choose_repositories(arguments[1]))
  }
  if (any(archived)) install_old_xgboost(arguments[1])
}

#' Install the last 1.7 release of xgboost, from the archive of a repository or of "default".
install_old_xgboost <- function(repository) {
  repos <- choose_repositories(repository)
  library <- prepare_library()
  imports <- c("Matrix", "data.table", "jsonlite")
  absent <- imports[!vapply(imports, requireNamespace, NA, quietly = TRUE)]
  if (length(absent) > 0) utils::install.packages(absent, library, repos)
  cran <- if ("CRAN" %in% names(repos)) repos[["CRAN"]] else repos[[1]]
  file <- file.path(tempdir(), "xgboost_1.7.11.1.tar.gz")
  folder <- paste0(utils::contrib.url(cran, "source"), "/Archive/xgboost/")
  utils::download.file(paste0(folder, basename(file)), file, mode = "wb")
  utils::install.packages(file, library, repos = NULL, type = "source")
}

#' Install the R package survdml, and any package that it imports and R lacks. Return the library.
#'
#' `arguments` holds the repository and the library, either of which may be "default"; then the
#' package's source folder; and then, optionally, the Python that the package is to use.
install_survdml <- function(arguments) {
  library <- if (arguments[2] == "default") prepare_library() else arguments[2]
  dir.create(library, recursive = TRUE, showWarnings = FALSE)
  imports <- trimws(strsplit(read.dcf(file.path(arguments[3], "DESCRIPTION"), "Imports"), ",")[[1]])
  absent <- setdiff(imports, basename(find.package(imports, c(library, .libPaths()), quiet = TRUE)))
  if (length(absent) > 0) {
    utils::install.packages(absent, library, choose_repositories(arguments[1]))
  }
  # R only warns when an installation fails.
  withCallingHandlers(
    utils::install.packages(arguments[3], library, repos = NULL, type = "source"),
    warning = function(w) stop(conditionMessage(w), call. = FALSE)
  )
  if (length(arguments) > 3) {
    writeLines(arguments[4], file.path(library, "survdml", "python.txt"), useBytes = TRUE)
  }
  library
}

# Rscript setup.R FUNCTION ARGUMENT...
if (sys.nframe() == 0) {
  words <- commandArgs(trailingOnly = TRUE)
  invisible(match.fun(words[1])(words[-1]))
}
