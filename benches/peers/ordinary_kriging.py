"""Ordinary kriging of each step alone, at held-out stations: ordinary_kriging.py CASE_FOLDER FOLDS.

The steps share one exponential covariance with a nugget, fitted by restricted maximum likelihood. Each has its own mean and
its own variance. Prints each fold's stations, its count of readings and its RMSE.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

Array = np.ndarray
FITTED_STEPS = 100


def correlation(working: Array, distances: Array) -> Array:
    reach, nugget = np.exp(working)
    return np.exp(-distances / reach) + nugget * np.eye(len(distances))


def solve(covariance: Array, values: Array) -> tuple[float, Array, float]:
    """The GLS mean, the weights on the covariances, and the restricted deviance with the variance profiled out."""
    factor = cho_factor(covariance)
    ones, solved = cho_solve(factor, np.c_[np.ones(len(values)), values]).T
    mean = solved.sum() / ones.sum()
    weights = solved - mean * ones
    squares = max((values - mean) @ weights, 1e-300)
    return mean, weights, (len(values) - 1) * np.log(squares) + 2 * np.log(np.diag(factor[0])).sum() + np.log(ones.sum())


def score(readings: Array, distances: Array, held: Array) -> dict[str, Any]:
    known = ~np.isnan(readings) & ~held
    usable = np.flatnonzero(known.sum(1) > 2)
    fitted = usable[:: -(-len(usable) // FITTED_STEPS)]

    def deviance(working: Array) -> float:
        whole = correlation(working, distances)
        return sum(solve(whole[np.ix_(known[t], known[t])], readings[t, known[t]])[2] for t in fitted)

    best = minimize(deviance, [-1.0, -2.0], method="Nelder-Mead", bounds=[(-7, 4), (-12, 4)], options={"xatol": 0.02, "fatol": 0.1})
    whole = correlation(best.x, distances)
    predicted = np.full(readings.shape, np.nanmean(readings[:, ~held]))
    for t in np.flatnonzero(known.any(1)):
        mean, weights, _ = solve(whole[np.ix_(known[t], known[t])], readings[t, known[t]])
        predicted[t] = mean + whole[:, known[t]] @ weights
    errors = (predicted - readings)[:, held]
    return {"count": int((~np.isnan(errors)).sum()), "rmse": float(np.sqrt(np.nanmean(errors**2)))}


def main(folder: Path, folds: int) -> None:
    case = json.loads((folder / "case.json").read_text())
    table = pd.read_csv(folder / case["data"], index_col=0).dropna(axis=1, how="all")
    sites = pd.read_csv(folder / case["stations"], index_col=0, dtype={0: str}).loc[table.columns]
    if "x" in sites:
        points = sites[["x", "y"]].to_numpy()
    else:
        points = sites[["lon", "lat"]].to_numpy() * [np.cos(np.radians(sites.lat.mean())), 1]
    distances = cdist(points, points)
    masks = [np.arange(len(points)) % folds == fold for fold in range(folds)]
    rows = [{"stations": list(table.columns[held])} | score(table.to_numpy(float), distances / distances.max(), held) for held in masks]
    print(json.dumps(rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
