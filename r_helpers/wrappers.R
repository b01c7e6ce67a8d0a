# Finding and vetting functions that follow SuperLearner's wrapper protocol.

# The R package survdml sets this to the environment that the user called it from.
caller <- NULL

#' An environment in which wrappers are found by name.
#'
#' The order is the user's file, then SuperLearner and hal9001, then the R session. A `caller`
#' comes before the packages, as it does in a call of SuperLearner() itself.
wrapper_environment <- function(source = NULL) {
  packaged <- new.env(parent = if (is.null(caller)) globalenv() else caller)
  if (requireNamespace("SuperLearner", quietly = TRUE)) {
    namespace <- asNamespace("SuperLearner")
    list2env(mget(getNamespaceExports(namespace), namespace, inherits = TRUE), packaged)
    packaged$SL.glmnet <- glmnet_by_cluster # nolint: object_name_linter.
  }
  delayedAssign("SL.hal9001", hal9001::SL.hal9001, assign.env = packaged)
  if (!is.null(caller)) rm(list = Filter(is_redefined, names(packaged)), envir = packaged)
  own <- new.env(parent = packaged)
  for (path in source) base::source(path, local = own, chdir = TRUE, encoding = "UTF-8")
  own
}

is_redefined <- function(name) {
  fun <- if (grepl("^(predict[.])?(SL|screen|method)[.]", name)) get0(name, caller, "function")
  !is.null(fun) && !is_packaged(fun)
}

#' SL.glmnet, which ignores `id`, with whole clusters dealt to its folds where there are any.
glmnet_by_cluster <- function(..., id = NULL, nfolds = 10) {
  clusters <- unique(id)
  if (!anyDuplicated(id) || "foldid" %in% names(list(...))) {
    return(SuperLearner::SL.glmnet(..., id = id, nfolds = nfolds))
  }
  folds <- sample(rep_len(seq_len(nfolds), length(clusters)))
  SuperLearner::SL.glmnet(..., id = id, nfolds = nfolds, foldid = folds[match(id, clusters)])
}

find_function <- function(name, env) {
  fun <- get0(name, env, mode = "function")
  if (!is.null(fun)) {
    return(fun)
  }
  if (!requireNamespace("SuperLearner", quietly = TRUE)) {
    refuse("r", "'", name, "' was not found, and SuperLearner is absent.", package = "SuperLearner")
  }
  known <- c(names(env), names(parent.env(env)))
  refuse(
    "option", "R has no function '", name, "'. The nearest name is '",
    known[which.min(utils::adist(name, known, ignore.case = TRUE))], "'.",
    advice = if (is.null(caller)) "use_source"
  )
}

is_packaged <- function(fun) {
  identical(fun, glmnet_by_cluster) ||
    environmentName(environment(fun)) %in% c("SuperLearner", "hal9001")
}

#' Check that each function exists, and return the packages that the packaged ones call.
check_wrappers <- function(names, source) {
  env <- wrapper_environment(source)
  needed <- lapply(names, function(name) {
    fun <- find_function(name, env)
    if (identical(fun, glmnet_by_cluster)) fun <- SuperLearner::SL.glmnet
    used <- all.names(body(fun))
    if (!is_packaged(fun)) {
      NULL
    } else if (startsWith(name, "method.")) {
      fun()$require
    } else {
      c(used[which(used == "::") + 1], environmentName(environment(fun)))
    }
  })
  unique(as.character(unlist(needed)))
}

#' Refuse a wrapper that has no way to read its weights.
check_weights <- function(names, selection, source) {
  env <- wrapper_environment(source)
  for (name in names) {
    fun <- find_function(name, env)
    if (identical(fun, glmnet_by_cluster)) next
    used <- all.names(body(fun))
    # A packaged wrapper's dots go to its engine, not to another wrapper.
    passes_on <- !is_packaged(fun) || name == "SL.caret.rpart"
    reads <- "obsWeights" %in% used ||
      (passes_on && any(c("...", "match.call", "environment") %in% used))
    if (!reads) refuse_unweighted(name, selection)
  }
}

#' Refuse a packaged wrapper that does not hand the Poisson family to its engine.
check_counts <- function(names, source) {
  env <- wrapper_environment(source)
  able <- paste0("SL.", c(
    "glm", "glm.interaction", "glmnet", "gam", "hal9001", "mean", "bayesglm", "speedglm", "step",
    "step.forward", "step.interaction", "stepAIC"
  ))
  for (name in setdiff(names, able)) {
    if (is_packaged(find_function(name, env))) {
      refuse("option", name, " has no log link, which counts need.", advice = "no_poisson")
    }
  }
}

#' Refuse an argument that the wrapper's dots would swallow unread.
check_arguments <- function(name, given, source) {
  fun <- find_function(name, wrapper_environment(source))
  known <- setdiff(names(formals(fun)), "...")
  if (name == "SL.xgboost" && is_packaged(fun) && utils::packageVersion("xgboost") > "3.0") {
    known <- setdiff(known, c("params", "save_period")) # It passes neither on to xgboost 3.
  }
  unread <- setdiff(given, known)
  if (length(unread) > 0 && !"..." %in% all.names(body(fun))) {
    refuse(
      "option", name, " would ignore the argument '", unread[1], "'. It takes: ",
      paste(known, collapse = ", "), "."
    )
  }
  NULL
}

refuse_unweighted <- function(name, selection) {
  if (!selection) {
    refuse(
      "learner", name, " ignores obsWeights, and so would ignore the nonprobability sample's own ",
      "weights. Use one that takes weights, such as SL.glm, SL.glmnet, SL.gam or SL.xgboost."
    )
  }
  refuse(
    "learner", name, " ignores obsWeights, so as a selection model it would ignore the survey's ",
    "weights.",
    advice = "outcome_only"
  )
}

#' Refuse a user's wrapper whose predictions do not move when the higher outcomes gain weight.
#'
#' If it cannot be fitted on so few rows, or gives an outcome one constant, it is given the benefit
#' of the doubt.
probe_weights <- function(name, env, task) {
  fun <- find_function(name, env)
  if (is_packaged(fun)) {
    return(invisible())
  }
  high <- task$y > mean(task$y)
  rows <- unlist(lapply(split(seq_along(task$y), high), function(class) {
    class[unique(round(seq(1, length(class), length.out = 100)))]
  }))
  x <- task$x[rows, , drop = FALSE]
  predict_with <- function(weights) {
    use_seed(task$seed)
    fitted <- try(suppressWarnings(fun(
      Y = task$y[rows], X = x, newX = x, family = task$family, obsWeights = weights,
      id = task$id[rows]
    )$pred), silent = TRUE)
    if (is.numeric(fitted)) as.numeric(fitted)
  }
  even <- predict_with(rep(1, length(rows)))
  tilted <- predict_with(1 + 3 * high[rows])
  learns <- if (task$selection) length(even) > 0 else length(unique(even)) > 1
  if (learns && isTRUE(all.equal(even, tilted))) refuse_unweighted(name, task$selection)
}

#' The text of those functions that come from the R session, for a checkpoint to compare.
session_functions <- function(names, source) {
  env <- wrapper_environment(source)
  live <- names[!names %in% c(names(env), names(parent.env(env)))]
  as.character(unlist(lapply(live, function(name) deparse(find_function(name, env)))))
}

#' Names that are safe in the formulas which wrappers paste together.
#'
#' Plain names are kept, so that a wrapper can refer to them. A column called Y or obsWeights
#' would take the place of that argument.
safe_names <- function(names) {
  plain <- gsub("[^A-Za-z0-9._]", ".", names, perl = TRUE)
  plain <- make.names(sub("^([.]|$)", "X\\1", substr(plain, 1, 100)))
  reserved <- c("Y", "X", "newX", "family", "obsWeights")
  changed <- plain != names
  plain[order(changed)] <- make.unique(c(reserved, plain[order(changed)]))[-seq_along(reserved)]
  plain
}
