"""Runs each command that the README and the guides show. Small made-up files stand for the reader's own."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import driftfield
import numpy as np
import pandas as pd
import pytest
import xarray as xr

ROOT = Path(__file__).parents[2]
# These pages give measurements on data that are not here, or need several machines.
NOT_GUIDES = {"validation.md", "performance.md", "mpi.md"}
# `.ci/installs` runs the commands that install, and CI runs the tests.
ELSEWHERE = ("cargo install", "cargo test", "pip install", "R CMD")
# A name with a variable in it is one of a loop's.
WRITTEN = re.compile(r"(?:--out|--map|--plot|>) ([^\s$]+)(?!\S)")
DAYS = pd.date_range("2024-06-01", periods=41)


def commands(page):
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    lines = "".join(blocks).replace("\\\n", "").splitlines()
    return [line.replace("cargo run --release --", "driftfield") for line in lines if not line.startswith(ELSEWHERE)]


def network(times, count=8, seed=0):
    """A long table of a field with unit variance that drifts east."""
    random = np.random.default_rng(seed)
    places = pd.DataFrame(random.uniform(0, 10, (count, 2)).round(2), columns=["x", "y"])
    rows = places.assign(station=[f"S{k}" for k in range(count)]).merge(pd.DataFrame({"time": times}), how="cross")
    step = np.tile(np.arange(len(times)), count)[:, None]
    east, north, rate, phase = random.normal(size=(4, 100)) * [[0.25], [0.25], [0.3], [9]]
    waves = np.cos((rows[["x"]].to_numpy() - step) * east + rows[["y"]].to_numpy() * north + step * rate + phase)
    return rows.assign(value=waves.sum(axis=1) / 7 + random.normal(0, 0.2, len(rows)))


def wide(rows, name):
    rows.pivot(index="time", columns="station", values="value").to_csv(name)


def stations(rows, name):
    rows[["station", "x", "y"]].drop_duplicates().to_csv(name, index=False)


def rain(values):
    return (4 * np.expm1(values.clip(lower=0))).round(2)


def networks():
    rows = network(DAYS)
    rows[rows.time < DAYS[-1]].to_csv("data.csv", index=False)
    rows[rows.time == DAYS[-1]].to_csv("new.csv", index=False)
    wide(rows, "wind.csv")
    stations(rows, "stations.csv")
    counts = np.random.default_rng(1).poisson(np.exp(1 + rows.value))
    rows.assign(value=counts)[rows.time < DAYS[12]].to_csv("hauls.csv", index=False)
    ring = [[2, 2], [6, 2], [6, 6], [2, 2]]
    Path("bay.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))


def survey():
    rows = network(range(4), 80).drop(columns="station")
    rows.assign(density=rain(rows.value), depth=rows.x, test=(rows.index % 5 == 0) * 1).to_csv(
        "survey.csv", index=False
    )


def gauges():
    rows = network(pd.date_range("2024-01-01", periods=1000, freq="h"))
    wide(rows.assign(value=rain(rows.value)), "rain.csv")
    stations(rows, "gauges.csv")


def reanalysis():
    axes = {
        "time": pd.date_range("2020-02-25", periods=20),
        "level": [500, 850],
        "lat": [47, 50, 53, 56],
        "lon": [-8, -4, 0, 8],
    }
    values = network(range(20), 32).sort_values("time", kind="stable").value.to_numpy().reshape(20, 2, 4, 4)
    xr.DataArray(values, axes, name="t").to_netcdf("era5.nc")


def pyranometers():
    rows = network(pd.date_range("2024-06-01T10:00Z", periods=220, freq="10s"))
    rows["value"] = 0.7 + 0.1 * rows.value
    wide(rows, "kc.csv")
    wide(rows[rows.time == "2024-06-01T10:30:10Z"], "latest.csv")
    stations(rows, "sensors.csv")


def weather():
    days = pd.date_range("2023-01-01", periods=150)
    low, high, wind, wet = (network(days, 3, seed).value for seed in range(4))
    rows = network(days, 3)[["station", "time"]]
    rows.assign(low=low, high=high + 9, wind=wind + 5, rain=rain(wet)).to_csv("daily.csv", index=False)
    rows.tail(3).to_csv("gaps.csv", index=False)
    hours = network(pd.date_range("2023-01-01", periods=240, freq="h"), 3)
    hours[["station", "time"]].assign(rain=rain(hours.value)).to_csv("hourly.csv", index=False)
    stations(hours, "stations.csv")


def assert_the_larvae_have_their_drift_and_their_totals():
    truth, totals = runpy.run_path("examples/larvae.py")["totals"], pd.read_csv("totals.csv")
    assert driftfield.load("larvae.json").derived["velocity"] == pytest.approx([4, 1], abs=0.7)
    assert ((totals["q05"] < truth) & (totals["q95"] > truth)).mean() > 0.7


def assert_the_flow_has_turned_with_the_clouds():
    assert pd.read_csv("noon.csv").iloc[0][["east", "north"]].tolist() == pytest.approx([0, 300], abs=90)
    last = json.loads(Path("health-23.json").read_text())
    assert last["derived"]["velocity"] == pytest.approx([-300, 0], abs=45)
    assert last["health"]["rmse"] < 0.8 * last["health"]["persistence_rmse"]


def assert_the_fleets_total_is_covered():
    truth, total = runpy.run_path("examples/fleet.py")["tomorrow"].to_numpy(), pd.read_csv("fleet-tomorrow.csv")
    assert ((total["q10"] <= truth) & (total["q90"] >= truth))[truth > 20].mean() > 0.5
    assert total["q90"].iloc[[0, -1]].tolist() == [0, 0]


def assert_the_guides_gain_from_their_sources():
    made = runpy.run_path("examples/sources.py")
    truth = (made["foreseen"] + made["missed"])[made["read"].stop :][:24].ravel()
    ahead = pd.read_csv("day-ahead.csv")
    assert (ahead["mean"] - truth).std() < 1.3
    assert ((ahead["q10"] < truth) & (ahead["q90"] > truth)).mean() > 0.65
    cells = driftfield.load("merged.json").predict(made["cells"].assign(time=made["scans"][-1]))
    assert (cells["mean"] - made["rain"][-1, len(made["gauges"]) :]).std() < 0.3


def assert_the_gaps_are_filled():
    made = runpy.run_path("examples/cloudy.py")
    errors = (pd.read_csv("filled.csv")["mean"] - made["cells"].value)[made["is_cloudy"]]
    assert errors.std() < 0.5 * made["ground"].std()
    errors = pd.read_csv("mended.csv")["mean"].to_numpy() - made["record"].value[made["is_out"]]
    assert errors.std() < 0.3 * made["record"].value.std()


FILES = {
    "counts.md": survey,
    "extremes.md": gauges,
    "files.md": reanalysis,
    "irradiance.md": pyranometers,
    "weather.md": weather,
}
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if page.name not in NOT_GUIDES]


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_each_command_of_a_page_succeeds_and_writes_its_files(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    Path("examples").symlink_to(ROOT / "examples")
    FILES.get(page.name, networks)()
    for line in commands(page):
        done = subprocess.run(line, shell=True, capture_output=True, text=True, check=False)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        assert all(Path(name).stat().st_size for name in WRITTEN.findall(line)), line
    if page.name == "counts.md":
        assert_the_larvae_have_their_drift_and_their_totals()
    if page.name == "live.md":
        assert_the_flow_has_turned_with_the_clouds()
    if page.name == "sources.md":
        assert_the_guides_gain_from_their_sources()
    if page.name == "maps.md":
        assert_the_gaps_are_filled()
    if page.name == "power.md":
        assert_the_fleets_total_is_covered()
