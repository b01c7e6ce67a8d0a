\name{report}
\alias{report}
\alias{to_excel}
\alias{banner_book}
\alias{to_json}
\alias{from_json}
\title{Write a report, a workbook or a stored result}
\description{
\code{report} writes one self-contained HTML file, with the estimates, warnings, plots and a methods
paragraph. \code{to_excel} writes a workbook of tables. \code{to_json} and \code{from_json} pass a result to and
from a colleague who uses Python. None of the files has a respondent's row.
}
\usage{
report(fit, path, book = NULL)
to_excel(fit, path, book = NULL)
banner_book(...)
to_json(fit, path)
from_json(path)
}
\arguments{
  \item{fit}{A result of \code{\link{survdml}}.}
  \item{path}{The file. For \code{to_excel}, its name must end in \file{.xlsx}.}
  \item{book}{A \code{banner_book}. \code{\link{crosstab}} takes one too.}
  \item{...}{The settings of pysurvdml's \code{Book}, under the same names: \code{title}, \code{population},
    \code{sources}, \code{field_dates}, \code{wording}, \code{nets}, \code{scales}, \code{leave_out},
    \code{letters}, \code{adjust}, \code{small_base}, \code{contrasts}, \code{recodes} and \code{notes}.
    Write a net as \code{nets = list(trust = list("Agree (net)" = c("Agree", "Strongly agree")))}.}
}
\value{
The path, invisibly. \code{from_json} gives a fit, and \code{banner_book} a list of settings.
}
\examples{
\dontshow{if (has_python_core()) withAutoprint(\{}
samples <- synthetic_samples()
design <- survey::svydesign(~area, strata = ~region, weights = ~weight, data = samples$survey)
fit <- survdml(smokes ~ age + sex + education, samples$panel, design,
  by = ~sex, learner = "glm", seed = 1
)
to_excel(fit, tempfile(fileext = ".xlsx"), book = banner_book(title = "Smoking"))
from_json(to_json(fit, tempfile(fileext = ".json")))
\donttest{report(fit, tempfile(fileext = ".html"))}
\dontshow{\})}
}
