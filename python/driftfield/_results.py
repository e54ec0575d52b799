"""Results, figures and meshes, each of which shows itself in a notebook."""

from __future__ import annotations

import io
import json
import pathlib
import tempfile
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from . import _native, _tables
from ._errors import InputError
from ._schema import Derived, Entry, Fault, FitKeys, Gap, Parameters, Scores, Settings
from ._tables import Path, Zone

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from numpy.typing import ArrayLike, DTypeLike, NDArray


class Figure:
    """A picture. `png` holds its bytes."""

    def __init__(self, draw: Callable[[Path], None]) -> None:
        self._draw = draw
        with tempfile.TemporaryDirectory() as folder:
            draw(path := pathlib.Path(folder, "figure.png"))
            self.png = path.read_bytes()

    def save(self, path: Path) -> None:
        """Writes PNG or SVG by the name's ending. A map may also be an animated GIF."""
        self._draw(path)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        """Its pixels, so that matplotlib's `imshow` takes it. This needs Pillow, which matplotlib brings."""
        import numpy as np
        from PIL import Image

        return np.array(Image.open(io.BytesIO(self.png)), dtype)

    def _repr_png_(self) -> bytes:
        return self.png


class Result(dict[str, Any]):
    """What the command prints with `--json`, as a dict whose keys are attributes too. It prints as the command's text.

    `table` holds the rows that the command writes with `--out`, if it writes any.
    """

    def __init__(self, outcome: _native.Outcome, zone: Zone = None) -> None:
        super().__init__(json.loads(outcome.json))
        self._text, self._html = outcome.text, outcome.html
        self._draw: Callable[[Path], None] | None = outcome.draw
        tables = outcome.tables()
        self.table: pd.DataFrame | None = _tables.frame(tables, zone) if tables else None

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"this result has no `{name}`, only {', '.join(self)}")
        return self[name]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_draw": None}

    def __repr__(self) -> str:
        return self._text

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(self._text)

    def _repr_html_(self) -> str | None:
        return self._html

    def plot(self) -> Figure:
        """The figure of a check, a variogram or a comparison."""
        if self._draw is None:
            raise InputError("a result loses its figure when it is pickled: plot it first")
        return Figure(self._draw)


class Summary(Result, FitKeys):
    """The estimates, their standard errors and the checks."""


class Check(Result):
    """How a record is read, with its gaps and faults. `check["from"]` is its first time."""

    reading: list[str]
    observations: int
    stations: int
    until: str
    step: float
    time_unit: str
    steps: int
    gap_count: int
    gaps: list[Gap]
    faults: list[Fault]
    faulty_sensors: list[str]
    outliers: int
    warnings: list[str]
    notes: list[str]


class Validation(Result):
    """The `scores` at each horizon. `fit` has the keys of a `Summary`."""

    fit: Settings
    scores: list[Scores]
    total: list[Scores]


class Comparison(Result):
    """The scores of several models on one split."""

    models: list[Entry]


class Variogram(Result):
    """Empirical variograms, with the `parameters` of any fit to them."""

    variogram: object
    parameters: Parameters
    derived: Derived
    length_unit: str


class Mesh:
    """Triangles, in the data's own coordinates. `fit(..., mesh=mesh)` fits on them."""

    def __init__(self, nodes: ArrayLike, triangles: ArrayLike) -> None:
        """`nodes` has a row of east and north for each, and `triangles` a row of three nodes, counted from zero."""
        import numpy as np

        self.nodes: NDArray[np.float64] = np.array(nodes, dtype=np.float64)
        self.triangles: NDArray[np.int64] = np.array(triangles, dtype=np.int64)
        if self.nodes.shape[1:] != (2,) or self.triangles.shape[1:] != (3,) or (self.triangles < 0).any():
            raise InputError("a mesh needs nodes of shape (n, 2), and triangles of shape (m, 3) that count from zero")

    @staticmethod
    def read(path: Path) -> Mesh:
        """Reads a Gmsh file."""
        return Mesh(*_native.Mesh.read(path).parts())

    def _native(self) -> _native.Mesh:
        return _native.Mesh(self.nodes.tolist(), self.triangles.tolist())

    def save(self, path: Path) -> None:
        """Writes Gmsh's format or, by the name's ending, VTK, PNG or SVG."""
        self._native().save(path)

    def plot(self) -> Figure:
        """A picture of the triangles."""
        return Figure(self.save)

    def __repr__(self) -> str:
        return f"<Mesh of {len(self.nodes)} nodes and {len(self.triangles)} triangles>"

    def _repr_png_(self) -> bytes:
        return self.plot().png
