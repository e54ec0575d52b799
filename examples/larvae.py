"""Writes hauls.csv and cells.csv: made-up counts of larvae that drift east, and the cells of their sea."""

import numpy as np
import pandas as pd
from scipy import ndimage

SIDE = 60
DAYS = 15
HAULS = 50
DRIFT = (1, 4)

random = np.random.default_rng(5)


def patches() -> np.ndarray:
    """Smoothed white noise with a variance of one, on a sea that is wider than the survey."""
    field: np.ndarray = ndimage.gaussian_filter(random.normal(size=(3 * SIDE, 3 * SIDE)), 6, mode="wrap")
    return field / field.std()


field = patches()
hauls, totals = [], []
for day in range(DAYS):
    field = 0.9 * np.roll(field, DRIFT, axis=(0, 1)) + np.sqrt(1 - 0.9**2) * patches()
    # Larvae under a square kilometre, in millions. A haul sweeps a part of one.
    density = np.exp(1 + 0.8 * field[:SIDE, :SIDE])
    y, x = random.integers(SIDE, size=(2, HAULS))
    effort = random.uniform(0.5, 2, HAULS)
    counts = random.poisson(effort * density[y, x])
    hauls.append(pd.DataFrame({"x": x, "y": y, "time": day, "log_effort": np.log(effort).round(4), "larvae": counts}))
    totals.append(density.sum())

pd.concat(hauls).to_csv("hauls.csv", index=False)
north, east = np.mgrid[1:SIDE:3, 1:SIDE:3]
pd.DataFrame({"x": east.ravel(), "y": north.ravel(), "area": 9}).to_csv("cells.csv", index=False)
print(f"The true total on the last day is {totals[-1]:.0f}")
