"""A Vecchia fit of 20,000 points, by driftfield and by GPBoost, with the same neighbours and threads.

The smoothness is held at 3/2 on both sides, which spares GPBoost its Bessel function.
"""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import SCRATCH, best, settings

NEIGHBOURS, POINTS, STEPS, WAVES = 10, 20_000, 20, 4000
# GPBoost's order of parameters.
NAMES = ["noise_sd", "sd", "time_scale", "kappa", "time_power", "smoothness", "separability", "decay"]
KEYS: dict[str, Any] = {
    "model.family": "gneiting",
    "model.velocity": "none",
    "mean.terms": "[]",
    "solver.likelihood": "vecchia",
    "solver.neighbours": NEIGHBOURS,
    "parameters.smoothness": 1.5,
}


def workload(count: int = POINTS) -> Path:
    """Moving sensors on the unit square, drawn by substitution with psi = 1 + |u| / 2, separability 0.6, decay 0.4."""
    path = SCRATCH / f"gneiting-{count}.csv"
    if path.exists():
        return path
    random, steps = np.random.default_rng(1), np.arange(STEPS)
    psi = 1 + 0.5 * np.abs(steps[:, None] - steps)
    variogram = psi**0.6 - 1
    pinned = (variogram[:, :1] + variogram[:1] - variogram) / 2 + 1e-12 * np.eye(STEPS)
    walks, heights = (np.linalg.cholesky(c) @ random.normal(size=(STEPS, WAVES)) for c in (pinned, psi**-0.4))
    directions = random.normal(size=(2, WAVES))
    wavenumbers = 20 * directions / np.sqrt(2 * random.gamma(1.5, size=WAVES))
    phases = np.hypot(*directions) * walks + random.uniform(0, 2 * np.pi, WAVES)
    tables = []
    for step in steps:
        points = random.uniform(size=(count // STEPS, 2)).round(6)
        field = np.cos(points @ wavenumbers + phases[step]) @ heights[step] * np.sqrt(2 / WAVES)
        values = field + 0.3 * random.normal(size=len(points))
        tables.append(pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "time": step, "value": values.round(5)}))
    SCRATCH.mkdir(parents=True, exist_ok=True)
    pd.concat(tables).to_csv(path, index=False)
    return path


def vecchia() -> None:
    import gpboost

    path, threads = workload(), len(os.sched_getaffinity(0))
    options = [*settings(KEYS), "--fix", "smoothness", "--threads", threads]
    print(f"  ours alone, on {5 * POINTS} points: {best('fit', workload(5 * POINTS), *options)}")
    ours = best("fit", path, *options)
    print(f"  ours: {ours}, log-likelihood {ours.result['loglik']:.1f}", flush=True)

    table, began = pd.read_csv(path), time.process_time()
    peer = gpboost.GPModel(
        gp_coords=table[["time", "x", "y"]].to_numpy(),
        cov_function="space_time_gneiting",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_neighbors=NEIGHBOURS,
        num_parallel_threads=threads,
    )
    peer.fit(y=table["value"].to_numpy(), params={"estimate_cov_par_index": [name != "smoothness" for name in NAMES]})
    # The peer is charged as if its threads never waited, so a busy machine cannot flatter the ratio.
    seconds = (time.process_time() - began) / threads
    print(f"  GPBoost: {seconds:.3g} s, log-likelihood {-peer.get_current_neg_log_likelihood():.1f}")
    print(f"  ratio: {seconds / ours.seconds:.1f}x (target 2x)")

    # The two choose their neighbours differently, so both estimates are also scored with three times as many.
    theirs = dict(zip(NAMES, np.ravel(peer.get_cov_pars()), strict=True))
    theirs |= {name: theirs[name] ** 0.5 for name in ("noise_sd", "sd")}
    print("  GPBoost's estimate:", ", ".join(f"{name} {value:.4g}" for name, value in theirs.items()))
    for label, estimate in (("ours", ours.result["parameters"]), ("GPBoost's", theirs)):
        at = {f"parameters.{name}": value for name, value in estimate.items()}
        closer = best("loglik", path, *settings(KEYS | at | {"solver.neighbours": 3 * NEIGHBOURS}))
        print(f"  {label} with {3 * NEIGHBOURS} neighbours: {closer.result['loglik']:.1f}")
