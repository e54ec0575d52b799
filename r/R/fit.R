# Making a model, and keeping it.

# `origin` says which file the model was read from. It is an environment, so that writing that file can renew it.
new_model <- function(answer, layout = NULL, call = NULL, data = NULL, origin = NULL) {
  estimates <- from_tables(answer$tables)
  bare <- sub("_$", "", estimates$name)
  is_renamed <- tolower(bare) %in% layout$mean$taken & !estimates$name %in% layout$mean$named &
    !bare %in% estimates$name
  names <- replace(estimates$name, is_renamed, bare[is_renamed])
  answer$values$origin <- origin
  covariance <- matrix(as.numeric(unlist(estimates[-(1:2)])), length(names), dimnames = list(names, names))
  own <- list(
    estimates = stats::setNames(estimates$estimate, names),
    covariance = covariance,
    layout = layout,
    call = call,
    data = data
  )
  structure(c(answer$values, own), class = "driftfield")
}

# Runs a call that starts from data, and gives its answer with the data's layout.
from_data <- function(call, data, formula = NULL, family = NULL, stations = NULL, time = NULL, coords = NULL,
                      config = NULL, fix = NULL, ...) {
  if (inherits(data, "formula")) {
    return(from_data(call, formula, data, family, stations, time, coords, config, fix, ...))
  }
  placed <- Filter(function(table) inherits(table, c("sf", "stars")), list(data, stations))
  layout <- list(coords = coords, crs = if (length(placed) > 0) sf::st_crs(placed[[1]]))
  frame <- as_frame(data, layout)
  settings <- list(model.response = response_name(family), data.time = time)
  layout$zone <- if (is.data.frame(frame)) frame_zone(frame)
  if (!is.null(formula)) {
    mean <- read_formula(formula, frame, c(time, "time")[1])
    layout$mean <- with_response(mean, frame, settings$model.response)
    settings <- c(settings, mean_settings(layout$mean, frame))
  }
  is_file <- is.character(config)
  answer <- run(
    c(call, list(config = if (is_file) path.expand(config), fix = as.list(unlist(strsplit(paste(fix), ","))))),
    data = prepared(data, layout),
    stations = as_frame(stations, layout),
    settings = c(if (!is_file) config, settings),
    ...
  )
  layout$value <- c(settings$data.value, list(...)$value)[1]
  layout$time <- time
  c(answer, list(layout = layout))
}

fit <- function(data, formula = NULL, family = NULL, stations = NULL, time = NULL, coords = NULL,
                config = NULL, fix = NULL, ...) {
  call <- match.call()
  answer <- from_data(list(verb = "fit"), data, formula, family, stations, time, coords, config, fix, ...)
  if (inherits(data, "formula")) {
    call[c("data", "formula")] <- call[c("formula", "data")]
    data <- formula
  }
  for (message in answer$values$report$warnings) {
    warning(warningCondition(message, class = "driftfield_warning"))
  }
  new_model(answer, answer$layout, call, if (!is.character(data)) data)
}

# `formula.` is the name that the default method gives it.
update.driftfield <- function(object, formula., ..., newdata = NULL, # nolint
                              keep_history = FALSE, replace = FALSE, remove = FALSE) {
  if (!missing(formula.) && !inherits(formula., "formula")) {
    newdata <- formula.
  }
  if (!is.null(newdata) || missing(formula.) && any(c("guidance", "others") %in% ...names())) {
    call <- list(verb = "update", keep_history = keep_history, replace = replace, remove = remove)
    return(new_model(ask(object, call, newdata, ...), object$layout, origin = object$origin))
  }
  if (is.null(object$call)) {
    raise("this model was read from a file or has taken in new data, so it cannot be refitted: call fit()")
  }
  call <- object$call
  if (!missing(formula.)) {
    earlier <- eval(call$formula, parent.frame())
    call$formula <- if (is.null(earlier)) formula. else stats::update(earlier, formula.)
  }
  changed <- match.call(expand.dots = FALSE)$...
  call[names(changed)] <- changed
  eval(call, parent.frame())
}

read_model <- function(path) {
  answer <- run(list(verb = "read", path = path.expand(path)))
  new_model(answer, origin = list2env(list(text = answer$values$origin), parent = emptyenv()))
}

write_model <- function(object, path) {
  origin <- object$origin
  answer <- run(list(verb = "write", path = path.expand(path), origin = origin$text), object)
  if (!is.null(origin)) {
    origin$text <- answer$values$origin
  }
  invisible(path)
}
