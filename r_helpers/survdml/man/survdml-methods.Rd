\name{survdml-methods}
\alias{coef.survdml}
\alias{SE.survdml}
\alias{vcov.survdml}
\alias{confint.survdml}
\alias{tidy.survdml}
\alias{summary.survdml}
\alias{print.survdml}
\alias{svycontrast.survdml}
\alias{plot.survdml}
\alias{print.summary.survdml}
\alias{SE}
\alias{tidy}
\title{The estimates of a fit}
\description{
The usual methods. They give the debiased estimator, \code{dr2}, unless you name another. \code{tidy} and
\code{summary} show every estimator.
}
\usage{
\method{coef}{survdml}(object, estimator = NULL, ...)
\method{SE}{survdml}(object, estimator = NULL, ...)
\method{vcov}{survdml}(object, estimator = NULL, ...)
\method{confint}{survdml}(object, parm, level = object$settings$level, estimator = NULL, ...)
\method{tidy}{survdml}(x, details = FALSE, conf.int = TRUE, conf.level = x$settings$level, ...)
\method{summary}{survdml}(object, ...)
\method{print}{survdml}(x, digits = max(3, getOption("digits") - 3), ...)
\method{svycontrast}{survdml}(stat, contrasts, ...)
\method{plot}{survdml}(x, kind = NULL, ..., file = NULL)
}
\arguments{
  \item{object, x, stat}{A result of \code{\link{survdml}}.}
  \item{estimator}{Any estimator that \code{tidy} lists.}
  \item{parm}{The names or positions of the estimates that are wanted.}
  \item{level, conf.level}{The confidence level. Limits for quantiles, and for domains with few events,
    hold only at the fit's own level, so for those use \code{update(fit, level = )}.}
  \item{details}{Whether to add each sample's part of the standard error, and the fraction of missing
    information.}
  \item{conf.int}{Whether to give the limits.}
  \item{digits}{The significant digits to print.}
  \item{contrasts}{As for \code{survey::svycontrast}.}
  \item{kind}{\code{"forest"}, which is the default, \code{"balance"}, \code{"overlap"}, \code{"weights"}, \code{"influence"}, \code{"learners"}, \code{"folds"},
    \code{"sensitivity"} or \code{"benchmarks"}.}
  \item{file}{A file to save the plot in, such as a PDF or an SVG, in place of drawing it.}
  \item{...}{For \code{plot}: \code{outcome}, \code{domain}, \code{amounts} and \code{reaches}.}
}
\details{
The limits use t with each estimate's own degrees of freedom, and the logit scale for a share.
With the default learner, those of any other mean allow for skewness.
So they are not the estimate plus and minus 1.96 standard errors.

A fit holds no respondent's row, and survives \code{saveRDS}. Once restored, it needs no Python to print,
or to give \code{dr2}'s covariances and every estimate at the fit's level. For what needs the rows, see
\code{\link{diagnostics}}.
}
\value{
\code{coef} and \code{SE} give named vectors, and \code{vcov} and \code{confint} matrices. A name has those of the
outcome, the domain and the term that vary, joined by colons.

\code{tidy} gives pysurvdml's table, with its names: \code{outcome}, \code{domain}, \code{estimator}, \code{estimate},
\code{std_error}, \code{conf_low}, \code{conf_high}, \code{df} and, where there are levels, probabilities or
coefficients, \code{term}.
}
\examples{
\dontshow{if (has_python_core()) withAutoprint(\{}
samples <- synthetic_samples()
design <- survey::svydesign(~area, strata = ~region, weights = ~weight, data = samples$survey)
fit <- survdml(smokes ~ age + sex + education, samples$panel, design,
  by = ~sex, learner = "glm", seed = 1
)
coef(fit)
confint(fit)
tidy(fit)
survey::svycontrast(fit, c(male = 1, female = -1))
plot(fit)
\dontshow{\})}
}
