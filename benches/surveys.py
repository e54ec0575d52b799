#!/usr/bin/env python3
"""Fits of trawl and longline surveys, beside the same Laplace fit on the same mesh in TMB.

Usage: surveys.py CASES, where that folder has pacific-cod and yelloweye. It needs R with TMB and jsonlite.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from timing import ROOT, SCRATCH, best, settings

COVARIATES = ["depth_scaled", "depth_scaled2"]
# The data, the column, the response, the offset and sdmTMB's log score.
SURVEYS = [
    ("pacific-cod", "present", "binomial", None, 0.4629),
    ("pacific-cod", "density", "tweedie", None, 3.057),
    ("yelloweye", "catch_count", "negative-binomial", "log_hooks", 2.925),
]
# Where the two likelihoods are compared.
FIELDS = {"range": 30.0, "sd": 0.7, "static.range": 45.0, "static.sd": 1.8}
OWN = {"binomial": {}, "tweedie": {"dispersion": 10.0, "power": 1.45}, "negative-binomial": {"dispersion": 0.6}}


def elements(nodes: NDArray[Any], triangles: NDArray[Any], points: NDArray[Any]) -> dict[str, Any]:
    """The projector, the lumped mass M, the stiffness G and G M^-1 G."""
    corners = np.concatenate([np.ones((len(triangles), 3, 1)), nodes[triangles]], axis=2)
    areas = np.abs(np.linalg.det(corners)) / 2
    # Column k holds the coefficients of the hat function of corner k.
    hats = np.linalg.inv(corners)
    local = areas[:, None, None] * np.einsum("tdi,tdj->tij", hats[:, 1:], hats[:, 1:])
    rows, columns = np.repeat(triangles, 3, axis=1), np.tile(triangles, 3)
    stiffness = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))
    mass = np.bincount(triangles.ravel(), np.repeat(areas / 3, 3))
    weights = np.einsum("pd,tdk->ptk", np.column_stack([np.ones(len(points)), points]), hats)
    holder = weights.min(axis=2).argmax(axis=1)
    each = np.arange(len(points))
    entries = (weights[each, holder].ravel(), (np.repeat(each, 3), triangles[holder].ravel()))
    matrices = {
        "projector": sparse.coo_array(entries, shape=(len(points), len(nodes))),
        "mass": sparse.diags_array(mass).tocoo(),
        "stiffness": stiffness.tocoo(),
        "squared": (stiffness @ sparse.diags_array(1 / mass) @ stiffness).tocoo(),
    }
    return {
        name: {"i": own.row.tolist(), "j": own.col.tolist(), "x": own.data.tolist(), "shape": own.shape}
        for name, own in matrices.items()
    }


def compiled() -> Path:
    library = SCRATCH / "laplace"
    if not library.with_suffix(".so").exists():
        shutil.copy(ROOT / "benches/peers/laplace.cpp", SCRATCH)
        build = "TMB::compile('laplace.cpp', '-O3', framework = 'TMBad')"
        subprocess.run(["Rscript", "-e", build], cwd=SCRATCH, check=True, capture_output=True)
    return library


def survey(folder: Path, column: str, response: str, offset: str | None, peer_score: float) -> None:
    keys = {"model.response": response, "mean.terms": ",".join(["factor(time)", *COVARIATES]), "data.repeats": "keep"}
    options = ["--value", column, *settings(keys | ({"data.offset": offset} if offset else {}))]
    whole = best("validate", folder / "data.csv", *options, "--test-column", "test")
    print(f"{folder.name}, {response}: log score {whole.result['scores'][0]['log_score']:.4f} (sdmTMB {peer_score})")

    table = pd.read_csv(folder / "data.csv").query("test == 0")
    training, model = SCRATCH / "survey.csv", SCRATCH / "survey.json"
    table.to_csv(training, index=False)
    options += settings({"model.dynamics": "independent", "model.static_field": "true"})
    same = best("fit", training, *options, "--out", model)
    at = FIELDS | OWN[response]
    given = settings({f"parameters.{name}": value for name, value in at.items()})
    ours = best("loglik", training, *options, *given, "--gradient").result

    terms = json.loads(model.read_text())["model"]["specification"]["sum"]["terms"]
    meshes = [term["settings"]["mesh"] for term in terms]
    points = table[["x", "y"]].to_numpy()
    steps = pd.factorize(table["time"], sort=True)[0]
    values = np.array(list(at.values()))
    is_power = np.array([name == "power" for name in at])
    extent = np.hypot(*np.ptp(points, axis=0))
    of_fields, of_map = (elements(np.array(mesh["nodes"]), np.array(mesh["triangles"]), points) for mesh in meshes)
    job = {
        "of_fields": of_fields,
        "of_map": of_map,
        "y": table[column].tolist(),
        "offset": (table[offset] if offset else 0 * table["x"]).tolist(),
        "design": np.column_stack([np.eye(steps.max() + 1)[steps], table[COVARIATES]]).tolist(),
        "step": steps.tolist(),
        "response": response,
        "theta": np.log(np.where(is_power, (values - 1) / (2 - values), values)).tolist(),
        "start": np.log([extent / 6, 0.8, extent / 6, 0.8, *np.ones(len(at) - 4)]).tolist(),
    }
    (SCRATCH / "job.json").write_text(json.dumps(job))
    script = ["Rscript", ROOT / "benches/peers/laplace.R", compiled(), SCRATCH / "job.json"]
    peer = json.loads(subprocess.run(list(map(str, script)), check=True, capture_output=True).stdout)
    gradient = np.array([ours["gradient"][name] for name in at]) * np.where(
        is_power, (values - 1) * (2 - values), values
    )
    gaps = ours["loglik"] - peer["loglik"], np.abs(gradient - peer["gradient"]).max()
    print(f"  against TMB: log-likelihood {gaps[0]:.1e}, gradient {gaps[1]:.1e} (target 1e-6)")
    seconds = min(peer["profiled_seconds"], peer["outside_seconds"])
    print(f"  TMB: {seconds:.3g} s, and {peer['outside_seconds']:.3g} s as sdmTMB runs it")
    print(f"  ours: {same}, {seconds / same.seconds:.1f}x (target 5x)")
    print(f"  with the choice of model and the scores: {whole}, {seconds / whole.seconds:.1f}x", flush=True)


def totals(folder: Path) -> None:
    model, out = SCRATCH / "cod.json", SCRATCH / "totals.csv"
    keys = {"model.response": "tweedie", "mean.terms": ",".join(["factor(time)", *COVARIATES])}
    fit = best("fit", folder / "data.csv", "--value", "density", *settings(keys), "--out", model)
    summed = best("aggregate", model, "--at", folder / "grid.csv", "--statistic", "total", "--out", out)
    both = pd.read_csv(out).merge(pd.read_csv(folder / "sdmtmb_totals.csv"))
    errors = np.log(both["mean"] / both["total"]) / both["log_se"]
    print(f"totals of cod: {errors.min():.2f} to {errors.max():.2f} of sdmTMB's standard errors from its own")
    print(f"  {summed}, after a fit of {fit}")


if __name__ == "__main__":
    SCRATCH.mkdir(parents=True, exist_ok=True)
    cases = Path(sys.argv[1])
    totals(cases / "pacific-cod")
    for name, column, response, offset, score in SURVEYS:
        survey(cases / name, column, response, offset, score)
