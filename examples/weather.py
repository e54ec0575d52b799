"""Fits the weather generator to a simulated record, fills a gap, and draws the envelopes."""

import driftfield
import numpy as np
import pandas as pd

# A made-up table gives the true model its stations and its margins.
random = np.random.default_rng(0)
layout = pd.DataFrame(random.uniform(0, 200, (6, 2)), columns=["x", "y"]).merge(
    pd.DataFrame({"time": range(500)}), how="cross"
)
layout["heat"] = random.normal(10, 3, len(layout))
layout["rain"] = random.exponential(5, len(layout)) * (random.uniform(size=len(layout)) < 0.4)
local = {"smoothness": 0.5, "kappa": 0.01, "correlation": [[1, -0.3], [-0.3, 1]], "noise_sd": 0.1}
clock = {"time_scale": 1, "time_power": 0.8, "separability": 0.5, "regional_scale": 0.4, "regional_power": 0.8}
regional = {"regional_share": 0.3, "regional_correlation": [[1, 0], [0, 1]]}
config = {"model": {"family": "weather"}, "parameters": local | clock | regional}
truth = driftfield.fit(layout, config=config, fix="all", value=["heat", "rain"])
record = truth.simulate(start=0, unconditional=True).drop(columns="member")

lost = (record["x"] == record["x"].iloc[0]) & (record["time"] >= 495)
model = driftfield.fit(record[~lost], config={"model.family": "weather", "solver.max_lag": 1})
print(model)
print(model.predict(record[lost]).assign(truth=record["value"][lost].to_numpy()).round(1))
model.plot("envelopes").save("envelopes.png")
