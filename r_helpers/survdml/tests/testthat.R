library(testthat)
library(survdml)

test_check("survdml")
