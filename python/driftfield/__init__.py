"""Fit, map, forecast and simulate fields that drift and spread.

    model = driftfield.fit(readings, stations)
    model.forecast(3)

Data are a DataFrame, an xarray object or a path, or a list of them, laid out as for the `driftfield` command. Tables
come back as DataFrames with the command's columns, and grids as xarray Datasets.
Every long call takes the keywords of `Options`.
"""

from importlib.metadata import version

from ._calls import check, compare, fit, load, loglik, mesh, validate, variogram, windows
from ._errors import DriftfieldError, DriftfieldWarning, InputError, NumericalError, TooLargeError
from ._model import Model
from ._results import Check, Comparison, Figure, Mesh, Result, Summary, Validation, Variogram
from ._settings import Options

__version__ = version("driftfield")
__all__ = [
    "Check",
    "Comparison",
    "DriftfieldError",
    "DriftfieldWarning",
    "Figure",
    "InputError",
    "Mesh",
    "Model",
    "NumericalError",
    "Options",
    "Result",
    "Summary",
    "TooLargeError",
    "Validation",
    "Variogram",
    "check",
    "compare",
    "fit",
    "load",
    "loglik",
    "mesh",
    "validate",
    "variogram",
    "windows",
]
