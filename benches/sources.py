"""Other readings and guidance, on simulations.

    sources.py satellite    20 sensors under a biased satellite, beside the kriging of the true model
    sources.py guidance     a grid of 500 × 500 cells and 48 steps for 100 stations, beside reading it

It needs GNU time, NumPy, SciPy, pandas, xarray and netCDF4.
"""

import re
import sys
import time

import numpy as np
import pandas as pd
import xarray as xr
from drifting import Array
from scipy.linalg import solve
from timing import COMMAND, SCRATCH, timed

# The clouds lie on a torus of this many nodes a side. A pixel is the mean of a square of them.
SIDE, PIXEL = 96, 3
STEPS, TRAINING = 300, 200
FLOW, RANGE, DECAY = (2.0, 0.7), 25.0, 12.0
BIAS, GAIN, PIXEL_NOISE, SENSOR_NOISE = 0.3, 0.7, 0.25, 0.1
SENSORS, HIDDEN, HORIZONS, LAGS = 20, 20, (1, 3), 3

WAVES = 2 * np.pi * np.fft.fftfreq(SIDE)
SPECTRUM = (1 + (WAVES[:, None] ** 2 + WAVES**2) * RANGE**2 / 8) ** -2.0
SPECTRUM /= SPECTRUM.mean()
TRANSITION = np.exp(-1 / DECAY - 1j * (FLOW[0] * WAVES + FLOW[1] * WAVES[:, None]))
BOX = np.cos(np.outer(WAVES, np.arange(PIXEL) - PIXEL // 2)).mean(axis=1)
SUPPORTS = [np.ones((SIDE, SIDE)), GAIN * np.outer(BOX, BOX)]


def clouds(random: np.random.Generator) -> list[Array]:
    """The field at each node and step: as a sensor sees it, and as a pixel does."""
    shocks = np.sqrt(SPECTRUM) * np.fft.fft2(random.normal(size=(STEPS, SIDE, SIDE)))
    for step in range(1, STEPS):
        shocks[step] = TRANSITION * shocks[step - 1] + np.sqrt(1 - np.exp(-2 / DECAY)) * shocks[step]
    return [np.fft.ifft2(support * shocks).real for support in SUPPORTS]


def covariance(later: pd.DataFrame, earlier: pd.DataFrame) -> Array:
    """Between rows that have a node, a step and the number of a support."""
    lags = np.arange(-LAGS - max(HORIZONS), LAGS + max(HORIZONS) + 1)
    moves = np.array([(TRANSITION if lag >= 0 else TRANSITION.conj()) ** abs(lag) for lag in lags])
    table = np.array([[np.fft.ifft2(a * b * SPECTRUM * moves).real for b in SUPPORTS] for a in SUPPORTS])
    lag, y, x = (later[name].to_numpy()[:, None] - earlier[name].to_numpy() for name in ("step", "y", "x"))
    supports = later["support"].to_numpy()[:, None], earlier["support"].to_numpy()
    return np.asarray(table[(*supports, lag - lags[0], y % SIDE, x % SIDE)])


def true_kriging(known: pd.DataFrame, readings: Array, targets: pd.DataFrame, steps: range) -> Array:
    """From the readings of some steps about each origin, less their true means. It has a row for each origin."""
    rows = pd.concat([known.assign(step=step) for step in steps])
    noise = np.where(rows["support"], PIXEL_NOISE, SENSOR_NOISE) ** 2
    weights = solve(covariance(rows, rows) + np.diag(noise), covariance(targets, rows).T, assume_a="pos")
    return np.asarray(np.hstack([np.roll(readings, -step, axis=0) for step in steps]) @ weights)


def satellite(seed: int = 0) -> None:
    random, folder = np.random.default_rng(seed), SCRATCH / "clouds"
    folder.mkdir(parents=True, exist_ok=True)
    at_nodes, in_pixels = clouds(random)
    places = pd.DataFrame(random.integers(SIDE // 4, 3 * SIDE // 4, (SENSORS + HIDDEN, 2)), columns=["x", "y"])
    places = places.assign(support=0)
    values = at_nodes[:, places["y"], places["x"]] + random.normal(0, SENSOR_NOISE, (STEPS, len(places)))
    centres = np.arange(PIXEL // 2, SIDE, PIXEL)
    images = in_pixels[:, centres[:, None], centres]
    images += random.normal(0, PIXEL_NOISE, images.shape)
    axes = {"time": np.arange(float(STEPS)), "y": centres, "x": centres}
    xr.DataArray(BIAS + images, axes, name="brightness").to_netcdf(folder / "satellite.nc")
    table = pd.concat(places.assign(time=step, value=own) for step, own in enumerate(values))
    table = table.drop(columns="support").assign(station=table.index, test=(table.index >= SENSORS).astype(int))
    table.to_csv(folder / "all.csv", index=False)
    table[table["test"] == 0].drop(columns="test").to_csv(folder / "sensors.csv", index=False)

    pixels = pd.DataFrame({"x": np.tile(centres, len(centres)), "y": centres.repeat(len(centres)), "support": 1})
    known = pd.concat([places[:SENSORS], pixels])
    readings = np.hstack([values[:, :SENSORS], images.reshape(STEPS, -1)])
    shared = ["--with", folder / "satellite.nc", "--json"]
    split = ["--train-until", TRAINING - 1, "--horizons", ",".join(map(str, HORIZONS))]
    ahead = timed([COMMAND, "validate", folder / "sensors.csv", *split, *shared])
    for horizon, score in zip(HORIZONS, ahead.result["scores"], strict=True):
        best = true_kriging(known, readings, places[:SENSORS].assign(step=horizon), range(1 - LAGS, 1))
        errors = values[TRAINING - 1 + horizon :, :SENSORS] - best[TRAINING - 1 : -horizon]
        print(f"  {horizon} ahead: {beside(score, errors)}")
    between = timed([COMMAND, "validate", folder / "all.csv", "--test-column", "test", *shared])
    best = true_kriging(known, readings, places[SENSORS:].assign(step=0), range(-1, 2))
    print(f"  at other places: {beside(between.result['scores'][0], (values[:, SENSORS:] - best)[1:-1])}")
    slopes = re.findall(r"slope of ([-\d.]*\d)", " ".join(ahead.result["fit"]["choices"]))
    print(f"  slope {slopes[0]}, for a true {1 / GAIN:.3f}; the forecasts took {ahead}")


def beside(score: dict[str, float], best: Array) -> str:
    ratio = score["rmse"] / np.sqrt(np.mean(best**2))
    return f"RMSE {ratio:.3f} of the true model's (target 1.05), and {score['coverage90']:.0%} in the 90% intervals"


def guidance() -> None:
    """The stations lie all over the grid, so no part of it can be left unread."""
    random, folder = np.random.default_rng(0), SCRATCH / "guidance"
    folder.mkdir(parents=True, exist_ok=True)
    step, y, x = np.ogrid[:48, :500, :500]
    grid = (np.sin((x - 4 * step) / 40) * np.cos((y - step) / 55)).astype("f4")
    axes = {"time": np.arange(48.0), "y": np.arange(500.0), "x": np.arange(500.0)}
    xr.DataArray(grid, axes, name="model").to_netcdf(folder / "grid.nc", encoding={"model": {"zlib": True}})
    places = pd.DataFrame(random.integers(0, 500, (100, 2)), columns=["x", "y"])
    rows = pd.concat(places.assign(time=step) for step in range(36))
    truth = grid[rows["time"], rows["y"], rows["x"]]
    rows.assign(value=truth + random.normal(0, 0.2, len(rows))).to_csv(folder / "stations.csv", index=False)
    began = time.perf_counter()
    xr.load_dataarray(folder / "grid.nc")
    reading = time.perf_counter() - began
    alone = timed([COMMAND, "fit", folder / "stations.csv", "--json"])
    guided = timed([COMMAND, "fit", folder / "stations.csv", "--guidance", folder / "grid.nc", "--json"])
    extra = guided.seconds - alone.seconds
    print(
        f"  {guided} (target 500 MB). The guidance adds {extra / reading:.1f} times xarray's {reading:.2f} s (target 2)"
    )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["satellite"]:
            satellite()
        case ["guidance"]:
            guidance()
        case _:
            sys.exit(__doc__)
