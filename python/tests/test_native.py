"""Typed keywords, GeoPandas and matplotlib."""

from pathlib import Path

import driftfield
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from shapely import box

DATA = Path(__file__).parents[2] / "examples/data"
WIND = pd.read_csv(DATA / "irish_wind.csv", nrows=40)
STATIONS = pd.read_csv(DATA / "irish_stations.csv")

pytestmark = pytest.mark.filterwarnings("ignore::driftfield.DriftfieldWarning")


def test_keywords_are_the_settings_of_their_names():
    typed = driftfield.fit(WIND, STATIONS, family="gneiting", transform="sqrt", velocity="none", terms=["station"])
    settings = {"model": {"family": "gneiting", "transform": "sqrt", "velocity": "none"}, "mean.terms": ["station"]}
    assert typed.loglik == driftfield.fit(WIND, STATIONS, settings).loglik
    assert typed.model["family"] == "gneiting"


def test_points_and_polygons_in_any_projection_give_the_result_of_their_degrees(tmp_path):
    points = gpd.points_from_xy(STATIONS.lon, STATIONS.lat)
    stations = gpd.GeoDataFrame(STATIONS[["station"]], geometry=points, crs=4326).to_crs(2157)
    plain, projected = (driftfield.fit(WIND, own, fields=1) for own in (STATIONS, stations))
    expected = plain.forecast(1, STATIONS)["mean"].to_numpy()
    assert projected.forecast(1, stations)["mean"].to_numpy() == pytest.approx(expected, rel=1e-3)

    region = gpd.GeoDataFrame({"name": ["middle"]}, geometry=[box(-8.5, 52.5, -7.5, 53.5)], crs=4326)
    (tmp_path / "region.geojson").write_text(region.to_json())
    means = [
        plain.aggregate(regions=own, steps=1)["mean"] for own in (tmp_path / "region.geojson", region.to_crs(2157))
    ]
    assert means[1].item() == pytest.approx(means[0].item(), rel=1e-4)
    with pytest.raises(driftfield.InputError, match="points"):
        plain.predict(region)


def test_matplotlib_takes_a_figure():
    figure = driftfield.fit(WIND, STATIONS, fields=1).plot("forecast")
    pixels = Figure().subplots().imshow(figure).get_array()
    assert pixels.shape == (480, 1080, 3)
    assert np.ptp(pixels) > 200
