\name{super_learner}
\alias{super_learner}
\alias{survdml_learner}
\alias{cross_fit}
\alias{impute_mice}
\title{Learners, folds and imputation}
\description{
Settings for the options \code{learner}, \code{folds} and \code{missing} of \code{\link{survdml}}. Each takes the arguments
of its class in pysurvdml.
}
\usage{
super_learner(library, ...)
survdml_learner(.class, ...)
cross_fit(folds = 5, ...)
impute_mice(m = 5, ...)
}
\arguments{
  \item{library}{As \code{SL.library}: wrappers' names, or a list of wrappers with their screeners.}
  \item{.class}{\code{"GLM"}, \code{"Smooth"}, \code{"XGBoost"}, \code{"HAL"}, \code{"Stack"}, \code{"HAL9001"} or \code{"Wrapper"}.}
  \item{folds}{The number of folds for cross-fitting.}
  \item{m}{The number of imputed copies.}
  \item{...}{For \code{super_learner}: \code{method}, \code{folds}, \code{source} and \code{drop_failed}. For \code{cross_fit}:
    \code{repeats}, \code{groups}, \code{delta} and \code{compensation}. For \code{impute_mice}: \code{method}, \code{maxit} and
    \code{arguments}. For \code{survdml_learner}: those of the class.}
}
\details{
SuperLearner and mice run in your own R session. Wrappers are found by name from the place where
you call \code{survdml}, as \code{SuperLearner} finds them. One that ignores \code{obsWeights} is refused for the
selection model.

With \code{n_jobs}, each worker starts an R of its own, for which Python needs rpy2. Workers cannot see
your session, so put your wrappers in a file and give it as \code{source}.
}
\value{
A list that describes the setting. It is checked when it is used.
}
\examples{
\dontshow{if (has_python_core()) withAutoprint(\{}
samples <- synthetic_samples()
design <- survey::svydesign(~area, strata = ~region, weights = ~weight, data = samples$survey)
survdml(smokes ~ age + sex, samples$panel, design,
  learner = survdml_learner("Smooth"), folds = cross_fit(3, repeats = 2), seed = 1
)
if (requireNamespace("SuperLearner", quietly = TRUE)) {
  SL.mine <- function(...) SuperLearner::SL.glm(...)
  library <- super_learner(c("SL.mean", "SL.mine"), folds = 2)
  survdml(smokes ~ age + sex, samples$panel, design, learner = library, folds = 2, seed = 1)
}
\dontshow{\})}
}
