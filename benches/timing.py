"""Running the command, with its time and its peak memory."""

import json
import os
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
COMMAND = Path(os.environ.get("DRIFTFIELD", ROOT / "target/release/driftfield"))
SCRATCH = Path(os.environ.get("DRIFTFIELD_WORKLOADS", ROOT / "target/workloads"))


@dataclass
class Run:
    seconds: float
    megabytes: float
    result: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.megabytes:.0f} MB"


def timed(arguments: list[Any]) -> Run:
    """Runs a command under GNU time, which gives its peak memory."""
    began = time.perf_counter()
    done = subprocess.run(["time", "-f", "%M", *map(str, arguments)], capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - began
    if done.returncode != 0:
        raise RuntimeError(done.stderr)
    return Run(seconds, int(done.stderr.split()[-1]) / 1024, json.loads(done.stdout))


def best(*arguments: Any) -> Run:
    """The fastest of up to five runs, or one run if it is long."""
    runs = [timed([COMMAND, *arguments, "--json"])]
    while len(runs) < 5 and sum(run.seconds for run in runs) < 4:
        runs.append(timed([COMMAND, *arguments, "--json"]))
    return min(runs, key=lambda run: run.seconds)


def settings(keys: dict[str, Any]) -> list[str]:
    return [word for key, value in keys.items() for word in ("--set", f"{key}={value}")]
