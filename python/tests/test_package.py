"""The installed package, as a user meets it."""

import json
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import driftfield
import numpy as np
import pandas as pd
import pytest
import xarray as xr

ROOT = Path(__file__).parents[2]
REFERENCE = Path(os.environ.get("DRIFTFIELD_REFERENCE", ROOT / "tests/reference"))
COMMAND = Path(sys.executable).with_name("driftfield")
WIND = pd.read_csv(ROOT / "examples/data/irish_wind_residuals.csv", index_col=0, parse_dates=True).iloc[:60]
STATIONS = pd.read_csv(ROOT / "examples/data/irish_stations.csv")
QUICK = {"model": {"family": "continuum", "alpha": 1, "alpha_s": 1}}

pytestmark = pytest.mark.filterwarnings("ignore::driftfield.DriftfieldWarning")


@pytest.fixture(scope="module")
def model():
    return driftfield.fit(WIND, STATIONS, QUICK)


@pytest.mark.parametrize("case", sorted(REFERENCE.iterdir()), ids=lambda case: case.name)
def test_the_reference_cases(case):
    expected, data = json.loads((case / "expected.json").read_text()), pd.read_csv(case / "data.csv")
    found = driftfield.loglik(data, config=case / "model.toml", gradient=True)
    assert found.loglik == pytest.approx(expected["loglik"], rel=1e-9)
    for name, slope in expected["gradient"].items():
        np.testing.assert_allclose(found.gradient[name], slope, rtol=1e-5, atol=1e-7)
    fitted = driftfield.fit(case / "data.csv", config=str(case / "model.toml"), fix="all")
    predicted = fitted.predict(pd.read_csv(case / "targets.csv"))
    np.testing.assert_allclose(predicted[["mean", "sd"]].T, [expected["mean"], expected["sd"]], rtol=1e-7)


def test_every_layout_gives_one_result(model):
    config = QUICK | {"parameters": model.parameters}
    long = WIND.rename_axis(index="time", columns="station").stack().rename("value")
    places = STATIONS.set_index("station")[["lon", "lat"]]
    layouts = {
        "an unnamed index": (WIND.rename_axis(None), places.rename_axis(None)),
        "a series": (long, STATIONS),
        "coordinates": (long.reset_index().join(places, on="station").sample(frac=1, random_state=0), None),
        "xarray": (long.to_xarray().assign_coords(places.loc[sorted(WIND.columns)].to_xarray()), None),
        "nullable": (long.reset_index().convert_dtypes(), STATIONS.convert_dtypes()),
        "categories": (long.reset_index().astype({"station": "category"}), STATIONS),
        "periods": (WIND.to_period("D"), STATIONS),
        "steps": (WIND.reset_index(drop=True), STATIONS),
    }
    for name, (data, stations) in layouts.items():
        assert driftfield.loglik(data, stations, config).loglik == pytest.approx(model.loglik, rel=1e-7), name


def test_missing_values_in_nullable_columns_are_left_out(model):
    config, gappy = QUICK | {"parameters": model.parameters}, WIND.mask(WIND > 1)
    found = driftfield.loglik(gappy.astype("Float64"), STATIONS, config)
    assert found.observations == gappy.count().sum() < WIND.size
    assert found.loglik == driftfield.loglik(gappy, STATIONS, config).loglik


def test_times_come_back_in_their_zone_across_a_change_of_clocks():
    times = pd.date_range("2021-03-26", periods=61, freq="h", tz="Europe/Dublin")
    fitted = pickle.loads(pickle.dumps(driftfield.fit(WIND.set_axis(times[:-1]), STATIONS, QUICK)))
    forecast = fitted.forecast(1)
    assert (forecast["time"] == times[-1]).all() and str(forecast["time"].dt.tz) == "Europe/Dublin"
    assert fitted.steps == 60
    targets = pd.DataFrame({"station": "DUB"}, index=times[[3, -1]].tz_convert("Asia/Tokyo"))
    assert list(fitted.predict(targets)["time"]) == list(times[[3, -1]])


def test_model_files_pass_between_python_and_the_command(model, tmp_path):
    def run(*words):
        subprocess.run([COMMAND, *words], cwd=tmp_path, check=True, capture_output=True)

    model.save(tmp_path / "python.json")
    run("forecast", "python.json", "--steps", "2", "--out", "forecast.csv")
    written = pd.read_csv(tmp_path / "forecast.csv", parse_dates=["time"])
    pd.testing.assert_frame_equal(written, model.forecast(2), check_dtype=False, rtol=1e-12)

    WIND.to_csv(tmp_path / "wind.csv")
    settings = [word for key, value in QUICK["model"].items() for word in ("--set", f"model.{key}={value}")]
    run("fit", "wind.csv", "--stations", ROOT / "examples/data/irish_stations.csv", *settings, "--out", "command.json")
    pd.testing.assert_frame_equal(driftfield.load(tmp_path / "command.json").forecast(2), model.forecast(2), rtol=1e-6)
    assert subprocess.run([COMMAND, "fit", "absent.csv"], capture_output=True, check=False).returncode == 2


def test_grids_ensembles_updates_and_figures(model, tmp_path):
    grid = model.simulate(grid=(5, 4), steps=2, members=3, seed=1)
    assert isinstance(grid, xr.Dataset) and dict(grid.sizes) == {"member": 3, "time": 2, "lat": 4, "lon": 5}
    assert grid.equals(model.simulate(grid="5x4", steps=2, members=3, seed=1, threads=1))
    assert list(model.forecast(1, quantiles=[0.1]).columns)[-4:] == ["mean", "sd", "sd_obs", "q10"]
    earlier = driftfield.fit(WIND.iloc[:50], STATIONS, QUICK | {"parameters": model.parameters}, fix="all")
    np.testing.assert_allclose(earlier.update(WIND.iloc[50:]).forecast(1)["mean"], model.forecast(1)["mean"], rtol=1e-5)
    # North turns a little from one station to the next.
    np.testing.assert_allclose(np.hypot(*model.flow()[["east", "north"]].T.values), model.derived["speed"], rtol=1e-3)
    model.plot("forecast").save(tmp_path / "fans.svg")
    assert "<svg" in (tmp_path / "fans.svg").read_text() and "<table>" in model._repr_html_()
    assert model.variogram().plot().png.startswith(b"\x89PNG") and "log-likelihood" in repr(model)


def test_validation_comparison_and_windows():
    validation = driftfield.validate(WIND, STATIONS, QUICK, train_until=WIND.index[39], horizons=[1, 2])
    first = validation.table.query("horizon == 1")
    assert validation.scores[0]["rmse"] == pytest.approx(np.sqrt(((first["mean"] - first["observed"]) ** 2).mean()))
    models = {"drifting": None, "still": {"model.velocity": "none"}}
    comparison = driftfield.compare(WIND, STATIONS, QUICK, models=models, hold_out="DUB")
    assert [entry["fit"]["derived"]["speed"] > 0 for entry in comparison.models] == [True, False]
    assert pickle.loads(pickle.dumps(comparison)).table.equals(comparison.table)
    assert list(driftfield.windows(WIND, STATIONS, QUICK, length=30)["time"]) == list(WIND.index[[29, 44, 59]])


def test_the_matrices_give_the_likelihood_by_dense_algebra():
    case = REFERENCE / "classic"
    data = pd.read_csv(case / "data.csv")
    fitted = driftfield.fit(data, config=case / "model.toml", fix="all", set={"mean.terms": []})
    at = {name: matrix.toarray() for name, matrix in fitted.matrices().items()}
    steps, solve = (data["time"] - data["time"].min()).round(9), np.linalg.inv(at["J"])
    steps = np.rint(steps / fitted.derived["step"]).astype(int).to_numpy()
    advance, states = solve @ at["R"], [np.linalg.inv(at["Q1"])]
    for _ in range(steps.max()):
        states.append(advance @ states[-1] @ advance.T + solve @ np.linalg.inv(at["W"]) @ solve.T)
    rows = at["A"][data.groupby(["x", "y"], sort=False).ngroup()]
    covariance = fitted.parameters["noise_sd"] ** 2 * np.eye(len(data))
    for s in range(len(states)):
        for t in range(s + 1):
            block = rows[steps == s] @ np.linalg.matrix_power(advance, s - t) @ states[t] @ rows[steps == t].T
            covariance[np.ix_(steps == s, steps == t)] += block
    covariance = np.where(steps[:, None] >= steps, covariance, covariance.T)
    quadratic = data["value"] @ np.linalg.solve(covariance, data["value"])
    assert fitted.loglik == pytest.approx(-0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + quadratic), rel=1e-9)

    mesh = fitted.mesh()
    again = driftfield.fit(data, config=case / "model.toml", fix="all", set={"mean.terms": []}, mesh=mesh)
    assert len(mesh.nodes) == len(at["M"]) and again.loglik == fitted.loglik


def test_errors_are_exceptions_that_say_what_to_change(model, tmp_path):
    with pytest.raises(driftfield.InputError, match="row 3.*`calm`"):
        driftfield.fit(WIND.astype(object).mask(WIND == WIND.iloc[2, 0], "calm"), STATIONS)
    with pytest.raises(ValueError, match="unknown field `alfa`"):
        driftfield.fit(WIND, STATIONS, {"model": {"alfa": 1}})
    with pytest.raises(MemoryError, match="needs about"):
        driftfield.fit(WIND, STATIONS, {"solver": {"memory_gb": 1e-6}})
    with pytest.raises(TypeError, match="unexpected keyword sead"):
        model.simulate(sead=1)
    for call in (lambda: model.forecast(-1), lambda: driftfield.fit(pd.DataFrame()), lambda: driftfield.load(tmp_path)):
        with pytest.raises(driftfield.InputError):
            call()


def test_an_input_error_says_where_it_lies(tmp_path):
    def where(error):
        return error.file, error.row, error.column, error.value

    path = tmp_path / "readings.csv"
    path.write_text("x,y,time,value\n0,0,0,1\n1,0,0,calm\n")
    for data, config, expected in [
        (path, None, (str(path), 3, "value", "calm")),
        (pd.read_csv(path), None, ("the data", 2, "value", "calm")),
        (tmp_path / "absent.csv", None, (str(tmp_path / "absent.csv"), None, None, None)),
        (path, {"model": {"alfa": 1}}, (None, None, None, None)),
    ]:
        with pytest.raises(driftfield.InputError) as caught:
            driftfield.fit(data, config=config)
        assert where(caught.value) == expected
        assert where(pickle.loads(pickle.dumps(caught.value))) == expected


def test_a_long_call_frees_the_gil_reports_progress_and_stops_on_an_interrupt(model):
    heard = []

    def interrupt():
        while not any(message.startswith("member") for message in heard):
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    # A process that a script starts in the background ignores interrupts.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The other thread can run only while the call has released the GIL, and the call would not end by itself.
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        model.simulate(members=10**6, steps=50, progress=heard.append)
    assert heard[-1].startswith("member")


def test_a_forecast_is_the_sum_of_its_components(model):
    split = model.forecast(2, by_component=True)
    assert np.allclose(split["mean_trend"] + split["mean_field1"], model.forecast(2)["mean"])
    assert [field["name"] for field in model.summary()["fields"]] == ["field1"]


def test_counts_are_fitted_scored_and_totalled():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.uniform(0, 10, (400, 2)), columns=["x", "y"]).assign(time=np.arange(400) % 4)
    rates = np.exp(1 + np.sin(rows["x"] / 2))
    rows = rows.assign(value=random.poisson(rates), test=np.arange(400) % 5 == 0)
    config = {"model": {"response": "poisson"}}
    assert driftfield.validate(rows, config=config, test_column="test").scores[0]["count"] == 80
    cells = rows[["x", "y"]].assign(area=2.0)
    totals = driftfield.fit(rows, config=config).aggregate(
        cells, weight="area", statistic="total", parameter_uncertainty=True
    )
    np.testing.assert_allclose(totals["mean"], 2 * rates.sum(), rtol=0.12)
    assert (totals["q05"] < totals["mean"]).all()


def test_an_index_of_row_numbers_is_never_taken_for_times_or_stations(model):
    long = WIND.reset_index(drop=True).rename_axis("t").melt(var_name="station", ignore_index=False).reset_index()
    placed = long.merge(STATIONS[["station", "lon", "lat"]]).drop(columns="station")
    placed = placed.rename(columns={"lon": "longitude", "lat": "latitude"})
    assert driftfield.fit(placed, config=QUICK).steps == len(WIND)
    named = STATIONS[["station", "lon", "lat"]].rename(columns={"station": "Sensor ID"})
    assert driftfield.fit(WIND, named, QUICK).loglik == pytest.approx(model.loglik)


def test_a_numpy_time_is_a_time():
    until = WIND.index.to_numpy().astype("datetime64[ns]")[29]
    assert driftfield.fit(WIND, STATIONS, QUICK, until=until).steps == 30
