# From data frames, sf and stars objects to the library's tables, and back.

as_text <- function(values) {
  text <- if (inherits(values, "POSIXt")) {
    seconds <- round(as.numeric(as.POSIXct(values)), 3)
    whole <- format(.POSIXct(floor(seconds), tz = "UTC"), "%Y-%m-%dT%H:%M:%S")
    paste0(whole, ifelse(seconds %% 1 == 0, "", substring(sprintf("%.3f", seconds %% 1), 2)), "Z")
  } else {
    enc2utf8(as.character(values))
  }
  replace(text, is.na(values), "")
}

as_columns <- function(frame) {
  one <- function(column) {
    if (inherits(column, "difftime")) {
      return(as.numeric(column, units = "secs"))
    }
    if (is.numeric(column) || is.logical(column)) as.numeric(column) else as_text(column)
  }
  plain <- Filter(function(column) is.null(dim(column)) && (is.atomic(column) || inherits(column, "POSIXlt")), frame)
  stats::setNames(lapply(plain, one), enc2utf8(names(plain)))
}

# The frame with these coordinates, and no other column that could be taken for one.
with_coordinates <- function(frame, east, north, geographic) {
  others <- c("x", "y", "lon", "lat", "longitude", "latitude", "long", "lng", "easting", "northing")
  places <- stats::setNames(data.frame(east, north), if (geographic) c("lon", "lat") else c("x", "y"))
  cbind(places, frame[!tolower(names(frame)) %in% others])
}

from_sf <- function(points, crs) {
  if (!all(sf::st_geometry_type(points) == "POINT")) {
    raise("an sf object must hold points: use sf::st_centroid()")
  }
  if (!is.null(crs) && !is.na(crs) && !is.na(sf::st_crs(points))) {
    points <- sf::st_transform(points, crs)
  }
  at <- sf::st_coordinates(points)
  with_coordinates(sf::st_drop_geometry(points), at[, 1], at[, 2], isTRUE(sf::st_is_longlat(points)))
}

raster_axes <- function(dimensions) {
  axes <- attr(dimensions, "raster")$dimensions
  if (anyNA(axes)) {
    axes <- names(dimensions)[match(TRUE, grepl("^(x$|lon)", names(dimensions))) + 0:1]
  }
  if (anyNA(axes)) {
    raise("a stars object needs points, or the dimensions x and y: see stars::st_set_dimensions()")
  }
  axes
}

from_stars <- function(cube, crs) {
  dimensions <- stars::st_dimensions(cube)
  if (any(vapply(dimensions, function(dimension) inherits(dimension$values, "sfc"), NA))) {
    return(from_sf(sf::st_as_sf(cube, long = TRUE), crs))
  }
  axes <- raster_axes(dimensions)
  if (!is.null(crs) && !is.na(crs) && !is.na(sf::st_crs(cube)) && sf::st_crs(cube) != crs) {
    raise("the raster is not in the model's coordinates: use stars::st_warp()")
  }
  # A cell is at its centre, and a frame at its own time.
  frame <- as.data.frame(cube, center = names(dimensions) %in% axes)
  geographic <- isTRUE(sf::st_is_longlat(cube)) || grepl("^lon", tolower(axes[1]))
  with_coordinates(frame[!names(frame) %in% axes], frame[[axes[1]]], frame[[axes[2]]], geographic)
}

named_column <- function(frame, name) {
  if (!name %in% names(frame)) {
    raise(sprintf("there is no column `%s`: the columns are %s", name, toString(names(frame))), column = name)
  }
  frame[[name]]
}

# A plain data frame, in the terms of a model's `layout`. The names of files pass through.
as_frame <- function(data, layout = NULL) {
  if (is.null(data) || is.character(data)) {
    return(data)
  }
  if (inherits(data, "stars")) {
    return(from_stars(data, layout$crs))
  }
  if (inherits(data, c("sf", "sfc"))) {
    return(from_sf(sf::st_sf(data), layout$crs))
  }
  if (!is.data.frame(data)) {
    raise(sprintf("the data must be a data frame, an sf or a stars object, or a file, not %s", class(data)[1]))
  }
  frame <- as.data.frame(data)
  coords <- layout$coords
  if (is.null(coords) || !any(coords %in% names(frame))) {
    return(frame)
  }
  geographic <- grepl("^l(on|ng)", tolower(coords[1]))
  with_coordinates(frame, named_column(frame, coords[1]), named_column(frame, coords[2]), geographic)
}

# Dates and times as R's own. Those of a climate model's calendar, such as 30 February, stay text.
as_times <- function(text, zone) {
  if (all(nchar(text) == 10) && is.null(zone)) {
    times <- as.Date(text, "%Y-%m-%d")
  } else {
    full <- sub("^(.{10})$", "\\1T00:00:00", sub("Z$", "", text))
    offset <- ifelse(grepl("[+-]\\d\\d:\\d\\d$", full), sub(".*([+-]\\d\\d):(\\d\\d)$", "\\1\\2", full), "+0000")
    local <- sub("[+-]\\d\\d:\\d\\d$", "", full)
    times <- as.POSIXct(paste0(local, offset), "UTC", format = "%Y-%m-%dT%H:%M:%OS%z")
    attr(times, "tzone") <- if (is.null(zone)) "UTC" else zone
  }
  if (anyNA(times)) text else times
}

# The library's tables, one under another. Their notes are the attribute `notes`.
from_tables <- function(tables, layout = NULL) {
  columns <- lapply(tables, `[[`, "columns")
  frame <- data.frame(do.call(Map, c(list(c), columns)), check.names = FALSE)
  if (is.character(frame[["time"]])) {
    frame$time <- as_times(frame$time, layout$zone)
  }
  structure(frame, notes = unique(unlist(lapply(tables, `[[`, "notes"))))
}
