"""The benchmarks' data sets, simulated with the baseline's own matrices."""

import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import splu

sys.path.insert(0, str(Path(__file__).parent / "peers"))
from cholmod_baseline import Case

TRUTH: dict[str, Any] = {"kappa": 0.5, "gamma": [2.0, 2.0], "c": 1.0, "tau": 1.0, "noise_sd": 0.1}
START: dict[str, Any] = {"kappa": 0.8, "gamma": [0.5, 0.5], "c": 2.0, "tau": 0.6, "noise_sd": 0.2}


@dataclass(frozen=True)
class Workload:
    """A square grid with unit cells, observed at scattered points."""

    side: int
    steps: int
    sensors: int
    missing: float = 0.0
    moving: bool = False
    fitted: bool = False
    published: bool = True

    def truth(self) -> dict[str, Any]:
        return TRUTH if self.published else TRUTH | {"gamma": [0.5, 0.5]}

    def configuration(self) -> str:
        names = ("scheme", "stabilisation", "boundary")
        choices = (
            ("implicit-euler", "streamline", "neumann") if self.published else ("crank-nicolson", "none", "inflow")
        )
        tables: dict[str, dict[str, Any]] = {
            "time": {"step": 1.0},
            "model": {"alpha": 1, "alpha_s": 2, "substeps": 1} | dict(zip(names, choices, strict=True)),
            "mean": {"terms": ["intercept"]},
            "parameters": START if self.fitted else self.truth(),
        }
        side = self.side
        text = f"[mesh]\ngrid = {{ x = [0, {side}], y = [0, {side}], nodes = [{side}, {side}] }}\n"
        for table, keys in tables.items():
            text += f"[{table}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        return text

    def write(self, folder: Path) -> Path:
        """Writes model.toml and data.csv, unless an earlier run has."""
        if (folder / "done").exists():
            return folder
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "model.toml").write_text(self.configuration())
        (folder / "data.csv").write_text("x,y,time,value\n1,1,0,0\n")
        case, random = Case(folder), np.random.default_rng(1)
        mesh = case.mesh
        left, right, noise, _ = case.dynamics(self.truth())
        operator = (TRUTH["kappa"] ** 2 * mesh.mass + mesh.stiffness(np.eye(2))).tocsc()
        # The noise precision is M⁻¹ K M⁻¹ K M⁻¹ over a constant, which its first entry gives.
        plain = mesh.inv_mass @ mesh.power(operator, 2) @ mesh.inv_mass
        scale = np.sqrt(plain.diagonal()[0] / noise.diagonal()[0])
        smooth, advance = splu(operator).solve, splu(left.tocsc()).solve
        state, tables, points = np.zeros(mesh.n), [], None
        for step in range(-20, self.steps):
            shock = scale * mesh.lumped * smooth(np.sqrt(mesh.lumped) * random.normal(size=mesh.n))
            state = advance(right @ state + shock)
            if step < 0:
                continue
            if points is None or self.moving:
                points = random.uniform(0, self.side, (self.sensors, 2)).round(4)
                projector = mesh.projector(points)
            values = 1 + projector @ state + TRUTH["noise_sd"] * random.normal(size=self.sensors)
            table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "time": step, "value": values.round(5)})
            tables.append(table[random.uniform(size=self.sensors) >= self.missing])
        pd.concat(tables).to_csv(folder / "data.csv", index=False)
        (folder / "done").touch()
        return folder


WORKLOADS = {
    "long": Workload(30, 365, 12, missing=0.05),
    "fine": Workload(100, 20, 73),
    "fine-smaller": Workload(70, 20, 73),
    "dense": Workload(40, 6, 53_333, fitted=True),
    "satellite": Workload(60, 24, 53_333),
    "slabs": Workload(80, 96, 2000, published=False),
    "fixed-rows": Workload(12, 200, 10_000, published=False),
    "moving-rows": Workload(12, 200, 10_000, moving=True, published=False),
    "thin-slabs": Workload(20, 24, 500, published=False),
    "huge": Workload(317, 100, 10_000, moving=True, published=False),
    "huge-tenth": Workload(317, 10, 10_000, moving=True, published=False),
}
