"""The jobs of `shapes.py growth` through the command, Python and R.

    python benches/packages.py

Both packages must be installed, from the same code and profile as the command. The command's seconds have
its files in them. A package starts from a data frame, and ends with one.
"""

import subprocess
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import driftfield
import numpy as np
import pandas as pd
from shapes import LAYOUTS, commands, write
from timing import SCRATCH

IN_R = """
library(driftfield)
words <- commandArgs(TRUE)
data <- read.csv(words[1])
sites <- read.csv(words[2])
config <- list(model.response = words[3])
seconds <- function(job) cat(system.time(suppressWarnings(job))[["elapsed"]], "")
seconds(check(data, config = config))
seconds(model <- fit(data, config = config))
seconds(forecast(model, 3))
seconds(predict(model, sites))
seconds(simulate(model, 20, steps = 3))
seconds(aggregate(model, steps = 3))
"""


def in_python(data: pd.DataFrame, sites: pd.DataFrame, response: str) -> list[float]:
    config, models = {"model.response": response}, []
    jobs: list[Callable[[], object]] = [
        lambda: driftfield.check(data, config=config),
        lambda: models.append(driftfield.fit(data, config=config)),
        lambda: models[0].forecast(3),
        lambda: models[0].predict(sites),
        lambda: models[0].simulate(steps=3, members=20),
        lambda: models[0].aggregate(steps=3),
    ]
    stamps = [time.perf_counter()]
    for job in jobs:
        job()
        stamps.append(time.perf_counter())
    return list(np.diff(stamps))


def in_r(data: Path, sites: Path, response: str) -> list[float]:
    printed = subprocess.check_output(["Rscript", "-e", IN_R, data, sites, response], text=True)
    return [float(word) for word in printed.split()]


def main() -> None:
    warnings.simplefilter("ignore", driftfield.DriftfieldWarning)
    print("shape      size  job        command  Python       R")
    for shape in LAYOUTS:
        for size in (1, 10):
            words = write(shape, 0, size)
            path, response = Path(str(words[0])), "poisson" if shape == "counts" else "gaussian"
            data = pd.read_csv(path)
            # These are the places of the command's `--grid 20x20`.
            axes = [np.linspace(data[axis].min(), data[axis].max(), 20) for axis in "xy"]
            sites = pd.MultiIndex.from_product(axes, names=["x", "y"]).to_frame(index=False)
            sites.to_csv(SCRATCH / "sites.csv", index=False)
            others = in_python(data, sites, response), in_r(path, SCRATCH / "sites.csv", response)
            for (name, run), python, r in zip(commands(words).items(), *others, strict=True):
                print(f"{shape:10} {size:4}  {name:10} {run.seconds:7.2f} {python:7.2f} {r:7.2f}", flush=True)


if __name__ == "__main__":
    SCRATCH.mkdir(parents=True, exist_ok=True)
    main()
