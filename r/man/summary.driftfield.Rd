\name{summary.driftfield}
\alias{summary.driftfield}
\alias{print.driftfield}
\alias{print.summary.driftfield}
\alias{coef.driftfield}
\alias{vcov.driftfield}
\alias{logLik.driftfield}
\alias{nobs.driftfield}
\alias{residuals.driftfield}
\alias{fitted.driftfield}
\alias{plot.driftfield}
\title{A model's estimates, residuals and figures}
\description{The usual methods for a fitted model.}
\usage{
\method{summary}{driftfield}(object, ...)

\method{coef}{driftfield}(object, ...)

\method{vcov}{driftfield}(object, ...)

\method{logLik}{driftfield}(object, ...)

\method{fitted}{driftfield}(object, newdata = object$data, ...)

\method{residuals}{driftfield}(object, newdata = object$data, ...)

\method{plot}{driftfield}(x, figure = "map", steps = 3, file = NULL, ...)
}
\arguments{
\item{object, x}{A model.}
\item{newdata}{Readings. By default they are those of the fit.}
\item{figure}{\code{"map"}, \code{"flow"}, \code{"forecast"}, \code{"variogram"}, \code{"calibration"},
  \code{"course"}, \code{"residuals"}, \code{"envelopes"} or \code{"mesh"}. \code{"report"} writes them all as one page of HTML.}
\item{steps}{How far the figure goes beyond the data.}
\item{file}{A PNG, SVG, GIF or HTML file to write, in place of drawing.}
\item{...}{The options of \code{\link{fit}}.}
}
\value{
\code{summary} is a list with the keys of the command's JSON, such as \code{parameters} and \code{derived}, and a
table \code{estimates}.

\code{coef} and \code{vcov} have the mean's coefficients, and then the free parameters. \code{\link{confint}} gives
Wald intervals from them, and \code{tidy} and \code{glance} of the package \pkg{generics} give data frames.

\code{logLik} serves \code{\link{AIC}}. Compare only models whose \code{summary(object)$likelihood} is of one kind.

\code{residuals} are the readings less the fitted mean and field, in the data's order, and a matrix for a wide table.
The field has seen each reading, so they are smaller than the errors of a prediction. \code{plot(x, "residuals")}
shows those.
}
