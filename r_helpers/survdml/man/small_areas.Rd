\name{small_areas}
\alias{small_areas}
\alias{aggregate.survdml}
\alias{leads}
\alias{seats}
\title{Estimates for every state, seat or district}
\description{
\code{small_areas} averages the outcome's model over each area's population, and corrects that by the
area's own respondents, shrunk towards a regression on the area predictors. \code{aggregate} gives
estimates for groups of areas. For a categorical outcome, \code{leads} gives the chance that each level
leads in each area, and \code{seats} the number of areas in which it leads.
}
\usage{
small_areas(formula, data, design, area, area_data = NULL, predictors = NULL, ...,
            subset = NULL)
\method{aggregate}{survdml}(x, groups = NULL, ...)
leads(fit)
seats(fit)
}
\arguments{
  \item{formula, data, subset, ...}{As for \code{\link{survdml}}. The formula must not hold the area.}
  \item{design}{Census cells that are crossed with the area, or a survey that has the area.}
  \item{area}{The column that names the area.}
  \item{area_data}{A data frame with a row for each area: the \code{area} column, and predictors.}
  \item{predictors}{A one-sided formula that chooses from \code{area_data}. By default, all its columns.}
  \item{x, fit}{A result of \code{small_areas}.}
  \item{groups}{A column of \code{area_data}, or a named list of areas.}
}
\value{
\code{small_areas} gives a fit whose \code{coef}, \code{SE} and \code{confint} are those of the estimator \code{small_area}.
It also has \code{tidy}, \code{summary}, \code{plot}, \code{\link{contrast}}, \code{\link{crosstab}}, \code{\link{diagnostics}} and \code{\link{report}},
but no \code{vcov}. Its element \code{national} is the fit for the whole population. The others give data
frames.
}
\examples{
\dontshow{if (has_python_core()) withAutoprint(\{}
samples <- synthetic_samples()
census <- design_from_cells(xtabs(weight ~ region + sex + education, samples$survey))
areas <- small_areas(smokes ~ sex + education, samples$panel, census, ~region, learner = "glm")
areas
aggregate(areas, list(coast = c("east", "west")))
\dontshow{\})}
}
