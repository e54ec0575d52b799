"""Runs the command on a file and on its clean twin."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

COMMAND = os.environ.get("DRIFTFIELD", Path(sys.executable).with_name("driftfield"))
MODEL = ["model.family=continuum", "model.outliers=ignore", "parameters.kappa=0.02", "parameters.gamma=[0.01,0.0]"]
MODEL += ["parameters.c=2", "parameters.tau=0.002", "parameters.noise_sd=0.5"]
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def attempt(*words, **options):
    words = [part for word in map(str, words) for part in (["--set", word] if "=" in word else [word])]
    return subprocess.run([COMMAND, *words], capture_output=True, text=True, check=False, **options)


def run(*words):
    done = attempt(*words)
    assert done.returncode == 0, done.stderr
    return done


def refused(phrases, *words, **options):
    done = attempt("fit", *words, *MODEL, "--fix", "all", **options)
    assert done.returncode == 2 and all(phrase in done.stderr for phrase in phrases), done.stderr


def forecast(*words):
    run("fit", *words, *MODEL, "--fix", "all", "--out", "model.json")
    run("forecast", "model.json", "--steps", 2, "--out", "out.csv")
    return pd.read_csv("out.csv").sort_values(["time", "mean"], ignore_index=True)


def agrees(twin, *words):
    expected, found = forecast(csv(twin, "clean.csv")), forecast(*words)
    assert list(pd.to_datetime(found.time, utc=True)) == list(pd.to_datetime(expected.time, utc=True))
    np.testing.assert_allclose(found[["mean", "sd"]], expected[["mean", "sd"]], rtol=1e-6)


def csv(table, name="data.csv", **options):
    table.to_csv(name, index=False, **options)
    return name


def netcdf(data, name="data.nc", **options):
    data.to_netcdf(name, **options)
    return name


def field(step="h", start="2020-02-27", steps=30):
    axes = {
        "time": pd.date_range(start, periods=steps, freq=step),
        "lat": [50.0, 50.5, 51.0],
        "lon": [4.0, 4.5, 5.0, 5.5],
    }
    values = np.random.default_rng(1).integers(900, 1100, (steps, 3, 4)).astype(float)
    data = xr.DataArray(values, axes).to_dataset(name="value")
    data.lon.attrs, data.lat.attrs = EAST, NORTH
    return data


def rows(data):
    return data.value.to_dataframe().reset_index()[["time", "lon", "lat", "value"]].dropna()


def planar(table):
    """With whole coordinates, which say nothing of the decimal mark."""
    return table.assign(x=(table.lon * 40).astype(int), y=((table.lat - 49) * 40).astype(int)).drop(
        columns=["lon", "lat"]
    )
