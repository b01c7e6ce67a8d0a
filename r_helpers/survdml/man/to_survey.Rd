\name{to_survey}
\alias{to_survey}
\alias{svyolr.survdml_adjusted}
\title{The adjusted panel as a survey design}
\description{
For \code{svyglm}, \code{svyolr}, \code{svychisq} and the rest of the survey package. \code{svymean} on it gives \code{dr2}
for the fit's outcomes, and its replicate weights carry the sampling error of both samples.
}
\usage{
to_survey(fit, path = NULL, replicates = 200, ...)
}
\arguments{
  \item{fit}{A result of \code{\link{survdml}}. It must have its rows: see \code{\link{diagnostics}}.}
  \item{path}{A file in which to save the design as well, for \code{readRDS}.}
  \item{replicates}{The number of replicate weights.}
  \item{...}{\code{match}, the outcomes whose means are to be \code{dr2}. The default is all.}
}
\value{
An \code{svyrep.design} with every column of the data, on the rows in use. A labelled column is given as
the fit read it: its declared missing codes are \code{NA}, and it is a factor if all its values have
labels.

It also has the class \code{survdml_adjusted}. That only lets \code{svyolr} work with weights of mean 1,
since its starting values often fail on weights that sum to a population.
}
\examples{
\dontshow{if (has_python_core()) withAutoprint(\{}
samples <- synthetic_samples()
design <- survey::svydesign(~area, strata = ~region, weights = ~weight, data = samples$survey)
fit <- survdml(smokes ~ age + sex + education, samples$panel, design,
  by = ~sex, learner = "glm", seed = 1
)
adjusted <- to_survey(fit, replicates = 50)
survey::svyby(~smokes, ~sex, adjusted, survey::svymean)
\dontshow{\})}
}
