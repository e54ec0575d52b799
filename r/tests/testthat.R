library(testthat)
library(driftfield)

test_check("driftfield")
