\name{install_python_core}
\alias{install_python_core}
\alias{has_python_core}
\title{Install or find pysurvdml}
\description{
survdml runs the Python package pysurvdml, which must have the same version.
\code{install_python_core} installs it, with its libraries from PyPI, into a Python environment of its
own under \code{tools::R_user_dir("survdml")}. \code{has_python_core} says whether it can be started.
}
\usage{
install_python_core(source, python = NULL)
has_python_core()
}
\arguments{
  \item{source}{The path of pysurvdml's wheel file, or of its source folder.}
  \item{python}{A Python of version 3.11 or later. By default, one on the \code{PATH}.}
}
\details{
Python is started on first use, as a separate process, and is kept until R ends. It is the one that
\code{options(survdml.python = )} or the environment variable \env{SURVDML_PYTHON} names. Otherwise it is
the first that has the right pysurvdml among: the one that ran \command{pysurvdml r install}, the one
from \code{install_python_core}, and those on the \code{PATH}.
}
\value{
\code{install_python_core} gives the path of the new Python, invisibly. \code{has_python_core} gives \code{TRUE} or
\code{FALSE}.
}
\examples{
has_python_core()
\dontrun{install_python_core("path/to/pysurvdml")}
}
