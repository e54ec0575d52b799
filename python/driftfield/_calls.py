"""The calls that start from data."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from . import _native, _tables
from ._errors import DriftfieldWarning, InputError
from ._model import Model
from ._results import Check, Comparison, Mesh, Summary, Validation, Variogram
from ._settings import Config, Fix, Options, configure, counts, names, running
from ._tables import Path, Source

if TYPE_CHECKING:
    import pandas as pd
    from typing_extensions import Unpack


def fit(
    data: Source, stations: Source | None = None, config: Config = None, fix: Fix = None, **options: Unpack[Options]
) -> Model:
    """Estimates a model. Whatever `config` leaves open is chosen from the data.

    `data` is long, with coordinates or `station`, `time` and `value`, or wide, with a column for each station.
    `stations` gives their places. `config` is a TOML file or a dict of the same tables. `fix` holds parameters at
    their configured values: `"all"`, or some names. A check that fails gives a `DriftfieldWarning`.
    """
    with running(config, fix, options) as runner:
        table, zone = _tables.data(data, stations)
        model = Model(_native.fit(runner, table), zone)
    for warning in model.warnings:
        warnings.warn(warning, DriftfieldWarning, stacklevel=2)
    return model


def check(data: Source, stations: Source | None = None, config: Config = None, **options: Unpack[Options]) -> Check:
    """How the data are read, with their `gaps` and `faults`, each suspect reading in `table`, and a `plot()`."""
    with running(config, None, options) as runner:
        table, zone = _tables.data(data, stations)
        return Check(_native.check(runner, table), zone)


def load(path: Path) -> Model:
    """Reads a model file that this package or the command wrote."""
    return Model(_native.load(path))


def loglik(
    data: Source,
    stations: Source | None = None,
    config: Config = None,
    *,
    gradient: bool = False,
    **options: Unpack[Options],
) -> Summary:
    """The `loglik` at the configuration's parameters, and its `gradient` if asked."""
    with running(config, None, options) as runner:
        return Summary(_native.loglik(runner, _tables.data(data, stations)[0], gradient))


def _split(
    train_until: object, horizons: Sequence[int], hold_out: Fix, folds: int | None, block: str, test_column: str | None
) -> tuple[str | None, list[int], list[str], int | None, bool, str | None]:
    counts(horizons=horizons, folds=folds)
    splits = (train_until, hold_out, folds, test_column)
    if sum(given is not None for given in splits) > 1 or block not in ("space", "time"):
        raise InputError(
            "give one of train_until, hold_out and folds, or test_column, with a block of 'space' or 'time'"
        )
    until = None if train_until is None else _tables.text(train_until)
    return until, list(horizons), names(hold_out), folds, block == "time", test_column


def validate(
    data: Source,
    stations: Source | None = None,
    config: Config = None,
    fix: Fix = None,
    *,
    train_until: object = None,
    horizons: Sequence[int] = (1,),
    hold_out: str | Iterable[str] | None = None,
    folds: int | None = None,
    block: Literal["space", "time"] = "space",
    test_column: str | None = None,
    quantiles: Sequence[float] = (),
    total: bool = False,
    weight: str | None = None,
    **options: Unpack[Options],
) -> Validation:
    """Fits a part of the data, and scores predictions of the rest: `fit`, `scores`, and each prediction in `table`.

    `train_until` forecasts `horizons` steps ahead from every later origin. `hold_out` predicts some stations from the
    others. `folds` predicts each of so many blocks of places or of time. `test_column` holds out the rows marked 1.
    `quantiles` adds columns such as `q05` to the table. `total` also scores the sum over the stations, weighted by
    the stations' column `weight` if one is named.
    """
    if train_until is None and not hold_out and folds is None and test_column is None:
        raise InputError("give one of train_until, hold_out and folds, or test_column")
    split = _split(train_until, horizons, hold_out, folds, block, test_column)
    with running(config, fix, options) as runner:
        table, zone = _tables.data(data, stations)
        return Validation(_native.validate(runner, table, split, list(quantiles), total, weight), zone)


def compare(
    data: Source,
    stations: Source | None = None,
    config: Config = None,
    fix: Fix = None,
    *,
    models: str | Iterable[Path] | Mapping[str, Config],
    train_until: object = None,
    horizons: Sequence[int] = (1,),
    hold_out: str | Iterable[str] | None = None,
    folds: int | None = None,
    block: Literal["space", "time"] = "space",
    test_column: str | None = None,
    quantiles: Sequence[float] = (),
    **options: Unpack[Options],
) -> Comparison:
    """Scores several models on one split of `validate`'s. With no split, it ranks them by AIC or CLIC alone.

    `models` lists configuration files and names such as `gneiting-at-rest` or `thesis`, or maps your own names to
    configurations. Names and dicts go on top of `config`. The result has `models`, a `table` and a `plot()`.
    """
    split, shared = _split(train_until, horizons, hold_out, folds, block, test_column), configure(config, fix, options)
    chosen = []
    for name in models if isinstance(models, Mapping) else names(models):
        own = models[name] if isinstance(models, Mapping) else name
        if isinstance(own, Mapping):
            chosen.append((str(name), configure(config, fix, options, own)))
        elif own is None:
            chosen.append((str(name), shared))
        elif os.path.isfile(own) or str(own).endswith(".toml"):
            chosen.append((str(name), configure(own, fix, options)))
        else:
            named = shared.named(str(own))
            chosen += named if len(named) > 1 else [(str(name), named[0][1])]
    if not chosen:
        raise InputError("there are no models to compare")
    with running(config, fix, options) as runner:
        table, zone = _tables.data(data, stations)
        return Comparison(_native.compare(runner, table, chosen, split, list(quantiles)), zone)


def variogram(
    data: Source,
    stations: Source | None = None,
    config: Config = None,
    fix: Fix = None,
    *,
    lags: int = 3,
    bins: int = 12,
    max_distance: float | None = None,
    directions: int = 4,
    fit: bool = False,
    robust: bool = False,
    **options: Unpack[Options],
) -> Variogram:
    """Empirical variograms and lagged correlations by direction, in `table`, with a `plot()`.

    `fit` adds the `parameters` of a covariance family, by weighted least squares. `robust` takes Cressie and Hawkins's
    estimator, which a few wild readings hardly move.
    """
    counts(lags=lags, bins=bins, directions=directions)
    with running(config, fix, options) as runner:
        table = _tables.data(data, stations)[0]
        return Variogram(_native.variogram(runner, table, (lags, bins, max_distance, directions, robust), fit))


def windows(
    data: Source,
    stations: Source | None = None,
    config: Config = None,
    fix: Fix = None,
    *,
    length: int,
    stride: int | None = None,
    horizons: Sequence[int] = (),
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The estimates from sliding windows of `length` steps, each started from the one before."""
    counts(length=length, stride=stride, horizons=horizons)
    with running(config, fix, options) as runner:
        table, zone = _tables.data(data, stations)
        return _tables.frame([_native.windows(runner, table, length, stride, list(horizons))], zone)


def mesh(
    data: Source | None = None, stations: Source | None = None, config: Config = None, **options: Unpack[Options]
) -> Mesh:
    """The mesh that `fit` would start with or, for bare places or a `mesh.boundary`, one that follows the geometry."""
    with running(config, None, options) as runner:
        source = stations if data is None else data
        name = "the stations" if data is None else "the data"
        return Mesh(*_native.mesh(runner, None if source is None else _tables.data(source, stations, name)[0]).parts())
