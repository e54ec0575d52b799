\name{predict.driftfield}
\alias{predict.driftfield}
\alias{forecast}
\alias{forecast.driftfield}
\alias{simulate.driftfield}
\alias{aggregate.driftfield}
\title{Maps, forecasts, simulations and totals}
\description{
\code{predict} gives the field at the targets' own times or, if they have none, at the last 24 steps.
\code{forecast} gives it at each of the next steps. \code{simulate} draws fields that agree with the data.
\code{aggregate} gives a mean or a total over some cells or regions at each step.
}
\usage{
\method{predict}{driftfield}(object, newdata = NULL, quantiles = NULL,
    by_component = FALSE, ...)

forecast(object, ...)

\method{forecast}{driftfield}(object, steps = 1, newdata = NULL, quantiles = NULL,
    by_component = FALSE, now = NULL, ...)

\method{simulate}{driftfield}(object, nsim = 1, seed = NULL, newdata = NULL,
    steps = NULL, conditional = TRUE, noisy = FALSE, ...)

\method{aggregate}{driftfield}(x, newdata = NULL, weight = NULL,
    statistic = c("mean", "total"), regions = NULL, steps = NULL,
    quantiles = NULL, now = NULL, ...)
}
\arguments{
\item{object, x}{A model.}
\item{newdata}{The places, by their coordinates or their stations' names, with any times and the mean's covariates.
  By default they are the stations. Without the offset's column, the offset is zero.}
\item{quantiles}{Probabilities at which to give quantiles of a new reading.}
\item{by_component}{Whether to give each component's part of the mean.}
\item{steps}{The number of steps beyond the data.}
\item{now}{The time that the steps count from, if it is not that of the last reading.}
\item{nsim}{The number of members.}
\item{seed}{Their seed. By default it is drawn from R's own generator.}
\item{conditional}{\code{FALSE} draws fields that ignore the data.}
\item{noisy}{Whether to draw readings, with their noise.}
\item{weight}{The column of \code{newdata} with each cell's weight, such as its area.}
\item{statistic}{The weighted mean, or the total.}
\item{regions}{Polygons, as an \code{sf} object or a GeoJSON file.}
\item{...}{\code{grid = c(nx, ny)} in place of \code{newdata}, \code{stations}, and the options of \code{\link{fit}}.}
}
\value{
A data frame, or an \code{sf} object if \code{newdata} is one. Predictions have \code{mean}, on the data's scale, its
\code{sd}, and \code{sd_obs} for a new reading. Targets with times keep their order. Simulations have \code{member}
and \code{value}. Totals have \code{mean}, \code{sd}, \code{q05} and \code{q95}. Any notes are the attribute
\code{notes}.
}
