"""From pandas and xarray to the library's tables, and back."""

from __future__ import annotations

import datetime
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

from . import _native
from ._errors import InputError

# The command starts through this package, and must not wait for these to load.
if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Path: TypeAlias = "str | os.PathLike[str]"
Source: TypeAlias = "pd.DataFrame | pd.Series[Any] | xr.DataArray | xr.Dataset | Path | list[Any]"
Zone: TypeAlias = "datetime.tzinfo | None"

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

    if hasattr(source, "dims") and hasattr(source, "to_dataframe"):
        source = source.to_dataframe() if hasattr(source, "data_vars") else source.to_dataframe(source.name or "value")
    elif isinstance(source, pd.Series):
        source = source.to_frame(source.name or "value")
    if not isinstance(source, pd.DataFrame):
        raise TypeError(f"{name} must be a DataFrame, an xarray object or a path, not {type(source).__name__}")
    frame: pd.DataFrame = source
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


def _cells(column: pd.Series[Any]) -> bytes | list[str]:
    import numpy as np
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    elif column.dtype.kind == "m":
        column = column.dt.total_seconds()
    if column.dtype.kind in "biuf":
        return np.ascontiguousarray(column.to_numpy(dtype=np.float64, na_value=np.nan)).tobytes()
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
    frame = _flat(source, name)
    if frame.shape[1] == 0:
        raise InputError(f"{name}: there are no columns")
    columns = [(str(label), frame.iloc[:, k]) for k, label in enumerate(frame.columns)]
    zone = next((column.dt.tz for _, column in columns if column.dtype.kind == "M"), None)
    return _native.Table(name, [(label, _cells(column)) for label, column in columns]), zone


def data(source: Source, stations: Source | None, name: str = "the data") -> tuple[_native.Data, Zone]:
    """A list of sources is read as one, and the first of them gives the time zone."""
    sources = source if isinstance(source, list) else [source]
    places = None if stations is None else table(stations, "the stations")[0]
    paths = [part for part in sources if isinstance(part, str | os.PathLike)]
    if len(paths) == len(sources):
        return _native.Data.open(paths, places), None
    parts = [table(part, name) for part in sources]
    return _native.Data([own for own, _ in parts], places), parts[0][1]


def frame(tables: Iterable[_native.Table], zone: Zone) -> pd.DataFrame:
    """Tables one under another. Their notes are in `attrs["notes"]`."""
    import numpy as np
    import pandas as pd

    tables = list(tables)
    parts = [{name: np.frombuffer(c) if isinstance(c, bytes) else c for name, c in own.columns()} for own in tables]
    result = pd.concat(map(pd.DataFrame, parts), ignore_index=True).copy()
    for name in result.columns:
        if name in ("time", "from") and result[name].dtype.kind != "f":
            try:
                times = pd.to_datetime(result[name], format="ISO8601")
            except ValueError:
                # A climate model's calendar has dates that pandas lacks, such as 30 February.
                continue
            result[name] = times if zone is None or times.dt.tz is None else times.dt.tz_convert(zone)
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
