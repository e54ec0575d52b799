"""From pandas and xarray to the library's tables, and back."""

from __future__ import annotations

import datetime
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from . import _arrays, _geometry, _native
from ._errors import InputError

# The command starts through this package, and must not wait for these to load.
if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Path: TypeAlias = "str | os.PathLike[str]"
Source: TypeAlias = "pd.DataFrame | pd.Series[Any] | xr.DataArray | xr.Dataset | Path | list[Any]"
# The zone that results are given in. With `"naive"` they are in UTC and do not say so, as xarray keeps times.
Zone: TypeAlias = "datetime.tzinfo | Literal['naive'] | None"

WHOLE_NUMBERS = ("member", "horizon", "lag", "observations", "evaluations")
# The library's names for a station. A table with none of them is indexed by its stations.
STATIONS = {"station", "station_id", "site", "site_id", "sensor", "sensor_id"}
STATION_LABELS = STATIONS | {"id", "code", "name", "station_name"}
# Data with none of these are a wide table that is indexed by its times.
TIMES = {"time", "date", "datetime", "timestamp", "year", "t"}
LONG_FORM = STATIONS | {"x", "lon", "long", "lng", "longitude", "easting", "utm_x", "utm_e", "value"}


def _flat(source: Any, name: str) -> pd.DataFrame:
    """A DataFrame whose index has become columns, if it held anything."""
    import pandas as pd

    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "value")
    if not isinstance(source, pd.DataFrame):
        raise TypeError(f"{name} must be a DataFrame, an xarray object or a path, not {type(source).__name__}")
    is_geometry = any(dtype.name == "geometry" for dtype in source.dtypes)
    frame: pd.DataFrame = _geometry.with_coordinates(source, name) if is_geometry else source
    index, labels = frame.index, {str(label).lower().replace(" ", "_") for label in frame.columns}
    if index.names == [None]:
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            frame = frame.rename_axis("time")
        elif name == "the stations" and not labels & STATION_LABELS:
            frame = frame.rename_axis("station")
        elif name == "the data" and not labels & (TIMES | LONG_FORM):
            # A wide table whose first column is not a time is indexed by its steps.
            frame = frame if frame.shape[1] and frame.iloc[:, 0].dtype.kind in "MO" else frame.rename_axis("time")
    wanted = [level for level in frame.index.names if level is not None and level not in frame.columns]
    return frame.reset_index(level=wanted) if wanted else frame


def _floats(column: pd.Series[Any]) -> bytes:
    import numpy as np

    return np.ascontiguousarray(column.to_numpy(dtype=np.float64, na_value=np.nan)).tobytes()


def _cells(column: pd.Series[Any]) -> _native._Input:
    import numpy as np
    import pandas as pd

    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        if levels.dtype.kind not in "Mm":
            return [text(level) for level in levels], column.cat.codes.tolist()
        column = column.astype(levels.dtype)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "m":
        return {"seconds": _floats(column.dt.total_seconds())}
    # Whole numbers that are too long for a float are names.
    is_long = column.dtype.kind in "iu" and ((column >= 2**53) | (column <= -(2**53))).any()
    if column.dtype.kind in "biuf" and not is_long:
        return _floats(column)
    codes, distinct = pd.factorize(column)
    dated = column.dtype.kind == "M"
    days = dated and getattr(column.dtype, "tz", None) is None and all(time == time.normalize() for time in distinct)
    texts = [text(cell.date() if days else cell) for cell in distinct]
    # A missing cell has the code -1.
    return list(np.array([*texts, ""], dtype=object)[codes])


def text(cell: object) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def table(source: Source, name: str) -> tuple[_native.Table, Zone]:
    """The library's table, and the time zone of its times if they have one."""
    if isinstance(source, str | os.PathLike):
        return _native.Table.read(source), None
    if _arrays.is_array(source):
        return _native.Table.from_netcdf(name, _arrays.netcdf(source, name)), "naive"
    frame = _flat(source, name)
    if frame.shape[1] == 0:
        raise InputError(f"{name}: there are no columns")
    columns = [(str(label), frame.iloc[:, k]) for k, label in enumerate(frame.columns)]
    zone = next((column.dt.tz for _, column in columns if column.dtype.kind == "M" and column.dt.tz), None)
    return _native.Table(name, [(label, _cells(column)) for label, column in columns], _name_of(zone)), zone


def _name_of(zone: datetime.tzinfo | None) -> str:
    """The IANA name of a zone of zoneinfo, pytz or dateutil."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", "")
    return str(name).rpartition("zoneinfo/")[2]


def _part(source: Source, name: str) -> tuple[_native.Data, Zone]:
    if isinstance(source, str | os.PathLike):
        return _native.Data.open(source), None
    if _arrays.is_array(source):
        return _native.Data.from_netcdf(name, _arrays.netcdf(source, name)), "naive"
    own, zone = table(source, name)
    return _native.Data.of(own), zone


def data(source: Source, stations: Source | None, name: str = "the data") -> tuple[_native.Data, Zone]:
    """A list of sources is read as one, and the first of them gives the time zone."""
    places = None if stations is None else table(stations, "the stations")[0]
    parts = [_part(part, name) for part in (source if isinstance(source, list) else [source])]
    return _native.Data([own for own, _ in parts], places), parts[0][1]


def _times(cells: pd.Series[Any], zone: Zone, named: str | None) -> pd.Series[Any]:
    """Times in the zone of the data, or else in the one that the library names."""
    import pandas as pd

    distinct = cells.drop_duplicates()
    offsets = distinct.str.extract(r"(Z|[+-]\d\d:\d\d)$")[0]
    try:
        times = pd.to_datetime(cells, format="ISO8601", utc=offsets.nunique() > 1)
    except ValueError:
        # A climate model's calendar has dates that pandas lacks, such as 30 February.
        return cells
    if times.dt.tz is None:
        return times
    if isinstance(zone, datetime.tzinfo):
        return times.dt.tz_convert(zone)
    return times.dt.tz_convert(named) if named or zone == "naive" else times


def frame(tables: Iterable[_native.Table], zone: Zone) -> pd.DataFrame:
    """Tables one under another. Their notes are in `attrs["notes"]`."""
    import numpy as np
    import pandas as pd

    tables = list(tables)
    parts = [{name: np.frombuffer(c) if isinstance(c, bytes) else c for name, c in own.columns()} for own in tables]
    result = pd.concat(map(pd.DataFrame, parts), ignore_index=True).copy()
    for name in result.columns:
        if name in ("time", "from") and result[name].dtype.kind != "f":
            result[name] = _times(result[name], zone, tables[0].zone())
        elif name in WHOLE_NUMBERS and result[name].notna().all():
            result[name] = result[name].astype(np.int64)
    result.attrs["notes"] = [note for own in tables for note in own.notes()]
    return result


def grid(rows: pd.DataFrame) -> xr.Dataset:
    """The same table on its grid. Times with a zone are given in UTC, as xarray keeps them."""
    east, north = rows.columns[:2]
    if getattr(rows["time"].dtype, "tz", None) is not None:
        rows = rows.assign(time=rows["time"].dt.tz_convert(None))
    axes = [name for name in ("member", "variable", "time") if name in rows.columns]
    gridded: xr.Dataset = rows.drop(columns="replicate", errors="ignore").set_index([*axes, north, east]).to_xarray()
    return gridded.assign_attrs(notes="\n".join(rows.attrs.get("notes", [])))
