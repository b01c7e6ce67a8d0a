\name{contrast}
\alias{contrast}
\alias{crosstab}
\alias{totals}
\alias{agreement}
\alias{benchmarks}
\alias{widened}
\title{Further tables of estimates}
\description{
\describe{
  \item{\code{contrast}}{Differences or ratios between estimates, allowing for their covariance.}
  \item{\code{crosstab}}{Questions down and domains across, with margins of error and bases. It is
    Python's \code{table}.}
  \item{\code{totals}}{Population totals, for a fit that was given \code{population_size}.}
  \item{\code{agreement}}{The test that the two samples agree, where the reference has the outcome.}
  \item{\code{benchmarks}}{How far each benchmark is from the reference, before and after adjustment.}
  \item{\code{widened}}{Intervals that allow for as much bias as three or more benchmarks show.}
}
}
\usage{
contrast(fit, first = NULL, second = NULL, ...)
crosstab(fit, ...)
totals(fit)
agreement(fit)
benchmarks(fit)
widened(fit)
}
\arguments{
  \item{fit}{A result of \code{\link{survdml}}.}
  \item{first, second}{Each is a domain, an outcome or a term, or several of these in the order
    outcome, domain, term. With neither, all pairs are compared.}
  \item{...}{\code{estimator}, and for \code{contrast} also \code{kind = "ratio"}.}
}
\value{
A data frame, with the columns that pysurvdml's manual describes.
}
\examples{
\dontshow{if (has_python_core()) withAutoprint(\{}
samples <- synthetic_samples()
design <- survey::svydesign(~area, strata = ~region, weights = ~weight, data = samples$survey)
fit <- survdml(smokes ~ age + sex + education, samples$panel, design,
  by = ~sex, learner = "glm", seed = 1
)
contrast(fit, "male", "female", kind = "ratio")
crosstab(fit)
totals(update(fit, by = NULL, population_size = 200000))
\dontshow{\})}
}
