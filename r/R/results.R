# The calls that score or describe data, and make no model.

result <- function(call, ...) {
  answer <- from_data(call, ...)
  values <- c(answer$values$result, list(table = from_tables(answer$tables, answer$layout)))
  structure(values, text = answer$values$text, class = "driftfield_result")
}

print.driftfield_result <- function(x, ...) {
  cat(attr(x, "text"))
  invisible(x)
}

split_of <- function(train_until, horizons, hold_out, folds, block, test_column) {
  splits <- without_nulls(list(
    rolling = if (!is.null(train_until)) list(as_text(train_until), as.list(horizons)),
    hold_out = if (!is.null(hold_out)) as.list(as_text(hold_out)),
    space_folds = if (block == "space") folds,
    time_folds = if (block == "time") folds,
    test_column = test_column
  ))
  if (length(splits) != 1) {
    raise("give one of train_until, hold_out, folds and test_column")
  }
  splits
}

validate <- function(data, formula = NULL, ..., train_until = NULL, horizons = 1, hold_out = NULL, folds = NULL,
                     block = c("space", "time"), test_column = NULL, quantiles = NULL, total = FALSE, weight = NULL) {
  split <- split_of(train_until, horizons, hold_out, folds, match.arg(block), test_column)
  call <- list(verb = "validate", split = split, quantiles = as.list(quantiles), total = total, weight = weight)
  found <- result(call, data, formula, ...)
  found$scores <- do.call(rbind, lapply(found$scores, function(own) data.frame(without_nulls(own))))
  found
}

compare <- function(data, formula = NULL, ..., models, train_until = NULL, horizons = 1, hold_out = NULL,
                    folds = NULL, block = c("space", "time"), test_column = NULL) {
  split <- split_of(train_until, horizons, hold_out, folds, match.arg(block), test_column)
  result(list(verb = "compare", split = split, models = as.list(models)), data, formula, ...)
}

check <- function(data, formula = NULL, ...) {
  result(list(verb = "check"), data, formula, ...)
}

variogram <- function(data, formula = NULL, ..., lags = 3, bins = 12, max_distance = NULL, directions = 4,
                      robust = FALSE, fit = FALSE) {
  bins <- list(lags = lags, bins = bins, max_distance = max_distance, directions = directions, robust = robust)
  result(list(verb = "variogram", bins = bins, fit = fit), data, formula, ...)
}
