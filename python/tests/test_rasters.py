"""GRIB2, GeoTIFF and ODIM files, as ecCodes, GDAL and h5py write them. Each must act as its clean twin does."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from rasterio.transform import from_origin
from twins import agrees, attempt, csv, field, forecast, refused, rows, run

pytestmark = pytest.mark.usefixtures("folder")

DATA = field()
# Images have their northern row first.
IMAGES = DATA.value.to_numpy()[:, ::-1]
TIMES = DATA.time.to_index()
GRID = {"Ni": 4, "Nj": 3, "iDirectionIncrementInDegrees": 0.5, "jDirectionIncrementInDegrees": 0.5}
GRID |= {"latitudeOfFirstGridPointInDegrees": 51.0, "latitudeOfLastGridPointInDegrees": 50.0}
GRID |= {"longitudeOfFirstGridPointInDegrees": 4.0, "longitudeOfLastGridPointInDegrees": 5.5}


def grib(messages, name="data.grib2"):
    # Loaded before pyproj, its own copy of PROJ would take the place of that one's.
    import eccodes

    with Path(name).open("wb") as file:
        for issued, image, keys in messages:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            when = {"dataDate": int(f"{issued:%Y%m%d}"), "dataTime": 100 * issued.hour, "bitsPerValue": 16}
            for key, value in (GRID | when | keys).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, image.ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return name


def geotiff(name, bands, descriptions=(), **profile):
    profile = {"crs": "EPSG:4326", "transform": from_origin(3.75, 51.25, 0.5, 0.5)} | profile
    with rasterio.open(name, "w", "GTiff", 4, 3, len(bands), dtype=bands.dtype, **profile) as file:
        file.write(bands)
        for band, text in enumerate(descriptions, 1):
            file.set_band_description(band, text)
    return name


def odim(name, time, image, kind="COMP"):
    projection = "+proj=laea +lat_0=55 +lon_0=10 +x_0=1950000 +y_0=-2100000 +units=m +ellps=WGS84"
    lon, lat = pyproj.Proj(projection)(2_000_000, -2_000_000, inverse=True)
    sections = {
        "/": {"Conventions": "ODIM_H5/V2_2"},
        "what": {"object": kind, "date": f"{time:%Y%m%d}", "time": f"{time:%H%M%S}"},
        "where": {"projdef": projection, "xscale": 20.0, "yscale": 20.0, "UL_lon": lon, "UL_lat": lat},
        "dataset1/what": {"gain": 0.5, "offset": -32.0, "nodata": 255.0, "undetect": 0.0},
        "dataset1/data1/what": {"quantity": "DBZH"},
    }
    with h5py.File(name, "w") as file:
        file.create_dataset("dataset1/data1/data", data=image, compression="gzip")
        for path, attributes in sections.items():
            for key, value in attributes.items():
                file.require_group(path).attrs[key] = np.bytes_(value) if isinstance(value, str) else value
    return name


@pytest.mark.parametrize("packing", ["grid_simple", "grid_ccsds", "grid_jpeg"])
def test_a_run_in_grib(packing):
    messages = [(TIMES[0], image, {"packingType": packing, "step": step}) for step, image in enumerate(IMAGES)]
    agrees(rows(DATA), grib(messages))


def test_analyses_in_grib_with_two_variables_and_a_gap():
    gappy = IMAGES.copy()
    gappy[5, 0, 0] = 9999
    messages = [
        (time, image, {"shortName": "2t", "bitmapPresent": 1}) for time, image in zip(TIMES, gappy, strict=True)
    ]
    messages += [(time, image / 100, {"shortName": "10u"}) for time, image in zip(TIMES, IMAGES, strict=True)]
    refused(["t2m", "u10m", "--value"], grib(messages))
    agrees(rows(DATA.where(gappy[:, ::-1] < 9999)), "data.grib2", "--value", "t2m")


def test_totals_in_grib_are_at_the_end_of_their_interval():
    keys = [{"stepType": "accum", "stepRange": f"{step}-{step + 1}"} for step in range(len(IMAGES))]
    start = TIMES[0] - pd.Timedelta("1h")
    agrees(rows(DATA), grib([(start, image, own) for image, own in zip(IMAGES, keys, strict=True)]))


def test_runs_and_members_in_grib_are_guidance():
    random = np.random.default_rng(2)
    errors = random.normal(0, 20, (2, *IMAGES.shape)).round()
    messages, tables = [], []
    for first, member in np.ndindex(3, 2):
        for step in range(10):
            image = IMAGES[10 * first + step] + errors[member, 10 * first + step]
            keys = {"productDefinitionTemplateNumber": 1, "number": member, "step": step}
            messages.append((TIMES[10 * first], image, keys))
            cells = rows(DATA.isel(time=[10 * first + step])).assign(issued=TIMES[10 * first], member=member)
            tables.append(cells.assign(value=image[::-1].ravel()))
    readings = csv(rows(DATA.isel(time=slice(28))))
    expected = forecast(readings, "--guidance", csv(pd.concat(tables), "runs.csv"))
    np.testing.assert_allclose(forecast(readings, "--guidance", grib(messages))["mean"], expected["mean"], rtol=1e-6)


@pytest.mark.parametrize(
    "profile", [{"interleave": "band", "compress": "lzw"}, {"compress": "deflate", "predictor": 3, "tiled": True}]
)
def test_dated_bands_in_geotiff(profile):
    agrees(rows(DATA), geotiff("data.tif", IMAGES.astype("f4"), map(str, TIMES), **profile))


def test_a_folder_of_packed_geotiffs_named_for_their_times():
    Path("scans").mkdir()
    packed = (2 * (IMAGES - 800)).astype("i2")
    packed[5, 0, 0] = -1
    for time, image in zip(TIMES, packed, strict=True):
        with rasterio.open(geotiff(f"scans/S2_{time:%Y%m%d_%H%M}_v1.tif", image[None], nodata=-1), "r+") as file:
            file.scales, file.offsets = [0.5], [800]
    agrees(rows(DATA.where(packed[:, ::-1] >= 0)), "scans")


def test_a_geotiff_with_no_date_is_one_map():
    name = geotiff("heights.tif", IMAGES[:1], crs="EPSG:32631", transform=from_origin(500_000, 5_600_000, 30, 30))
    found = json.loads(run("check", name, "--json").stdout)
    assert (found["observations"], found["steps"]) == (12, 1)


def test_a_folder_of_odim_composites():
    Path("scans").mkdir()
    packed = (IMAGES - 900).astype("u1")
    packed[5, 0, 0], packed[-1, 1, 1] = 255, 0
    for time, image in zip(TIMES, packed, strict=True):
        odim(f"scans/{time:%j%H}.h5", time, image)
    step, row, column = np.indices(packed.shape).reshape(3, -1)
    twin = pd.DataFrame({"time": TIMES[step], "x": 2_000_010 + 20 * column, "y": -2_000_010 - 20 * row})
    expected = forecast(csv(twin.assign(value=packed.ravel() / 2 - 32)[packed.ravel() < 255]))
    # PROJ places the corner to a millimetre.
    pd.testing.assert_frame_equal(
        forecast("scans")[["x", "y", "mean"]], expected[["x", "y", "mean"]], check_dtype=False, atol=1e-3, rtol=0
    )


def test_what_cannot_be_read_is_refused_with_the_cause():
    refused(["PVOL", "on a grid"], odim("volume.h5", TIMES[0], IMAGES[0], "PVOL"))
    refused(["turned"], geotiff("turned.tif", IMAGES[:1], transform=rasterio.Affine(1, 0.2, 0, 0.2, -1, 0)))
    for name in grib([(TIMES[0], IMAGES[0], {})]), geotiff("data.tif", IMAGES, compress="lzw"):
        whole = Path(name).read_bytes()
        for damaged in whole[: len(whole) // 2], whole[:20] + bytes(255 - byte for byte in whole[20:]):
            Path(name).write_bytes(damaged)
            done = attempt("check", name)
            assert done.returncode == 2 and name in done.stderr, done.stderr


def test_a_grid_that_is_thinned_as_it_is_read_guides_as_its_table_does():
    step, y, x = np.ogrid[:12, :290, :310]
    axes = {"time": np.arange(12.0), "y": np.arange(290.0), "x": np.arange(310.0)}
    grid = xr.DataArray(np.sin((x - 9 * step) / 11) * np.cos(y / 17), axes, name="model")
    grid.transpose("x", "time", "y").to_netcdf("grid.nc")
    random = np.random.default_rng(0)
    places = pd.DataFrame(random.integers(0, 290, (8, 2)), columns=["x", "y"])
    table = pd.concat(places.assign(time=time) for time in range(12))
    table["model"] = grid.to_numpy()[table.time, table.y, table.x]
    readings = table[table.time < 10]
    readings = csv(readings.assign(value=readings.model + random.normal(0, 0.02, 80)).drop(columns="model"))
    expected = forecast(readings, "--guidance", csv(table, "nodes.csv"))
    np.testing.assert_allclose(forecast(readings, "--guidance", "grid.nc")["mean"], expected["mean"], atol=0.01)
