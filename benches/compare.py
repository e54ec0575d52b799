#!/usr/bin/env python3
"""Times driftfield and the SciPy + CHOLMOD baseline on the same cores, and prints the ratios.

Our time is that of the whole command, reading and set-up included. The baseline's is its own figure,
which starts after its symbolic analysis. Name the rows to run, or none to list them.
"""

import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from counts import counts, coverage, rough
from generators import multivariate, regional, storms, weather
from gneiting import vecchia
from hosts import hosts
from scaling import iterations, network, ranks, reading
from timing import COMMAND, ROOT, SCRATCH, Run, best, settings, timed
from workloads import START, TRUTH, WORKLOADS

IRISH = ROOT / "examples/data"


def folder(name: str) -> Path:
    return ROOT / "benches/peers/study" if name == "study" else WORKLOADS[name].write(SCRATCH / name)


def ours(command: str, name: str, engine: str, *more: Any) -> Run:
    case = folder(name)
    return best(command, case / "data.csv", "--config", case / "model.toml", "--set", f"solver.engine={engine}", *more)


def baseline(command: str, name: str) -> Run:
    """The baseline, under a cap on its memory so that it fails before the machine does."""
    cap = int(0.8 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    run = timed(
        ["prlimit", f"--as={cap}", sys.executable, ROOT / "benches/peers/cholmod_baseline.py", command, folder(name)]
    )
    return Run(run.result["seconds"], run.megabytes, run.result)


def against(peer: Run, label: str, run: Run, target: float) -> None:
    logliks = f"log-likelihood {run.result['loglik']:.4f} against {peer.result['loglik']:.4f}"
    print(f"  {label}: {peer.seconds / run.seconds:.1f}x (target {target}x); {run} against {peer}; {logliks}")


def like_for_like(peer: Run, name: str, engine: str, target: float) -> None:
    """Our likelihood timed as the baseline times its own: after reading and symbolic analysis."""
    command = ["cargo", "bench", "-q", "--features", "mpi", "--bench", "evaluation", "--", str(folder(name)), engine]
    seconds = float(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)
    print(f"  the same, after set-up on both sides: {peer.seconds / seconds:.1f}x (target {target}x); {seconds:.3g} s")


def race(command: str, name: str, target: float, engines: list[str]) -> Run:
    """`auto` against the baseline, against each engine that can finish, and against one thread."""
    peer, auto = baseline(command, name), ours(command, name, "auto")
    against(peer, f"{command}, auto ({auto.result['engine']})", auto, target)
    others = {engine: ours(command, name, engine).seconds for engine in engines}
    listed = ", ".join(f"{engine} {seconds:.3g} s" for engine, seconds in others.items())
    print(f"  auto over the best engine: {auto.seconds / min(others.values()):.2f} (target 1.5); {listed}")
    print(f"  two threads over one: {ours(command, name, 'auto', '--threads', 1).seconds / auto.seconds:.2f}x")
    return peer


def study() -> None:
    one = ours("loglik", "study", "cholesky")
    peer = min((baseline("loglik", "study") for _ in range(3)), key=lambda run: run.seconds)
    against(peer, "loglik, cholesky", one, 1.5)
    like_for_like(peer, "study", "cholesky", 1.5)
    gradient = ours("loglik", "study", "cholesky", "--gradient")
    print(f"  with the gradient: {gradient.seconds / one.seconds:.1f} likelihoods (target 4)")
    peer = race("fit", "study", 20, ["sequential", "cholesky"])
    exact, sampled = ours("fit", "study", "cholesky"), ours("fit", "study", "matrix-free")
    against(peer, "fit, cholesky", exact, 5)
    against(peer, "fit, matrix-free", sampled, 3)

    def flat(values: dict[str, Any]) -> list[float]:
        return [x for value in values.values() for x in (value if isinstance(value, list) else [value])]

    columns = (
        flat(sampled.result["parameters"]),
        flat(exact.result["parameters"]),
        flat(exact.result["standard_errors"]),
    )
    gap = max(abs(a - b) / error for a, b, error in zip(*columns, strict=True))
    print(f"  matrix-free estimates are within {gap:.2f} standard errors of the exact ones (target 0.25)")


def errors() -> None:
    """Whether the matrix-free standard error is honest, at the study's true parameters."""
    truth = [word for name, value in TRUTH.items() for word in ("--set", f"parameters.{name}={value}")]
    exact = ours("loglik", "study", "cholesky", *truth).result["loglik"]
    case = [folder("study") / "data.csv", "--config", folder("study") / "model.toml", *truth, "--json"]
    sampled = [COMMAND, "loglik", *case, "--set", "solver.engine=matrix-free"]
    results = [timed([*sampled, "--seed", seed]).result for seed in range(20)]
    scores = [(result["loglik"] - exact) / result["loglik_se"] for result in results]
    spread = (sum(score**2 for score in scores) / len(scores)) ** 0.5
    print(f"  largest loglik_se {max(result['loglik_se'] for result in results):.2f} (target 0.5)")
    print(f"  root mean square of error over loglik_se, 20 seeds: {spread:.2f} (1 is honest)")


def irish() -> None:
    data = [IRISH / "irish_wind_residuals.csv", "--stations", IRISH / "irish_stations.csv"]
    whole, tenth = best("fit", *data), best("fit", *data, "--until", "1962-10-19")
    print(f"  18 years: {whole} (target 500 MB), converged {whole.result['converged']}")
    print(f"  over a tenth of them: {whole.seconds / tenth.seconds:.1f}x (target 12x)")
    print(f"  two threads over one: {best('fit', *data, '--threads', 1).seconds / whole.seconds:.2f}x")


def fine() -> None:
    """The baseline needs over 24 GB for 10,000 nodes, so the race is on 4,900."""
    print(f"  10,000 nodes: {ours('loglik', 'fine', 'auto')}\n  4,900 nodes:")
    race("loglik", "fine-smaller", 30, ["sequential", "matrix-free"])


def satellite() -> None:
    peer = baseline("loglik", "satellite")
    against(peer, "loglik, matrix-free", ours("loglik", "satellite", "matrix-free"), 8)
    like_for_like(peer, "satellite", "matrix-free", 8)
    against(peer, "loglik, cholesky", ours("loglik", "satellite", "cholesky"), 3)
    like_for_like(peer, "satellite", "cholesky", 3)


def huge() -> None:
    """Ten million unknowns: a fit from a start that is off by 40% or more."""
    start = {f"parameters.{name}": value for name, value in (START | {"gamma": [0.2, 0.9]}).items()}
    run = ours("fit", "huge", "matrix-free", *settings(start))
    print(f"  {run} (target 8000 MB), converged {run.result['converged']}")
    for name, truth in WORKLOADS["huge"].truth().items():
        print(f"    {name}: {run.result['parameters'][name]} ± {run.result['standard_errors'][name]}, truly {truth}")


ROWS: dict[str, Callable[[], object]] = {
    "study": study,
    "errors": errors,
    "long": lambda: race("loglik", "long", 20, ["sequential", "cholesky"]),
    "fine": fine,
    "dense": lambda: race("fit", "dense", 8, ["cholesky", "matrix-free"]),
    "irish": irish,
    "satellite": satellite,
    "vecchia": vecchia,
    "counts": counts,
    "coverage": coverage,
    "rough": rough,
    "multivariate": multivariate,
    "regional": regional,
    "weather": weather,
    "storms": storms,
    "reading": reading,
    "network": network,
    "ranks": ranks,
    "hosts": hosts,
    "iterations": iterations,
    "huge": huge,
}

if __name__ == "__main__":
    for row in sys.argv[1:]:
        ROWS[row]()
    if not sys.argv[1:]:
        print(*ROWS)
