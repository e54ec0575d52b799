"""xarray objects as NetCDF, so that an object is read by the same rules as its file."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any

from ._errors import InputError

if TYPE_CHECKING:
    import xarray as xr

# xarray moves these from a variable's attributes to its encoding as it reads.
REFERENCES = ("grid_mapping", "bounds")
LIMITS = ("valid_min", "valid_max", "valid_range")


def is_array(source: object) -> bool:
    return hasattr(source, "dims") and hasattr(source, "to_netcdf")


def _attributes(variable: xr.Variable) -> dict[str, Any]:
    """Those that NetCDF can hold, for values that are no longer packed."""
    import numpy as np

    encoding = variable.encoding
    kept: dict[str, Any] = {}
    for name, value in ({key: encoding[key] for key in REFERENCES if key in encoding} | variable.attrs).items():
        if isinstance(value, str):
            kept[str(name)] = value
        elif isinstance(value, numbers.Real | list | tuple | np.ndarray) and np.asarray(value).dtype.kind in "iuf":
            is_packed = name in LIMITS and np.asarray(value).dtype.kind != "f" and "scale_factor" in encoding
            # Half a unit of the packing keeps the limits themselves valid after rounding.
            margin = {"valid_min": -0.5, "valid_max": 0.5}.get(name, np.array([-0.5, 0.5])) if is_packed else 0
            value = np.asarray(value, float).ravel() + margin
            kept[str(name)] = value * encoding["scale_factor"] + encoding.get("add_offset", 0) if is_packed else value
    return kept


def _stored(variable: xr.Variable) -> xr.Variable:
    """A variable in a type of the classic format that loses none of it."""
    import numpy as np
    import pandas as pd
    import xarray as xr

    values, encoding = np.asarray(variable.values), {}
    first = values.flat[0] if values.size else None
    if isinstance(first, pd.Timestamp):
        values = pd.to_datetime(values.ravel(), utc=True).tz_localize(None).to_numpy().reshape(values.shape)
    if values.dtype.kind in "Mm" or hasattr(first, "calendar"):
        encoding = {"dtype": "float64"}
    elif values.dtype.kind in "iu" and values.size and np.abs(values.astype(float)).max() >= 2**53:
        values = values.astype(str)
    elif values.dtype.kind in "biu":
        values = values.astype(float)
    elif values.dtype.kind in "OT":
        values = np.where(pd.isna(values), "", values).astype(str)
    return xr.Variable(variable.dims, values, _attributes(variable), encoding)


def netcdf(source: Any, name: str) -> bytes:
    import numpy as np
    import xarray as xr

    if isinstance(source, xr.DataArray):
        is_free = source.name is not None and source.name not in source.coords
        source = source.to_dataset(name=source.name if is_free else "value")
    stacked = [dimension for dimension in source.dims if len(getattr(source.indexes.get(dimension), "names", ())) > 1]
    source = source.reset_index(stacked) if stacked else source
    described = {dimension for coordinate in source.coords.values() for dimension in coordinate.dims}
    source = source.assign_coords({key: np.arange(size) for key, size in source.sizes.items() if key not in described})
    if not source.data_vars:
        # Targets may be coordinates alone, which stand for every combination of them.
        source = source.assign(target=(tuple(source.sizes), np.zeros(tuple(source.sizes.values()), np.float32)))
    values, coordinates = (
        {str(key): _stored(own.variable) for key, own in group.items()} for group in (source.data_vars, source.coords)
    )
    try:
        return bytes(xr.Dataset(values, coordinates).to_netcdf(engine="scipy", format="NETCDF3_64BIT"))
    except (TypeError, ValueError) as cause:
        raise InputError(f"{name}: it cannot be read as NetCDF ({cause})") from cause
