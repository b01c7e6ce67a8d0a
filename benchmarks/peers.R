# The work that is timed in plain R. Usage: Rscript peers.R WORK, in the folder that holds its data.

read_columns <- function(folder) {
  files <- list.files(folder, full.names = TRUE)
  columns <- lapply(files, function(file) readBin(file, "double", file.size(file) / 8))
  list2DF(stats::setNames(columns, basename(files)))
}

peak_megabytes <- function() {
  if (!file.exists("/proc/self/status")) {
    return(NA)
  }
  line <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("\\D", "", line)) * 1024 / 1e6
}

timed <- function(code) {
  used <- system.time(code)
  list(
    wall = used[["elapsed"]], cpu = used[["user.self"]] + used[["sys.self"]],
    megabytes = peak_megabytes()
  )
}

run_nonprobsvy <- function() {
  loadNamespace("nonprobsvy")
  panel <- read_columns("panel")
  reference <- read_columns("survey")
  fit <- NULL
  figures <- timed({
    design <- survey::svydesign(ids = ~cluster, weights = ~weight, data = reference)
    fit <- nonprobsvy::nonprob(
      data = panel, svydesign = design,
      selection = ~ x1 + x2 + x3 + x4, outcome = y ~ x1 + x2 + x3 + x4
    )
  })
  c(figures, estimate = fit$output$mean, std_error = fit$output$SE)
}

read_factors <- function(folder) {
  frame <- read_columns(folder)
  coded <- grepl("^[xq]", names(frame))
  frame[coded] <- lapply(frame[coded], function(codes) factor(as.integer(codes)))
  frame
}

# `counts` has the population's count at each level, for each of the panel's factors.
raked <- function(panel, counts) {
  margins <- lapply(names(counts), function(name) {
    stats::setNames(data.frame(levels(panel[[name]]), as.vector(counts[[name]])), c(name, "Freq"))
  })
  design <- survey::svydesign(ids = ~1, weights = rep(1, nrow(panel)), data = panel)
  survey::rake(design, lapply(names(counts), stats::reformulate), margins)
}

run_crosstabs <- function() {
  loadNamespace("survey")
  panel <- read_factors("panel")
  reference <- read_factors("survey")
  questions <- stats::reformulate(sort(grep("^q", names(panel), value = TRUE)))
  found <- NULL
  figures <- timed({
    counts <- lapply(reference[paste0("x", 1:5)], function(x) tapply(reference$weight, x, sum))
    found <- survey::svyby(questions, ~x5, raked(panel, counts), survey::svymean)
  })
  c(figures, estimate = found$q10[1], std_error = found$se.q10[1]) # Question 1, answer 0.
}

# The clock covers the weights alone. The mean's error would take far longer.
run_rake <- function() {
  loadNamespace("survey")
  panel <- read_factors("panel")
  margins <- read_columns("survey")
  counts <- split(margins$value, paste0("x", cumsum(margins$level == 0)))
  design <- NULL
  figures <- timed(design <- raked(panel, counts))
  c(figures, estimate = stats::weighted.mean(panel$y, stats::weights(design)))
}

fit_hal9001 <- function(train, new, family) {
  fit <- hal9001::fit_hal(
    as.matrix(train[names(new)]), train$y,
    family = family$family, weights = train$weight, id = train$id, max_degree = 1, num_knots = 10,
    fit_control = if (is.null(train$fold)) list() else list(foldid = train$fold)
  )
  stats::predict(fit, new_data = as.matrix(new))
}

# The bridge keeps clusters whole in the lasso's own folds, so the script does too.
clustered_lasso <- function(..., id) {
  cluster <- match(id, unique(id))
  SuperLearner::SL.glmnet(..., id = id, foldid = sample(rep_len(1:10, max(cluster)))[cluster])
}

fit_superlearner <- function(train, new, family) {
  held_out <- if (!is.null(train$fold)) unname(split(seq_along(train$y), train$fold))
  SuperLearner::SuperLearner(
    train$y, train[names(new)], new, family, c("SL.glm", "clustered_lasso", "SL.gam"),
    id = train$id, obsWeights = train$weight, cvControl = list(V = 5, validRows = held_out),
    env = asNamespace("SuperLearner")
  )$SL.predict
}

run_fits <- function(fit, packages) {
  lapply(packages, loadNamespace)
  numbers <- seq_along(list.files(pattern = "^train"))
  train <- lapply(paste0("train", numbers), read_columns)
  new <- lapply(paste0("new", numbers), read_columns)
  timed(for (k in numbers) {
    set.seed(train[[k]]$seed[1])
    family <- if (all(train[[k]]$y %in% 0:1)) stats::binomial() else stats::gaussian()
    writeBin(as.numeric(suppressWarnings(fit(train[[k]], new[[k]], family))), paste0("pred", k))
  })
}

figures <- switch(commandArgs(trailingOnly = TRUE),
  nonprobsvy = run_nonprobsvy(),
  crosstabs = run_crosstabs(),
  rake = run_rake(),
  hal9001 = run_fits(fit_hal9001, "hal9001"),
  superlearner = run_fits(fit_superlearner, c("SuperLearner", "glmnet", "gam"))
)
utils::write.csv(figures, "figures.csv", row.names = FALSE)
