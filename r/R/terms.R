# From R's formulas and families to the library's settings.

# The library's name for each family of R or of sdmTMB, with the one link that it takes.
families <- list(
  gaussian = c("gaussian", "identity"),
  student = c("student", "identity"),
  binomial = c("binomial", "logit"),
  poisson = c("poisson", "log"),
  nbinom2 = c("negative-binomial", "log"),
  Gamma = c("gamma", "log"),
  tweedie = c("tweedie", "log"),
  "binomial Gamma" = c("delta-gamma", "logit log")
)

response_name <- function(family) {
  if (is.function(family)) {
    family <- family()
  }
  if (!is.list(family)) {
    return(if (isTRUE(family %in% names(families))) families[[family]][1] else family)
  }
  name <- paste(family$family, collapse = " ")
  if (!name %in% names(families)) {
    raise(sprintf("there is no family `%s`: choose one of %s", name, toString(vapply(families, `[`, "", 1))))
  }
  if (paste(family$link, collapse = " ") != families[[name]][2]) {
    raise(sprintf("the family %s takes only the link `%s`", name, families[[name]][2]))
  }
  families[[name]][1]
}

# What a formula asks for: the terms that the library knows by name, and those that R computes as further columns.
read_formula <- function(formula, frame, time) {
  if (!inherits(formula, "formula")) {
    raise("the second argument must be a formula, such as value ~ depth: name any other, as in stations =")
  }
  terms <- stats::terms(formula, data = if (is.data.frame(frame)) frame)
  labels <- attr(terms, "term.labels")
  labels[labels %in% sprintf(c("factor(%s)", "as.factor(%s)"), time)] <- "factor(time)"
  is_named <- grepl("^([[:alpha:].][[:alnum:]._]*|factor\\(time\\)|(annual|daily|harmonics|varying)\\(.*\\))$", labels)
  has_levels <- any(c("station", "factor(time)") %in% labels)
  variables <- as.list(attr(terms, "variables"))[-1]
  mean <- list(
    named = c(if (attr(terms, "intercept") == 1 && !has_levels) "intercept", gsub("\"", "", labels[is_named])),
    response = if (attr(terms, "response") == 1) variables[[1]],
    offsets = lapply(variables[attr(terms, "offset")], `[[`, 2),
    environment = environment(formula)
  )
  computes <- !all(is_named) || length(mean$offsets) > 0 || is.call(mean$response)
  if (computes && !is.data.frame(frame)) {
    raise("a formula for a file can only name its columns: read it into a data frame first")
  }
  if (!all(is_named)) {
    computed <- stats::reformulate(labels[!is_named], env = mean$environment)
    rows <- evaluated(stats::model.frame(computed, frame, na.action = stats::na.pass))
    mean$computed <- stats::terms(rows)
    mean$levels <- stats::.getXlevels(mean$computed, rows)
  }
  mean
}

evaluated <- function(value) {
  tryCatch(value, error = function(error) raise(paste("the formula does not suit the data:", conditionMessage(error))))
}

computed_columns <- function(mean, frame) {
  if (is.null(mean$computed)) {
    return(list())
  }
  rows <- evaluated(stats::model.frame(mean$computed, frame, na.action = stats::na.pass, xlev = mean$levels))
  design <- stats::model.matrix(mean$computed, rows)[, -1, drop = FALSE]
  names <- gsub("^_|_$", "", gsub("[^[:alnum:]]+", "_", colnames(design)))
  stats::setNames(as.data.frame(design), make.unique(names, sep = "_"))
}

# The columns `offset`, `value` and `trials`, each if the frame has what it is computed from.
response_columns <- function(mean, frame) {
  value_of <- function(expression) {
    needed <- intersect(all.vars(expression), mean$columns)
    if (all(needed %in% names(frame))) evaluated(eval(expression, frame, mean$environment))
  }
  offsets <- lapply(mean$offsets, value_of)
  value <- if (is.call(mean$response)) value_of(mean$response)
  without_nulls(list(
    offset = if (!any(vapply(offsets, is.null, NA))) Reduce(`+`, offsets),
    value = if (NCOL(value) == 2) value[, 1] else value,
    trials = if (NCOL(value) == 2) rowSums(value)
  ))
}

mean_settings <- function(mean, frame) {
  made <- if (is.data.frame(frame)) names(response_columns(mean, frame))
  list(
    mean.terms = as.list(c(mean$named, names(computed_columns(mean, frame)))),
    data.value = if ("value" %in% made) "value" else if (is.name(mean$response)) as.character(mean$response),
    data.offset = if ("offset" %in% made) "offset",
    data.trials = if ("trials" %in% made) "trials"
  )
}

# Data as the library reads them, with the columns that a model's formula computes.
prepared <- function(data, layout) {
  frame <- as_frame(data, layout)
  if (is.null(layout$mean) || !is.data.frame(frame)) {
    return(frame)
  }
  known <- in_view(data, frame)
  columns <- c(computed_columns(layout$mean, known), response_columns(layout$mean, known))
  replace(frame, names(columns), columns)
}

# What a formula may refer to: the frame, and the data's own columns that its coordinates replaced.
in_view <- function(data, frame) {
  if (is.data.frame(data)) cbind(frame, as.data.frame(data)[setdiff(names(data), names(frame))]) else frame
}
