test_that("a fit finds the flow and the coefficient of a computed term", {
  expect_equal(summary(model)$derived$velocity, c(1, 0), tolerance = 0.2)
  expect_equal(coef(model)[["log_depth"]], 2, tolerance = 0.02)
  expect_output(print(summary(model)), "log_depth")
  expect_equal(AIC(model), summary(model)$aic)
  expect_equal(BIC(model), summary(model)$bic)
})

test_that("the coefficients, their covariance and the likelihood are those of dense algebra", {
  fixed <- quietly(fit(readings, value ~ log(depth), config = given, fix = "all"))
  lag <- outer(readings$time, readings$time, "-")
  east <- outer(readings$x, readings$x, "-") - lag
  rho <- pmax(0.5 * sqrt(east^2 + outer(readings$y, readings$y, "-")^2), 1e-12)
  covariance <- 4 / (8 * pi * 0.25) * exp(-abs(lag) / 4) * rho * besselK(rho, 1) + diag(0.01, 400)
  design <- cbind(1, log(readings$depth))
  expected <- solve(crossprod(design, solve(covariance, design)))
  beta <- c(expected %*% crossprod(design, solve(covariance, readings$value)))
  rest <- c(readings$value - design %*% beta)
  weights <- solve(covariance, rest)
  expect_equal(unname(coef(fixed)), beta, tolerance = 1e-5)
  expect_equal(unname(vcov(fixed)), expected, tolerance = 1e-5)
  loglik <- -(400 * log(2 * pi) + c(determinant(covariance)$modulus) + sum(rest * weights)) / 2
  expect_equal(c(logLik(fixed)), loglik, tolerance = 1e-5)
  expect_equal(residuals(fixed), 0.01 * weights, tolerance = 1e-4)
})

test_that("a model survives saveRDS and the command's file", {
  path <- tempfile()
  saveRDS(model, path)
  expected <- predict(model, readings[1:3, ])
  expect_equal(predict(readRDS(path), readings[1:3, ]), expected)
  write_model(model, path)
  expect_equal(predict(read_model(path), transform(readings[1:3, ], log_depth = log(depth)))$mean, expected$mean)
})

test_that("update takes in readings, or fits again", {
  early <- quietly(fit(readings[readings$time < 20, ], value ~ log(depth), config = given, fix = "all"))
  whole <- quietly(update(early, data = readings))
  place <- data.frame(x = 2, y = 2, depth = 3)
  updated <- update(early, readings[readings$time == 20, ])
  expect_equal(forecast(updated, 2, place)$mean, forecast(whole, 2, place)$mean, tolerance = 1e-6)
  expect_named(coef(quietly(update(whole, . ~ . + y))), c("intercept", "y", "log_depth"))
})

test_that("members and totals agree with the predictions", {
  cells <- data.frame(x = c(1.5, 3.5), y = 2.5, depth = 3, area = c(2, 5))
  ahead <- forecast(model, 1, cells)
  members <- simulate(model, 400, seed = 1, newdata = cells, steps = 1)
  expect_equal(c(tapply(members$value, members$x, sd)), ahead$sd, tolerance = 0.15, ignore_attr = TRUE)
  total <- aggregate(model, cells, weight = "area", statistic = "total", steps = 1)
  expect_equal(total$mean, sum(cells$area * ahead$mean), tolerance = 1e-6)
})

test_that("counts take a family and an offset", {
  set.seed(2)
  hauls <- transform(readings, count = rpois(400, depth * exp(field)), year = time, time = NULL)
  counts <- quietly(fit(hauls, count ~ offset(log(depth)), poisson(), time = "year", config = quick))
  expect_equal(summary(counts)$model$response, "poisson")
  at <- data.frame(x = 2, y = 2, year = 20)
  expect_equal(predict(counts, cbind(at, depth = 4))$mean, 4 * predict(counts, at)$mean, tolerance = 1e-6)
})

test_that("a figure is drawn or written", {
  path <- tempfile(fileext = ".pdf")
  grDevices::pdf(path)
  plot(model, "flow")
  grDevices::dev.off()
  expect_gt(file.size(path), 10000)
  plot(model, "flow", file = path <- tempfile(fileext = ".svg"))
  expect_match(readLines(path, 1), "<svg")
})

test_that("guidance is a data frame or a file, and carries a forecast", {
  guidance <- transform(readings[c("x", "y", "time")], foreseen = 2 * readings$value)
  past <- readings[readings$time < 20, c("x", "y", "time", "value")]
  guided <- quietly(fit(past, config = quick, guidance = guidance[guidance$time < 20, ]))
  write.csv(guidance, path <- tempfile(fileext = ".csv"), row.names = FALSE)
  ahead <- merge(forecast(guided, 1, guidance = path), readings)
  expect_equal(ahead$mean, ahead$value, tolerance = 0.02)
  expect_equal(merge(forecast(update(guided, guidance = path), 1), readings)$mean, ahead$mean)
})
