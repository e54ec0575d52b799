"""One known field through each shape of data: whether it is recovered, and how the commands' costs grow.

python benches/shapes.py recovery [SEEDS]
python benches/shapes.py growth
"""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd
from timing import COMMAND, SCRATCH, Run, timed

RANGE = 50
DECAY = 5
FLOW = np.array([8, 3])
NOISE = 0.15
WAVES = 5000
# The report's intervals hold 90%, and these are widened to 95%.
WIDENING = 1.96 / 1.645

Layout = Callable[[np.random.Generator, int], pd.DataFrame]


def stations(random: np.random.Generator, size: int) -> pd.DataFrame:
    places = pd.DataFrame(random.uniform(0, 100, (25, 2)).round(1), columns=["x", "y"])
    return pd.DataFrame({"time": range(120 * size)}).merge(places, how="cross")


def cells(_: np.random.Generator, size: int) -> pd.DataFrame:
    side = round(26 * size**0.5)
    time, north, east = np.mgrid[:12, :side, :side].reshape(3, -1)
    return pd.DataFrame({"time": time, "x": 4.0 * east, "y": 4.0 * north})


def scattered(random: np.random.Generator, size: int) -> pd.DataFrame:
    time = np.repeat(np.arange(20 * size), 75)
    east, north = random.uniform(0, 100, (2, len(time))).round(2)
    return pd.DataFrame({"time": time, "x": east, "y": north})


LAYOUTS: dict[str, Layout] = {"stations": stations, "grid": cells, "scattered": scattered, "counts": scattered}


def write(shape: str, seed: int, size: int = 1) -> list[object]:
    """Writes a record of a Matérn field that drifts and fades, and gives the words that read it."""
    random = np.random.default_rng(seed)
    rows = LAYOUTS[shape](random, size)
    # The share of the variance beyond each wave is u², so that a dense grid finds short waves enough.
    u = (np.arange(WAVES) + random.random(WAVES)) / WAVES
    angles = random.uniform(0, 2 * np.pi, WAVES)
    numbers = 8**0.5 / RANGE * np.sqrt(u**-2 - 1) * np.array([np.cos(angles), np.sin(angles)])
    amplitudes, kept, field = np.zeros(WAVES, complex), 0.0, []
    places, waves = np.empty((0, 2)), np.empty((0, WAVES))
    for _, step in rows.groupby("time"):
        shocks = np.sqrt(2 * u * (1 - kept**2) / WAVES) * (random.normal(size=(WAVES, 2)) @ [1, 1j])
        amplitudes = kept * np.exp(-1j * FLOW @ numbers) * amplitudes + shocks
        kept = np.exp(-1 / DECAY)
        if not np.array_equal(places, step[["x", "y"]]):
            places = step[["x", "y"]].to_numpy()
            waves = np.exp(1j * (places @ numbers))
        field.extend((waves @ amplitudes).real)
    is_count = shape == "counts"
    values = random.poisson(np.exp(1 + np.array(field))) if is_count else field + random.normal(0, NOISE, len(rows))
    path = SCRATCH / "shape.csv"
    rows.assign(value=np.round(values, 4)).to_csv(path, index=False)
    return [path, *(["--set", "model.response=poisson"] if is_count else [])]


def recovery(seeds: int) -> None:
    print("shape      one field  range  decay  east  north")
    for shape in ("stations", "grid", "scattered"):
        found = []
        for seed in range(seeds):
            report = timed([COMMAND, "fit", *write(shape, seed), "--parameter-uncertainty", "--json"]).result
            intervals = report["derived"].get("intervals")
            if intervals is None:
                # An optical flow has no intervals, and the truth has no such flow.
                found.append([False] * 5)
                continue
            ends = [np.log(intervals["range"]), np.log(intervals["decay_time"]), *intervals["velocity"]]
            truths = [np.log(RANGE), np.log(DECAY), *FLOW]
            inside = [
                abs(truth - np.mean(own)) < WIDENING * np.ptp(own) / 2 for truth, own in zip(truths, ends, strict=True)
            ]
            found.append([len(report["fields"]) == 1, *inside])
        print(f"{shape:10}", *(f"{share:6.0%}" for share in np.mean(found, axis=0)))


def commands(data: list[object]) -> dict[str, Run]:
    model, out = SCRATCH / "shape.json", SCRATCH / "out.csv"
    lines: dict[str, list[object]] = {
        "check": data,
        "fit": [*data, "--out", model],
        "forecast": [model, "--steps", 3, "--out", out],
        "predict": [model, "--grid", "20x20", "--out", out],
        "simulate": [model, "--steps", 3, "--members", 20, "--out", out],
        "aggregate": [model, "--steps", 3, "--out", out],
    }
    return {name: timed([COMMAND, name, *words, "--json"]) for name, words in lines.items()}


def growth() -> None:
    print("shape      command    usual size, ten times it; growth in time and in memory; time over the fit's")
    for shape in LAYOUTS:
        usual, large = (commands(write(shape, 0, size)) for size in (1, 10))
        for name, run in large.items():
            ratios = run.seconds / usual[name].seconds, run.megabytes / usual[name].megabytes
            over_fit = max(own[name].seconds / own["fit"].seconds for own in (usual, large))
            print(f"{shape:10} {name:10} {usual[name]}, {run}; {ratios[0]:.1f}, {ratios[1]:.1f}; {over_fit:.2f}")


if __name__ == "__main__":
    SCRATCH.mkdir(parents=True, exist_ok=True)
    if sys.argv[1] == "growth":
        growth()
    else:
        recovery(int(sys.argv[2]) if sys.argv[2:] else 100)
