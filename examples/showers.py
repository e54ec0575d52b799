"""Writes showers.nc: made-up radar images of showers that drift east round a vortex, and grow and fade as they go."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

SIDE = 96
FRAMES = 24
PAD = 48

random = np.random.default_rng(3)
y, x = np.indices((SIDE + 2 * PAD,) * 2) - PAD - SIDE / 2
swirl = 0.08 * np.exp(-(x**2 + y**2) / 1200)
departures = np.indices(x.shape) - np.array([0.3 + swirl * x, 1.5 - swirl * y])


def texture(width: float) -> np.ndarray:
    """Smoothed white noise, with a variance of one."""
    field: np.ndarray = ndimage.gaussian_filter(random.normal(size=x.shape), width, mode="wrap")
    return field / field.std()


# Each scale is carried by the flow, and the small ones are renewed fastest.
reflectivity = np.full((FRAMES, SIDE, SIDE), 4.0)
for width, memory, sd in [(8, 0.995, 10), (3, 0.97, 6), (1, 0.8, 2.5)]:
    field = texture(width)
    for frame in reflectivity:
        field = memory * ndimage.map_coordinates(field, departures, mode="grid-wrap")
        field += np.sqrt(1 - memory**2) * texture(width)
        frame += sd * field[PAD:-PAD, PAD:-PAD]

kilometres = 2.0 * np.arange(SIDE)
xr.DataArray(
    np.maximum(reflectivity, 0),
    {
        "time": pd.date_range("2024-06-01 12:00", periods=FRAMES, freq="5min"),
        "y": ("y", kilometres, {"units": "km"}),
        "x": ("x", kilometres, {"units": "km"}),
    },
    ("time", "y", "x"),
    name="reflectivity",
    attrs={"units": "dBZ"},
).to_netcdf("showers.nc")
