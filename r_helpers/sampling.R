# Samples of fixed size with given inclusion probabilities, through the sampling package.

#' What can be worked out once for many draws. Units with probability 0 or 1 are set aside.
plan_draws <- function(prob, method) {
  certain <- which(prob == 1)
  open <- which(prob > 0 & prob < 1)
  size <- round(sum(prob[open]))
  plan <- list(method = method, certain = certain, open = open, size = size, prob = prob[open])
  if (size > 1 && size < length(open)) {
    if (method == "sampford") {
      plan$steps <- conditional_poisson_steps(stats::qlogis(plan$prob), size - 1)
    } else if (method == "conditional_poisson") {
      working <- tryCatch(sampling::UPMEpiktildefrompik(plan$prob), error = function(e) {
        refuse(
          "r", "R's sampling package overflows for a conditional Poisson sample this large (",
          conditionMessage(e), ").",
          advice = "use_sampford"
        )
      })
      plan$steps <- conditional_poisson_steps(stats::qlogis(working), size)
    }
  }
  opaque(plan)
}

#' The sorted positions of one sample.
draw_sample <- function(plan) {
  units <- length(plan$open)
  chosen <- if (plan$size == 0 || plan$size == units) {
    seq_len(plan$size)
  } else if (plan$method == "srs") {
    which(sampling::srswor(plan$size, units) == 1)
  } else if (plan$method == "systematic") {
    which(sampling::UPrandomsystematic(plan$prob, eps = 0) == 1)
  } else if (plan$size == 1) {
    sample.int(units, 1, prob = plan$prob)
  } else if (plan$method == "sampford") {
    draw_sampford(plan)
  } else {
    which(sampling::UPMEsfromq(plan$steps) == 1)
  }
  sort(c(plan$certain, plan$open[chosen]))
}

# UPsampford() rejects until all its draws differ, which for large samples is never. The same
# design: all units but one by conditional Poisson sampling, and one more in proportion to prob.
draw_sampford <- function(plan) {
  repeat {
    drawn <- sampling::UPMEsfromq(plan$steps)
    last <- sample.int(length(drawn), 1, prob = plan$prob)
    if (drawn[last] == 0) {
      return(c(which(drawn == 1), last))
    }
  }
}

#' The chance of taking unit i when k units are still wanted, as element [i, k].
#'
#' This is what UPMEqfromw() returns, on the log scale so that large samples do not overflow.
conditional_poisson_steps <- function(log_odds, size) {
  steps <- matrix(0, length(log_odds), size)
  later <- c(0, rep(-Inf, size)) # Log total odds of 0, 1, ... units among those after i.
  for (i in rev(seq_along(log_odds))) {
    k <- seq_len(min(size, length(log_odds) - i + 1))
    take <- log_odds[i] + later[k]
    advantage <- take - later[k + 1]
    steps[i, k] <- stats::plogis(advantage)
    later[k + 1] <- take - stats::plogis(advantage, log.p = TRUE)
  }
  steps
}

#' Probabilities in proportion to size, capped at 1.
probabilities_from_sizes <- function(sizes, n) {
  prob <- numeric(length(sizes))
  prob[sizes > 0] <- if (n == sum(sizes > 0)) {
    1
  } else {
    sampling::inclusionprobabilities(sizes[sizes > 0], n)
  }
  prob
}

#' The chance that each pair of units is drawn together.
joint_probabilities <- function(prob, method) {
  joint <- outer(prob, prob)
  open <- prob > 0 & prob < 1
  size <- round(sum(prob[open]))
  joint[open, open] <- if (size < 2) {
    0
  } else if (method == "srs") {
    size * (size - 1) / (sum(open) * (sum(open) - 1))
  } else if (method == "sampford") {
    sampling::UPsampfordpi2(prob[open])
  } else {
    sampling::UPmaxentropypi2(prob[open])
  }
  diag(joint) <- prob
  joint
}
