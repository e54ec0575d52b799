"""What the fallback to an exponential covariance does on simulated fields, where the truth is known.

Each field is read at 30 stations for 160 steps. Gneiting-Matérn is fitted to the first half with the fallback and
without it, and forecasts the second half one to three steps ahead.
"""

from typing import Any

import numpy as np
import pandas as pd
from timing import COMMAND, SCRATCH, settings, timed

SEEDS, STATIONS, STEPS = 10, 30, 160
GNEITING = {"sd": 1, "time_scale": 0.1, "time_power": 0.8, "decay": 0.5, "separability": 0.5, "velocity": [1, 0.5]}
# A field is the sum of its parts.
FIELDS: dict[str, list[tuple[str, dict[str, Any]]]] = {
    "Matérn, smoothness 1": [("gneiting", GNEITING | {"smoothness": 1, "kappa": 0.5})],
    "Matérn, smoothness 2.5": [("gneiting", GNEITING | {"smoothness": 2.5, "kappa": 0.8})],
    "Cauchy": [("gneiting-cauchy", GNEITING | {"smoothness": 0.3, "kappa": 1})],
    "The SPDE": [("continuum", {"kappa": 0.5, "gamma": [4, 2], "c": 4, "tau": 1.8})],
    "Two Matérn scales": [
        ("gneiting", GNEITING | {"smoothness": 2.5, "kappa": 0.4, "time_scale": 0.02}),
        ("gneiting", GNEITING | {"smoothness": 2.5, "kappa": 3, "sd": 0.5, "time_scale": 0.5}),
    ],
}


def run(*arguments: Any) -> dict[str, Any]:
    return timed([COMMAND, *arguments, "--json"]).result


def draw(parts: list[tuple[str, dict[str, Any]]], seed: int) -> pd.DataFrame:
    """A third of the stations lie close to another, as they do in many real networks."""
    random = np.random.default_rng(seed)
    places = random.uniform(0, 10, (STATIONS, 2))
    places[: STATIONS // 3] = places[-(STATIONS // 3) :] + random.normal(0, 0.3, (STATIONS // 3, 2))
    table = pd.DataFrame({"time": range(STEPS)}).merge(pd.DataFrame(places.round(3), columns=["x", "y"]), how="cross")
    table["value"] = 0.05 * random.normal(size=len(table))
    layout, model, drawn = (SCRATCH / f"fallback-{name}" for name in ("layout.csv", "model.json", "drawn.csv"))
    table.to_csv(layout, index=False)
    for k, (family, truth) in enumerate(parts):
        keys = {f"parameters.{name}": value for name, value in (truth | {"noise_sd": 0.05}).items()}
        keys |= {"model.family": family, "model.outliers": "ignore", "mean.terms": "[]"}
        run("fit", layout, *settings(keys), "--fix", "all", "--out", model)
        run("simulate", model, "--at", layout, "--unconditional", "--seed", 2 * seed + k, "--out", drawn)
        table["value"] += pd.read_csv(drawn)["value"]
    return table


def fallback() -> None:
    SCRATCH.mkdir(parents=True, exist_ok=True)
    data = SCRATCH / "fallback.csv"

    def scored(allowed: str) -> tuple[bool, float]:
        keys = {"model.family": "gneiting", "model.outliers": "ignore", "model.exponential_fallback": allowed}
        result = run("validate", data, "--train-until", STEPS // 2 - 1, "--horizons", "1,2,3", *settings(keys))
        taken = any("exponential_fallback" in note for note in result["fit"]["notes"])
        return taken, float(np.linalg.norm([scores["rmse"] for scores in result["scores"]]))

    for name, parts in FIELDS.items():
        changes = []
        for seed in range(SEEDS):
            draw(parts, seed).to_csv(data, index=False)
            taken, error = scored("true")
            changes += [f"{error / scored('false')[1] - 1:+.1%}"] if taken else []
        print(f"  {name}: taken in {len(changes)} of {SEEDS}; change in the RMSE: {', '.join(changes)}", flush=True)
