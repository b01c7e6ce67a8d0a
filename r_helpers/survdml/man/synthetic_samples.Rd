\name{synthetic_samples}
\alias{synthetic_samples}
\title{Two synthetic samples}
\description{
A web panel with too many young graduates, and a clustered survey that does not ask about smoking.
Both are drawn from one synthetic population of 200,000 adults.
}
\usage{
synthetic_samples(seed = 1)
}
\arguments{
  \item{seed}{It fixes the samples. The population is always the same.}
}
\value{
A list of the data frames \code{panel} and \code{survey}, and \code{truth}, the share of the population that
smokes. The survey's design is in \code{area}, \code{region} and \code{weight}.
}
\examples{
\dontshow{if (has_python_core()) withAutoprint(\{}
str(synthetic_samples())
\dontshow{\})}
}
