# Calls to the library: their settings, their progress and their errors.

# A log's first line of progress comes after the shorter of these seconds. The gaps then double up to the longer.
progress_gaps <- c(2, 30)

raise <- function(message, kind = "input", ...) {
  stop(errorCondition(message, ..., class = c(paste0("driftfield_", kind, "_error"), "driftfield_error")))
}

without_nulls <- function(values) {
  Filter(Negate(is.null), values)
}

# A list with names becomes a table. Any other list, or a vector with more than one element, becomes an array.
toml <- function(value) {
  if (is.matrix(value)) {
    value <- lapply(seq_len(nrow(value)), function(row) unname(as.list(value[row, ])))
  }
  if (is.list(value) && !is.null(names(value))) {
    return(paste0("{", paste(toml_entries(value), collapse = ", "), "}"))
  }
  if (is.list(value) || length(value) != 1) {
    return(paste0("[", paste(vapply(as.list(value), toml, ""), collapse = ", "), "]"))
  }
  toml_scalar(value)
}

toml_scalar <- function(value) {
  if (is.na(value)) {
    raise("a setting or an argument is NA: give it a value, or leave it out")
  }
  if (inherits(value, "difftime")) {
    value <- paste0(format(as.numeric(value, units = "secs"), scientific = FALSE), "s")
  }
  if (is.numeric(value) || is.logical(value)) {
    return(if (is.logical(value)) tolower(value) else tolower(sprintf("%.17g", value)))
  }
  escaped <- gsub("([\\\"])", "\\\\\\1", as_text(value))
  paste0("\"", gsub("\n", "\\n", escaped, fixed = TRUE), "\"")
}

toml_entries <- function(values) {
  values <- without_nulls(values)
  sprintf("%s = %s", vapply(names(values), toml_scalar, ""), vapply(values, toml, ""))
}

# `table.key=value` for each setting of a list, whose names are nested or dotted.
assignments <- function(settings) {
  if (length(settings) > 0 && (!is.list(settings) || is.null(names(settings)))) {
    raise("settings must be a named list, as in list(model.alpha = 1)")
  }
  one <- function(name, value) {
    if (grepl(".", name, fixed = TRUE)) {
      return(paste0(name, "=", toml(value)))
    }
    if (!is.list(value)) {
      raise(sprintf("the setting `%s` needs its table, as in list(model = list(alpha = 1))", name))
    }
    assignments(stats::setNames(value, sprintf("%s.%s", name, names(value))))
  }
  settings <- without_nulls(settings)
  unlist(Map(one, names(settings), settings), use.names = FALSE)
}

# A function that shows a line of progress, and wipes it when it is given none.
progress_display <- function(wanted) {
  began <- Sys.time()
  redrawn <- interactive() || isTRUE(wanted)
  due <- if (isTRUE(wanted)) 0 else if (redrawn) 1 else progress_gaps[1]
  shown <- ""
  function(line = "") {
    spent <- as.numeric(Sys.time() - began, units = "secs")
    if (isFALSE(wanted) || spent < due || line == shown) {
      return(invisible())
    }
    if (redrawn) {
      message("\r", strrep(" ", nchar(shown)), "\r", line, appendLF = FALSE)
      shown <<- line
    } else {
      message(sprintf("progress: %.0f s, %s", spent, line))
      due <<- due + min(due, progress_gaps[2])
    }
  }
}

await <- function(job, progress) {
  show <- progress_display(progress)
  on.exit({
    .Call(wrap__stop_job, job)
    show()
  })
  repeat {
    state <- .Call(wrap__poll_job, job)
    if (!is.null(state$error)) {
      do.call(raise, state$error)
    }
    if (!is.null(state$answer)) {
      return(state$answer)
    }
    show(state$progress)
    # R takes an interrupt here.
    Sys.sleep(0.001)
  }
}

# `call` has the verb and its arguments. `data` and `stations` are data frames or the names of files.
run <- function(call, model = NULL, data = NULL, stations = NULL, settings = NULL,
                set = NULL, value = NULL, start = NULL, until = NULL, seed = NULL, parameter_uncertainty = NULL,
                guidance = NULL, others = NULL, checkpoint = NULL, threads = NULL, progress = NULL) {
  own <- list(
    data.value = if (!is.null(value)) paste(value, collapse = ","),
    data.from = start,
    data.until = until,
    solver.seed = seed,
    solver.parameter_uncertainty = parameter_uncertainty
  )
  sources <- list(data = data, guidance = as_frame(guidance), others = as_frame(others))
  files <- lapply(Filter(is.character, sources), function(paths) as.list(path.expand(paths)))
  call <- c(call, files, list(
    stations = if (is.character(stations)) path.expand(stations),
    settings = as.list(c(assignments(settings), assignments(set), assignments(own))),
    checkpoint = expanded(checkpoint),
    threads = threads
  ))
  tables <- lapply(Filter(is.data.frame, c(sources, list(stations = stations))), as_columns)
  text <- paste(toml_entries(call), collapse = "\n")
  await(.Call(wrap__start_job, text, if (is.null(model)) "" else model$file, tables), progress)
}

expanded <- function(path) {
  if (!is.null(path)) path.expand(path)
}
