"""How the cost grows with the rows of a table and the stations of a network, and falls with the ranks of an MPI job."""

import json
import os
import subprocess
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from drifting import Drifting, long_table
from timing import COMMAND, SCRATCH, best, settings
from workloads import WORKLOADS

PEAKS = SCRATCH / "peaks.txt"
# A likelihood of each reading with the one before reads every row and lays it
# out, and then does little.
TRIVIAL: dict[str, object] = {
    "model.family": "separable",
    "model.velocity": "none",
    "model.outliers": "ignore",
    "solver.likelihood": "pairwise",
    "solver.max_lag": 1,
    "solver.max_distance": 0.001,
} | {
    f"parameters.{name}": 0.5 for name in ("sd", "kappa", "smoothness", "time_scale", "time_power", "decay", "noise_sd")
}


def logger(rows: int) -> Path:
    """A long table of 100 named stations, with dates."""
    path, random = SCRATCH / f"rows-{rows}.csv", np.random.default_rng(0)
    if not path.exists():
        SCRATCH.mkdir(parents=True, exist_ok=True)
        places = [f"S{k},{lon:.4f},{lat:.4f}" for k, (lon, lat) in enumerate(random.uniform(50, 51, (100, 2)))]
        with path.open("w") as out:
            out.write("station,lon,lat,time,value\n")
            for stamp in pd.date_range("2020-01-01", periods=rows // 100, freq="10min").strftime("%FT%TZ"):
                out.writelines(f"{p},{stamp},{v:.3f}\n" for p, v in zip(places, random.normal(size=100), strict=True))
    return path


def reading() -> None:
    for rows in (1_000_000, 10_000_000):
        path = logger(rows)
        whole = best("loglik", path, *settings(TRIVIAL))
        # Every row is parsed, and the likelihood is of one day's.
        parsed = best("loglik", path, "--until", "2020-01-01", *settings(TRIVIAL))
        print(f"  {rows} rows: parsed in {parsed}; with the likelihood {whole}")
        peers = {
            "pandas.read_csv with dates": partial(pd.read_csv, path, parse_dates=["time"]),
            "pandas.read_csv": partial(pd.read_csv, path),
            "polars.read_csv with dates": partial(pl.read_csv, path, try_parse_dates=True),
        }
        for name, read in peers.items():
            peer = min(timeit.repeat(read, number=1, repeat=3))
            print(f"    {parsed.seconds / peer:.2f}x and {whole.seconds / peer:.2f}x the {peer:.2f} s of {name}")


def network() -> None:
    """1,000 stations over 2,000 steps, with a tenth of the readings missing and no options."""
    random, path, model = np.random.default_rng(0), SCRATCH / "network.csv", SCRATCH / "network.json"
    points = np.repeat(random.uniform(0, 100, (1, 1000, 2)), 2000, axis=0)
    values = Drifting().at(points, random, waves=300) + random.normal(0, 0.1, points.shape[:2])
    SCRATCH.mkdir(parents=True, exist_ok=True)
    long_table(points, values.round(4)).sample(frac=0.9, random_state=0).sort_index().to_csv(path, index=False)
    print(f"  check: {best('check', path)}")
    print(f"  fit: {best('fit', path, '--out', model)}")
    print(f"  forecast: {best('forecast', model, '--steps', 1, '--out', SCRATCH / 'ahead.csv')}")


def launch(count: int, *arguments: object) -> subprocess.CompletedProcess[str]:
    """Each rank adds its peak memory to PEAKS."""
    PEAKS.unlink(missing_ok=True)
    words = ["mpirun", "--oversubscribe", "-n", count, "time", "-a", "-o", PEAKS, "-f", "%M", COMMAND, *arguments]
    return subprocess.run([*map(str, words), "--threads", "1", "--json"], capture_output=True, text=True, check=False)


def ranks() -> None:
    """One job whose memory is mostly the mesh's, and two whose memory is mostly the rows'."""
    for workload in ("slabs", "fixed-rows", "moving-rows"):
        print(f" {workload}")
        scale(workload)


def side_by_side(count: int, *arguments: object) -> float:
    """The seconds that this many separate runs of a whole job take at once."""
    words = [*map(str, [COMMAND, *arguments]), "--threads", "1"]
    began = time.perf_counter()
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(partial(subprocess.run, capture_output=True, check=True), [words] * count))
    return time.perf_counter() - began


def scale(workload: str) -> None:
    """Each rank has one thread. This needs a build with `--features mpi`."""
    case, model = WORKLOADS[workload].write(SCRATCH / workload), SCRATCH / "slabs.json"
    common = ["--config", case / "model.toml", *settings({"solver.engine": "matrix-free"})]
    best("fit", case / "data.csv", *common, "--fix", "all", "--out", model)
    jobs = {
        "likelihood": ["loglik", case / "data.csv"],
        "fit": ["fit", case / "data.csv"],
        "kriging": ["predict", model, "--grid", "20x20", "--from", 0, "--means-only", "--out", SCRATCH / "slabs.csv"],
    }
    if workload == "slabs":
        del jobs["fit"]
    for name, job in jobs.items():
        alone = 0.0
        for count in (1, 2) if name == "fit" else (1, 2, 4, 8):
            times: list[float] = []
            while len(times) < (3 if count <= 2 else 1) and sum(times) < 12:
                began, done = time.perf_counter(), launch(count, *job, *common)
                done.check_returncode()
                times.append(time.perf_counter() - began)
            seconds, result = min(times), json.loads(done.stdout)
            alone, peak = alone or seconds, max(map(int, PEAKS.read_text().split())) / 1024
            speed = (
                f"{seconds:.3g} s, {alone / seconds:.2f}x"
                if count <= (os.cpu_count() or 1)
                else "too few cores to time"
            )
            value = f"; {result['loglik']:.2f} ± {result['loglik_se']:.2f}" if "loglik" in result else ""
            print(f"  {name} on {count}: {speed}; {peak:.0f} MB a rank{value}", flush=True)
        if name == "fit":
            # Runs that exchange nothing still share the memory and the caches.
            gain = 2 * side_by_side(1, *job, *common) / side_by_side(2, *job, *common)
            print(f"  two separate fits at once: {gain:.2f}x the throughput of one", flush=True)


def iterations() -> None:
    """The least cap on the iterations under which kriging succeeds, as the slabs get shorter."""
    case, model = WORKLOADS["thin-slabs"].write(SCRATCH / "thin-slabs"), SCRATCH / "slabs.json"
    best("fit", case / "data.csv", "--config", case / "model.toml", "--fix", "all", "--out", model)
    job = ["predict", model, "--grid", "5x5", "--from", 0, "--means-only", "--out", SCRATCH / "slabs.csv"]
    for count in (1, 2, 4, 8):
        fails, passes = 0, 128
        while passes - fails > 1:
            cap = (fails + passes) // 2
            done = launch(count, *job, *settings({"solver.engine": "matrix-free", "solver.max_cg_iterations": cap}))
            fails, passes = (cap, passes) if done.returncode else (fails, cap)
        print(f"  {count} slabs: {passes} iterations", flush=True)
