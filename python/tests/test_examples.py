import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.filterwarnings("ignore::driftfield.DriftfieldWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(FOLDER / name))


def test_regional_wind_has_the_observed_means(run):
    found = run("regional_wind.py")
    simulated = found["year"].groupby("station")["value"].mean()
    assert (simulated / found["wind"].mean()).between(0.85, 1.15).all()


def test_weather_finds_that_wet_days_are_cold(run):
    assert run("weather.py")["model"].parameters["correlation"][0][1] < 0
    assert Path("envelopes.png").read_bytes().startswith(b"\x89PNG")


def test_storms_have_their_velocity(run):
    assert run("storms.py")["model"].parameters["velocity"] == pytest.approx([2, -1], abs=0.4)
