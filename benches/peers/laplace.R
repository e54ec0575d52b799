# Fits laplace.cpp with TMB. Usage: Rscript laplace.R LIBRARY JOB.json
# It prints the seconds of a fit with standard errors, and the likelihood and its gradient at the job's `theta`.
library(Matrix)
arguments <- commandArgs(trailingOnly = TRUE)
dyn.load(TMB::dynlib(arguments[1]))
job <- jsonlite::fromJSON(arguments[2])
sparse <- function(own) {
  sparseMatrix(own$i, own$j, x = own$x, dims = own$shape, index1 = FALSE, repr = "T")
}
data <- c(
  job[c("y", "offset", "design", "step", "response")],
  lapply(job[c("of_fields", "of_map")], lapply, sparse)
)
objective <- function(theta, ...) {
  parameters <- list(
    coefficients = numeric(ncol(job$design)),
    theta = theta,
    map = matrix(0, ncol(data$of_map$projector), 1),
    fields = matrix(0, ncol(data$of_fields$projector), max(job$step) + 1)
  )
  TMB::MakeADFun(data, parameters, random = c("map", "fields"), DLL = "laplace", silent = TRUE, ...)
}
timed <- function(...) {
  system.time({
    model <- objective(job$start, ...)
    nlminb(model$par, model$fn, model$gr)
    TMB::sdreport(model)
  })[["elapsed"]]
}

# driftfield finds the coefficients with the mode, as `profile` does. sdmTMB searches for them outside.
model <- objective(job$theta, profile = "coefficients", inner.control = list(tol = 1e-12, maxit = 100))
result <- list(
  loglik = -as.numeric(model$fn(job$theta)),
  gradient = -as.numeric(model$gr(job$theta)),
  profiled_seconds = timed(profile = "coefficients"),
  outside_seconds = timed()
)
cat(jsonlite::toJSON(result, digits = NA, auto_unbox = TRUE))
