"""Writes a made-up image of temperature with gaps under its clouds, and a network's record with outages."""

import numpy as np
import pandas as pd
from scipy import ndimage

SIDE = 80
HOURS = 300

random = np.random.default_rng(5)


def texture(width: float, shape: tuple[int, int] = (SIDE, SIDE)) -> np.ndarray:
    """Smoothed white noise, with a variance of one."""
    field: np.ndarray = ndimage.gaussian_filter(random.normal(size=shape), width, mode="wrap")
    return field / field.std()


ground = 25 + 3 * texture(9) + texture(2) + 0.3 * random.normal(size=(SIDE, SIDE))
y, x = np.indices(ground.shape)
cells = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "value": ground.ravel().round(2)})
is_cloudy = texture(5).ravel() > 0.7
cells[~is_cloudy].to_csv("clear-cells.csv", index=False)

# A long strip of air passes eastward over twelve stations, and each is out for a day.
air = 40 + 10 * texture(8, (SIDE, SIDE + 3 * HOURS))
stations = pd.DataFrame(random.integers(0, SIDE // 2, (12, 2)), columns=["x", "y"]).assign(station=list("ABCDEFGHIJKL"))
record = stations.merge(pd.DataFrame({"hour": range(HOURS)}), how="cross")
record["time"] = pd.Timestamp("2024-06-01") + pd.to_timedelta(record.hour, unit="h")
record["value"] = (air[record.y, record.x + 3 * (HOURS - record.hour)] + random.normal(size=len(record))).round(1)
is_out = (record.hour - 20 * (1 + record.index // HOURS)).between(0, 23)
record.loc[~is_out, ["station", "x", "y", "time", "value"]].to_csv("gappy.csv", index=False)
record.loc[is_out, ["station", "x", "y", "time"]].to_csv("outages.csv", index=False)
