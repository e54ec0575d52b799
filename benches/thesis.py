#!/usr/bin/env python3
"""Repeats the simulation studies of Clarotto's thesis, and prints each as a Markdown table.

    benches/thesis.py table-5.1 [1|2] | table-7.1 | figure-7.3 | section-4.4 | table-6 FOLDER | splines

It needs a release build and the standard library alone. FOLDER holds hope_kc_10s.csv and hope_stations.csv.
"""

import csv
import json
import math
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from timing import COMMAND, ROOT

FOLDER = tempfile.TemporaryDirectory()
DATA, MODEL, OUT = (Path(FOLDER.name, name) for name in ("data.csv", "model.json", "out.csv"))
PUBLISHED = ["--config", ROOT / "benches/peers/study/model.toml"]
# The thesis adds no noise to its simulations. A tenth of the field's spread, or so, keeps the fit well posed.
NOISE = 0.05

Row = dict[str, str]


def run(*words: Any, **settings: Any) -> Any:
    """The command's JSON. A keyword such as model__alpha sets model.alpha."""
    sets = [word for key, value in settings.items() for word in ("--set", f"{key.replace('__', '.')}={value}")]
    return json.loads(subprocess.check_output([COMMAND, *map(str, words), *sets, "--json"], stderr=subprocess.DEVNULL))


def read(path: Path) -> list[Row]:
    return list(csv.DictReader(path.read_text().splitlines()))


def show(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
    print(flush=True)


def simulate(truth: dict[str, Any], stations: int, seed: int, steps: int = 10, **model: Any) -> None:
    """Writes DATA: a draw of the published scheme on [0, 30]², at random stations."""
    generator = random.Random(seed)
    places = [(generator.uniform(0, 30), generator.uniform(0, 30)) for _ in range(stations)]
    DATA.write_text("x,y,time,value\n" + "".join(f"{x},{y},{t + 1},0\n" for t in range(steps) for x, y in places))
    parameters = {f"parameters__{name}": value for name, value in ({"noise_sd": NOISE} | truth).items()}
    run("fit", DATA, *PUBLISHED, "--fix", "all", "--out", MODEL, mean__terms="[]", **parameters, **model)
    run("simulate", MODEL, "--at", DATA, "--unconditional", "--noisy", "--seed", seed, "--out", OUT)
    OUT.replace(DATA)


def timed_fit(*words: Any, **settings: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return run("fit", DATA, *PUBLISHED, *words, **settings), time.perf_counter() - began


def summary(values: Sequence[float]) -> str:
    return f"{fmean(values):.3f} ({stdev(values):.3f})"


def table_5_1(chosen: Sequence[str] = ("1", "2")) -> None:
    settings = [
        ([0.5, 2, 2, 1, 1], [[0.610, 2.354, 2.325, 1.037, 1.072], [0.483, 1.904, 1.906, 1.027, 0.998]]),
        ([0.7, 1, -1, 2, 0.5], [[0.695, 1.056, -1.134, 2.090, 0.503], [0.669, 0.967, -1.164, 1.954, 0.485]]),
    ]

    def flat(values: dict[str, Any]) -> list[float]:
        return [values["kappa"], *values["gamma"], values["c"], values["tau"]]

    for truth, theses in (settings[int(number) - 1] for number in chosen):
        fits: dict[str, list[Any]] = {"auto": [], "matrix-free": []}
        parameters = {"kappa": truth[0], "gamma": truth[1:3], "c": truth[3], "tau": truth[4]}
        for seed in range(50):
            simulate(parameters | {"noise_sd": NOISE * truth[4] / (2 * truth[0]) ** 2}, 100, seed)
            for engine, done in fits.items():
                done.append(timed_fit(solver__engine=engine))
        rows = [["Truth", *map(str, truth), ""]]
        for name, done, thesis in zip(("Exact", "Matrix-free"), fits.values(), theses, strict=True):
            estimates, errors = ([flat(fit[key]) for fit, _ in done] for key in ("parameters", "standard_errors"))
            columns = [[estimate[k] for estimate in estimates] for k in range(5)]
            covered = [
                [abs(a[k] - truth[k]) < 1.96 * b[k] for a, b in zip(estimates, errors, strict=True)] for k in range(5)
            ]
            scores = [(fmean(c) - true) * math.sqrt(len(c)) / stdev(c) for c, true in zip(columns, truth, strict=True)]
            rows += [
                [f"{name}: mean (sd)", *map(summary, columns), f"{fmean(seconds for _, seconds in done):.1f}"],
                ["The thesis's mean", *(f"{mean:.3f}" for mean in thesis), ""],
                ["Bias in Monte Carlo errors", *(f"{score:.1f}" for score in scores), ""],
                ["In the 95% interval", *(f"{fmean(hits):.0%}" for hits in covered), ""],
            ]
        show(["", "κ", "γ₁", "γ₂", "c", "τ", "Seconds"], rows)


def rotation(v: float, x: float, y: float, kappa: float, c: float) -> dict[str, Any]:
    """γ(s) = (−v (s₂ − x), v (s₁ − y)), as the thesis writes it, about the middle of the mesh."""
    return {
        "kappa": kappa,
        "c": c,
        "tau": 1,
        "gamma": [v * (x - 15), v * (15 - y)],
        "gamma_gradient": [[0, -v], [v, 0]],
    }


ROTATIONS = [(0.5, 12, 18, 0.7, 1.5), (-0.3, 15, 15, 0.5, 2)]


def table_7_1() -> None:
    theses = ["0.570 0.517 12.198 18.403 0.824 1.601 1.043 254", "-0.323 -0.311 14.942 15.386 0.695 2.139 1.031 257"]
    rows = []
    for setting, thesis in zip(ROTATIONS, theses, strict=True):
        found = []
        for seed in range(10):
            simulate(rotation(*setting), 300, seed)
            fit, seconds = timed_fit(model__velocity="affine")
            at = fit["parameters"]
            v = -at["gamma_gradient"][0][1], at["gamma_gradient"][1][0]
            centre = 15 + at["gamma"][0] / v[0], 15 - at["gamma"][1] / v[1]
            found.append([*v, *centre, at["kappa"], at["c"], at["tau"], seconds])
        *columns, times = zip(*found, strict=True)
        rows += [
            ["Truth", *map(str, (setting[0], *setting, 1)), ""],
            ["Mean (sd)", *map(summary, columns), f"{fmean(times):.1f}"],
            ["The thesis's mean", *thesis.split()],
        ]
    show(["", "v₁", "v₂", "x₁", "x₂", "κ", "c", "τ", "Seconds"], rows)


def flow_errors() -> list[str]:
    """For MODEL under the second rotation: the velocity's relative error, and the share in its 95% intervals."""
    run("predict", MODEL, "--grid", "12x12", "--flow", "--out", OUT)
    pairs = [
        (float(row[axis]) - true, true, float(row[f"{axis}_sd"]))
        for row in read(OUT)
        for axis, true in (("east", 0.15 * (float(row["y"]) - 15)), ("north", -0.15 * (float(row["x"]) - 15)))
    ]
    error = math.hypot(*(pair[0] for pair in pairs)) / math.hypot(*(pair[1] for pair in pairs))
    return [f"{error:.1%}", f"{fmean(abs(miss) < 1.96 * sd for miss, _, sd in pairs):.0%}"]


def figure_7_3() -> None:
    simulate(rotation(*ROTATIONS[1]), 300, 0)
    fit, seconds = timed_fit("--out", MODEL, model__velocity="splines", model__splines=3)
    run("report", MODEL, "--figure", "flow", "--out", ROOT / "docs/rotation.png")
    numbers = [f"{fit['parameters'][name]:.3f}" for name in ("kappa", "c", "tau")]
    show(
        ["κ", "c", "τ", "Velocity's error", "In its 95% intervals", "Seconds"],
        [[*numbers, *flow_errors(), f"{seconds:.1f}"]],
    )


def splines() -> None:
    """A fit of 200 coefficients beside one of a constant velocity, on a flow that no affine one matches."""
    generator, rows = random.Random(0), []
    swirl = {"gamma_spline": [generator.gauss(0, 4) for _ in range(50)], "gamma": [1, 1], "gamma_gradient": 0}
    for name, truth, model in (
        ("A constant flow", {"gamma": [2, 2]}, {}),
        ("The second rotation", rotation(*ROTATIONS[1]), {}),
        ("Random splines", swirl, {"model__velocity": "splines", "model__splines": 5}),
    ):
        simulate({"kappa": 0.5, "c": 2, "tau": 1} | truth, 300, 0, 10, **model)
        constant, base = timed_fit()
        fit, seconds = timed_fit(model__velocity="splines", model__splines=10)
        gain, freedom = fit["loglik"] - constant["loglik"], fit["smoothing"]["gamma_spline"]
        rows.append([name, f"{base:.1f}", f"{seconds:.1f}", f"{seconds / base:.1f}", f"{freedom:.1f}", f"{gain:.0f}"])
    show(
        ["Truth", "Constant, s", "Splines, s", "Ratio (target 5)", "Degrees of freedom", "Gain in log-likelihood"], rows
    )


def section_4_4() -> None:
    """The variance over 50 steps and the whole mesh. The thesis does not give its mesh: this one has unit cells."""
    cases = [
        ("No advection", 0, {"stabilisation": "none"}, 0.147),
        ("Not stabilised", 5, {"stabilisation": "none"}, 0.958),
        ("Streamline diffusion", 5, {}, 0.167),
        ("Not stabilised, with `inflow`", 5, {"stabilisation": "none", "boundary": "inflow"}, None),
    ]
    DATA.write_text("x,y,time,value\n0,0,0,0\n100,100,0,0\n")
    rows = []
    for name, speed, model, thesis in cases:
        keys = {f"model__{key}": value for key, value in model.items()} | {
            "mesh__grid": "{x=[0,100],y=[0,100],nodes=[101,101]}"
        }
        keys |= {
            "parameters__kappa": "0.3",
            "parameters__gamma": f"[{speed},0]",
            "parameters__c": "1",
            "parameters__tau": "1",
        }
        run("fit", DATA, *PUBLISHED, "--fix", "all", "--out", MODEL, mean__terms="[]", model__alpha_s=0, **keys)
        grid = ["--grid", "101x101", "--steps", 50, "--unconditional", "--members", 64, "--quantiles", 0.5]
        run("simulate", MODEL, *grid, "--out", OUT)
        variances = [(float(row["x"]), float(row["sd"]) ** 2) for row in read(OUT)]
        parts = (fmean(v for x, v in variances if x >= first) for first in (0, 50))
        rows.append([name, str(thesis or ""), *(f"{part:.3f}" for part in parts)])
    show(["", "The thesis", "The whole mesh", "Its downwind half"], rows)


def table_6(folder: Path) -> None:
    """Six models of a 20-step window. Then a fifth of the sensors is predicted from the last ten steps of the rest."""
    wide, sensors = read(folder / "hope_kc_10s.csv")[:23], read(folder / "hope_stations.csv")
    names = [name for name in wide[0] if name != "time"]
    northwards = [
        row["station"] for row in sorted(sensors, key=lambda row: float(row["lat"])) if row["station"] in names
    ]
    count, targets, fitted = len(names) // 5, Path(FOLDER.name, "targets.csv"), Path(FOLDER.name, "fitted.json")
    splits = {
        "uniform": random.Random(0).sample(names, count),
        "upwind": northwards[:count],
        "downwind": northwards[-count:],
    }
    box = [
        [f(float(row[axis]) for row in sensors) + pad for f, pad in ((min, -0.002), (max, 0.002))]
        for axis in ("lon", "lat")
    ]
    common = ["--stations", folder / "hope_stations.csv", "--set", f"mesh.grid={{x={box[0]},y={box[1]},nodes=[30,30]}}"]
    scheme = {
        "scheme": "implicit-euler",
        "substeps": 1,
        "stabilisation": "streamline",
        "boundary": "neumann",
        "outliers": "ignore",
    }

    def write(rows: Iterable[Row], kept: Sequence[str]) -> None:
        DATA.write_text(
            "\n".join([",".join(["time", *kept]), *(",".join(row[k] for k in ["time", *kept]) for row in rows)])
        )

    estimates, scores = [], []
    for label, velocity in (("adv-diff", "constant"), ("diff", "none")):
        for alpha, alpha_s in ((0, 2), (1, 0), (1, 2)):
            keys = {
                f"model__{k}": v
                for k, v in (scheme | {"velocity": velocity, "alpha": alpha, "alpha_s": alpha_s}).items()
            }
            write(wide[:20], names)
            fit, name = run("fit", DATA, *common, **keys), f"{label} ({alpha}, {alpha_s})"
            speed = "({:.1f}, {:.1f})".format(*fit["derived"]["velocity_m_s"])
            numbers = [f"{fit['parameters'][key]:.3g}" for key in ("kappa", "c", "tau", "noise_sd")]
            estimates.append([name, f"{fit['loglik']:.0f}", speed, *numbers])
            keys |= {f"parameters__{key}": value for key, value in fit["parameters"].items()}
            for split, held in splits.items():
                errors: dict[tuple[bool, int], list[float]] = {}
                for origin in range(10, 20):
                    write(wide[origin - 9 : origin + 1], [name for name in names if name not in held])
                    run("fit", DATA, *common, "--fix", "all", "--out", fitted, **keys)
                    wanted = [(sensor, ahead) for ahead in range(4) for sensor in names if ahead or sensor in held]
                    targets.write_text(
                        "station,time\n" + "".join(f"{s},{wide[origin + h]['time']}\n" for s, h in wanted)
                    )
                    run("predict", fitted, *common[:2], "--at", targets, "--means-only", "--out", OUT)
                    misses: dict[tuple[bool, int], list[float]] = {}
                    for (sensor, ahead), row in zip(wanted, read(OUT), strict=True):
                        misses.setdefault((sensor in held, ahead), []).append(
                            float(row["mean"]) - float(wide[origin + ahead][sensor])
                        )
                    for key, own in misses.items():
                        errors.setdefault(key, []).append(math.hypot(*own) / math.sqrt(len(own)))
                order = [(True, 0), *((held_out, ahead) for held_out in (False, True) for ahead in (1, 2, 3))]
                scores.append([split, name, *(f"{fmean(errors[key]):.3f}" for key in order)])
    show(["Model", "Log-likelihood", "Velocity, m/s", "κ", "c", "τ", "σ₀"], estimates)
    show(
        ["Held out", "Model", "S", "T1", "T2", "T3", "ST1", "ST2", "ST3"],
        sorted(scores, key=lambda row: list(splits).index(row[0])),
    )


if __name__ == "__main__":
    STUDIES = {
        "table-5.1": table_5_1,
        "table-7.1": table_7_1,
        "figure-7.3": figure_7_3,
        "section-4.4": section_4_4,
        "splines": splines,
    }
    match sys.argv[1:]:
        case ["table-6", folder]:
            table_6(Path(folder))
        case ["table-5.1", "1" | "2" as setting]:
            table_5_1([setting])
        case [name] if name in STUDIES:
            STUDIES[name]()
        case _:
            sys.exit(__doc__)
