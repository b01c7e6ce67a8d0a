# Designs of the survey package: reading them, building them, and asking them for variances.

# The options that change a variance, at survey's defaults.
variance_defaults <- function() {
  list(
    survey.lonely.psu = "fail",
    survey.ultimate.cluster = FALSE,
    survey.adjust.domain.lonely = FALSE,
    survey.drop.replicates = TRUE
  )
}

#' What the folds need to know of a design, and the options now in force for its variance.
describe_design <- function(design, lonely_psu = NULL) {
  check_design(design)
  settings <- Map(getOption, names(variance_defaults()), variance_defaults())
  if (!is.null(lonely_psu)) settings$survey.lonely.psu <- lonely_psu
  described <- list(
    design = opaque(design),
    data = describe_frame(design$variables),
    df = as.numeric(design_df(design)),
    kind = design_kind(design),
    certain = certain_rows(design),
    settings = opaque(settings),
    changed = changed_settings(settings)
  )
  if (inherits(design, "svyrep.design")) {
    if (!is.null(lonely_psu)) {
      refuse("design", "Replicate weights alone decide the variance.", advice = "no_lonely_psu")
    }
    return(c(described, list(weights = as.numeric(unlist(design$pweights, use.names = FALSE)))))
  }
  c(described, list(
    weights = 1 / as.numeric(design$prob),
    strata = original_strata(design),
    cluster = original_clusters(design),
    cluster_prob = cluster_probabilities(design),
    calibrated = !is.null(design$postStrata),
    plain = plain_stages(design, settings)
  ))
}

# Each stage's units and population counts, if they and the strata decide the variance.
plain_stages <- function(design, settings) {
  special <- c(
    !inherits(design, "survey.design2"), !is.null(design$postStrata), isTRUE(design$pps),
    !isFALSE(settings$survey.ultimate.cluster), !isFALSE(settings$survey.adjust.domain.lonely)
  )
  if (any(special)) {
    return(NULL)
  }
  stages <- if (is.null(design$fpc$popsize)) 1 else seq_along(design$cluster)
  parent <- match(design$strata[[1]], unique(design$strata[[1]]))
  units <- list()
  for (stage in stages) {
    pairs <- paste(parent, as.integer(factor(design$cluster[[stage]])))
    units[[stage]] <- match(pairs, unique(pairs))
    sampled <- tabulate(parent[!duplicated(pairs)])[parent]
    if (any(sampled != design$fpc$sampsize[, stage])) {
      return(NULL) # A subset, or strata within clusters.
    }
    parent <- units[[stage]]
  }
  population <- lapply(seq_along(design$fpc$popsize[1, ]), function(stage) {
    as.numeric(design$fpc$popsize[, stage])
  })
  list(units = units, population = population, lonely_psu = settings$survey.lonely.psu)
}

check_design <- function(design) {
  subject <- paste0("An R object of class '", class(design)[1], "' cannot serve as the design")
  if (inherits(design, "svyimputationList")) {
    refuse("design", subject, ". Pass a list with Design.from_r of each of its $designs.")
  }
  if (inherits(design, c("DBIsvydesign", "ODBCsvydesign", "DBIrepdesign"))) {
    refuse("design", subject, ", as its data are in a database. Build it on a data frame.")
  }
  if (!inherits(design, c("survey.design2", "svyrep.design", "pps"))) {
    refuse(
      "design", subject, ". Designs from svydesign, svrepdesign and as.svrepdesign can, also ",
      "after postStratify, rake, calibrate or subset."
    )
  }
  if (!is.data.frame(design$variables)) {
    refuse("design", "The R design holds no data. Build it with data=.")
  }
}

design_df <- function(design) {
  if (inherits(design, "svyrep.design")) {
    return(survey::degf(design))
  }
  inside <- is.finite(design$prob)
  length(unique(design$cluster[inside, 1])) - length(unique(design$strata[inside, 1]))
}

# Rows that were enumerated at every stage.
certain_rows <- function(design) {
  certain <- if (inherits(design, "svyrep.design")) {
    design$selfrep
  } else if (inherits(design, "pps")) {
    rowSums(as.matrix(design$allprob) < 1 - 1e-7) == 0
  } else if (!is.null(design$fpc$popsize)) {
    rowSums(design$fpc$sampsize / design$fpc$popsize < 1 - 1e-7) == 0
  }
  if (is.null(certain)) logical(nrow(design$variables)) else as.logical(certain)
}

#' The design's subset to `rows`, and the degrees of freedom of its subset to `domain`.
design_within <- function(design, rows, domain) {
  everyone <- seq_len(nrow(design$variables))
  design$variables <- data.frame(row = everyone)
  # survey's remarks on a subset concern its degrees of freedom, which are reported anyway.
  part <- function(kept) suppressWarnings(design[everyone %in% kept, ])
  inside <- part(rows)
  df <- design_df(if (is.null(domain)) inside else part(domain))
  list(design = opaque(inside), df = max(as.numeric(df), 0))
}

design_kind <- function(design) {
  steps <- vapply(design$postStrata, function(step) {
    if (inherits(step, "greg_calibration")) {
      "calibrated"
    } else if (inherits(step, "raking")) {
      "raked"
    } else {
      "post-stratified"
    }
  }, "")
  if (inherits(design, "svyrep.design")) steps <- design$type
  paste(c(unique(steps), intersect(class(design), c("survey.design2", "svyrep.design", "pps"))),
    collapse = " "
  )
}

changed_settings <- function(settings) {
  changed <- settings[!mapply(identical, settings, variance_defaults())]
  sprintf("%s = %s", names(changed), vapply(changed, format, ""))
}

original_strata <- function(design) {
  if (!isTRUE(design$has.strata)) {
    return(NULL)
  }
  id_column(names(design$strata)[1], design$strata[[1]])
}

# nest = TRUE pastes the stratum in front of each id. The user's own ids are wanted, since the
# nonprobability sample may carry them too.
original_clusters <- function(design) {
  name <- names(design$cluster)[1]
  ids <- design$cluster[[1]]
  strata <- design$strata[[1]]
  given <- design$variables[[name]]
  if (name == "id" && !anyDuplicated(ids) && !identical(given, ids)) {
    return(NULL) # survey's own numbering, for ids = ~1.
  }
  units <- function(values) {
    pairs <- paste(match(strata, strata), match(unclass(values), unclass(values)))
    match(pairs, pairs)
  }
  prefix <- paste0(as.character(strata), ".")
  if (length(given) == length(ids) && identical(units(given), units(ids))) {
    ids <- given
  } else if (is.factor(ids) && all(startsWith(as.character(ids), prefix))) {
    ids <- substring(as.character(ids), nchar(prefix) + 1)
  }
  id_column(name, ids)
}

id_column <- function(name, values) {
  list(name = as_utf8(name), column = describe_column(values))
}

# Known only where the user gave the first stage its own probabilities. One overall weight does
# not tell them, and where they are equal within strata they add nothing.
cluster_probabilities <- function(design) {
  prob <- if (ncol(design$allprob) > 1 && ncol(design$allprob) == ncol(design$cluster)) {
    design$allprob[, 1]
  } else if (isTRUE(design$pps) && !is.null(design$fpc$popsize)) {
    design$fpc$sampsize[, 1] / design$fpc$popsize[, 1]
  } else if (inherits(design, "pps")) {
    design$allprob[, 1]
  }
  prob <- as.numeric(prob)
  shared <- function(ids) all(abs(prob / prob[match(ids, ids)] - 1) < 1e-7)
  known <- length(prob) > 0 && all(prob > 0 & prob <= 1) && shared(design$cluster[[1]])
  if (known && !shared(design$strata[[1]])) prob
}

#' The covariance matrix of svytotal(z, design), under the given options.
#'
#' z holds the `rows` of a subset. With `bases`, replicates recompute ratios.
total_covariance <- function(design, z, settings, bases = NULL, rows = NULL) {
  previous <- options(settings)
  on.exit(options(previous))
  if (!is.null(bases) && inherits(design, "svyrep.design")) {
    return(ratio_covariance(design, z, bases))
  }
  if (nrow(z) < length(design$prob)) { # Subsets of calibrated and pps designs keep every row.
    padded <- matrix(0, length(design$prob), ncol(z))
    padded[rows, ] <- z
    z <- padded
  }
  matrix(as.numeric(stats::vcov(survey::svytotal(z, design))), ncol(z))
}

# What svymean gives, for columns that each have their own denominator. A replicate that misses
# a column's domain is put at the centre, which drops it from that column alone.
ratio_covariance <- function(design, z, bases) {
  if (getOption("survey.drop.replicates") && length(design$selfrep) && all(design$selfrep)) {
    return(matrix(0, ncol(z), ncol(z)))
  }
  full <- as.numeric(unlist(design$pweights, use.names = FALSE))
  replicates <- as.matrix(stats::weights(design, "analysis"))
  sizes <- sweep(crossprod(replicates, bases), 2, colSums(full * bases), "/")
  ratios <- crossprod(replicates, z) / sizes
  centre <- if (isTRUE(design$mse)) {
    colSums(full * z)
  } else {
    colMeans(ratios[design$rscales > 0, , drop = FALSE], na.rm = TRUE)
  }
  centre[is.na(centre)] <- 0
  ratios[is.na(ratios)] <- centre[col(ratios)[is.na(ratios)]]
  covariance <- survey::svrVar(ratios, design$scale, design$rscales, mse = TRUE, coef = centre)
  matrix(as.numeric(covariance), ncol(z))
}

#' Whether survey gives one variance with and without this design's calibration.
#'
#' Some versions do so for designs with joint inclusion probabilities.
ignores_calibration <- function(design) {
  if (!inherits(design, "pps") || is.null(design$postStrata)) {
    return(FALSE)
  }
  z <- cbind(sqrt(seq_along(design$prob)))
  plain <- design
  plain$postStrata <- NULL
  identical(total_covariance(design, z, list()), total_covariance(plain, z, list()))
}

#' Whether survey has its older rule for survey.lonely.psu = "adjust".
centres_lonely_on_zero <- function() {
  rows <- data.frame(stratum = c(1, 1, 2), weight = 1)
  design <- survey::svydesign(~1, strata = ~stratum, weights = ~weight, data = rows)
  total_covariance(design, cbind(rep(1, 3)), list(survey.lonely.psu = "adjust"))[1] > 0.5
}

#' A svydesign from data frames with one column for each stage.
cluster_design <- function(data, ids, strata, weights, fpc) {
  opaque(survey::svydesign(
    ids = if (is.null(ids)) ~1 else ids, strata = strata, weights = weights, fpc = fpc,
    data = data, check.strata = FALSE
  ))
}

#' The design as survey::calibrate would leave it, had it found these weights for the columns x.
with_calibration <- function(design, x, weights) {
  root <- sqrt(stats::weights(design))
  # survey divides by this, so rows without weight get next to nothing instead.
  multiplier <- ifelse(weights > 0, weights / root, 1e-100)
  step <- list(qr = qr(x * root), w = multiplier, stage = 0, index = NULL)
  design$postStrata <- c(design$postStrata, list(structure(step, class = "greg_calibration")))
  design$prob <- 1 / weights
  opaque(design)
}

replicate_design <- function(data, weights, replicates, scale, rscales, mse, df) {
  design <- survey::svrepdesign(
    data = data, weights = weights, repweights = replicates, combined.weights = TRUE,
    type = "other", scale = scale, rscales = rscales, mse = mse
  )
  if (!is.null(df)) design$degf <- df
  opaque(design)
}

imputed_designs <- function(designs) {
  opaque(structure(
    list(designs = designs, call = quote(svydesign())),
    class = "svyimputationList"
  ))
}

variance_settings <- function(lonely_psu) {
  opaque(utils::modifyList(variance_defaults(), list(survey.lonely.psu = lonely_psu)))
}

session_lonely_psu <- function() {
  getOption("survey.lonely.psu", "fail")
}
