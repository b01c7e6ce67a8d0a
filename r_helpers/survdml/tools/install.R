# Installs survdml and its Python core from the source folder that this file is in. Run it from R,
# by source() with chdir = TRUE.

local({
  package <- normalizePath("..")
  project <- dirname(dirname(package))
  if (!file.exists(file.path(project, "pyproject.toml"))) {
    stop("Run this file where it lies in pysurvdml's source folder, with source(chdir = TRUE).")
  }
  setup <- new.env()
  sys.source(file.path(project, "r_helpers", "setup.R"), setup)
  library <- setup$install_survdml(c("default", "default", package))
  loadNamespace("survdml", c(library, .libPaths()))$install_python_core(project)
})
