\name{fit}
\alias{fit}
\alias{update.driftfield}
\alias{read_model}
\alias{write_model}
\alias{driftfield}
\title{Fit a field that drifts and spreads}
\description{
\code{fit} estimates a model from measurements in space and time. Whatever is left open is chosen from the data,
and the printed model says why.

\code{update} takes in new readings, \code{guidance} or \code{others} or, given a formula or other arguments, fits again.

\code{read_model} and \code{write_model} use the model files of the \command{driftfield} command. A file does not
hold the terms that R computes, such as \code{log(depth)}: whoever reads it must give their columns.
\code{saveRDS} keeps everything. \code{write_model} does not replace the file that the model was read from if another
process has changed it since.
}
\usage{
fit(data, formula = NULL, family = NULL, stations = NULL, time = NULL,
    coords = NULL, config = NULL, fix = NULL, ...)

\method{update}{driftfield}(object, formula., ..., newdata = NULL,
    keep_history = FALSE, replace = FALSE, remove = FALSE)

read_model(path)

write_model(object, path)
}
\arguments{
\item{data}{A data frame, an \code{sf} object of points, a \code{stars} object, or the names of files. A long table
  has \code{x} and \code{y} or \code{lon} and \code{lat}, \code{time} and \code{value}. A wide one has the times and
  then a column for each station. The formula may come first, as in \code{fit(y ~ x, data)}.}
\item{formula}{The response and the mean, as for \code{\link{glm}}, with any \code{offset()}. It may also have
  \code{station}, \code{annual(K)}, \code{daily(K)}, \code{harmonics(PERIOD, K)}, \code{factor(time)}, and
  \code{varying(NAME)} for a coefficient that varies in space. By default the mean is chosen from the data.}
\item{family}{A family such as \code{poisson()}, or one of \code{"gaussian"}, \code{"student"}, \code{"censored"},
  \code{"binomial"}, \code{"poisson"}, \code{"negative-binomial"}, \code{"gamma"}, \code{"tweedie"} and
  \code{"delta-gamma"}.}
\item{stations}{A table of \code{station} and its coordinates, for data that name their stations.}
\item{time, coords}{The names of the column of times and of the two coordinates, if they are not the usual ones.
  Coordinates are taken as degrees if the first name starts with \code{lon}.}
\item{config}{A TOML file, or a list of the same keys, nested or dotted, as in \code{list(model.fields = 2)}.
  The manual's page on configuration lists them.}
\item{fix}{\code{"all"}, or the parameters to hold at their configured values.}
\item{...}{Options that every call takes: \code{value}, the response's column; \code{start} and \code{until}, the
  first and last times; \code{guidance}, a weather model's forecasts, and \code{others}, other readings of the same
  weather, each as a table or as files; \code{set}, further settings; \code{parameter_uncertainty}; \code{seed}; \code{threads};
  \code{checkpoint}, a file from which an interrupted fit resumes; and \code{progress}, \code{TRUE} or
  \code{FALSE}.}
\item{object}{A model.}
\item{formula.}{A change to the formula, as for \code{\link{update}}, or the new readings.}
\item{newdata}{New readings.}
\item{keep_history}{Whether to keep the steps that the field has forgotten, to predict at them later.}
\item{replace}{Whether a reading that the model has another value for is a correction.}
\item{remove}{Whether to take out the model's readings at the stations and times of \code{newdata}.}
\item{path}{A model file.}
}
\value{A model, of class \code{driftfield}. \code{write_model} returns the path.}
\section{Conditions}{
Bad input is an error of class \code{driftfield_input_error}, with \code{file}, \code{row}, \code{column} and
\code{value} where those are known. A breakdown is a \code{driftfield_numerical_error}, and a check that fails is a
\code{driftfield_warning}. An interrupt returns at once, and the work stops at its next report of progress.
}
\seealso{\code{\link{predict.driftfield}}, \code{\link{summary.driftfield}}, \code{vignette("driftfield")}}
\examples{
readings <- expand.grid(x = 1:5, y = 1:4, time = 1:20)
readings$value <- with(readings, sin((x - time) / 2) + cos(y / 2 + time / 5)) + rnorm(400, sd = 0.1)
model <- fit(readings, value ~ 1, config = list(model.fields = 1))
summary(model)$derived$velocity
forecast(model, 2, newdata = data.frame(x = 2.5, y = 2.5))
}
