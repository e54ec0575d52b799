held <- function(data, ...) quietly(fit(data, config = given, fix = "all", ...))
plain <- readings[c("x", "y", "time", "value")]

test_that("sf, stars, wide tables and other names give the data frame's model", {
  skip_if_not_installed("stars")
  expected <- logLik(held(plain))
  points <- sf::st_as_sf(plain, coords = c("x", "y"), crs = 32633)
  expect_equal(logLik(held(points)), expected)
  expect_equal(logLik(held(stars::st_as_stars(plain, dims = c("x", "y", "time")))), expected)
  renamed <- setNames(plain, c("east", "north", "day", "speed"))
  expect_equal(logLik(held(renamed, speed ~ 1, coords = c("east", "north"), time = "day")), expected)

  sorted <- plain[order(plain$time, plain$y, plain$x), ]
  stations <- cbind(station = LETTERS[1:20], sorted[1:20, c("x", "y")])
  wide <- data.frame(time = 1:20, matrix(sorted$value, 20, byrow = TRUE, dimnames = list(NULL, stations$station)))
  expect_equal(logLik(held(wide, stations = stations)), expected)
  expect_equal(c(t(residuals(held(wide, stations = stations)))), residuals(held(sorted)))

  axes <- stars::st_dimensions(place = sf::st_geometry(sf::st_as_sf(stations, coords = c("x", "y"))), time = 1:20 + 0)
  cube <- stars::st_as_stars(list(value = matrix(sorted$value, 20)), dimensions = axes)
  expect_equal(logLik(held(cube)), expected)
  cube <- stars::st_as_stars(list(value = array(sorted$value, c(x = 5, y = 4, time = 20))))
  expect_equal(logLik(held(cube)), expected)

  elsewhere <- predict(held(points), sf::st_transform(points[1:2, ], 4326))
  expect_equal(sf::st_crs(elsewhere), sf::st_crs(4326))
  expect_equal(elsewhere$mean, predict(held(plain), plain[1:2, ])$mean, tolerance = 1e-5)
})

test_that("dates and times come back in their own class and zone", {
  first <- as.Date("2024-02-10")
  expect_equal(unique(forecast(held(transform(plain, time = first + time)))$time), first + 21)
  noon <- as.POSIXct("2024-03-31 00:00", tz = "Europe/Dublin")
  expect_equal(unique(forecast(held(transform(plain, time = noon + 3600 * time)))$time), noon + 3600 * 21)
})

test_that("days, months and until follow the zone's own calendar", {
  midnights <- function(first, count, by, zone) seq(as.POSIXct(first, tz = zone), by = by, length.out = count)
  days <- midnights("2024-10-05", 25, "DSTday", "Europe/Berlin")
  expect_equal(unique(forecast(held(transform(plain, time = days[time])), 5)$time), days[21:25])
  expect_equal(nobs(held(transform(plain, time = days[time]), until = "2024-10-14")), 200)
  months <- midnights("2020-01-01", 22, "month", "Asia/Tokyo")
  expect_equal(unique(forecast(held(transform(plain, time = months[time])), 2)$time), months[21:22])
  expect_equal(summary(held(transform(plain, time = months[time])))$derived$time_unit, "month")
})

test_that("a file that another process has changed is not replaced, and a reading can be taken out", {
  write_model(held(plain[plain$time < 19, ]), path <- tempfile())
  first <- read_model(path)
  second <- read_model(path)
  later <- update(first, plain[plain$time == 19, ], keep_history = TRUE)
  write_model(later, path)
  stale <- update(second, plain[plain$time == 20, ])
  expect_error(write_model(stale, path), "changed", class = "driftfield_input_error")
  write_model(update(later, plain[plain$time == 19, 1:3], remove = TRUE), path)
  expect_equal(forecast(read_model(path))$mean, forecast(first)$mean)
})

test_that("bad input is a condition that says where it lies", {
  typed <- transform(plain, value = replace(as.character(value), 7, "seven"))
  error <- expect_error(fit(typed), class = "driftfield_input_error")
  expect_equal(error[c("row", "column", "value")], list(row = 7, column = "value", value = "seven"))
  refused <- function(code, words) expect_error(code, words, class = "driftfield_input_error")
  refused(fit(1:3), "data frame")
  refused(fit(plain, value ~ log(nothing)), "nothing")
  refused(fit(plain, family = Gamma()), "link")
  refused(fit(plain, config = list(model.colour = "red")), "colour")
  refused(forecast(model, -1), "argument")
  refused(read_model(tempfile()), "cannot read")
})

test_that("an interrupt stops a long call, which shows its progress", {
  interrupt_self <- function(condition) {
    if (grepl("simulating", conditionMessage(condition))) tools::pskill(Sys.getpid(), tools::SIGINT)
    invokeRestart("muffleMessage")
  }
  endless <- function() simulate(held(plain), 1e6, steps = 20, progress = TRUE)
  outcome <- tryCatch(withCallingHandlers(endless(), message = interrupt_self), interrupt = function(...) "stopped")
  expect_equal(outcome, "stopped")
})
