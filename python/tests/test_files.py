"""Ordinary files, as other programs write them. Each must give the forecast of its clean twin."""

import gzip
import json
import resource
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from twins import EAST, MODEL, NORTH, agrees, attempt, csv, field, forecast, netcdf, planar, refused, rows, run

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize(
    ("minutes", "suffix"),
    [
        (60, " +1:00"),
        (60, " UTC+1"),
        (60, "+01"),
        (-360, " -6:00"),
        (330, " GMT+5:30"),
        (330, "+0530"),
        (-600, " UTC-10"),
        (0, " +0000 UTC"),
    ],
)
def test_offsets(minutes, suffix):
    table = rows(field())
    local = (table.time + pd.Timedelta(minutes=minutes)).dt.strftime("%Y-%m-%d %H:%M") + suffix
    agrees(table, csv(table.assign(time=local)))


@pytest.mark.parametrize(
    ("step", "columns"),
    [
        ("D", {"year": "%Y", "month": "%m", "day": "%d"}),
        ("D", {"Day": "%-d", "Month": "%b", "Year": "%Y"}),
        ("D", {"YEAR": "%Y", "DOY": "%-j"}),
        ("D", {"year": "%Y", "month": "%-m", "day": "%-d", "time": "%Y-%m-%d"}),
        ("MS", {"year": "%Y", "month": "%-m"}),
        ("MS", {"time": "%Y%m"}),
        ("MS", {"month": "%Y-%m"}),
        ("h", {"date": "%Y-%m-%d", "hour": "%-H"}),
        ("h", {"date": "%d/%m/%Y", "hour": "%H:%M"}),
        ("h", {"YEAR": "%Y", "MO": "%-m", "DY": "%-d", "HR": "%-H"}),
        ("h", {"date": "%Y%m%d", "time": "%-H"}),
        ("h", {"Date": "%m/%d/%Y", "Time": "%I:%M %p"}),
        ("90min", {"date": "%Y%m%d", "hhmm": "%H%M"}),
        ("90min", {"date": "%Y-%m-%d", "time": "%-H%M"}),
        ("90min", {"YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"}),
        ("10s", {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M", "second": "%S"}),
        ("D", {"time": "%d/%m/%y"}),
        ("D", {"time": "%m/%d/%y"}),
        ("D", {"time": "%d-%b-%y"}),
        ("D", {"time": "%B %-d, %Y"}),
    ],
)
@pytest.mark.parametrize("write", ["csv", "parquet"])
def test_times_in_parts(step, columns, write):
    table = rows(field(step))
    parts = {name: table.time.dt.strftime(pattern) for name, pattern in columns.items()}
    name = csv(table.drop(columns="time").assign(**parts))
    if write == "parquet":
        pd.read_csv(name).to_parquet(name := "data.parquet")
    agrees(table, name)


def test_years_of_two_digits_run_on_through_a_century_or_ask_for_their_order():
    for start in ("1965-01-15", "1995-01-15"):
        table = rows(field("100D", start))
        agrees(table, csv(table.assign(time=table.time.dt.strftime("%d/%m/%y"))), "data.date_order=dmy")
    table = rows(field("D", "2020-03-01"))
    name = csv(table.assign(time=table.time.dt.strftime("%y/%m/%d")))
    refused(["data.date_order"], name)
    agrees(table, name, "data.date_order=ymd")


def test_parts_of_a_time_are_named_or_refused():
    table = rows(field("D"))
    parts = table.assign(j=table.time.dt.year, month=table.time.dt.month, day=table.time.dt.day).drop(columns="time")
    refused(["`day`", "`month`", "data.time"], csv(parts))
    agrees(table, "data.csv", "data.time=j,month,day")
    hourly = rows(field())
    agrees(hourly, csv(hourly.assign(hour=hourly.time.dt.hour).rename(columns={"time": "date"})), "--value", "value")
    counted = table.assign(date=table.time, time=(table.time - table.time[0]).dt.days)
    assert list(forecast(csv(counted)).time.unique()) == [30, 31]


@pytest.mark.parametrize(
    ("separator", "marks", "pattern"),
    [
        (",", ",.", ",.0f"),
        (",", ",.", ",.1f"),
        (";", ".,", ",.0f"),
        (";", ".,", ",.2f"),
        (";", " ,", ",.1f"),
        ("\t", ",.", ",.0f"),
        (";", "'.", ",.0f"),
    ],
)
def test_separators_of_thousands(separator, marks, pattern):
    table = planar(rows(field()))
    cells = [format(value, pattern).translate(str.maketrans(",.", marks)) for value in table.value]
    agrees(table, csv(table.assign(value=cells), sep=separator))


def test_a_comma_that_could_be_either_needs_its_key():
    table = planar(rows(field())).assign(value=lambda own: own.value + 200)
    name = csv(table.assign(value=table.value.map("{:,.0f}".format)))
    refused(["row 2", "data.decimal"], name)
    agrees(table, name, "data.decimal=point")
    agrees(table.assign(value=table.value / 1000), name, "data.decimal=comma")


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"quoting": 1, "lineterminator": "\r\n"}])
def test_a_long_file_is_read_whole_and_names_the_row_of_a_fault(options):
    table = rows(field("min", steps=25_000))
    table["value"] += np.random.default_rng(2).random(len(table)).round(6)
    table.to_parquet("clean.parquet")
    found, expected = (
        json.loads(run("loglik", name, *MODEL, "--json").stdout) for name in (csv(table, **options), "clean.parquet")
    )
    assert (found["loglik"], found["observations"]) == (expected["loglik"], len(table))
    lines = Path("data.csv").read_bytes().split(b"\n")
    lines[280_000] = lines[280_000].replace(b"2020-", b"20x0-")
    Path("data.csv").write_bytes(b"\n".join(lines))
    refused(["row 280001", "20x0"], "data.csv")


def test_a_row_of_units_may_hold_a_one():
    table = rows(field())
    header, *lines = table.to_csv(index=False).splitlines()
    Path("data.csv").write_text("\n".join([header, "UTC,degrees_east,degrees_north,1", *lines]))
    agrees(table, "data.csv")


def test_a_column_of_remarks_is_not_taken_for_values():
    table = rows(field())
    agrees(table, csv(table.rename(columns={"value": "pressure"}).assign(remark="checked")))


def test_stations_may_be_called_east_and_north():
    table = rows(field()).query("lon == 4")
    names = {50.0: "East", 50.5: "North", 51.0: "Day"}
    csv(pd.DataFrame({"station": names.values(), "lon": 4.0, "lat": names.keys()}), "stations.csv")
    wide = table.pivot(index="time", columns="lat", values="value").rename(columns=names).reset_index()
    agrees(table, csv(wide.assign(remark="checked")), "--stations", "stations.csv")


def test_columns_called_east_and_north_are_kept_apart_from_the_flows():
    table = planar(rows(field()))
    agrees(table, csv(table.rename(columns={"x": "east", "y": "north"})))
    run("predict", "model.json", "--flow", "--out", "flow.csv")
    assert set(pd.read_csv("flow.csv").x) == set(table.x)
    table = rows(field())
    agrees(table, csv(table.assign(east=table.value / 100, north=-table.value / 100)))
    run("predict", "model.json", "--flow", "--out", "flow.nc")
    assert set(xr.load_dataset("flow.nc").east.dims) == {"time", "lat", "lon"}


def test_the_sheet_of_readings_is_found_or_named():
    table = rows(field())
    with pd.ExcelWriter("data.xlsx") as book:
        pd.DataFrame({"Date": ["2020-03-01"], "Change": ["Checked"]}).to_excel(book, sheet_name="Notes", index=False)
        table[["lon", "lat"]].drop_duplicates().to_excel(book, sheet_name="Sites", index=False)
        table.to_excel(book, sheet_name="Data", index=False)
        table[:240].to_excel(book, sheet_name="2019", index=False)
        book.book.create_chartsheet("Chart", 0).add_chart(openpyxl.chart.BarChart())
    agrees(table, "data.xlsx")
    agrees(table[:240], "data.xlsx", "data.sheet=2019")
    refused(["Notes, Sites, Data"], "data.xlsx", "data.sheet=Other")


def test_archives_and_several_files():
    data = field()
    table = rows(data)
    with zipfile.ZipFile("data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "Hourly pressure")
        archive.writestr("sites.csv", "station,lon,lat\nA,4,50\n")
        archive.writestr("__MACOSX/._1.csv", "\0\5")
        archive.writestr("days/1.csv", table[:120].to_csv(index=False))
        archive.writestr("days/2.csv.gz", gzip.compress(table[120:].to_csv(index=False, sep=";", decimal=",").encode()))
    agrees(table, "data.zip")
    names = [netcdf(data.isel(time=step), f"{step}.nc") for step in range(30)]
    agrees(table, *names)
    agrees(table[60:], *names, "--from", "2020-02-27T05:00")
    with zipfile.ZipFile("frames.zip", "w") as archive:
        for name in names:
            archive.write(name)
    agrees(table, "frames.zip")


@pytest.mark.parametrize("compression", [None, "snappy", "gzip", "zstd", "lz4"])
def test_parquet_in_and_out(compression):
    table = rows(field())
    table.loc[7, "value"] = np.nan
    named = table.assign(
        station=pd.Categorical(table.lon.astype(str) + "/" + table.lat.astype(str)), tags=[[1]] * len(table)
    )
    zoned = named.assign(time=table.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"), lon=table.lon.astype("f4"))
    zoned.set_index("time").rename_axis(None).to_parquet("data.parquet", compression=compression, row_group_size=100)
    agrees(table, "data.parquet")
    for name in ("members.parquet", "members.csv"):
        run("simulate", "model.json", "--steps", 2, "--members", 3, "--out", name)
    expected = pd.read_csv("members.csv", parse_dates=["time"])
    pd.testing.assert_frame_equal(pd.read_parquet("members.parquet"), expected, check_dtype=False)


@pytest.mark.parametrize(
    "units",
    [
        ("degree_east", "degree_north"),
        ("degree_E", "degree_N"),
        ("degreesE", "degreesN"),
        ("Degrees_East", "Degrees_North"),
    ],
)
def test_spellings_of_degrees(units):
    data = field().rename(lon="x", lat="y")
    data.x.attrs, data.y.attrs = ({"units": own} for own in units)
    agrees(rows(field()), netcdf(data))


def test_longitudes_in_two_dimensions_beside_other_axes():
    lon, lat = np.meshgrid(field().lon, field().lat)
    data = field().rename(lon="x", lat="y").assign_coords(lon=(("y", "x"), lon, EAST), lat=(("y", "x"), lat, NORTH))
    agrees(rows(field()), netcdf(data.assign_coords(x=np.arange(4), y=np.arange(3))))
    rotated = {
        axis: (axis, 0.11 * np.arange(data.sizes[axis]), {"units": "degrees", "axis": axis.upper()}) for axis in "xy"
    }
    agrees(rows(field()), netcdf(data.assign_coords(rotated)))

    dimensions = ("Time", "south_north", "west_east")
    wrf = xr.Dataset(
        {"T2": (dimensions, field().value.values), "U": ((*dimensions[:2], "west_east_stag"), np.ones((30, 3, 5)))}
    )
    wrf["Times"] = ("Time", field().time.dt.strftime("%Y-%m-%d_%H:%M:%S").values.astype("S19"))
    for name, values, units in (("XLONG", lon, "degree_east"), ("XLAT", lat, "degree_north")):
        wrf[name] = (dimensions, np.broadcast_to(values, (30, 3, 4)), {"units": units})
    agrees(rows(field()), netcdf(wrf, format="NETCDF3_64BIT"), "--value", "T2")


def test_a_forecasts_start_is_not_its_time():
    start = np.datetime64("2020-02-26T12", "ns")
    data = field().rename(time="valid_time").swap_dims(valid_time="step")
    data = data.assign_coords(step=("step", np.arange(12, 42), {"standard_name": "forecast_period", "units": "hours"}))
    data = data.assign_coords(time=((), start, {"standard_name": "forecast_reference_time"}))
    agrees(rows(field()), netcdf(data))
    agrees(rows(field()), netcdf(data.drop_vars("valid_time")))
    later = data.assign(value=data.value + 9).assign_coords(time=data.time.copy(data=start + np.timedelta64(6, "h")))
    both = xr.concat([data.drop_vars("valid_time"), later.drop_vars("valid_time")], "time")
    refused(["data.select.time"], netcdf(both))
    agrees(rows(field()), "data.nc", "data.select.time=2020-02-26T12:00")


@pytest.mark.parametrize(
    ("units", "calendar", "spelt"),
    [
        ("hours since 0001-01-01", "standard", "hours since 1-1-1 00:00:0.0"),
        ("days since 1500-03-01", "gregorian", None),
        ("days since 0001-01-01", "proleptic_gregorian", None),
        ("milliseconds since 1970-01-01", "standard", "msec since 1970-01-01T00:00:00Z"),
        ("microseconds since 2020-01-01", "standard", None),
        ("seconds since 1992-10-08 21:15:42.5", "standard", "seconds since 1992-10-8 15:15:42.5 -6:00"),
        ("minutes since 2020-01-01", "standard", "Mins since 2020-01-01 00:00:00 0:00"),
        ("hours since 2020-01-01", "standard", "hr since 2020-01-01 UTC"),
        ("days since 1850-01-01", "noleap", None),
        ("days since 1850-01-01", "360_day", None),
        ("days since 1850-01-01", "all_leap", None),
        ("days since 1850-01-01", "julian", None),
    ],
)
def test_units_and_calendars_of_time(units, calendar, spelt):
    data = field(start="2020-03-02")
    numbers = netCDF4.date2num(list(pd.to_datetime(data.time.values).to_pydatetime()), units, calendar)
    written = data.assign_coords(
        time=("time", np.asarray(numbers, float), {"units": spelt or units, "calendar": calendar})
    )
    agrees(rows(data), netcdf(written))


def test_whole_nanoseconds_and_months():
    data = field()
    counts = data.time.values.astype("M8[ns]").astype("i8")
    agrees(rows(data), netcdf(data.assign_coords(time=("time", counts, {"units": "nanoseconds since 1970-01-01"}))))
    monthly = data.assign_coords(time=("time", np.arange(722, 752), {"units": "months since 1960-01-01"}))
    agrees(rows(field("MS")), netcdf(monthly))


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_a_models_calendar_has_no_gaps_and_is_written_back(calendar):
    times = xr.date_range("2020-02-10", periods=32, calendar=calendar, use_cftime=True)
    found = forecast(netcdf(field().assign_coords(time=times[:30])))
    run("forecast", "model.json", "--steps", 2, "--out", "out.nc")
    assert list(xr.load_dataset("out.nc").time.values) == list(times[30:])
    assert [time[:10] for time in found.time.unique()] == list(times[30:].strftime("%Y-%m-%d"))
    np.testing.assert_allclose(found["mean"], forecast(csv(rows(field("D"))))["mean"])


@pytest.mark.parametrize("kind", ["f4", "f8", "i2", "i4", "u2"])
def test_cells_that_were_never_written_are_missing(kind):
    data = field()
    netcdf(data.drop_vars("value"))
    with netCDF4.Dataset("data.nc", "a") as file:
        file.createVariable("value", kind, data.value.dims)[1:] = data.value.values[1:]
    agrees(rows(data)[12:], "data.nc")


def test_codes_packing_and_valid_ranges():
    data = field()
    data.value[3, 1, 1] = np.nan
    agrees(rows(data), netcdf(data.fillna(-999.9).astype("f4")), "data.missing=-999.9")
    for bounds in (np.array([800, 1200], "f4"), np.array([-400, 400], "i2")):
        packed = (2 * (data.fillna(5000) - 1000)).astype("i2")
        packed.value.attrs = {"scale_factor": np.float32(0.5), "add_offset": np.float32(1000), "valid_range": bounds}
        agrees(rows(data), netcdf(packed))
    unsigned = (data.fillna(1155) - 900).astype("u1").astype("i1")
    unsigned.value.attrs = {"_Unsigned": "true", "add_offset": 900.0, "missing_value": np.int8(-1)}
    agrees(rows(data), netcdf(unsigned, format="NETCDF3_CLASSIC"))


def test_levels_are_selected_and_never_pooled():
    data = field()
    data["humidity"] = xr.concat([data.value + 7, data.value - 50], pd.Index([850, 500], name="level"))
    agrees(rows(data), netcdf(data), "--value", "value")
    refused(["`level` (850, 500)", "data.select.level"], "data.nc", "--value", "humidity")
    refused(["only 850, 500"], "data.nc", "--value", "humidity", "data.select.level=700")
    refused(["`levle`"], "data.nc", "data.select.levle=500")
    twin = rows(data - 50)
    agrees(twin, "data.nc", "--value", "humidity", "data.select.level=500")
    agrees(twin, csv(data.humidity.to_dataframe().reset_index()), "data.select.level=500")
    refused(["--value", "pressure, humidity"], netcdf(data.rename(value="pressure")))


def test_a_wind_on_two_levels_is_not_taken_silently():
    data = field(steps=4)
    u = xr.concat([data.value / 1000, data.value / 100], pd.Index([10, 100], name="height"))
    wind = xr.Dataset({"u": u, "v": u / 2})
    model = [
        "loglik",
        netcdf(data),
        "mesh.nodes=60",
        "model.substeps=1",
        "parameters.wind_scale=1",
        "parameters.wind_turn=0",
        "--json",
    ]
    model += [word for word in MODEL if "family" not in word and "gamma" not in word]
    expected = json.loads(run(*model, f"model.wind={netcdf(wind.sel(height=100), 'one.nc')}").stdout)["loglik"]
    for name in (netcdf(wind, "wind.nc"), csv(wind.to_dataframe().reset_index(), "wind.csv")):
        done = attempt(*model, f"model.wind={name}")
        assert done.returncode == 2 and "data.select" in done.stderr
        found = json.loads(run(*model, f"model.wind={name}", "data.select.height=100").stdout)["loglik"]
        assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("storage", ["contiguous", "indexed", "padded", "trajectory"])
def test_ragged_and_padded_series(storage):
    table = rows(field()).iloc[5:].sort_values(["time"] if storage == "indexed" else ["lon", "lat", "time"])
    groups = table.groupby(["lon", "lat"])
    sites = groups.size().reset_index(name="n")
    if storage in ("contiguous", "indexed"):
        data = xr.Dataset({"value": ("obs", table.value.to_numpy())}, {"time": ("obs", table.time.to_numpy())})
        index = ("obs", groups.ngroup().to_numpy("i4"), {"instance_dimension": "station"})
        data["link"] = (
            index if storage == "indexed" else ("station", sites.n.to_numpy("i4"), {"sample_dimension": "obs"})
        )
    else:
        data = table.assign(station=groups.ngroup(), obs=groups.cumcount()).set_index(["station", "obs"]).to_xarray()
        data = data.drop_vars(["station", "obs"]).set_coords(["time", "lon", "lat"])
    if storage != "trajectory":
        data = data.assign_coords(
            lon=("station", sites.lon.to_numpy(), EAST), lat=("station", sites.lat.to_numpy(), NORTH)
        )
        data["name"] = ("station", [f"S{k}" for k in sites.index], {"cf_role": "timeseries_id"})
    agrees(table, netcdf(data.rename(value="pressure")))
    agrees(table[table.time >= "2020-02-27T09"], "data.nc", "--from", "2020-02-27T09:00")


def test_groups_zstd_and_types_that_are_not_used():
    data = field()
    netcdf(data.drop_vars("value"))
    with netCDF4.Dataset("data.nc", "a") as file:
        compression = "zstd" if file.has_zstd_filter() else "zlib"
        file.createGroup("surface").createVariable("value", "f8", data.value.dims, compression=compression)[:] = (
            data.value.values
        )
        pair = file.createCompoundType(np.dtype([("a", "f4"), ("b", "i4")]), "pair")
        file.createVariable("pairs", pair, data.value.dims)
        file.createVariable("lists", file.createVLType("i4", "list"), ("time",))
        file.createVariable("flag", file.createEnumType("u1", "kind", {"bad": 255, "good": 0}), data.value.dims)
    agrees(rows(data), "data.nc")
    with netCDF4.Dataset("data.nc", "a") as file:
        file.createGroup("aloft").createVariable("value", "f8", data.value.dims)[:] = data.value.values - 50
    refused(["surface/value", "aloft/value"], "data.nc")
    agrees(rows(data - 50), "data.nc", "--value", "aloft/value")


def test_era5s_two_versions_are_one():
    data = field()
    versions = [data.where(data.time < data.time[20]), data.where(data.time >= data.time[20])]
    agrees(rows(data), netcdf(xr.concat(versions, pd.Index([1, 5], name="expver")).transpose("time", ...)))


def test_only_what_is_asked_for_is_read_of_a_file_too_large_for_the_memory():
    data = field()
    with netCDF4.Dataset("data.nc", "w") as file:
        for name, values, units in (
            ("time", np.arange(50_000), "hours since 2020-02-27"),
            ("lat", np.arange(-90, 90, 0.5), "degrees_north"),
            ("lon", np.arange(0, 360, 0.5), "degrees_east"),
        ):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,)).units = units
            file[name][:] = values
        file.createVariable("value", "f4", data.value.dims, chunksizes=(10, 20, 20))[:30, 280:283, 8:12] = (
            data.value.values
        )
    region = "data.region={lon=[4,5.5],lat=[50,51]}"
    agrees(rows(data), "data.nc", region, "--until", "2020-02-28T05:00", "solver.memory_gb=0.2")
    refused(["needs about", "--until"], "data.nc", "--until", "2020-02-28", "solver.memory_gb=0.2")
    refused(
        ["needs about"],
        "data.nc",
        "--until",
        "2020-03-12",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 << 30,) * 2),
    )
    agrees(rows(data).query("lon >= 4.5"), csv(rows(data)), "data.region={x=[4.5,6],y=[40,60]}")


@pytest.mark.parametrize("targets", [[], ["--grid", "5x4"]])
def test_netcdf_out_keeps_units_and_the_grid_mapping_and_has_legal_names(targets):
    data = field().rename(lon="x", lat="y").assign_coords(x=40.0 * np.arange(4), y=40.0 * np.arange(3))
    for axis in "xy":
        data[axis].attrs = {"units": "km", "standard_name": f"projection_{axis}_coordinate"}
    data["crs"] = ((), 0, {"grid_mapping_name": "lambert_azimuthal_equal_area", "latitude_of_projection_origin": 52.0})
    data.value.attrs = {"units": "hPa", "grid_mapping": "crs"}
    forecast(netcdf(data))
    for name in ("out.nc", "out.csv"):
        run(
            "simulate",
            "model.json",
            "--steps",
            2,
            "--members",
            9,
            "--quantiles",
            0.975,
            "--exceed",
            999.5,
            *targets,
            "--out",
            name,
        )
    written = xr.load_dataset("out.nc")
    assert set(written.data_vars) == {"crs", "mean", "sd", "q97_5", "p_above_999_5"}
    assert (written.q97_5.units, written.p_above_999_5.units, written.x.units) == ("hPa", "1", "km")
    assert written[written["mean"].grid_mapping].latitude_of_projection_origin == 52
    np.testing.assert_allclose(
        written.q97_5.values.ravel(), pd.read_csv("out.csv").sort_values(["time", "y", "x"])["q97.5"]
    )


def box(west, east, south=49.5, north=51.5):
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    return {"type": "Feature", "properties": {}, "geometry": {"type": "Polygon", "coordinates": [ring]}}


def mesh_of(table, *features):
    Path("land.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    sites = table[["lon", "lat"]].drop_duplicates()
    run("mesh", csv(sites), "mesh.boundary=land.geojson", "mesh.max_edge=30", "--format", "2.2", "--out", "mesh.msh")
    lines = [line.split() for line in Path("mesh.msh").read_text().splitlines()]
    nodes = np.array([line[1:3] for line in lines if len(line) == 4], float)
    a, b, c = nodes[np.array([line[5:] for line in lines if len(line) == 8], int) - 1].transpose(1, 0, 2)
    return nodes, abs((b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0]).sum() / 2


@pytest.mark.parametrize(
    "features",
    [
        [box(3, 4.75), box(4.75, 6)],
        [box(3, 5), box(4, 6)],
        [box(3, 6), box(4.2, 4.8, 50.2, 50.8)],
        [box(3, 6)] * 2,
        [box(3, 4), box(4, 6, 49.5, 50.3), box(4, 6, 50.3)],
    ],
)
def test_features_that_touch_or_overlap_are_one_region(features):
    assert mesh_of(rows(field()), *features)[1] == pytest.approx(6, rel=3e-3)


def test_a_long_edge_follows_its_parallel_and_the_date_line_is_no_edge():
    table = rows(field())
    nodes, area = mesh_of(table, box(-10, 20))
    assert area == pytest.approx(60, rel=1e-2) and 49.49 < nodes[:, 1].min() < nodes[:, 1].max() < 51.51
    across = table.assign(lon=(table.lon + 355.25) % 360 - 180)
    assert mesh_of(across, box(178.5, 180), box(-180, -178.5))[1] == pytest.approx(6, rel=3e-3)
    forecast(csv(table.assign(lon=table.lon + 175.25)))
    run("forecast", "model.json", "--steps", 1, "--out", "out.geojson")
    features = json.loads(Path("out.geojson").read_text())["features"]
    assert {feature["geometry"]["coordinates"][0] for feature in features} == set(across.lon)
