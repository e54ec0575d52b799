# What a model says of places and times.

ask <- function(object, call, newdata = NULL, stations = NULL, grid = NULL, ...) {
  call$grid <- if (!is.null(grid)) as.list(grid)
  run(call, object, prepared(newdata, object$layout), as_frame(stations, object$layout), ...)
}

# A table of results. It is an sf object if the targets were.
ask_table <- function(object, call, newdata, ...) {
  frame <- from_tables(ask(object, call, newdata, ...)$tables, object$layout)
  axes <- intersect(c("x", "y", "lon", "lat"), names(frame))
  if (!inherits(newdata, c("sf", "sfc")) || length(axes) != 2) {
    return(frame)
  }
  own <- sf::st_crs(newdata)
  crs <- if (is.null(object$layout$crs)) own else object$layout$crs
  points <- sf::st_as_sf(frame, coords = axes, crs = crs)
  if (is.na(crs) || is.na(own)) points else sf::st_transform(points, own)
}

predict.driftfield <- function(object, newdata = NULL, quantiles = NULL, by_component = FALSE, ...) {
  ask_table(object, list(verb = "predict", quantiles = as.list(quantiles), by_component = by_component), newdata, ...)
}

forecast <- function(object, ...) {
  UseMethod("forecast")
}

forecast.driftfield <- function(object, steps = 1, newdata = NULL, quantiles = NULL, by_component = FALSE,
                                now = NULL, ...) {
  call <- list(verb = "predict", steps = steps, quantiles = as.list(quantiles), by_component = by_component)
  call$now <- if (!is.null(now)) as_text(now)
  ask_table(object, call, newdata, ...)
}

simulate.driftfield <- function(object, nsim = 1, seed = NULL, newdata = NULL, steps = NULL,
                                conditional = TRUE, noisy = FALSE, ...) {
  call <- list(verb = "simulate", members = nsim, steps = steps, conditional = conditional, noisy = noisy)
  ask_table(object, call, newdata, seed = if (is.null(seed)) sample.int(.Machine$integer.max, 1) else seed, ...)
}

aggregate.driftfield <- function(x, newdata = NULL, weight = NULL, statistic = c("mean", "total"), regions = NULL,
                                 steps = NULL, quantiles = NULL, now = NULL, ...) {
  if (inherits(regions, c("sf", "sfc"))) {
    polygons <- sf::st_sf(regions)
    if (!is.null(x$layout$crs) && !is.na(x$layout$crs) && !is.na(sf::st_crs(polygons))) {
      polygons <- sf::st_transform(polygons, x$layout$crs)
    }
    regions <- tempfile(fileext = ".geojson")
    on.exit(unlink(regions))
    sf::st_write(polygons, regions, quiet = TRUE)
  }
  is_total <- match.arg(statistic) == "total"
  call <- list(verb = "aggregate", regions = expanded(regions), weight = weight, total = is_total, steps = steps)
  call$quantiles <- as.list(quantiles)
  call$now <- if (!is.null(now)) as_text(now)
  ask_table(x, call, newdata, ...)
}

fitted.driftfield <- function(object, newdata = object$data, ...) {
  at_readings(object, newdata, function(observed, means) means, ...)
}

residuals.driftfield <- function(object, newdata = object$data, ...) {
  at_readings(object, newdata, `-`, ...)
}

# A function of each reading and its mean, in the data's own shape.
at_readings <- function(object, newdata, combine, ...) {
  frame <- prepared(newdata, object$layout)
  if (!is.data.frame(frame)) {
    raise("the model does not hold its data as a data frame: give them as newdata")
  }
  stations <- c("station", "station_id", "site", "site_id", "sensor", "sensor_id")
  eastings <- c("x", "lon", "long", "lng", "longitude", "easting", "utm_x", "utm_e")
  if (any(c(stations, eastings, "value") %in% tolower(names(frame)))) {
    return(at_rows(object, frame, named_column(frame, c(object$layout$value, "value")[1]), combine, ...))
  }
  # A wide table has the times, and then a column for each station.
  observed <- as.matrix(frame[-1])
  long <- data.frame(station = colnames(observed)[col(observed)], time = rep(frame[[1]], ncol(observed)))
  array(at_rows(object, long, c(observed), combine, ...), dim(observed), dimnames(observed))
}

at_rows <- function(object, frame, observed, combine, ...) {
  terms <- intersect(c(names(object$estimates), object$layout$mean$named, object$layout$time, "time"), names(frame))
  read <- stats::complete.cases(observed, frame[terms])
  call <- list(verb = "predict", quantiles = list(), by_component = FALSE)
  means <- from_tables(run(call, object, frame[read, , drop = FALSE], ...)$tables)$mean
  replace(rep(NA_real_, length(observed)), read, combine(observed[read], means))
}
