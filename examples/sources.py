"""Writes two made-up records, each with a second source.

temperature.csv has three weeks at 20 stations, and runs.csv a weather model's twice-daily runs for them.
heights.csv has the ground that they stand on.
gauges.csv has six hours of rain at 25 gauges, and radar.csv images that read too low.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

WAVES = 200

random = np.random.default_rng(5)


def drifting(places: NDArray[np.float64], steps: int, length: float, speed: float, kept: float) -> NDArray[np.float64]:
    """A field of variance one, by step and place, that moves east and keeps a share of itself in each step."""
    numbers = random.normal(size=(WAVES, 2)) / np.sqrt(random.chisquare(3, (WAVES, 1))) / length
    waves = np.exp(1j * places @ numbers.T)
    amplitudes = random.normal(size=(WAVES, 2)) @ [1, 1j]
    field = []
    for _ in range(steps):
        shocks = random.normal(size=(WAVES, 2)) @ [1, 1j]
        amplitudes = kept * amplitudes * np.exp(-1j * speed * numbers[:, 0]) + np.sqrt(1 - kept**2) * shocks
        field.append((waves @ amplitudes).real / np.sqrt(WAVES))
    return np.array(field)


def long(places: pd.DataFrame, times: pd.DatetimeIndex, name: str, values: NDArray[np.float64]) -> pd.DataFrame:
    return pd.DataFrame({"time": times}).merge(places, how="cross").assign(**{name: values.ravel().round(2)})


def sites(prefix: str, count: int, side: float) -> pd.DataFrame:
    east, north = random.uniform(0, side, (2, count)).round(1)
    return pd.DataFrame({"station": [f"{prefix}{number:02}" for number in range(count)], "x": east, "y": north})


def height(places: pd.DataFrame) -> NDArray[np.float64]:
    return np.asarray(300 + 250 * np.sin(places["x"] / 30) * np.cos(places["y"] / 40)).round()


ground = pd.DataFrame(np.mgrid[0:301:5, 0:301:5].reshape(2, -1).T, columns=["x", "y"])
ground.assign(height=height(ground)).to_csv("heights.csv", index=False)
stations = sites("S", 20, 300)
points = stations[["x", "y"]].to_numpy()
hours = pd.date_range("2024-03-01", periods=24 * 24, freq="h")
day = 4 * np.sin(2 * np.pi * (np.asarray(hours.hour) - 9) / 24)[:, None]
foreseen = 8 + day + 3 * drifting(points, len(hours), 500, 25, 0.995)
levels = random.normal(2, 0.4, len(stations)) - 0.0065 * height(stations)
missed = levels + drifting(points, len(hours), 60, 25, 0.93)
read = slice(0, 21 * 24 + 1)
long(stations, hours[read], "value", (foreseen + missed)[read]).to_csv("temperature.csv", index=False)
runs = []
for issue in range(0, 21 * 24 + 1, 12):
    ahead = slice(issue, issue + 49, 3)
    kelvin = 273.15 + foreseen[ahead] + random.normal(0, 0.3) * np.linspace(0, 2, 17)[:, None]
    runs.append(long(stations[["station"]], hours[ahead], "t2m", kelvin).assign(issued=hours[issue]))
pd.concat(runs).to_csv("runs.csv", index=False)

gauges = sites("G", 25, 60)
cells = pd.DataFrame(np.mgrid[0:61:2, 0:61:2].reshape(2, -1).T, columns=["x", "y"])
points = pd.concat([gauges, cells])[["x", "y"]].to_numpy()
scans = pd.date_range("2024-03-22T12:00", periods=36, freq="10min")
rain = np.maximum(1.5 + drifting(points, len(scans), 5, 4, 0.95), 0)
echo = 0.6 * rain + 0.12 * drifting(points, len(scans), 30, 0, 0.9)
long(gauges, scans, "value", rain[:, : len(gauges)]).to_csv("gauges.csv", index=False)
long(cells, scans, "echo", np.maximum(echo[:, len(gauges) :], 0)).to_csv("radar.csv", index=False)
