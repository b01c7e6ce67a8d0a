\name{design_from_cells}
\alias{design_from_cells}
\alias{design_from_margins}
\alias{survdml_design}
\alias{print.survdml_reference}
\title{References that are not designs of the survey package}
\description{
\code{design_from_cells} takes a census cross-table, and \code{design_from_margins} takes published margins,
which identify main effects alone. Neither adds sampling variance.

\code{survdml_design} describes a survey as pysurvdml's \code{Design} does. Use it in place of \code{svydesign} to
give \code{cluster_prob} or \code{frame}, which shape the folds.
}
\usage{
design_from_cells(table, count)
design_from_margins(margins, population_size = NULL)
survdml_design(data, ...)
}
\arguments{
  \item{table}{A data frame with a row for each cell, or a table from \code{xtabs}.}
  \item{count}{The data frame's column of counts or shares.}
  \item{margins}{A list. An element is a mean, or a named vector of counts or shares, under its
    column's name; or a table or data frame of counts, as for \code{survey::rake}. Or one data frame
    with the columns \code{variable}, \code{level} and \code{value}.}
  \item{population_size}{The number of people, where no margin counts them.}
  \item{data}{The survey's data frame, or imputed copies of it.}
  \item{...}{The arguments of \code{Design}, such as \code{weights}, \code{strata} and \code{cluster}.}
}
\value{
An object to give as \code{design}. It is checked when it is printed or used.
}
\examples{
\dontshow{if (has_python_core()) withAutoprint(\{}
samples <- synthetic_samples()
census <- xtabs(weight ~ sex + education, samples$survey)
survdml(smokes ~ sex + education, samples$panel, design_from_cells(census), learner = "glm")

margins <- design_from_margins(list(sex = c(female = 0.5, male = 0.5), age = 47))
survdml(smokes ~ sex + age, samples$panel, margins)
\dontshow{\})}
}
