"""A weather model's grids, as xarray and NetCDF hold them."""

import driftfield
import numpy as np
import pandas as pd
import pytest
import xarray as xr

START = pd.Timestamp("2024-01-01")
ISSUES = pd.date_range(START, periods=8, freq="12h")
LEADS = pd.to_timedelta(range(0, 25, 3), "h")


def weather(hours, lon, lat):
    return 4 * np.sin(hours / 9 - lon) + 2 * np.cos(hours / 14 + lat)


@pytest.fixture(scope="module")
def readings():
    random = np.random.default_rng(1)
    places = pd.DataFrame(
        {"station": list("ABCDEFGH"), "lon": random.uniform(1, 3, 8), "lat": random.uniform(50, 52, 8)}
    )
    rows = pd.DataFrame({"hours": range(85)}).merge(places, how="cross")
    value = weather(rows.hours, rows.lon, rows.lat) + random.normal(0, 0.2, len(rows))
    return rows.assign(time=START + pd.to_timedelta(rows.pop("hours"), "h"), value=value)


@pytest.fixture(scope="module")
def runs():
    """Laid out as cfgrib does, with two members."""
    axes = {
        "number": [0, 1],
        "time": ISSUES,
        "step": LEADS,
        "lat": np.arange(44, 58, 0.25),
        "lon": np.arange(-6, 9, 0.25),
    }
    grid = xr.Dataset(coords=axes)
    grid = grid.assign_coords(valid_time=grid.time + grid.step)
    hours = (grid.valid_time - np.datetime64(START)) / np.timedelta64(1, "h")
    grid["t2m"] = (273.15 + weather(hours, grid.lon, grid.lat) + grid.number - 0.5).transpose(*axes)
    grid.t2m.attrs["units"] = "K"
    grid.time.attrs["standard_name"] = "forecast_reference_time"
    grid.step.attrs["standard_name"] = "forecast_period"
    return grid


def test_a_grid_of_runs_and_members_gives_the_result_of_its_table(readings, runs, folder):
    table = runs.t2m.to_dataframe().reset_index().drop(columns="step")
    table = table.rename(columns={"time": "issued", "valid_time": "time", "number": "member"})
    runs.drop_vars("valid_time").to_netcdf("runs.nc")
    forecasts = [driftfield.fit(readings, guidance=own).forecast(24) for own in (table, runs, "runs.nc")]
    hours = (forecasts[0]["time"] - START) / pd.Timedelta("1h")
    truth = weather(hours, forecasts[0]["lon"], forecasts[0]["lat"])
    assert np.sqrt(((forecasts[0]["mean"] - truth) ** 2).mean()) < 0.25
    for other in forecasts[1:]:
        assert other["mean"].to_numpy() == pytest.approx(forecasts[0]["mean"].to_numpy(), abs=1e-4)


def test_a_newer_run_in_another_unit_maps_the_next_day(readings, runs):
    model = driftfield.fit(readings, guidance=runs.isel(time=slice(0, 7)))
    newest = runs.isel(time=7) - 273.15
    newest.t2m.attrs["units"] = "degC"
    ahead = model.forecast(24, grid=(6, 5), guidance=newest).isel(time=-1)
    assert float(abs(ahead["mean"] - weather(108, ahead.lon, ahead.lat)).max()) < 0.6
    kept = model.update(guidance=newest).forecast(24, grid=(6, 5)).isel(time=-1)
    assert kept["mean"].to_numpy() == pytest.approx(ahead["mean"].to_numpy())


def test_levels_are_chosen_and_never_pooled(readings, runs):
    levels = xr.concat([runs, runs * 0], pd.Index([850, 500], name="level")).isel(number=0, drop=True)
    with pytest.raises(driftfield.InputError, match="level"):
        driftfield.fit(readings, guidance=levels)
    model = driftfield.fit(readings, guidance=levels, set={"data.select.level": 850})
    assert model.forecast(12)["sd_obs"].max() < 0.5
