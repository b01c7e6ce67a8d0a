\name{report}
\alias{report}
\alias{to_excel}
\alias{to_json}
\alias{from_json}
\title{Write a report, a workbook or a stored result}
\description{
\code{report} writes one self-contained HTML file, with the estimates, warnings, plots and a methods
paragraph. \code{to_excel} writes a workbook of tables. \code{to_json} and \code{from_json} pass a result to and
from a colleague who uses Python. None of the files has a respondent's row.
}
\usage{
report(fit, path)
to_excel(fit, path)
to_json(fit, path)
from_json(path)
}
\arguments{
  \item{fit}{A result of \code{\link{survdml}}.}
  \item{path}{The file. For \code{to_excel}, its name must end in \file{.xlsx}.}
}
\value{
The path, invisibly. \code{from_json} gives a fit.
}
\examples{
\dontshow{if (has_python_core()) withAutoprint(\{}
samples <- synthetic_samples()
design <- survey::svydesign(~area, strata = ~region, weights = ~weight, data = samples$survey)
fit <- survdml(smokes ~ age + sex + education, samples$panel, design,
  by = ~sex, learner = "glm", seed = 1
)
to_excel(fit, tempfile(fileext = ".xlsx"))
from_json(to_json(fit, tempfile(fileext = ".json")))
\donttest{report(fit, tempfile(fileext = ".html"))}
\dontshow{\})}
}
