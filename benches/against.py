#!/usr/bin/env python3
"""Times two builds of driftfield on the workloads of docs/performance.md.

The builds take turns, so that a change in the machine's load falls on both.
Each time is the best of several runs. A ratio above 1 means that the new
build is slower.
"""

import argparse
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import generators
import gneiting
import scaling
from timing import ROOT, SCRATCH, Run, settings, timed
from workloads import WORKLOADS

# Rounds go on until there are MOST_ROUNDS, or until they have taken PATIENCE
# seconds and there are at least LEAST_ROUNDS. One that takes over LONG seconds
# is not repeated.
LEAST_ROUNDS = 2
MOST_ROUNDS = 7
PATIENCE = 20
LONG = 120

# A row takes a build and a folder of that build's own, makes what the command
# needs, and returns the arguments that are to be timed.
Row = Callable[[Path, Path], list[Any]]


def case(name: str, engine: str) -> list[Any]:
    folder = ROOT / "benches/peers/study" if name == "study" else WORKLOADS[name].write(SCRATCH / name)
    return [folder / "data.csv", "--config", folder / "model.toml", *settings({"solver.engine": engine})]


def spde(command: str, name: str, engine: str, *more: str) -> Row:
    return lambda _binary, _folder: [command, *case(name, engine), *more]


def irish(*more: str) -> Row:
    data = ROOT / "examples/data/irish_wind_residuals.csv"
    stations = ROOT / "examples/data/irish_stations.csv"
    return lambda _binary, _folder: ["fit", data, "--stations", stations, *more]


def kriging(name: str, binary: Path, folder: Path) -> list[Any]:
    """Each build predicts from a model file that it wrote itself."""
    model = folder / "model.json"
    timed([binary, "fit", *case(name, "matrix-free"), "--fix", "all", "--out", model, "--json"])
    steps = ["--from", 0, "--until", WORKLOADS[name].steps - 1]
    return ["predict", model, "--grid", "317x317", *steps, "--means-only", "--out", os.devnull]


def vecchia(points: int) -> Row:
    more = [*settings(gneiting.KEYS), "--fix", "smoothness", "--threads", 1]
    return lambda _binary, _folder: ["fit", gneiting.workload(points), *more]


def multivariate(binary: Path, folder: Path) -> list[Any]:
    """The first build to come here draws the data, and both fit that draw."""
    model, truth, held, search = generators.bourotte()
    data = SCRATCH / "multivariate.csv"
    if not data.exists():
        source = folder / "truth.json"
        exact = settings(model | generators.given(truth | held))
        timed([binary, "fit", generators.LAYOUT, *exact, "--fix", "all", "--out", source, "--json"])
        draw = ["--at", generators.LAYOUT, "--unconditional", "--noisy"]
        timed([binary, "simulate", source, *draw, "--out", data, "--json"])
    return ["fit", data, *settings(model | generators.given(held) | search), "--fix", ",".join(held)]


def reading(rows: int) -> Row:
    return lambda _binary, _folder: ["loglik", scaling.logger(rows), *settings(scaling.TRIVIAL)]


USUAL: dict[str, Row] = {
    "study-fit": spde("fit", "study", "auto"),
    "study-fit-sequential": spde("fit", "study", "sequential"),
    "study-fit-cholesky": spde("fit", "study", "cholesky"),
    "study-fit-matrix-free": spde("fit", "study", "matrix-free"),
    "study-loglik": spde("loglik", "study", "cholesky"),
    "study-gradient": spde("loglik", "study", "cholesky", "--gradient"),
    "long": spde("loglik", "long", "auto"),
    "fine": spde("loglik", "fine", "auto"),
    "fine-smaller": spde("loglik", "fine-smaller", "auto"),
    "dense": spde("fit", "dense", "auto"),
    "satellite": spde("loglik", "satellite", "matrix-free"),
    "irish": irish(),
    "irish-tenth": irish("--until", "1962-10-19"),
    "vecchia-4000": vecchia(4_000),
    "vecchia-20000": vecchia(20_000),
    "vecchia-100000": vecchia(100_000),
    "multivariate": multivariate,
    "reading-million": reading(1_000_000),
}
SLOW: dict[str, Row] = {
    "huge-tenth-loglik": spde("loglik", "huge-tenth", "matrix-free"),
    "huge-tenth": partial(kriging, "huge-tenth"),
    "huge": partial(kriging, "huge"),
    "reading-ten-million": reading(10_000_000),
}
ROWS = USUAL | SLOW


def race(row: Row, binaries: list[Path]) -> list[Run]:
    """Each build's fastest run, with the highest peak of memory of any of its runs."""
    with tempfile.TemporaryDirectory() as scratch:
        commands = [[binary, *row(binary, Path(tempfile.mkdtemp(dir=scratch))), "--json"] for binary in binaries]
        runs: list[list[Run]] = [[] for _ in binaries]
        for done in range(1, MOST_ROUNDS + 1):
            turns = list(zip(commands, runs, strict=True))
            for command, own in turns if done % 2 else reversed(turns):
                own.append(timed(command))
            spent = sum(run.seconds for own in runs for run in own)
            if spent > (PATIENCE if done >= LEAST_ROUNDS else LONG):
                break
    return [Run(min(run.seconds for run in own), max(run.megabytes for run in own), own[0].result) for own in runs]


def line(name: str, *cells: str) -> None:
    print(f"{name:22}" + "".join(f"{cell:>11}" for cell in cells), flush=True)


def main() -> int:
    listing = f"Rows: {', '.join(USUAL)}. Only when named: {', '.join(SLOW)}."
    parser = argparse.ArgumentParser(description=__doc__, epilog=listing)
    parser.add_argument("old", metavar="OLD_BINARY", type=Path)
    parser.add_argument("new", metavar="NEW_BINARY", type=Path)
    parser.add_argument("rows", metavar="ROW", nargs="*", default=list(USUAL))
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]}. {listing}")
    binaries = [arguments.old.resolve(), arguments.new.resolve()]
    if absent := [binary for binary in binaries if not binary.is_file()]:
        parser.error(f"there is no file {absent[0]}")

    status = 0
    line("row", "old s", "new s", "new/old", "old MB", "new MB", "loglik +/-")
    for name in arguments.rows:
        try:
            old, new = race(ROWS[name], binaries)
        except RuntimeError as failure:
            print(f"{name:22} failed: {failure}", flush=True)
            status = 1
            continue
        times = [f"{old.seconds:.3f}", f"{new.seconds:.3f}", f"{new.seconds / old.seconds:.2f}"]
        change = f"{new.result['loglik'] - old.result['loglik']:+.3g}" if "loglik" in old.result else ""
        line(name, *times, f"{old.megabytes:.0f}", f"{new.megabytes:.0f}", change)
    return status


if __name__ == "__main__":
    sys.exit(main())
