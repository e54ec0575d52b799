"""GeoPandas' points and polygons, as the columns and the GeoJSON that the library reads."""

from __future__ import annotations

import os
import pathlib
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Protocol

from ._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

COORDINATES = {"x", "y", "lon", "lat", "long", "lng", "longitude", "latitude", "easting", "northing"}


class Polygons(Protocol):
    """A GeoDataFrame or a GeoSeries."""

    crs: Any

    def to_crs(self, crs: Any) -> Any: ...


def _in_degrees(shapes: Any) -> Any:
    """Shapes that say where they are become longitudes and latitudes, so that any two agree."""
    return shapes if shapes.crs is None else shapes.to_crs(4326)


def with_coordinates(frame: Any, name: str) -> pd.DataFrame:
    """A GeoDataFrame as a plain one, whose coordinates are those of its points."""
    import pandas as pd

    if not frame.geom_type.eq("Point").all():
        raise InputError(f"{name}: a GeoDataFrame must hold points: use its `centroid`")
    points = _in_degrees(frame.geometry)
    east, north = ("x", "y") if frame.crs is None else ("lon", "lat")
    displaced = [label for label in frame.columns if str(label).lower() in COORDINATES]
    rest = pd.DataFrame(frame.drop(columns=[frame.geometry.name, *displaced]))
    return rest.assign(**{east: points.x.to_numpy(), north: points.y.to_numpy()})


@contextmanager
def as_file(regions: str | os.PathLike[str] | Polygons | None) -> Iterator[str | os.PathLike[str] | None]:
    """The path of some regions' GeoJSON."""
    if regions is None or isinstance(regions, str | os.PathLike):
        yield regions
        return
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "regions.geojson")
        path.write_text(_in_degrees(regions).to_json(), encoding="utf-8")
        yield path
