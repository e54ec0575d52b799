"""Scores each contest beside its stored rivals, with an optimised build: contests.py COMMAND FOLDER."""

import json
import subprocess
import sys
from pathlib import Path

SCORER = Path(__file__).parents[1] / "benches/peers/contests.py"
# Our score may be this many times the best rival's, at every horizon. Those that are named are known losses.
ALLOWED = 1.02
LOSSES = {"beijing-gaps": 1.09, "dew-point": 1.08, "plant-turning": 1.08, "solar-fleet": 1.07}
COVERAGE = (0.8, 0.97)


def passes(line: str) -> bool:
    found = json.loads(line)
    is_right = (
        "fault" not in found
        and max(found["over_best"]) <= LOSSES.get(found["contest"], ALLOWED)
        and all(COVERAGE[0] <= share <= COVERAGE[1] for share in found["coverage"])
    )
    print("ok    " if is_right else "FAILED", line, flush=True)
    return is_right


folders = sorted(Path(sys.argv[2]).iterdir())
lines = subprocess.check_output([sys.executable, "-B", SCORER, sys.argv[1], *folders], text=True).splitlines()
results = [passes(line) for line in lines]
sys.exit(len(results) != len(folders) or not all(results))
