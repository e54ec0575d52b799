"""What files and objects say beyond their numbers: zones, durations, units, levels and where north is."""

import json
import zipfile

import driftfield
import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
import xarray as xr
from twins import MODEL, agrees, attempt, csv, field, forecast, netcdf, refused, rows, run

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore::driftfield.DriftfieldWarning")]
SETTINGS = {
    key: json.loads(value) if value[0] in "0123456789[" else value for key, value in (s.split("=") for s in MODEL)
}
GLOBE = pyproj.Geod(ellps="WGS84")


def held(data, **options):
    return driftfield.fit(data, config=SETTINGS, fix="all", **options)


def parquet(table, **options):
    table.to_parquet("data.parquet", **options)
    return "data.parquet"


def report(*words):
    return json.loads(run(*words, "--json").stdout)


@pytest.mark.parametrize(
    ("zone", "step", "start"),
    [
        ("Europe/Berlin", "D", "2020-09-25"),
        ("Europe/Berlin", "D", "2020-10-10"),
        ("America/New_York", "D", "2020-02-20"),
        ("Asia/Tokyo", "MS", "2020-01-01"),
        ("Australia/Sydney", "MS", "2020-01-01"),
    ],
)
def test_days_and_months_follow_the_zones_calendar(zone, step, start):
    local = rows(field(step, start))
    table = local.assign(time=local.time.dt.tz_localize(zone))
    ahead = list(pd.date_range(start, periods=32, freq=step, tz=zone)[30:])
    until = str(local.time.iloc[-13].date())
    for words in ([parquet(table)], [csv(local), f"data.zone={zone}"]):
        written = list(forecast(*words).time.unique())
        assert written in ([time.isoformat() for time in ahead], [str(time.date()) for time in ahead])
        assert report("check", *words, "--until", until)["observations"] == 29 * 12
    assert list(held(table).forecast(2).time.unique()) == ahead
    assert list(driftfield.load("model.json").forecast(2).time.dt.day.unique()) == sorted({time.day for time in ahead})


def test_periods_durations_and_long_names_in_parquet_and_in_frames():
    for step, period in [("D", "D"), ("h", "h"), ("MS", "M"), ("W-MON", "W-SUN"), ("QS", "Q"), ("YS-JUL", "Y-JUN")]:
        table = rows(field(step))
        agrees(table, parquet(table.assign(time=table.time.dt.to_period(period))))
    table = rows(field())
    parts = table.assign(date=table.time.dt.date, time=table.time - table.time.dt.normalize())
    agrees(table, parquet(parts))
    assert held(parts).loglik == held(table).loglik
    named = table.assign(station=8944500212345678900 + table.groupby(["lon", "lat"]).ngroup())
    expected = {str(name) for name in named.station}
    assert {str(name) for name in forecast(parquet(named)).station} == expected
    assert set(held(named).forecast(1).station) == expected
    series = named.set_index(["time", "station"]).value.to_xarray()
    series = series.assign_coords(named.groupby("station")[["lon", "lat"]].first().to_xarray())
    assert {str(name) for name in forecast(netcdf(series)).station} == expected
    assert set(held(series).forecast(1).station) == expected


def test_an_index_is_the_time_if_it_is_named_so_and_a_station_never_is():
    table = rows(field())
    table = table.assign(station="S" + table.groupby(["lon", "lat"]).ngroup().astype(str))
    stations = csv(table[["station", "lon", "lat"]].drop_duplicates(), "stations.csv")
    wide = table.pivot(index="time", columns="station", values="value").reset_index(drop=True)
    refused(["no column `time`"], parquet(wide), "--stations", stations)
    wide.to_csv("wide.csv")
    refused(["no column `time`"], "wide.csv", "--stations", stations)
    found = report("check", parquet(wide.set_axis(pd.RangeIndex(10, 70, 2, name="time"))), "--stations", stations)
    assert (found["stations"], found["from"], found["until"]) == (12, "10", "68")


def test_a_sheets_elapsed_times_are_hours():
    table = rows(field())
    for header, cells in [
        (["date", "time"], lambda time: [time.date(), (time - time.normalize()).to_pytimedelta()]),
        (["time"], lambda time: [(time - table.time[0]).to_pytimedelta()]),
    ]:
        book = openpyxl.Workbook()
        book.active.append([*header, "lon", "lat", "value"])
        for row in table.itertuples():
            book.active.append([*cells(row.time), row.lon, row.lat, row.value])
        book.save("data.xlsx")
        if "date" in header:
            agrees(table, "data.xlsx")
    assert list(forecast("data.xlsx").time.unique()) == [30, 31]


def test_a_zips_text_files_are_read_or_refused_but_never_dropped():
    table = rows(field())

    def zipped(second):
        with zipfile.ZipFile("data.zip", "w") as archive:
            archive.writestr("a.csv", table[:120].to_csv(index=False))
            archive.writestr("b.txt", second)
            archive.writestr("licence.txt", "These data are free, as is, for any use.\nCite us, please.\n")
        return "data.zip"

    agrees(table, zipped(table[120:].to_csv(index=False, sep="\t")))
    refused(["b.txt", "row 242"], zipped(table[120:].to_csv(index=False) + "1,2\n"))
    refused(["b.txt", "no column `value`"], zipped(table[120:].rename(columns={"value": "val"}).to_csv(index=False)))


def test_files_and_updates_in_other_units_are_converted_or_refused():
    data = (field() / 50).assign_coords(level=850)
    data.value.attrs["units"] = "degC"
    first, second = netcdf(data.isel(time=slice(15)), "a.nc"), data.isel(time=slice(15, None))

    def other(units="degC", level=850, shift=0.0):
        return netcdf((second.value + shift).assign_attrs(units=units).assign_coords(level=level), "b.nc")

    agrees(rows(data), first, other("K", shift=273.15))
    expected = pd.read_csv("out.csv")["mean"]
    forecast(first)
    run("update", "model.json", "b.nc", "--out", "next.json")
    np.testing.assert_allclose(driftfield.load("next.json").forecast(2)["mean"], expected, rtol=1e-6)
    for change, words in [({"units": "m s-1"}, ["m s-1", "degC"]), ({"level": 500}, ["level", "500", "850"])]:
        refused(words, first, other(**change))
        done = attempt("update", "model.json", "b.nc", "--out", "next.json")
        assert done.returncode == 2 and all(word in done.stderr for word in words), done.stderr


def test_runs_of_a_weather_model_may_follow_one_another_but_not_overlap():
    data = field()

    def issued(name, times, shift=0):
        own = (data.isel(time=times) + shift).rename(time="valid_time")
        start = ((), own.valid_time.values[0], {"standard_name": "forecast_reference_time"})
        return netcdf(own.assign_coords(time=start), name)

    agrees(rows(data), issued("a.nc", slice(15)), issued("b.nc", slice(15, None)))
    refused(["`issued`"], "a.nc", issued("b.nc", slice(12, None), 1))


def projected(crs, centre, has_degrees, has_mapping, side=8):
    """Cells of 20 km, with what takes a step along the plane's axes to its true east and north."""
    crs = pyproj.CRS(crs)
    to_degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform
    x, y = (middle + 20e3 * (np.arange(side) - (side - 1) / 2) for middle in centre)
    axes = {
        "time": pd.date_range("2020", periods=6, freq="h"),
        "y": ("y", y, {"units": "m"}),
        "x": ("x", x, {"units": "m"}),
    }
    data = xr.Dataset({"value": (("time", "y", "x"), np.random.default_rng(0).normal(size=(6, side, side)))}, axes)
    if has_degrees:
        lon, lat = to_degrees(*np.meshgrid(x, y))
        data = data.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    if has_mapping:
        data["crs"] = ((), 0, crs.to_cf())
        data.value.attrs["grid_mapping"] = "crs"

    def true(x, y, step):
        bearing, _, length = GLOBE.inv(*to_degrees(x, y), *to_degrees(x + step[0], y + step[1]))
        return np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))]) * length

    return data, true


FLOW = ["model.family=continuum", "model.alpha=0", "model.alpha_s=2", "parameters.kappa=2e-5", "parameters.c=1"]
FLOW += ["parameters.tau=1e-4", "parameters.noise_sd=0.5", "--fix", "all"]


@pytest.mark.parametrize(
    ("crs", "centre"),
    [
        ("+proj=stere +lat_0=90 +lon_0=-45 +k_0=0.97", (-9e5, 12e5)),
        ("EPSG:3031", (15e5, -6e5)),
        ("+proj=lcc +lat_1=25 +lat_2=45 +lat_0=35 +lon_0=-95 +x_0=1e6", (32e5, 9e5)),
        ("EPSG:32633", (8e5, 75e5)),
        ("EPSG:3035", (28e5, 48e5)),
        ("+proj=geos +h=35785831 +lon_0=0", (15e5, 40e5)),
    ],
)
@pytest.mark.parametrize("has_degrees", [True, False])
def test_directions_and_speeds_are_true_ones(crs, centre, has_degrees):
    data, true = projected(crs, centre, has_degrees, not has_degrees)
    fit = report("fit", netcdf(data), *FLOW, "parameters.gamma=[300,400]", "--out", "model.json")["derived"]
    np.testing.assert_allclose(fit["velocity"], true(*centre, (300, 400)), atol=6)
    np.testing.assert_allclose(fit["velocity_m_s"], np.array(fit["velocity"]) / 3600)
    assert fit["length_unit"] == "m"
    flow = driftfield.load("model.json").flow()
    np.testing.assert_allclose(flow[["east", "north"]].T, true(flow.x.values, flow.y.values, (300, 400)), atol=6)


def test_a_supplied_wind_is_turned_onto_the_plane_and_the_mapping_is_kept():
    data, _ = projected("+proj=stere +lat_0=90 +lon_0=0 +k_0=0.97", (5e5, 0), False, True)
    wind = [f"model.wind={csv(pd.DataFrame({'u': [3], 'v': [4]}), 'wind.csv')}", "model.family=spde", "mesh.nodes=100"]
    scale = ["parameters.wind_scale=100", "parameters.wind_turn=0"]
    run("fit", netcdf(data), *FLOW, *wind, *scale, "--out", "model.json")
    np.testing.assert_allclose(driftfield.load("model.json").flow()[["east", "north"]], [[300, 400]] * 64, rtol=0.01)
    run("forecast", "model.json", "--steps", 1, "--out", "out.nc")
    assert xr.load_dataset("out.nc").crs.attrs["scale_factor_at_projection_origin"] == 0.97


def test_the_flow_of_longitudes_is_true_far_from_their_centre():
    lon, lat = (axis.ravel() for axis in np.meshgrid([-30, 0, 30], [76, 80]))
    table = pd.DataFrame({"time": range(4)}).merge(pd.DataFrame({"lon": lon, "lat": lat}), how="cross")
    model = held(table.assign(value=np.sin(range(24))), set={"parameters.gamma": [0, 2], "model.domain": "plane"})
    east = model.flow().set_index(["lon", "lat"]).east
    assert east[30, 80] == pytest.approx(np.sin(np.radians(29.6)), abs=0.02) == -east[-30, 80]


def test_a_category_of_digits_has_a_coefficient_for_each_level():
    table = rows(field())
    table["block"] = pd.Categorical(np.arange(len(table)) % 7 % 3 * 10, [20, 0, 10])
    words = table.assign(block=table.block.map({20: "a", 0: "b", 10: "c"}).astype(str))
    found, expected = (held(data, set={"mean.terms": ["intercept", "block"]}) for data in (table, words))
    assert list(found.coefficients) == ["intercept", "block:0", "block:10"]
    assert list(found.coefficients.values()) == pytest.approx(list(expected.coefficients.values()))
    plain = table[:3].astype({"block": float})
    np.testing.assert_allclose(found.predict(plain)["mean"], expected.predict(words[:3])["mean"])


def test_an_xarray_object_gives_the_result_of_its_file():
    turned = field().rename(lon="x", lat="y")
    lon, lat = np.meshgrid(turned.x, turned.y)
    turned = turned.assign_coords(x=range(4), y=range(3), lon=(("y", "x"), lon + lat / 9), lat=(("y", "x"), lat))
    days = field("D").assign_coords(time=xr.date_range("2020-02-20", periods=30, calendar="360_day", use_cftime=True))
    levels = xr.concat([field(), field() + 50], pd.Index([850, 500], name="level"))
    packed = field().assign_attrs(note=np.int64(1))
    packed.value.attrs["valid_range"] = np.array([0, 2100], "int16")
    packed.value.encoding = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}
    for data, settings in [(turned, {}), (days, {}), (levels, {"data.select.level": 500}), (packed, {})]:
        name = netcdf(data)
        found, expected = (held(source, set=settings).forecast(1) for source in (xr.load_dataset(name), name))
        assert list(found.time.map(str).str[:13]) == list(expected.time.map(str).str[:13])
        pd.testing.assert_frame_equal(found.drop(columns="time"), expected.drop(columns="time"))
    assert held(field()).forecast(1).time.dt.tz is None
    assert held([field().isel(time=slice(9)), netcdf(field().isel(time=slice(9, None)))]).loglik == held(field()).loglik
    with pytest.raises(driftfield.InputError, match="level"):
        held(levels.value)


def test_a_file_that_another_process_has_changed_is_not_replaced_and_a_reading_can_be_taken_out():
    table = rows(field())
    held(table[:-24]).save("model.json")
    first, second = driftfield.load("model.json"), driftfield.load("model.json")
    later = first.update(table[-24:-12], keep_history=True)
    later.save("model.json")
    with pytest.raises(driftfield.InputError, match="changed"):
        second.update(table[-12:]).save("model.json")
    later.remove(table[-24:-12].drop(columns="value")).save("model.json")
    pd.testing.assert_frame_equal(driftfield.load("model.json").forecast(1), first.forecast(1))
