"""driftfield with no options beside its rivals, in one run.

    scoreboard.py BINARY CASE_FOLDER... [--hold-out]

A folder has a `case.json` with `data`, `stations`, `train_until`, `horizons` and the rivals' `period`. For each case
this prints our RMSE over the best rival's at each horizon, the coverage of the 90% intervals, our time over
LightGBM's or, for a grid, S-PROG's, and our peak memory. With `--hold-out` it predicts every fifth station from the
others, five times over, beside ordinary kriging of each step. It needs GNU time, and what peers/rivals.py needs.
"""

import argparse
import json
import math
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

PEERS = Path(__file__).parent / "peers"
FOLDS = 5


def peer(script: str, *arguments: object) -> Any:
    return json.loads(subprocess.check_output([sys.executable, PEERS / script, *map(str, arguments)]))


def validate(binary: Path, folder: Path, case: dict[str, Any], *split: str) -> tuple[Any, float, int]:
    """The scores, the seconds and the peak megabytes."""
    stations = ["--stations", folder / case["stations"]] if "stations" in case else []
    command = ["/usr/bin/time", "-f", "%M", binary, "validate", folder / case["data"], *stations, *split, "--json"]
    began = time.perf_counter()
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    return json.loads(done.stdout)["scores"], time.perf_counter() - began, int(done.stderr.split()[-1]) // 1024


def forecasts(binary: Path, folder: Path, case: dict[str, Any]) -> dict[str, Any]:
    rivals = peer("rivals.py", folder)
    horizons = ",".join(map(str, case["horizons"]))
    scores, seconds, megabytes = validate(
        binary, folder, case, "--train-until", case["train_until"], "--horizons", horizons
    )
    for ours, theirs in zip(scores, rivals["persistence"]["rmse"], strict=True):
        if not math.isclose(ours["persistence_rmse"], theirs, rel_tol=0.005):
            raise SystemExit(f"{folder.name}: persistence differs from the rivals', so other rows were scored")
    best = map(min, zip(*(rival["rmse"] for rival in rivals.values()), strict=True))
    timed = rivals.get("LightGBM") or rivals["pysteps S-PROG"]
    return {
        "rmse": [float(f"{own['rmse']:.4g}") for own in scores],
        "over_best": [round(own["rmse"] / least, 3) for own, least in zip(scores, best, strict=True)],
        "coverage": [round(own["coverage90"], 2) for own in scores],
        "seconds": round(seconds, 1),
        "over_time": round(seconds / timed["seconds"], 1),
        "mb": megabytes,
    }


def held_out(binary: Path, folder: Path, case: dict[str, Any]) -> dict[str, Any]:
    count = ours = theirs = covered = 0.0
    for fold in peer("ordinary_kriging.py", folder, FOLDS):
        (scores,), _, _ = validate(binary, folder, case, "--hold-out", ",".join(fold["stations"]))
        if scores["count"] != fold["count"]:
            raise SystemExit(f"{folder.name}: ordinary kriging was scored on other rows")
        count += fold["count"]
        ours += fold["count"] * scores["rmse"] ** 2
        theirs += fold["count"] * fold["rmse"] ** 2
        covered += fold["count"] * scores["coverage90"]
    return {
        "rmse": [float(f"{math.sqrt(ours / count):.4g}")],
        "over_best": [round(math.sqrt(ours / theirs), 3)],
        "coverage": [round(covered / count, 2)],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--hold-out", action="store_true")
    arguments = parser.parse_args()
    score = held_out if arguments.hold_out else forecasts
    ratios = []
    for folder in arguments.folders:
        row = score(arguments.binary, folder, json.loads((folder / "case.json").read_text()))
        ratios += row["over_best"]
        print(json.dumps({"case": folder.name} | row), flush=True)
    print(json.dumps({"geometric_mean": round(statistics.geometric_mean(ratios), 3)}))


if __name__ == "__main__":
    main()
