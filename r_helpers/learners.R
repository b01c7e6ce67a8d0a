# Fitting and predicting with SuperLearner, a single wrapper, or hal9001.
#
# A task is a list of x (a numeric matrix), names, y, weights, id (clusters), family ("gaussian",
# "binomial" or "poisson"), weighted (whether the weights must be honoured), selection (whether it
# is that model), seed, and optionally folds (each row's inner fold; otherwise the package deals the
# clusters itself) and target (the rows to predict, if they are known already).

prepare_task <- function(task) {
  task$x <- covariate_frame(task$x, safe_names(task$names))
  task$family <- getExportedValue("stats", task$family)()
  task
}

covariate_frame <- function(x, names) {
  colnames(x) <- names
  as.data.frame(x)
}

# Survey weights are not counts, and glm() need not say so. glmnet words one warning anew for each
# penalty at which it stops, so those are given one wording.
with_tidy_warnings <- function(code) {
  texts <- c("non-integer #successes in a %s glm!", "non-integer #successes in a binomial glm!")
  texts <- gettext(texts, domain = "R-stats")
  withCallingHandlers(
    without_warnings(c(sprintf(texts[1], "binomial"), texts[2]), code),
    warning = function(w) {
      if (grepl("Convergence for [0-9]+th lambda value not reached", conditionMessage(w))) {
        warning("glmnet did not converge for its smallest penalties, and kept the larger ones.")
        invokeRestart("muffleWarning")
      }
    }
  )
}

#' hal9001::fit_hal on a task, with `settings` as its further arguments.
fit_hal9001 <- function(task, settings) {
  colnames(task$x) <- safe_names(task$names)
  arguments <- list(
    X = task$x, Y = task$y, family = task$family, weights = task$weights, id = task$id
  )
  if (!is.null(task$folds)) {
    settings$fit_control <- c(settings$fit_control, list(foldid = task$folds))
  }
  use_seed(task$seed)
  fit <- with_tidy_warnings(do.call(hal9001::fit_hal, c(arguments, settings)))
  if (ncol(fit$coefs) != 1) {
    refuse("option", "With cv_select = FALSE, HAL9001 needs exactly one value in lambda_.")
  }
  list(model = opaque(fit))
}

predict_hal9001 <- function(fit, x) {
  loadNamespace("hal9001")
  as.numeric(stats::predict(fit, new_data = x))
}

#' Fit an ensemble, or one wrapper if `spec` has no `library`.
#'
#' `spec` holds library, method, folds and drop_failed, or name and arguments; and source.
fit_wrappers <- function(task, spec) {
  task <- prepare_task(task)
  new_x <- if (is.null(task$target)) trial_rows(task$x) else task$target
  model <- run_wrappers(task, spec, covariate_frame(new_x, names(task$x)), probe = task$weighted)
  list(model = opaque(model), members = model$summary, pred = model$pred)
}

# A wrapper must predict something while it fits, and a few rows cost least.
trial_rows <- function(x) {
  x[unique(round(seq(1, nrow(x), length.out = 100))), , drop = FALSE]
}

#' Note whether the members' predict methods repeat the wrappers' own predictions.
#'
#' The protocol does not demand such a method, and a wrapper may borrow one that does not suit it.
#' Without them, each prediction fits again, with the new rows as newX.
try_predict_methods <- function(model) {
  again <- try(suppressWarnings(predict_members(model, trial_rows(model$task$x))), TRUE)
  model$can_predict <- isTRUE(all.equal(again, model$pred, tolerance = 1e-9))
  opaque(model)
}

predict_wrappers <- function(model, x) {
  x <- covariate_frame(x, names(model$task$x))
  if (isTRUE(model$can_predict)) {
    return(predict_members(model, x))
  }
  run_wrappers(model$task, model$spec, x)$pred
}

run_wrappers <- function(task, spec, new_x, probe = FALSE) {
  env <- wrapper_environment(spec$source)
  if (probe) {
    for (name in c(spec$name, vapply(spec$library, `[`, "", 1))) probe_weights(name, env, task)
  }
  use_seed(task$seed)
  run <- if (is.null(spec$library)) run_one_wrapper else run_ensemble
  model <- with_tidy_warnings(run(task, spec, new_x, env))
  attached <- sub("^package:", "", grep("^package:", search(), value = TRUE))
  c(model, list(task = task, spec = spec, env = env, attached = attached))
}

run_one_wrapper <- function(task, spec, new_x, env) {
  wrapper <- watched(spec$name, env, drop_failed = FALSE)
  result <- do.call(wrapper, c(list(
    Y = task$y, X = task$x, newX = new_x, family = task$family, obsWeights = task$weights,
    id = task$id
  ), spec$arguments))
  list(pred = as.numeric(result$pred), fits = list(result$fit), coef = 1)
}

run_ensemble <- function(task, spec, new_x, env) {
  members <- new.env(parent = env)
  for (name in unique(unlist(spec$library))) members[[name]] <- watched(name, env, spec$drop_failed)
  held_out <- if (!is.null(task$folds)) unname(split(seq_along(task$y), task$folds))
  fit <- without_warnings(
    c("Error in algorithm", "Coefficients already 0", "zero weight", "coefficients are zero"),
    SuperLearner::SuperLearner(
      Y = task$y, X = task$x, newX = new_x, family = task$family, SL.library = spec$library,
      method = find_function(spec$method, env), id = task$id, obsWeights = task$weights,
      cvControl = list(V = spec$folds, validRows = held_out), env = members
    )
  )
  labels <- sub("_All$", "", fit$libraryNames)
  if (!isTRUE(any(fit$coef != 0))) {
    refuse(
      "learner", "SuperLearner gave zero weight to all of ", paste(labels, collapse = ", "),
      ", so every prediction would be 0. Use method.NNLS with SL.mean in the library, or a ",
      "method whose weights must sum to one, such as method.CC_LS."
    )
  }
  risk <- as.numeric(fit$cvRisk)[seq_along(labels)]
  list(
    pred = as.numeric(fit$SL.predict), fits = fit$fitLibrary, coef = fit$coef,
    columns = fit$whichScreen[fit$SL.library$library$rowScreen, , drop = FALSE],
    combine = fit$method$computePred, control = fit$control,
    summary = list(learner = labels, weight = as.numeric(fit$coef), risk = risk)
  )
}

#' The wrapper or screener `name`, made to report its failure with R's own message.
#'
#' Left alone, SuperLearner drops a failing member with a warning that gives no reason.
watched <- function(name, env, drop_failed) {
  fun <- find_function(name, env)
  fail <- function(e) {
    reason <- paste0(name, " failed. R says: ", sub("[.\n]*$", ".", conditionMessage(e)))
    if (!drop_failed) {
      refuse(
        "learner", reason, " Mend it or leave it out; SuperLearner(drop_failed=True) does without",
        " a member that fails.",
        package = e$package
      )
    }
    warning(reason, " SuperLearner goes on without it.")
    stop(e)
  }
  function(...) {
    given <- list(...)
    tryCatch(checked_result(fun(...), given$newX), error = fail)
  }
}

checked_result <- function(result, new_x) {
  is_screener <- is.null(new_x)
  pred <- if (is.list(result)) result$pred
  if (!is_screener && !(is.numeric(pred) && length(pred) == nrow(new_x) && all(is.finite(pred)))) {
    stop("its `pred` does not hold one finite number for each row of newX")
  }
  result
}

# As predict.SuperLearner, but it finds the predict methods in the user's file too.
predict_members <- function(model, x) {
  for (package in rev(model$attached)) {
    if (!paste0("package:", package) %in% search()) attachNamespace(package)
  }
  for (package in model$spec$packages) loadNamespace(package)
  predictions <- matrix(0, nrow(x), length(model$coef))
  for (j in which(model$coef != 0)) {
    keep <- if (is.null(model$columns)) TRUE else as.logical(model$columns[j, ])
    arguments <- list(
      object = model$fits[[j]], newdata = x[, keep, drop = FALSE], family = model$task$family,
      X = model$task$x[, keep, drop = FALSE], Y = model$task$y
    )
    predictions[, j] <- as.numeric(do.call(stats::predict, arguments, envir = model$env))
  }
  if (is.null(model$combine)) {
    return(predictions[, 1])
  }
  as.numeric(model$combine(predY = predictions, coef = model$coef, control = model$control))
}
