\name{pooled}
\alias{pooled}
\title{One estimate over several samples}
\description{
For a fit with \code{separately}: one estimate over its samples, with the test that they agree.
}
\usage{
pooled(fit, ...)
}
\arguments{
  \item{fit}{A result of \code{\link{survdml}}.}
  \item{...}{\code{estimator}, if it is not \code{"dr2"}.}
}
\value{
A data frame with the columns of \code{tidy}, \code{method} and \code{p_value}. The method \code{"common"} takes every
sample to estimate the same value, and \code{"random"} lets their values vary.
}
\examples{
\dontshow{if (has_python_core()) withAutoprint(\{}
samples <- synthetic_samples()
design <- survey::svydesign(~area, strata = ~region, weights = ~weight, data = samples$survey)
panels <- transform(samples$panel, vendor = rep_len(c("A", "B", "C"), length(age)))
fit <- survdml(smokes ~ age + education, panels, design, separately = ~vendor, learner = "glm")
pooled(fit)
\dontshow{\})}
}
