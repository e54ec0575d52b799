"""Checks the automatic choices on real data, with an optimised build: real_data.py COMMAND DATA_FOLDER."""

import csv
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

COMMAND, DATA = sys.argv[1], Path(sys.argv[2])
HOPE = ["--stations", DATA / "hope_stations.csv"]
SPLIT = ["--train-until", "2013-09-08T09:44:50Z", "--horizons", "1,2,3"]
SHADED = ["P28", "P32", "P78", "P81"]


# The least RMSE of any rival in benches/peers/rivals.py, at each of a case's horizons.
RIVALS = {
    "hope": [0.0657, 0.0808, 0.102],
    "irish": [0.461, 0.533, 0.548],
    "mediterranean-wind": [1.55, 2.08, 2.63],
    "molene-wind": [1.33, 1.84, 2.38],
    "noaa-tmax": [5.96, 7.9, 8.69],
    "ozone": [15.7, 18.9, 20.1],
    "radar-brisbane": [4.96, 8.75, 12.0],
    "radar-finland": [2.15, 3.76, 5.07],
    "radar-sydney": [4.82, 5.69, 6.45],
    "satellite-britain": [6.98, 16.8, 28.5],
}
# Our RMSE may be this many times theirs. Molène's last horizon is the one above 1.
ALLOWED = 1.03


def run(*arguments: Any) -> Any:
    return json.loads(
        subprocess.run([COMMAND, *map(str, arguments), "--json"], stdout=subprocess.PIPE, check=True).stdout
    )


def check(name: str, passed: bool, found: object) -> bool:
    print("ok    " if passed else "FAILED", name, found, flush=True)
    return passed


def shaded_run() -> tuple[list[str], list[float]]:
    """The sensors that are named, and the RMSE at the unshaded ones by horizon."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "predictions.csv"
        fit = run("validate", DATA / "hope_kc_10s_with_shading.csv", *HOPE, *SPLIT, "--out", out)["fit"]
        rows = [row for row in csv.DictReader(out.read_text().splitlines()) if row["station"] not in SHADED]
    errors = [[float(row["mean"]) - float(row["observed"]) for row in rows if row["horizon"] == h] for h in "123"]
    return fit["faulty_sensors"], [math.hypot(*each) / math.sqrt(len(each)) for each in errors]


def scoreboard(name: str) -> bool:
    folder = DATA / "cases" / name
    case = json.loads((folder / "case.json").read_text())
    stations = ["--stations", folder / case["stations"]] if "stations" in case else []
    split = ["--train-until", case["train_until"], "--horizons", ",".join(map(str, case["horizons"]))]
    scores = run("validate", folder / case["data"], *stations, *split)["scores"]
    ratios = [round(own["rmse"] / least, 3) for own, least in zip(scores, RIVALS[name], strict=True)]
    return check(f"{name} over the best rival", max(ratios) <= ALLOWED, ratios)


def main() -> bool:
    east, north = run("fit", DATA / "hope_kc_10s.csv", *HOPE, "--until", "2013-09-08T09:18:10Z")["derived"][
        "velocity_m_s"
    ]
    results = [check("a 20-step window flows north", north > 3 * abs(east), (east, north))]

    hope = run("validate", DATA / "hope_kc_10s.csv", *HOPE, *SPLIT)
    velocity = hope["fit"]["derived"]["velocity_m_s"]
    rmse, coverage = ([scores[key] for scores in hope["scores"]] for key in ("rmse", "coverage90"))
    named, mended = shaded_run()
    results += [
        check("cloud velocity", math.dist(velocity, (-0.3, 19.7)) < 2, velocity),
        check("irradiance RMSE", all(a <= b for a, b in zip(rmse, (0.055, 0.073, 0.092), strict=True)), rmse),
        check("irradiance coverage", all(0.85 <= share <= 0.95 for share in coverage), coverage),
        check("shaded sensors", bool(named) and set(named) <= set(SHADED), named),
        check("RMSE beside them", all(a <= 1.03 * b for a, b in zip(mended, rmse, strict=True)), mended),
    ]

    summed = ["--set", "model.fields=2", "--set", "model.station_noise=ar1"]
    rmse = [scores["rmse"] for scores in run("validate", DATA / "hope_kc_10s.csv", *HOPE, *SPLIT, *summed)["scores"]]
    results += [check("two fields' RMSE", all(a <= b for a, b in zip(rmse, (0.057, 0.076, 0.096), strict=True)), rmse)]

    files = [DATA / "irish_wind_residuals.csv", "--stations", DATA / "irish_stations.csv"]
    wind = run("validate", *files, "--train-until", "1970-12-31")
    (east, north), scores = wind["fit"]["derived"]["velocity"], wind["scores"][0]
    results += [
        check("wind RMSE", scores["rmse"] <= 0.465, scores),
        check("wind flows east", east > 2 * abs(north), (east, north)),
    ]
    return all([*results, *map(scoreboard, RIVALS)])


sys.exit(not main())
