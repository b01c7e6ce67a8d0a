\name{survdml}
\alias{survdml}
\alias{survdml-package}
\alias{survdml_quantile}
\alias{survdml_regress}
\title{Population estimates from a nonprobability sample}
\description{
\code{survdml} estimates means and shares. It learns how the outcome, and the chance of being in the
sample, depend on covariates that a reference has too, and corrects the estimate for both.
\code{survdml_quantile} estimates quantiles, and \code{survdml_regress} the coefficients that \code{svyglm} would
give for a census.
}
\usage{
survdml(formula, data, design, ..., subset = NULL)
survdml_quantile(formula, data, design, probs = c(0.25, 0.5, 0.75), ...,
                 subset = NULL)
survdml_regress(model, data, design, covariates = NULL, family = "gaussian", ...,
                subset = NULL)
}
\arguments{
  \item{formula}{The outcomes and the covariates, as in \code{vote + trust ~ age + sex}. A categorical
    outcome gets a share for each level.}
  \item{data}{The nonprobability sample: a data frame, or imputed copies of one as a \code{mids}, an
    \code{imputationList} or a list.}
  \item{design}{The reference: a design of the survey package, or a list or \code{svyimputationList} of
    imputed copies of one; or \code{\link{design_from_cells}} or \code{\link{design_from_margins}}.
    With \code{separately}, a named list gives each level its own reference.}
  \item{...}{Any option of pysurvdml's \code{estimate}, under the same name. See Options.}
  \item{subset}{A condition on the columns, which selects from both samples. It may be bare, as in
    \code{age < 45}, or a one-sided formula, or text.}
  \item{probs}{The probabilities of the quantiles.}
  \item{model}{The regression's formula. Its regressors may be ones that only \code{data} has.}
  \item{covariates}{A one-sided formula of what selection is adjusted for.}
  \item{family}{\code{gaussian}, \code{binomial} or \code{poisson}, with its usual link.}
}
\details{
Formulas are read by pysurvdml, which knows R's grammar and its common functions, such as \code{I},
\code{log}, \code{factor}, \code{cut}, \code{poly} and \code{ns}. It cannot call a function of your own: add that
result to both samples as a column. Within a function or a condition, a name that is no column may
be a constant of your session.
}
\value{
An object of class \code{"survdml"}, with the usual \link[=coef.survdml]{methods}. Its elements
\code{settings}, \code{notes} and \code{warnings} say what was done and what to doubt. See also \code{\link{contrast}},
\code{\link{diagnostics}} and \code{\link{report}}.

Errors have the class \code{survdml_error}, and also one such as \code{survdml_data_error},
\code{survdml_design_error}, \code{survdml_formula_error}, \code{survdml_option_error} or
\code{survdml_learner_error}. Warnings have the class \code{survdml_warning}.
}
\section{Options}{
An option that names columns takes a one-sided formula or text. These are the common ones, and
pysurvdml's manual has them all.
\describe{
  \item{\code{by}}{Columns whose levels each get an estimate.}
  \item{\code{banner}}{Columns whose levels stand side by side, with the total, and are not crossed.}
  \item{\code{separately}}{A column of \code{data} whose levels are each a sample of the whole
    population, such as waves or vendors. See \code{\link{pooled}}.}
  \item{\code{learner}, \code{outcome_learner}, \code{selection_learner}}{\code{"auto"}, \code{"glm"}, \code{"kim_haziza"},
    \code{"xgboost"} or \code{"hal"}; a SuperLearner library, such as \code{c("SL.mean", "SL.glm")}; or see
    \code{\link{super_learner}}.}
  \item{\code{selection}}{A one-sided formula, where the selection model has other covariates.}
  \item{\code{folds}}{The number of folds, or \code{\link{cross_fit}}.}
  \item{\code{missing}}{\code{"raise"}, \code{"drop"}, \code{"category"} or \code{\link{impute_mice}}.}
  \item{\code{missing_outcomes}}{\code{"exclude"} estimates each outcome among those who answer it.}
  \item{\code{population_size}}{It adds \code{\link{totals}}.}
  \item{\code{benchmarks}}{Questions that both samples have, which show the bias that is left.}
  \item{\code{data_weights}, \code{data_groups}}{The columns of \code{data} with its own base weights, and with
    the household or site through which people joined together.}
  \item{\code{level}}{The confidence level.}
  \item{\code{seed}}{One seed gives one answer, the same as in Python. Without it, one is drawn from
    R's generator, so \code{set.seed} works too.}
  \item{\code{n_jobs}, \code{checkpoint}}{The number of processes, and a folder from which an interrupted
    call resumes.}
}
}
\references{
Seaman SR, Nyberg T, Copas A, Presanis AM (2025). Debiased machine learning for combining
probability and nonprobability survey data. arXiv:2508.08948.
}
\examples{
\dontshow{if (has_python_core()) withAutoprint(\{}
samples <- synthetic_samples()
design <- survey::svydesign(~area, strata = ~region, weights = ~weight, data = samples$survey)
fit <- survdml(smokes ~ age + sex + education, samples$panel, design, by = ~sex, seed = 1)
summary(fit)

panel <- transform(samples$panel, income = 20 + age / 2 + 10 * (education == "degree"))
survdml_quantile(income ~ age + education, panel, design, probs = 0.5, learner = "glm")
survdml_regress(smokes ~ sex, samples$panel, design,
  covariates = ~ age + education, family = binomial, learner = "glm"
)
\dontshow{\})}
}
