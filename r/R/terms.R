# From R's formulas to the library's settings. R's own model.matrix decides what a term means. Where the library would
# make the same columns from the term's name it gets that name, so that the model file needs nothing of R.

# The names that mean something else to the library than a column does.
coordinate_pairs <- list(c("x", "y"), c("lon", "lat"))
reserved <- c(
  unlist(coordinate_pairs), "time", "value", "offset", "trials", "intercept", "annual", "daily", "harmonics", "harmonic"
)

evaluated <- function(value) {
  tryCatch(value, error = function(error) raise(paste("the formula does not suit the data:", conditionMessage(error))))
}

# What a formula may refer to: the data's own columns, and any coordinates that have other names. At a fit, the
# `shadowed` names were the data's own, so a coordinate never stands in for one of those.
in_view <- function(frame, shadowed = NULL) {
  displaced <- attr(frame, "displaced")
  if (!is.null(displaced)) {
    frame[intersect(shadowed, names(frame))] <- NULL
    frame[names(displaced)] <- displaced
  }
  frame
}

# The data's own columns that have a coordinate's name, and other numbers.
shadowed_columns <- function(frame) {
  displaced <- attr(frame, "displaced")
  differs <- function(name) !isTRUE(all.equal(displaced[[name]], frame[[name]], check.attributes = FALSE))
  Filter(differs, intersect(names(displaced), names(frame)))
}

# The reserved names that are, in this frame, what the library takes them for.
own_names <- function(frame, time, mean) {
  responses <- setdiff(all.vars(mean$response), mean$shadowed)
  is_axes <- function(pair) all(pair %in% names(frame)) && !any(pair %in% responses)
  setdiff(c(Find(is_axes, coordinate_pairs), if (time == "time") "time"), mean$shadowed)
}

# Whether the library makes a term's `count` columns from its name. It gives a category one for each level, or one
# fewer beside a constant.
is_plain <- function(column, count, contrasts, has_constant) {
  if (is.factor(column) || is.character(column)) {
    return(identical(contrasts, "contr.treatment") && count == nlevels(factor(column)) - has_constant)
  }
  count == 1 && is.null(dim(column)) && (is.numeric(column) || is.logical(column))
}

# Shares out the terms that R can evaluate: to the library by name, or as columns of the model matrix. `given` are
# the library's already, and are here because R's coding of an interaction depends on them.
with_design <- function(mean, labels, given, frame, has_constant) {
  formula <- stats::reformulate(labels, intercept = has_constant, env = mean$environment)
  rows <- evaluated(stats::model.frame(formula, frame, na.action = stats::na.pass, drop.unused.levels = TRUE))
  design <- evaluated(stats::model.matrix(stats::terms(rows), rows))
  labels <- attr(stats::terms(rows), "term.labels")
  term <- c("(Intercept)", labels)[attr(design, "assign") + 1]
  for (label in setdiff(intersect(labels, names(frame)), given)) {
    column <- frame[[label]]
    is_free <- !tolower(label) %in% c(reserved, tolower(names(attr(frame, "displaced"))))
    if (is_free && is_plain(column, sum(term == label), attr(design, "contrasts")[[label]], has_constant)) {
      given <- c(given, label)
      if (is.factor(column) || is.character(column)) {
        mean$categories[[label]] <- levels(factor(column))
        has_constant <- TRUE
      }
    }
  }
  mean$given <- given
  if (!all(labels %in% given)) {
    mean$computed <- stats::terms(rows)
    mean$levels <- stats::.getXlevels(mean$computed, rows)
    mean$contrasts <- attr(design, "contrasts")
    mean$taken <- c(reserved, tolower(names(frame)))
  }
  mean
}

# The same for a formula's `terms`, of which those that are `special` are the library's alone.
with_columns <- function(mean, terms, special, frame, time) {
  labels <- attr(terms, "term.labels")
  known <- in_view(frame)
  mean$shadowed <- shadowed_columns(frame)
  mean$columns <- names(known)
  # A name that neither the frame nor the formula's environment has may be a column of the stations' table.
  is_vector <- function(name) NROW(value <- get0(name, mean$environment)) == nrow(known) && is.atomic(value)
  is_elsewhere <- labels == make.names(labels) & !labels %in% names(known) & !vapply(labels, is_vector, NA)
  given <- labels[special | is_elsewhere | labels %in% own_names(frame, time, mean)]
  factors <- attr(terms, "factors")
  interacts <- function(label) label %in% rownames(factors) && sum(factors[label, ] > 0) > 1
  evaluable <- Filter(function(label) !label %in% given || interacts(label), labels)
  mean$given <- given
  if (length(evaluable) == 0) mean else with_design(mean, evaluable, given, known, mean$has_constant)
}

# What a formula asks for: the terms that the library knows by name, and those that R computes as further columns.
read_formula <- function(formula, frame, time) {
  if (!inherits(formula, "formula")) {
    raise("the second argument must be a formula, such as value ~ depth: name any other, as in stations =")
  }
  terms <- stats::terms(formula, data = if (is.data.frame(frame)) in_view(frame))
  labels <- attr(terms, "term.labels")
  is_by_step <- labels %in% sprintf(c("factor(%s)", "as.factor(%s)"), time)
  has_levels <- any(is_by_step | labels == "station")
  special <- is_by_step | grepl("^(station|(annual|daily|harmonics|varying)\\([^:]*\\))$", labels)
  variables <- as.list(attr(terms, "variables"))[-1]
  mean <- list(
    response = if (attr(terms, "response") == 1) variables[[1]],
    offsets = lapply(variables[attr(terms, "offset")], `[[`, 2),
    environment = environment(formula),
    has_constant = attr(terms, "intercept") == 1 || has_levels,
    given = labels,
    categories = list()
  )
  if (is.data.frame(frame)) {
    mean <- with_columns(mean, terms, special, frame, time)
  } else if (!all(special | labels == make.names(labels)) || length(mean$offsets) > 0 || is.call(mean$response)) {
    raise("a formula for a file can only name its columns: read it into a data frame first")
  }
  named <- replace(gsub("\"", "", labels), is_by_step, "factor(time)")[labels %in% mean$given]
  mean$named <- c(if (attr(terms, "intercept") == 1 && !has_levels) "intercept", named)
  mean
}

# The columns of the model matrix that the library does not make. A name that is taken gains an underscore.
computed_columns <- function(mean, frame) {
  if (is.null(mean$computed)) {
    return(list())
  }
  # The fit's contrasts hold, whatever the frame's own are.
  frame[] <- lapply(frame, function(column) if (is.factor(column)) structure(column, contrasts = NULL) else column)
  rows <- evaluated(stats::model.frame(mean$computed, frame, na.action = stats::na.pass, xlev = mean$levels))
  design <- evaluated(stats::model.matrix(mean$computed, rows, mean$contrasts))
  term <- c(NA, attr(mean$computed, "term.labels"))[attr(design, "assign") + 1]
  design <- design[, !term %in% c(NA, mean$given), drop = FALSE]
  names <- make.unique(gsub("^_|_$", "", gsub("[^[:alnum:]]+", "_", colnames(design))), sep = "_")
  stats::setNames(as.data.frame(design), paste0(names, ifelse(tolower(names) %in% mean$taken, "_", "")))
}

# The response, unless the library can read it by its name. As in glm, a factor's first level is a failure.
response_values <- function(mean, value_of) {
  is_column <- is.name(mean$response) && !as.character(mean$response) %in% mean$moved
  value <- if (!is.null(mean$response) && !is_column) value_of(mean$response)
  if (is.factor(value)) value != c(mean$failure, levels(value))[1] else value
}

# The columns `offset`, `value` and `trials`, each if the frame has what it is computed from.
response_columns <- function(mean, frame) {
  value_of <- function(expression) {
    needed <- intersect(all.vars(expression), mean$columns)
    if (all(needed %in% names(frame))) evaluated(eval(expression, frame, mean$environment))
  }
  offsets <- lapply(mean$offsets, value_of)
  value <- response_values(mean, value_of)
  without_nulls(list(
    offset = if (!any(vapply(offsets, is.null, NA))) Reduce(`+`, offsets),
    value = if (NCOL(value) == 2) value[, 1] else value,
    trials = if (NCOL(value) == 2) rowSums(value)
  ))
}

# A response that a coordinate displaced, or that is a binomial's factor, moves to the column `value`.
with_response <- function(mean, frame, response) {
  if (!is.name(mean$response) || !is.data.frame(frame)) {
    return(mean)
  }
  name <- as.character(mean$response)
  column <- in_view(frame)[[name]]
  is_outcome <- is.factor(column) && identical(response, "binomial")
  mean$failure <- if (is_outcome) levels(column)[1]
  mean$moved <- if (is_outcome || name %in% names(attr(frame, "displaced"))) name
  mean
}

mean_settings <- function(mean, frame) {
  known <- if (is.data.frame(frame)) in_view(frame)
  made <- if (is.data.frame(frame)) names(response_columns(mean, known))
  list(
    mean.terms = as.list(c(mean$named, names(computed_columns(mean, known)))),
    data.value = if ("value" %in% made) "value" else if (is.name(mean$response)) as.character(mean$response),
    data.offset = if ("offset" %in% made) "offset",
    data.trials = if ("trials" %in% made) "trials"
  )
}

# Data as the library reads them, with the columns that a model's formula computes.
prepared <- function(data, layout) {
  frame <- as_frame(data, layout)
  mean <- layout$mean
  if (is.null(mean) || !is.data.frame(frame)) {
    return(frame)
  }
  known <- in_view(frame, mean$shadowed)
  if (is.null(attr(frame, "displaced"))) {
    frame[intersect(mean$shadowed, names(frame))] <- NULL
  }
  for (name in intersect(names(mean$categories), names(known))) {
    cells <- as.character(known[[name]])
    frame[[name]] <- factor(cells, union(mean$categories[[name]], cells))
  }
  columns <- c(computed_columns(mean, known), response_columns(mean, known))
  replace(frame, names(columns), columns)
}
