"""The settings of a call."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict

from . import _native, _tables
from ._errors import InputError
from ._progress import Progress
from ._tables import Path, Source

if TYPE_CHECKING:
    from ._results import Mesh

Config: TypeAlias = "Mapping[str, Any] | Path | None"
Fix: TypeAlias = "str | Iterable[str] | None"

MODEL_KEYS = ("family", "response", "transform", "velocity", "fields", "adapt")


class Options(TypedDict, total=False):
    """The keywords that every long call takes."""

    value: str | Iterable[str]
    """The column of the response, or one for each variable."""
    family: str
    """`spde`, `continuum`, a covariance model such as `gneiting`, or a generator, as `model.family`."""
    response: Literal[
        "gaussian", "student", "censored", "binomial", "poisson", "negative-binomial", "gamma", "tweedie", "delta-gamma"
    ]
    transform: Literal["none", "sqrt", "log", "box-cox", "g-and-h"]
    velocity: Literal["constant", "none", "affine", "splines", "divergence-free", "wind", "steady", "tracked", "zonal"]
    fields: int | Literal["auto"]
    """How many fields are summed."""
    adapt: Literal["auto", "none"]
    """Whether the model follows new readings."""
    terms: Sequence[str]
    """The terms of the mean, such as `["intercept", "height", "annual(2)"]`."""
    start: object
    """The first time to use, as `--from`."""
    until: object
    """The last time to use."""
    set: Mapping[str, Any]
    """Settings on top of the configuration, nested or as in `{"model.alpha": 1}`."""
    wind: Source
    """A wind for the flow to follow, with `u` and `v`."""
    guidance: Source
    """A weather model's forecasts, or a list of several, as `--guidance`."""
    others: Source
    """Other readings of the same weather, or a list of several, as `--with`."""
    mesh: Mesh
    checkpoint: Path
    """A file that keeps a search's progress."""
    parameter_uncertainty: bool
    """Whether predictions, draws and totals carry the uncertainty of the parameters."""
    seed: int
    threads: int
    progress: bool | Callable[[str], object]
    """Whether to show progress, or what to call with each message. By default it shows after a second or two."""


def _toml(value: Any) -> str:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    # NumPy lists times in nanoseconds as plain integers.
    value = value.astype(f"{kind}8[us]") if kind in ("M", "m") else value
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, bool | int | float):
        return str(value).lower()
    if hasattr(value, "total_seconds"):
        return f'"{value.total_seconds()}s"'
    return json.dumps(_tables.text(value), ensure_ascii=False)


def _assignments(settings: Mapping[str, Any]) -> Iterator[str]:
    for name, value in settings.items():
        if "." in name:
            yield from [] if value is None else [f"{name}={_toml(value)}"]
        elif isinstance(value, Mapping):
            yield from _assignments({f"{name}.{key}": inner for key, inner in value.items()})
        else:
            raise InputError(f"the setting `{name}` needs a table, as in {{'model': {{'alpha': 1}}}}")


def names(listed: str | Iterable[object] | None) -> list[str]:
    """Names from a list, or from text with commas."""
    return [str(name).strip() for name in (listed.split(",") if isinstance(listed, str) else listed or [])]


def counts(**values: Any) -> None:
    """Refuses a count that the library's unsigned numbers could not hold."""
    for name, value in values.items():
        if any(not 0 <= count < 2**62 for count in (value if isinstance(value, Iterable) else [value or 0])):
            raise InputError(f"{name} must be a whole number of zero or more, not {value}")


def _sources(given: Source | None, name: str) -> list[_native.Data]:
    listed = given if isinstance(given, list) else [] if given is None else [given]
    return [_tables.data(source, None, name)[0] for source in listed]


def configure(config: Config, fix: Fix, options: Options, extra: Mapping[str, Any] | None = None) -> _native.Config:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unexpected keyword {', '.join(sorted(unknown))}: see driftfield.Options")
    if not (config is None or isinstance(config, Mapping | str | os.PathLike)):
        raise TypeError(f"config must be a dict or a path, not {type(config).__name__}")
    value, wind, mesh = options.get("value"), options.get("wind"), options.get("mesh")
    own = {
        "data.value": value if value is None or isinstance(value, str) else ",".join(names(value)),
        **{f"model.{key}": options.get(key) for key in MODEL_KEYS},
        "mean.terms": options.get("terms"),
        "data.from": options.get("start"),
        "data.until": options.get("until"),
        "solver.seed": options.get("seed"),
        "solver.parameter_uncertainty": options.get("parameter_uncertainty"),
    }
    layers = [config if isinstance(config, Mapping) else {}, extra or {}, options.get("set", {}), own]
    return _native.Config(
        None if isinstance(config, Mapping) else config,
        [assignment for layer in layers for assignment in _assignments(layer)],
        names(fix),
        None if wind is None else _tables.table(wind, "the wind")[0],
        None if mesh is None else mesh._native(),
        options.get("checkpoint"),
    ).with_sources(_sources(options.get("guidance"), "the guidance"), _sources(options.get("others"), "the others"))


@contextmanager
def running(config: Config, fix: Fix, options: Options) -> Iterator[_native.Runner]:
    """Gives a call its settings, and shows its progress."""
    counts(threads=options.get("threads"))
    progress = Progress(options.get("progress"))
    try:
        yield _native.Runner(configure(config, fix, options), min(options.get("threads", 0), 1024), progress)
    finally:
        progress.wipe()
