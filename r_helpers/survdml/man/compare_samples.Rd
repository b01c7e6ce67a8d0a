\name{compare_samples}
\alias{compare_samples}
\title{Set the two samples side by side}
\description{
Finds columns that the samples name or code differently, before any fit.
}
\usage{
compare_samples(data, design, columns = NULL)
}
\arguments{
  \item{data, design}{As for \code{\link{survdml}}. \code{design} may also be a data frame.}
  \item{columns}{The columns to compare. By default, all.}
}
\value{
A list of the data frames \code{columns}, \code{shares}, \code{mismatches} and \code{pairs}.
}
\examples{
\dontshow{if (has_python_core()) withAutoprint(\{}
samples <- synthetic_samples()
design <- survey::svydesign(~area, strata = ~region, weights = ~weight, data = samples$survey)
compare_samples(samples$panel, design, ~ sex + education)$shares
\dontshow{\})}
}
