# From R's families to the library's responses.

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
