\name{diagnostics}
\alias{diagnostics}
\alias{balance}
\alias{candidates}
\alias{sensitivity}
\alias{ensemble}
\alias{predictions}
\alias{weights.survdml}
\alias{augment.survdml}
\alias{augment}
\title{Checks of a fit, and its weights}
\description{
\describe{
  \item{\code{diagnostics}}{Overlap, weights, influential rows, learners and folds.}
  \item{\code{balance}}{The covariates before and after adjustment, beside the reference.}
  \item{\code{candidates}}{About how far each further shared question would move the estimates as a covariate.}
  \item{\code{sensitivity}}{How the estimates move if selection also depends on the outcome.}
  \item{\code{ensemble}}{Each member's weight and risk in each fold.}
  \item{\code{predictions}}{Both models' predictions for each row.}
  \item{\code{weights}}{One over each row's selection probability.}
  \item{\code{augment}}{Your own data, with one weight for all outcomes. Of imputed copies, it is the
    first.}
}
}
\usage{
diagnostics(fit)
balance(fit, ...)
candidates(fit, columns = NULL)
sensitivity(fit, amounts = NULL, ...)
ensemble(fit)
predictions(fit)
\method{weights}{survdml}(object, ...)
\method{augment}{survdml}(x, ...)
}
\arguments{
  \item{fit, object, x}{A result of \code{\link{survdml}}.}
  \item{columns}{The questions to try. The default is every shared column that the fit does not use.}
  \item{amounts}{The amounts of hidden selection to try.}
  \item{...}{The options of the same method in Python: \code{outcome}; \code{reaches} for \code{sensitivity}; and
    \code{trim}, \code{name}, \code{replicates} and \code{match} for \code{augment}.}
}
\details{
All but \code{ensemble} need the respondents' rows, which stay with the R session that made the fit.
After \code{readRDS} in another session, or from knitr's cache, \code{fit <- update(fit)} repeats the fit with
its seed, and so brings them back.
}
\value{
A data frame; for \code{diagnostics}, a list of them. Rows, folds, repeats and imputations are counted
from 1. \code{weights} gives one number for each row of the data, and \code{NA} for a row that was not used.
}
\examples{
\dontshow{if (has_python_core()) withAutoprint(\{}
samples <- synthetic_samples()
design <- survey::svydesign(~area, strata = ~region, weights = ~weight, data = samples$survey)
fit <- survdml(smokes ~ age + sex + education, samples$panel, design,
  by = ~sex, learner = "glm", seed = 1
)
balance(fit)
diagnostics(fit)$weights
head(augment(fit))
\dontshow{\})}
}
