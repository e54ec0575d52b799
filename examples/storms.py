"""Simulates storms that move at (2, -1), finds that velocity again, and ranks three models by CLIC."""

import driftfield
import numpy as np
import pandas as pd

# A made-up table gives the true model its gauges and its margins.
random = np.random.default_rng(0)
layout = pd.DataFrame(random.uniform(0, 12, (12, 2)), columns=["x", "y"]).merge(
    pd.DataFrame({"time": range(5000)}), how="cross"
)
layout["value"] = random.exponential(5, len(layout))
config = {"model.family": "gamma-exceedance", "model.threshold_quantile": 0.9}
storms = {"parameters": {"radius": 4, "duration": 3.5, "velocity": [2, -1]}}
record = driftfield.fit(layout, config=config, set=storms, fix="all").simulate(layout, unconditional=True)

model = driftfield.fit(record, config=config)
print(model)
print(
    driftfield.compare(
        record, config=config, models=["gamma-exceedance", "gamma-exceedance-at-rest", "gaussian-exceedance"]
    )
)
model.plot("exceedance").save("exceedance.png")
