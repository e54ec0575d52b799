"""Grids beside pysteps, and at two sizes.

    grids.py BINARY scaling            whole fits of 128² and 512² simulated cells over 40 frames, and the second thread
    grids.py BINARY ensemble FOLDER    20 members over 12 steps of a case's images, beside STEPS
    grids.py BINARY nowcasts FOLDER    forecasts of 6 steps of a case's images, beside ANVIL and LINDA
    grids.py BINARY national           an update and a forecast of 12 steps on 1,000² simulated cells, beside S-PROG

It needs GNU time, NumPy, SciPy, xarray, netCDF4, pysteps and opencv-python-headless.
"""

import contextlib
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from timing import Run, timed

VELOCITY = (1.7, -0.9)
FRAMES = 40
MEMBERS = 20
STEPS = 12
ORIGINS = 3


def simulate(side: int, path: Path, count: int = FRAMES) -> None:
    """A part of a periodic field with α = 1, α_S = 1 and a range of 30 cells, with noise."""
    random = np.random.default_rng(0)
    k = 2 * np.pi * np.fft.fftfreq(2 * side)
    symbol = 1 + (k[:, None] ** 2 + k**2) * 30**2 / 8
    factor = np.exp(-symbol / 200 - 1j * (VELOCITY[0] * k + VELOCITY[1] * k[:, None]))
    sd = 1 / symbol / np.sqrt(np.mean(symbol**-2.0))

    def shock() -> Any:
        return sd * np.fft.fft2(random.normal(size=sd.shape))

    state, frames = shock(), []
    for _ in range(count):
        state = factor * state + np.sqrt(1 - abs(factor) ** 2) * shock()
        frames.append(np.fft.ifft2(state).real[:side, :side] + random.normal(0, 0.1, (side, side)))
    axes = {"time": np.arange(float(count)), "y": np.arange(float(side)), "x": np.arange(float(side))}
    xr.DataArray(np.array(frames, "f4"), axes, name="value").to_netcdf(path)


def scaling(binary: str, folder: Path) -> None:
    seconds = []
    for side in (128, 512):
        simulate(side, folder / "grid.nc")
        run = timed([binary, "fit", folder / "grid.nc", "--json"])
        alone = timed([binary, "fit", folder / "grid.nc", "--json", "--threads", 1])
        error = np.linalg.norm(np.subtract(run.result["derived"]["velocity"], VELOCITY)) / np.linalg.norm(VELOCITY)
        print(f"{side}²: {run}, flow off by {error:.2%}, second thread {alone.seconds / run.seconds:.2f}", flush=True)
        seconds.append(run.seconds)
    print(f"ratio of the times: {seconds[1] / seconds[0]:.1f}")


def national(binary: str, folder: Path) -> None:
    """The field is cut off at a floor and rounded, as a radar's is. S-PROG's time has no files in it."""
    with contextlib.redirect_stdout(None):
        from pysteps import motion, nowcasts
    simulate(1000, folder / "grid.nc", 13)
    images = (20 + 10 * xr.load_dataarray(folder / "grid.nc")).clip(10).round(1)
    images[:-1].to_netcdf(folder / "past.nc")
    images[-1:].to_netcdf(folder / "new.nc")
    model = folder / "model.json"
    fit = timed([binary, "fit", folder / "past.nc", "--out", model, "--json"])
    update = timed([binary, "update", model, folder / "new.nc", "--out", model, "--json"])
    forecast = timed([binary, "forecast", model, "--steps", STEPS, "--out", folder / "forecast.nc", "--json"])
    recent, began = images.values[-3:].astype(float), time.perf_counter()
    with contextlib.redirect_stdout(None):
        nowcasts.get_method("sprog")(recent, motion.get_method("lk")(recent), STEPS, precip_thr=10.1)
    seconds = time.perf_counter() - began
    print(f"fit {fit}; update {update}; forecast {forecast}; a file of {model.stat().st_size / 1e6:.0f} MB")
    print(f"S-PROG {seconds:.1f} s, and ours over it {(update.seconds + forecast.seconds) / seconds:.2f} (target 0.5)")


def crps(members: Any, truth: Any) -> float:
    """E|X − y| − E|X − X′| / 2 of the members' own distribution, over all the cells."""
    weights = (2 * np.arange(1, MEMBERS + 1) - MEMBERS - 1) / MEMBERS**2
    return float(np.mean(abs(members - truth).mean(0) - np.tensordot(weights, np.sort(members, 0), 1)))


def fits(binary: str, case: Path, steps: int, model: Path) -> Iterator[tuple[xr.DataArray, Any, Run]]:
    """From some origins after a case's training frames: the images so far, the next frames, and our fit."""
    settings = json.loads((case / "case.json").read_text())
    images = xr.load_dataarray(case / settings["data"]).astype(float)
    first = images.sel(time=slice(settings["train_until"])).time.size
    for count in np.unique(np.linspace(first, len(images) - steps, ORIGINS).astype(int)):
        until = str(images.time.values[count - 1])[:19]
        fit = timed([binary, "fit", case / settings["data"], "--until", until, "--out", model, "--json"])
        yield images[:count], images.values[count : count + steps], fit


def autoregressions(binary: str, case: Path, folder: Path) -> None:
    """Both rivals want amounts, and get each image's excess over its floor. Their empty cells are as for STEPS."""
    with contextlib.redirect_stdout(None):
        import pysteps
    steps, horizons = 6, [0, 2, 5]
    # The frames that each reads, and its options. LINDA's default features need scikit-image.
    rivals = {"anvil": (4, {}), "linda": (3, {"add_perturbations": False, "feature_method": "shitomasi"})}
    squares, seconds = dict.fromkeys(["ours", *rivals], np.zeros(steps)), dict.fromkeys(["ours", *rivals], 0.0)
    for past, truth, fit in fits(binary, case, steps, folder / "model.json"):
        run = timed(
            [binary, "forecast", folder / "model.json", "--steps", steps, "--out", folder / "ours.nc", "--json"]
        )
        forecasts = {"ours": xr.load_dataset(folder / "ours.nc")["mean"].values}
        seconds["ours"] += fit.seconds + run.seconds
        frames, floor = past.values, past.values.min()
        for name, (count, options) in rivals.items():
            began = time.perf_counter()
            with contextlib.redirect_stdout(None):
                flow = pysteps.motion.get_method("lk")(frames[-3:])
                ahead = floor + pysteps.nowcasts.get_method(name)(frames[-count:] - floor, flow, steps, **options)
            seconds[name] += time.perf_counter() - began
            forecasts[name] = np.where(np.isnan(ahead), frames[-1], ahead)
        squares = {name: squares[name] + ((own - truth) ** 2).mean((1, 2)) for name, own in forecasts.items()}
    for name in rivals:
        ratios = np.sqrt(squares["ours"] / squares[name])[horizons].round(3)
        print(f"over {name}: RMSE {ratios} at 1, 3 and 6 steps, time {seconds['ours'] / seconds[name]:.2f}")


def ensemble(binary: str, case: Path, folder: Path) -> None:
    """Our time has the fit, the draws and the files. Cells that STEPS leaves empty take the last frame's value."""
    with contextlib.redirect_stdout(None):
        from pysteps import motion, nowcasts
    for images, truth, fit in fits(binary, case, STEPS, folder / "model.json"):
        sizes = ["--steps", STEPS, "--members", MEMBERS]
        draw = timed([binary, "simulate", folder / "model.json", *sizes, "--out", folder / "members.nc", "--json"])
        ours = xr.load_dataset(folder / "members.nc")["value"].values
        recent, floor = images.values[-3:], images.values.min()
        began = time.perf_counter()
        with contextlib.redirect_stdout(None):
            theirs = nowcasts.get_method("steps")(
                recent,
                motion.get_method("lk")(recent),
                STEPS,
                n_ens_members=MEMBERS,
                precip_thr=floor + 0.1,
                kmperpixel=float(images.x[1] - images.x[0]),
                timestep=float((images.time[1] - images.time[0]) / np.timedelta64(1, "m")),
                seed=0,
            )
        seconds = time.perf_counter() - began
        theirs = np.where(np.isnan(theirs), recent[-1], theirs)
        dry = [f"{np.mean(own <= floor):.1%}" for own in (ours, truth)]
        print(
            f"frame {len(images)}: fit {fit}, draws {draw}, STEPS {seconds:.1f} s; "
            f"CRPS {crps(ours, truth):.3f} against {crps(theirs, truth):.3f}; dry {dry[0]} against the real {dry[1]}",
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        match sys.argv[1:]:
            case [binary, "scaling"]:
                scaling(binary, Path(scratch))
            case [binary, "national"]:
                national(binary, Path(scratch))
            case [binary, "ensemble", folder]:
                ensemble(binary, Path(folder), Path(scratch))
            case [binary, "nowcasts", folder]:
                autoregressions(binary, Path(folder), Path(scratch))
            case _:
                sys.exit(__doc__)
