# From data frames, sf and stars objects to the library's tables, and back.

zone_of <- function(times) {
  c(attr(times, "tzone"), "")[1]
}

# Times are written on the clock of their own zone, with its offset.
as_text <- function(values) {
  text <- if (inherits(values, "POSIXt")) {
    seconds <- round(as.numeric(as.POSIXct(values)), 3)
    distinct <- unique(seconds)
    whole <- .POSIXct(floor(distinct), tz = zone_of(values))
    fraction <- ifelse(distinct %% 1 == 0, "", substring(sprintf("%.3f", distinct %% 1), 2))
    paste0(format(whole, "%Y-%m-%dT%H:%M:%S"), fraction, format(whole, "%z"))[match(seconds, distinct)]
  } else {
    enc2utf8(as.character(values))
  }
  replace(text, is.na(values), "")
}

# The zone of a frame's times, which is "" for the system's own, or NULL if it has only dates.
frame_zone <- function(frame) {
  clocks <- Filter(function(column) inherits(column, "POSIXt"), frame)
  if (length(clocks) > 0) zone_of(clocks[[1]])
}

as_column <- function(column) {
  if (is.factor(column)) {
    return(structure(as.integer(column), levels = as_text(levels(column)), class = "factor"))
  }
  if (inherits(column, "difftime")) {
    return(as.difftime(as.numeric(column, units = "secs"), units = "secs"))
  }
  # bit64's whole numbers may be names that are too long for a double.
  is_number <- (is.numeric(column) || is.logical(column)) && !inherits(column, "integer64")
  if (is_number) as.numeric(column) else as_text(column)
}

as_columns <- function(frame) {
  plain <- Filter(function(column) is.null(dim(column)) && (is.atomic(column) || inherits(column, "POSIXlt")), frame)
  zone <- frame_zone(plain)
  if (identical(zone, "")) {
    zone <- if (nzchar(Sys.getenv("TZ"))) Sys.getenv("TZ") else suppressWarnings(Sys.timezone())
  }
  structure(lapply(plain, as_column), names = enc2utf8(names(plain)), zone = zone[!is.na(zone)])
}

# The frame with these coordinates. Its other columns that could be taken for one move to the attribute `displaced`.
with_coordinates <- function(frame, east, north, geographic) {
  names <- c("x", "y", "lon", "lat", "longitude", "latitude", "long", "lng", "easting", "northing")
  is_displaced <- tolower(names(frame)) %in% names
  places <- stats::setNames(data.frame(east, north), if (geographic) c("lon", "lat") else c("x", "y"))
  structure(cbind(places, frame[!is_displaced]), displaced = as.list(frame[is_displaced]))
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

# Dates and times as R's own, in the first of some zones. A climate model's, such as 30 February, stay text.
as_times <- function(text, zones) {
  if (all(nchar(text) == 10)) {
    times <- as.Date(text, "%Y-%m-%d")
  } else {
    full <- sub("^(.{10})$", "\\1T00:00:00", sub("^(.{10}) ", "\\1T", sub("Z$", "", text)))
    offset <- ifelse(grepl("[+-]\\d\\d:\\d\\d$", full), sub(".*([+-]\\d\\d):(\\d\\d)$", "\\1\\2", full), "+0000")
    local <- sub("[+-]\\d\\d:\\d\\d$", "", full)
    times <- as.POSIXct(paste0(local, offset), "UTC", format = "%Y-%m-%dT%H:%M:%OS%z")
    attr(times, "tzone") <- c(zones, "UTC")[1]
  }
  if (anyNA(times)) text else times
}

# The library's tables, one under another. Their notes are the attribute `notes`.
from_tables <- function(tables, layout = NULL) {
  columns <- lapply(tables, `[[`, "columns")
  frame <- data.frame(do.call(Map, c(list(c), columns)), check.names = FALSE)
  if (is.character(frame[["time"]])) {
    frame$time <- as_times(frame$time, c(layout$zone, tables[[1]]$zone))
  }
  structure(frame, notes = unique(unlist(lapply(tables, `[[`, "notes"))))
}
