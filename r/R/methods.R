# What a model says of itself.

print.driftfield <- function(x, ...) {
  cat(x$text)
  invisible(x)
}

summary.driftfield <- function(object, ...) {
  estimates <- cbind(Estimate = object$estimates, "Std. Error" = sqrt(diag(object$covariance)))
  structure(c(object$report, list(estimates = estimates, text = object$text)), class = "summary.driftfield")
}

print.summary.driftfield <- function(x, ...) {
  cat(x$text, sprintf("Note: %s\n", encodeString(x$notes)), sep = "")
  invisible(x)
}

coef.driftfield <- function(object, ...) {
  object$estimates
}

vcov.driftfield <- function(object, ...) {
  object$covariance
}

# lintr knows no generic of a package that is only suggested.
tidy.driftfield <- function(x, ...) { # nolint
  data.frame(term = names(x$estimates), estimate = unname(x$estimates), std.error = unname(sqrt(diag(x$covariance))))
}

glance.driftfield <- function(x, ...) { # nolint
  derived <- x$report$derived[c("range", "sd", "decay_time", "speed", "direction")]
  data.frame(without_nulls(derived), logLik = x$report$loglik, nobs = nobs(x))
}

nobs.driftfield <- function(object, ...) {
  object$report$observations
}

logLik.driftfield <- function(object, ...) {
  structure(object$report$loglik, df = object$report$degrees_of_freedom, nobs = nobs(object), class = "logLik")
}

plot.driftfield <- function(x, figure = "map", steps = 3, file = NULL, ...) {
  path <- if (is.null(file)) tempfile(fileext = ".png") else path.expand(file)
  on.exit(if (is.null(file)) unlink(path))
  if (figure == "report" && is.null(file)) {
    raise("the report is a page of HTML: give its name as file")
  }
  call <- list(verb = "draw", figure = figure, path = path, steps = steps, pixels = is.null(file))
  picture <- run(call, x, ...)$values
  if (is.null(file)) {
    margins <- graphics::par(mar = rep(0, 4))
    on.exit(graphics::par(margins), add = TRUE)
    raster <- structure(as.integer(picture$pixels), dim = picture$size, class = "nativeRaster", channels = 4L)
    graphics::plot.new()
    graphics::plot.window(c(0, picture$size[2]), c(0, picture$size[1]), asp = 1, xaxs = "i", yaxs = "i")
    graphics::rasterImage(raster, 0, 0, picture$size[2], picture$size[1])
  }
  invisible(x)
}
