"""Counts on a field that drifts: a large fit beside GPBoost's, and the coverage of intervals in small ones."""

import multiprocessing
import os
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from drifting import Drifting, long_table
from numpy.typing import NDArray
from scipy.special import k1
from timing import COMMAND, SCRATCH, timed

POISSON = ["--set", "model.response=poisson"]
LARGE = Drifting(reach=25, decay=20, velocity=(4.0, 2.0))
SMALL = Drifting(reach=40, sd=0.8, decay=20, velocity=(9.0, 4.0))


def by_gpboost(path: Path) -> None:
    import gpboost

    table = pd.read_csv(path)
    peer = gpboost.GPModel(
        gp_coords=table[["time", "x", "y"]].to_numpy(),
        cov_function="matern_space_time",
        likelihood="poisson",
        gp_approx="vecchia",
    )
    peer.fit(y=table["value"].to_numpy(), X=np.ones((len(table), 1)))


def counts() -> None:
    """100,000 counts. GPBoost is stopped once it has had the time that the target needs."""
    random, path = np.random.default_rng(1), SCRATCH / "counts.csv"
    points = random.uniform(0, 100, (50, 2000, 2))
    SCRATCH.mkdir(parents=True, exist_ok=True)
    long_table(points, random.poisson(np.exp(1 + LARGE.at(points, random)))).to_csv(path, index=False)
    ours = timed([COMMAND, "fit", path, *POISSON, "--json"])
    miss = np.hypot(*np.subtract(ours.result["derived"]["velocity"], LARGE.velocity)) / np.hypot(*LARGE.velocity)
    print(f"  ours: {ours} (target 4000 MB), flow off by {miss:.1%} (target 5%)", flush=True)
    peer, began = multiprocessing.Process(target=by_gpboost, args=(path,)), time.perf_counter()
    peer.start()
    peer.join(3.5 * ours.seconds)
    seconds = time.perf_counter() - began
    outcome = {None: "unfinished after", 0: "done in"}.get(peer.exitcode, "failed after")
    peer.kill()
    print(f"  GPBoost: {outcome} {seconds:.0f} s, {seconds / ours.seconds:.1f}x (target 3x)")


def covers(seed: int) -> list[bool]:
    """Whether one record's intervals hold its last total and its speed."""
    random, folder = np.random.default_rng(seed), SCRATCH / f"coverage-{seed}"
    folder.mkdir(parents=True, exist_ok=True)
    data, cells, model, out = (folder / name for name in ("data.csv", "cells.csv", "model.json", "total.csv"))
    lattice = np.stack(np.meshgrid(*2 * [np.arange(10, 100, 20)]), axis=-1).reshape(-1, 2)
    points = np.repeat(np.concatenate([random.uniform(0, 100, (25, 2)), lattice])[None], 16, axis=0)
    means = np.exp(1.5 + SMALL.at(points, random))
    long_table(points[:, :25], random.poisson(means[:, :25])).to_csv(data, index=False)
    pd.DataFrame({"x": lattice[:, 0], "y": lattice[:, 1], "time": 15}).to_csv(cells, index=False)
    shared = ["--parameter-uncertainty", "--threads", 1, "--json"]
    fit = timed([COMMAND, "fit", data, *POISSON, "--out", model, *shared]).result
    timed([COMMAND, "aggregate", model, "--at", cells, "--statistic", "total", "--out", out, *shared])
    total, (slow, fast) = pd.read_csv(out).iloc[0], fit["derived"]["intervals"]["speed"]
    return [total["q05"] <= means[-1, 25:].sum() <= total["q95"], slow <= np.hypot(*SMALL.velocity) <= fast, fast > 0]


def coverage(records: int = 200, first_seed: int = 2000) -> None:
    """The seeds below 2000 served to choose defaults, and so are no test of them."""
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        total, speed, drifts = np.mean(list(pool.map(covers, range(first_seed, first_seed + records))), axis=0)
    print(f"  90% intervals hold {total:.1%} of totals and {speed:.1%} of speeds (target 85% to 95%)")
    print(f"  {drifts:.1%} of the fits chose a flow")


def drawn(response: str, means: NDArray[np.float64], random: np.random.Generator) -> NDArray[np.float64]:
    """The negative binomial has φ = 5, and Tweedie's law φ = 1 and p = 1.5."""
    if response == "tweedie":
        return np.round(random.gamma(random.poisson(2 * means**0.5), means**0.5 / 2), 4)
    rates = means if response == "poisson" else means * random.gamma(5, 1 / 5, len(means))
    return np.asarray(random.poisson(rates), dtype=np.float64)


def rough_totals(response: str, seed: int, cells: pd.DataFrame, factor: NDArray[np.float64]) -> pd.DataFrame:
    """The estimated and the true totals at four steps, each of which is read in 200 of the cells."""
    random, folder = np.random.default_rng(seed), SCRATCH / f"rough-{seed}"
    folder.mkdir(parents=True, exist_ok=True)
    data, at, model, out = (folder / name for name in ("data.csv", "cells.csv", "model.json", "total.csv"))
    means = np.exp(1 + factor @ random.standard_normal((len(cells), 4))).T
    steps = [cells.assign(time=step, value=drawn(response, own, random)) for step, own in enumerate(means)]
    pd.concat(step.sample(200, random_state=random) for step in steps).to_csv(data, index=False)
    cells.to_csv(at, index=False)
    shared = ["--threads", 1, "--json"]
    timed([COMMAND, "fit", data, "--set", f"model.response={response}", "--out", model, *shared])
    timed([COMMAND, "aggregate", model, "--at", at, "--statistic", "total", "--out", out, *shared])
    return pd.read_csv(out).assign(truth=means.sum(axis=1))


def rough(responses: tuple[str, ...] = ("poisson", "negative-binomial", "tweedie"), records: int = 20) -> None:
    """Counts on a Matérn field with an sd of 1.5, whose range is twice the spacing of the readings."""
    points = np.stack(np.meshgrid(*2 * [np.arange(1.25, 100, 2.5)]), axis=-1).reshape(-1, 2)
    scaled = np.sqrt(8) / 15 * np.linalg.norm(points[:, None] - points, axis=-1) + 1e-9
    factor = 1.5 * np.linalg.cholesky(scaled * k1(scaled))
    cells = pd.DataFrame(points, columns=["x", "y"])
    print("  The 90% intervals should hold 85% to 95% of the totals, with a bias under 2%.")
    for response in responses:
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            seeds = range(2000, 2000 + records)
            totals = pd.concat(pool.map(partial(rough_totals, response, cells=cells, factor=factor), seeds))
        held = totals["truth"].between(totals["q05"], totals["q95"]).mean()
        bias = totals["mean"].sum() / totals["truth"].sum() - 1
        print(f"  {response}: {held:.1%}, with a bias of {bias:.1%}")
