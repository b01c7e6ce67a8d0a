# R's reading of each line of expressions.txt and terms.txt, in the folder that is given.
# An answer is one line, with tabs between its fields and semicolons within them.

library(splines)
setwd(commandArgs(trailingOnly = TRUE))
columns <- read.csv("columns.csv", na.strings = "")
columns$f <- factor(columns$f, c("west", "north", "south", "isles"))
columns$o <- ordered(columns$o, c("low", "mid", "high"))
columns$g <- ordered(columns$g, 3:1)
columns$b <- as.logical(columns$b)
columns$d <- as.Date(columns$d)
columns$e <- as.Date(columns$e)
columns$at <- as.POSIXct(columns$at, tz = "UTC")
columns$took <- as.difftime(columns$took, units = "mins")

joined <- function(values) paste(values, collapse = ";")

describe_value <- function(text) {
  value <- eval(str2lang(text), columns)
  if (is.factor(value) || is.character(value)) {
    labels <- as.character(value)
    labels[is.na(labels) & !is.na(value)] <- "NA" # NA as a level.
    labels[is.na(labels)] <- ""
    kind <- if (is.ordered(value)) "ordered" else if (is.factor(value)) "factor" else "text"
    c(kind, joined(labels), joined(levels(value)))
  } else {
    c("numbers", joined(sprintf("%.17g", as.numeric(value))), "")
  }
}

describe_terms <- function(text) {
  expanded <- terms(as.formula(paste("~", text)))
  c("terms", joined(attr(expanded, "term.labels")), attr(expanded, "intercept"))
}

answer <- function(file, describe) {
  lines <- vapply(readLines(file), function(text) {
    fields <- tryCatch(suppressWarnings(describe(text)), error = function(e) {
      c("error", gsub("\\s+", " ", conditionMessage(e)), "")
    })
    paste(fields, collapse = "\t")
  }, "")
  writeLines(lines, paste0(file, ".answers"))
}

answer("expressions.txt", describe_value)
answer("terms.txt", describe_terms)
