"""A fitted model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

from . import _geometry, _native, _tables
from ._errors import InputError
from ._results import Figure, Mesh, Summary, Variogram
from ._schema import FitKeys
from ._settings import Options, counts, running
from ._tables import Path, Source, Zone

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from scipy.sparse import csr_array
    from typing_extensions import Unpack

Grid: TypeAlias = "Sequence[int] | str | None"


def _places(targets: Source | None, stations: Source | None, grid: Grid) -> _native.Data | tuple[int, int] | None:
    if grid is None:
        return None if targets is None else _tables.data(targets, stations, "the targets")[0]
    if targets is not None:
        raise InputError("give targets or a grid, not both")
    try:
        east, north = map(int, grid.lower().split("x") if isinstance(grid, str) else grid)
    except (TypeError, ValueError):
        raise InputError(f"grid must be two whole numbers, such as (100, 80), not {grid!r}") from None
    counts(grid=(east, north))
    return east, north


def _restore(text: str, zone: Zone) -> Model:
    return Model(_native.parse(text), zone)


class Model(FitKeys):
    """What `fit` and `load` return. The keys of `summary()` are attributes too: `parameters`, `loglik`, `derived`...

    Targets are a table of coordinates or of stations' names, with any times and the mean's covariates. With
    neither targets nor a grid, they are the stations. Targets give a DataFrame, and `grid=(nx, ny)` a Dataset.
    """

    def __init__(self, native: _native.Model, zone: Zone = None) -> None:
        self._native, self._zone = native, zone

    def _answer(self, tables: Iterable[_native.Table], grid: Grid = None) -> pd.DataFrame | xr.Dataset:
        rows = _tables.frame(tables, self._zone)
        return rows if grid is None else _tables.grid(rows)

    def summary(self) -> Summary:
        """The estimates, their standard errors and the checks."""
        return Summary(self._native.summary())

    def covariance(self) -> pd.DataFrame:
        """The covariance of the mean's coefficients and the free parameters, with their names on both axes."""
        return _tables.frame([self._native.covariance()], None).drop(columns="estimate").set_index("name")

    @overload
    def predict(
        self,
        targets: Source | None = ...,
        stations: Source | None = ...,
        *,
        grid: None = ...,
        quantiles: Sequence[float] = ...,
        means_only: bool = ...,
        by_component: bool = ...,
        **options: Unpack[Options],
    ) -> pd.DataFrame: ...

    @overload
    def predict(
        self,
        targets: Source | None = ...,
        stations: Source | None = ...,
        *,
        grid: Sequence[int] | str,
        quantiles: Sequence[float] = ...,
        means_only: bool = ...,
        by_component: bool = ...,
        **options: Unpack[Options],
    ) -> xr.Dataset: ...

    def predict(
        self,
        targets: Source | None = None,
        stations: Source | None = None,
        *,
        grid: Grid = None,
        quantiles: Sequence[float] = (),
        means_only: bool = False,
        by_component: bool = False,
        **options: Unpack[Options],
    ) -> pd.DataFrame | xr.Dataset:
        """`mean`, `sd` and `sd_obs` at the targets' own times, or from `start` to `until`, or at the last 24 steps.

        `by_component` adds a column `mean_NAME` for the trend and for each component.
        `means_only` leaves out the standard deviations and any quantiles.
        """
        with running(None, None, options) as runner:
            places = _places(targets, stations, grid)
            rows = self._native.predict(runner, places, None, list(quantiles), (means_only, by_component))
            return self._answer([rows], grid)

    @overload
    def forecast(
        self,
        steps: int,
        targets: Source | None = ...,
        stations: Source | None = ...,
        *,
        grid: None = ...,
        quantiles: Sequence[float] = ...,
        by_component: bool = ...,
        now: object = ...,
        **options: Unpack[Options],
    ) -> pd.DataFrame: ...

    @overload
    def forecast(
        self,
        steps: int,
        targets: Source | None = ...,
        stations: Source | None = ...,
        *,
        grid: Sequence[int] | str,
        quantiles: Sequence[float] = ...,
        by_component: bool = ...,
        now: object = ...,
        **options: Unpack[Options],
    ) -> xr.Dataset: ...

    def forecast(
        self,
        steps: int,
        targets: Source | None = None,
        stations: Source | None = None,
        *,
        grid: Grid = None,
        quantiles: Sequence[float] = (),
        by_component: bool = False,
        now: object = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame | xr.Dataset:
        """`mean`, `sd` and `sd_obs` at each of the next `steps` steps. `by_component` is as in `predict`.

        The steps count from the last reading, or from the time `now`.
        """
        counts(steps=steps)
        native = self._native if now is None else self._native.asking(_tables.text(now), [])
        with running(None, None, options) as runner:
            places = _places(targets, stations, grid)
            rows = native.predict(runner, places, steps, list(quantiles), (False, by_component))
            return self._answer([rows], grid)

    @overload
    def simulate(
        self,
        targets: Source | None = ...,
        stations: Source | None = ...,
        *,
        grid: None = ...,
        steps: int | None = ...,
        members: int = ...,
        unconditional: bool = ...,
        noisy: bool = ...,
        quantiles: Sequence[float] = ...,
        exceed: Sequence[float] = ...,
        **options: Unpack[Options],
    ) -> pd.DataFrame: ...

    @overload
    def simulate(
        self,
        targets: Source | None = ...,
        stations: Source | None = ...,
        *,
        grid: Sequence[int] | str,
        steps: int | None = ...,
        members: int = ...,
        unconditional: bool = ...,
        noisy: bool = ...,
        quantiles: Sequence[float] = ...,
        exceed: Sequence[float] = ...,
        **options: Unpack[Options],
    ) -> xr.Dataset: ...

    def simulate(
        self,
        targets: Source | None = None,
        stations: Source | None = None,
        *,
        grid: Grid = None,
        steps: int | None = None,
        members: int = 1,
        unconditional: bool = False,
        noisy: bool = False,
        quantiles: Sequence[float] = (),
        exceed: Sequence[float] = (),
        **options: Unpack[Options],
    ) -> pd.DataFrame | xr.Dataset:
        """An ensemble, as `member` and `value`. With `steps` it is a forecast, and `noisy` adds measurement noise.

        With `quantiles` or `exceed`, a summary comes in place of the members.
        """
        counts(steps=steps, members=members)
        with running(None, None, options) as runner:
            places, request = _places(targets, stations, grid), (steps, members, not unconditional, noisy)
            return self._answer(self._native.simulate(runner, places, request, [list(quantiles), list(exceed)]), grid)

    def aggregate(
        self,
        cells: Source | None = None,
        stations: Source | None = None,
        *,
        regions: Path | _geometry.Polygons | None = None,
        weight: str | None = None,
        statistic: Literal["mean", "total"] = "mean",
        steps: int | None = None,
        quantiles: Sequence[float] = (),
        now: object = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The `mean`, `sd`, `q05` and `q95` of a mean or a total at each step, or at each of the next `steps`.

        It is over the `cells`, each with the `weight` in that column, or over each polygon of `regions`, which is a
        GeoJSON file or a GeoDataFrame. Any `quantiles` are those of new readings, with their noise.
        `now` is as in `forecast`.
        """
        counts(steps=steps)
        if statistic not in ("mean", "total"):
            raise InputError(f"statistic must be 'mean' or 'total', not {statistic!r}")
        with running(None, None, options) as runner, _geometry.as_file(regions) as polygons:
            places = None if cells is None else _tables.data(cells, stations, "the cells")[0]
            native = self._native.asking(None if now is None else _tables.text(now), list(quantiles))
            rows = native.aggregate(runner, places, polygons, (weight, statistic == "total", steps))
            return _tables.frame([rows], self._zone)

    @overload
    def flow(
        self,
        targets: Source | None = ...,
        stations: Source | None = ...,
        *,
        grid: None = ...,
        **options: Unpack[Options],
    ) -> pd.DataFrame: ...

    @overload
    def flow(
        self,
        targets: Source | None = ...,
        stations: Source | None = ...,
        *,
        grid: Sequence[int] | str,
        **options: Unpack[Options],
    ) -> xr.Dataset: ...

    def flow(
        self,
        targets: Source | None = None,
        stations: Source | None = None,
        *,
        grid: Grid = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame | xr.Dataset:
        """The velocity as `east` and `north`, with `east_sd`, `north_sd` and the `correlation` of those errors."""
        with running(None, None, options) as runner:
            return self._answer([self._native.flow(runner, _places(targets, stations, grid))], grid)

    def update(
        self,
        data: Source | None = None,
        stations: Source | None = None,
        *,
        keep_history: bool = False,
        replace: bool = False,
        **options: Unpack[Options],
    ) -> Model:
        """A new model with these readings added, whose `summary()` has its `health`. This one is unchanged.

        With `replace`, a reading that the model has another value for is a correction. Newer `guidance` or `others`
        need no readings.
        """
        if data is None and not options.keys() & {"guidance", "others"}:
            raise InputError("give new readings, guidance or others")
        with running(None, None, options) as runner:
            readings = None if data is None else _tables.data(data, stations)[0]
            return Model(self._native.update(runner, readings, keep_history, replace), self._zone)

    def remove(self, data: Source, stations: Source | None = None, **options: Unpack[Options]) -> Model:
        """A new model without its readings at the stations and the times that `data` lists."""
        with running(None, None, options) as runner:
            return Model(self._native.remove(runner, _tables.data(data, stations)[0]), self._zone)

    def disaggregate(
        self,
        totals: Source,
        stations: Source | None = None,
        *,
        steps: int | None = None,
        members: int = 1,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """Splits totals of rain, each stamped with its start, into the shorter steps of this `weather` model."""
        counts(steps=steps, members=members)
        with running(None, None, options) as runner:
            tables = self._native.disaggregate(runner, _tables.data(totals, stations)[0], steps, members)
            return _tables.frame(tables, self._zone)

    def variogram(
        self,
        data: Source | None = None,
        stations: Source | None = None,
        *,
        lags: int = 3,
        bins: int = 12,
        max_distance: float | None = None,
        directions: int = 4,
        robust: bool = False,
        **options: Unpack[Options],
    ) -> Variogram:
        """The variogram of some data, or of the model's own, beside the model's."""
        counts(lags=lags, bins=bins, directions=directions)
        with running(None, None, options) as runner:
            other = None if data is None else _tables.data(data, stations)[0]
            return Variogram(self._native.variogram(runner, other, (lags, bins, max_distance, directions, robust)))

    def plot(self, figure: str = "map", steps: int = 3, **options: Unpack[Options]) -> Figure:
        """One of `map`, `mesh`, `flow`, `course`, `forecast`, `variogram`, `calibration`, `residuals` and `envelopes`."""
        return Figure(lambda path: self._draw(figure, path, steps, options))

    def report(self, path: Path, steps: int = 3, **options: Unpack[Options]) -> None:
        """Writes one HTML page with the estimates, the checks and the figures."""
        self._draw(None, path, steps, options)

    def _draw(self, figure: str | None, path: Path, steps: int, options: Options) -> None:
        counts(steps=steps)
        with running(None, None, options) as runner:
            self._native.draw(runner, figure, path, steps)

    def mesh(self) -> Mesh:
        """An SPDE model's triangles."""
        return Mesh(*self._native.mesh().parts())

    def matrices(self, **options: Unpack[Options]) -> dict[str, csr_array]:
        """An SPDE model's `M`, `K`, `J`, `R`, `W`, `Q1` and `A`, as the manual defines them."""
        import numpy as np
        from scipy.sparse import csr_array

        matrices = {}
        with running(None, None, options) as runner:
            for name, shape, entries in self._native.matrices(runner):
                rows, columns, values = np.array(entries).T
                matrices[name] = csr_array(
                    (values, (rows.astype(int), columns.astype(int))), shape=(shape[0], shape[1])
                )
        return matrices

    def save(self, path: Path) -> None:
        """Writes the model file, which the command reads too.

        The file that `load` read is not replaced if another process has changed it since.
        """
        self._native.save(path)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.summary(), name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._native.to_json(), self._zone)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_()
