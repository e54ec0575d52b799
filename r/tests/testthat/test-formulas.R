# With a field of next to no variance, the coefficients are those of lm and glm.
negligible <- c(quick, list(parameters = list(kappa = 0.5, c = 4, gamma = c(0, 0), tau = 1e-5, noise_sd = 1)))
plots <- local({
  set.seed(3)
  rows <- expand.grid(east = 1:5, north = 1:4, time = 1:12)
  transform(
    rows,
    x = runif(240), g = sample(c(10, 2, 3), 240, TRUE), soil = sample(c("clay", "Peat", "sand"), 240, TRUE),
    sown = as.Date("2020-03-01") + sample(60, 240, TRUE), is_wet = runif(240) < 0.5, y = rnorm(240) + rows$east
  )
})
plots$block <- factor(plots$g)
plots$depth <- plots$x^2
plots$grade <- ordered(plots$soil)
plots$turned <- relevel(factor(plots$soil), "sand")

like_lm <- function(data, formula, ...) {
  quietly(fit(data, formula, coords = c("east", "north"), config = negligible, fix = "all", ...))
}

test_that("every formula has lm's coefficients and predictions", {
  outside <- plots$depth * plots$north
  formulas <- list(
    y ~ x, y ~ 0 + factor(g), y ~ 0 + block + soil, y ~ 0 + factor(g) + soil, y ~ block * depth, y ~ soil * x,
    y ~ block:depth, y ~ turned, y ~ relevel(block, "3"), y ~ sown, y ~ grade, y ~ 0 + is_wet, y ~ block,
    y ~ soil + poly(x, 2) + offset(depth), log(y + 10) ~ is_wet * block, y ~ time * soil, y ~ factor(time) * depth
  )
  for (formula in formulas) {
    expected <- lm(formula, plots)
    found <- like_lm(plots, formula)
    label <- deparse(formula)
    expect_equal(predict(found, plots[1:9, ])$mean, unname(fitted(expected)[1:9]), tolerance = 1e-5, label = label)
    if (!grepl("factor(time)", label, fixed = TRUE)) {
      expect_equal(sort(unname(coef(found))), sort(unname(coef(expected))), tolerance = 1e-5, label = label)
    }
  }
  expect_equal(unname(coef(like_lm(plots, y ~ outside))), unname(coef(lm(y ~ outside, plots))), tolerance = 1e-5)
  named <- c("intercept", "turned:clay", "turned:Peat", "x")
  expect_named(coef(like_lm(plots, y ~ turned + x)), named, ignore.order = TRUE)
})

test_that("counts and a binomial's factor have glm's coefficients", {
  set.seed(4)
  plots$count <- rpois(240, exp(plots$x + plots$g / 10))
  plots$fate <- factor(ifelse(runif(240) < plogis(2 * plots$x - 1), "alive", "dead"), c("dead", "alive"))
  settings <- list(model = quick$model, parameters = negligible$parameters[1:4])
  for (case in list(list(count ~ 0 + factor(g) + x, poisson()), list(fate ~ block * x, binomial()))) {
    found <- quietly(fit(plots, case[[1]], case[[2]], coords = c("east", "north"), config = settings, fix = "all"))
    # Ours are posterior means. To first order they lie -V X' (h W' / W) / 2 from glm's mode, for the leverages h.
    mode <- glm(case[[1]], case[[2]], plots)
    slopes <- if (case[[2]]$family == "poisson") 1 else 1 - 2 * fitted(mode)
    shift <- -0.5 * vcov(mode) %*% crossprod(model.matrix(mode), hatvalues(mode) * slopes)
    expect_equal(sort(unname(coef(found))), sort(unname(coef(mode) + shift[, 1])), tolerance = 1e-3)
  }
})

test_that("a coordinate never stands in for the response or a covariate", {
  skip_if_not_installed("sf")
  expected <- coef(lm(y ~ x, plots))[["x"]]
  points <- sf::st_as_sf(plots, coords = c("east", "north"), crs = 32633)
  found <- quietly(fit(points, y ~ x, config = negligible, fix = "all"))
  expect_equal(coef(found)[["x"]], expected, tolerance = 1e-5)
  expect_error(predict(found, points[1:2, "time"]), "formula", class = "driftfield_input_error")
  degrees <- transform(plots, lon = east, lat = north, east = NULL, north = NULL)
  expect_equal(coef(quietly(fit(degrees, y ~ x, config = negligible, fix = "all")))[["x"]], expected, tolerance = 1e-5)
})

test_that("a factor's model file needs only the factor", {
  found <- like_lm(plots, y ~ block + turned)
  write_model(found, path <- tempfile())
  targets <- data.frame(x = 1, y = 1, time = 1, block = 3, turned = "clay")
  expected <- predict(lm(y ~ block + turned, plots), transform(targets, block = "3"))
  expect_equal(predict(read_model(path), targets)$mean, unname(expected), tolerance = 1e-5)
})
