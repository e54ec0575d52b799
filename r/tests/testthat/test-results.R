test_that("the formula may come first, and the usual methods agree with one another", {
  first <- quietly(fit(value ~ log(depth), readings, config = quick))
  expect_equal(coef(first), coef(model))
  expect_named(coef(quietly(update(first, . ~ 1)))[1], "intercept")
  expect_equal(fitted(first) + residuals(first), readings$value)
  expect_equal(rowMeans(confint(first)), coef(first))
  skip_if_not_installed("generics")
  expect_equal(generics::tidy(first)$estimate, unname(coef(first)))
  expect_equal(generics::glance(first)$nobs, 400)
})

test_that("the scores of validate and compare are those of the predictions", {
  found <- validate(value ~ log(depth), readings, config = quick, train_until = 15, horizons = 1:2, quantiles = 0.05)
  squares <- tapply((found$table$mean - found$table$observed)^2, found$table$horizon, mean)
  expect_equal(found$scores$rmse, sqrt(as.vector(squares)), tolerance = 1e-6)
  expect_true(all(found$table$q05 < found$table$mean))
  expect_output(print(found), "RMSE")
  models <- c("continuum", "continuum-at-rest")
  both <- compare(readings, value ~ log(depth), config = quick, models = models, train_until = 15)
  expect_equal(both$table$model, models)
  expect_equal(both$table$rmse[1], found$scores$rmse[1])
  expect_gt(both$table$rmse_difference[2], 0)
  expect_error(validate(readings, folds = 3, train_until = 15), class = "driftfield_input_error")
})

test_that("a record is checked, and has a variogram", {
  spiked <- readings
  spiked$value[1] <- 500
  found <- check(spiked)
  expect_equal(found$observations, 400)
  expect_true(500 %in% found$table$value)
  expect_setequal(variogram(readings, value = "field", lags = 2)$table$lag, 0:2)
})
