# Waves that move east at one unit a step, at 20 places.
readings <- local({
  set.seed(1)
  rows <- expand.grid(x = 1:5, y = 1:4, time = 1:20)
  rows$depth <- runif(400, 1, 9)
  waves <- sapply(1:40, function(k) {
    cos(rnorm(1, sd = 0.5) * (rows$x - rows$time) + rnorm(1, sd = 0.5) * rows$y + rnorm(1, sd = 0.1) * rows$time + k)
  })
  rows$field <- rowSums(waves) / 5
  rows$value <- 3 + 2 * log(rows$depth) + rows$field + rnorm(400, sd = 0.1)
  rows[sample(400), ]
})

quick <- list(model = list(family = "continuum", alpha = 0, alpha_s = 2))
given <- c(quick, list(parameters = list(kappa = 0.5, c = 4, gamma = c(4, 0), tau = 2, noise_sd = 0.1)))

quietly <- function(model) suppressWarnings(model, "driftfield_warning")

model <- quietly(fit(readings, value ~ log(depth), config = quick))
