\name{validate}
\alias{validate}
\alias{compare}
\alias{check}
\alias{variogram}
\alias{print.driftfield_result}
\title{Score models, and look at a record}
\description{
\code{validate} fits a part of the data, and scores predictions of the rest. \code{compare} does so for several
models. \code{check} says how the data are read, and finds their gaps and faults. \code{variogram} gives empirical
variograms and lagged correlations by direction.
}
\usage{
validate(data, formula = NULL, ..., train_until = NULL, horizons = 1,
    hold_out = NULL, folds = NULL, block = c("space", "time"),
    test_column = NULL, quantiles = NULL, total = FALSE, weight = NULL)

compare(data, formula = NULL, ..., models, train_until = NULL, horizons = 1,
    hold_out = NULL, folds = NULL, block = c("space", "time"),
    test_column = NULL)

check(data, formula = NULL, ...)

variogram(data, formula = NULL, ..., lags = 3, bins = 12, max_distance = NULL,
    directions = 4, robust = FALSE, fit = FALSE)
}
\arguments{
\item{data, formula, ...}{As for \code{\link{fit}}.}
\item{train_until, horizons}{The last time to fit, and the steps ahead to forecast from it and from each later one.}
\item{hold_out}{Stations to predict from the others.}
\item{folds, block}{A number of blocks of places or of time, each of which is predicted from the others.}
\item{test_column}{A column that has a 1 in the rows to predict, and a 0 in those to fit.}
\item{quantiles}{Levels, which add columns such as \code{q05} to the table.}
\item{total, weight}{Whether to score the sum over the stations too, and the stations' column that weighs it.}
\item{models}{Names of families, such as \code{"spde"}, \code{"gneiting"} and \code{"persistence"}.}
\item{lags, bins, max_distance, directions}{The longest lag in steps, the number of bins of distance, where they end,
  and the number of sectors of the compass.}
\item{robust}{Whether to use Cressie and Hawkins's estimator.}
\item{fit}{Whether to fit a covariance family by weighted least squares.}
}
\value{
A list with the keys of the command's JSON, which prints as the command's text. Its data frame \code{table} has the
predictions for \code{validate}, the scores and their differences for \code{compare}, the suspect readings for
\code{check}, and the bins for \code{variogram}. The \code{scores} of \code{validate} are a data frame too.
}
