"""The multivariate family and the three generators: each is simulated at its paper's size, and fitted again."""

import json
import time
from typing import Any

import numpy as np
import pandas as pd
from timing import ROOT, SCRATCH, best, settings

LAYOUT, TRUTH, DATA = (SCRATCH / name for name in ("layout.csv", "truth.json", "drawn.csv"))


def layout(stations: int, side: float, steps: int, replicates: int, variables: list[str]) -> None:
    """Writes LAYOUT. Its values set the margins: rain on two steps in five, and normal laws for the rest."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(0, side, (stations, 2)).round(3), columns=["x", "y"])
    for name, values in (("time", range(steps)), ("replicate", range(replicates)), ("variable", variables)):
        table = table.merge(pd.DataFrame({name: values}), how="cross")
    rain = random.exponential(6, len(table)) * (random.uniform(size=len(table)) < 0.4)
    table["value"] = np.where(table["variable"] == "rain", rain, random.normal(10, 2, len(table))).round(3)
    SCRATCH.mkdir(parents=True, exist_ok=True)
    table.to_csv(LAYOUT, index=False)


def given(values: dict[str, Any]) -> dict[str, Any]:
    return {f"parameters.{name}": json.dumps(value) for name, value in values.items()}


def recover(model: dict[str, Any], truth: dict[str, Any], held: dict[str, Any], search: dict[str, Any]) -> None:
    best("fit", LAYOUT, *settings(model | given(truth | held)), "--fix", "all", "--out", TRUTH)
    draw = best("simulate", TRUTH, "--at", LAYOUT, "--unconditional", "--noisy", "--out", DATA)
    fit = best("fit", DATA, *settings(model | given(held) | search), *(["--fix", ",".join(held)] if held else []))
    result, scores = fit.result, []
    for name, true in truth.items():
        found, error = (np.array(result[key][name]) for key in ("parameters", "standard_errors"))
        free = (error > 0) & (np.triu(np.ones_like(error)) > 0 if error.ndim == 2 else True)
        scores += list(np.abs(found - true)[free] / error[free])
        print(f"  {name}: {true} as {found.round(4).tolist()}")
    print(f"  {result['observations']} readings: simulation {draw}; fit {fit}, converged {result['converged']}")
    print(
        f"  {sum(score < 1.96 for score in scores)} of {len(scores)} in the 95% intervals; worst {max(scores):.1f} errors"
    )


def bourotte() -> tuple[dict[str, Any], dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Writes the layout of Bourotte's design, and gives the arguments of `recover`."""
    layout(13, 500, 30, 10, ["R", "T", "H"])
    truth: dict[str, Any] = {"sd": [1, 1, 1], "smoothness": [0.7, 0.8, 0.4], "kappa": [1 / 250, 1 / 200, 1 / 350]}
    truth |= {"correlation": [[1, -0.4, -0.4], [-0.4, 1, 0.25], [-0.4, 0.25, 1]]}
    truth |= {"time_scale": 1, "time_power": 0.5, "separability": 0.8, "decay": 0.2}
    model = {"model.family": "gneiting-multivariate", "model.velocity": "none", "mean.terms": "[]"}
    pairs = {"solver.likelihood": "pairwise", "solver.max_distance": 500, "solver.max_lag": 2}
    return model, truth, {"noise_sd": 0.001}, pairs


def multivariate() -> None:
    recover(*bourotte())


def weather() -> None:
    layout(18, 300, 31, 11, ["low", "high", "sun", "wind", "rain"])
    loadings = np.array([[0.7, 0.8, -0.2, 0.3, 0.3], [0.6, 0.5, -0.5, 0.4, 0.5]])
    local, regional = ((np.outer(row, row) + np.diag(1 - row**2)).round(4).tolist() for row in loadings)
    truth = {
        "smoothness": [0.5, 0.8, 0.6, 0.5, 0.7],
        "kappa": [0.008, 0.01, 0.012, 0.015, 0.015],
        "correlation": local,
        "time_scale": 1.2,
        "time_power": 0.8,
        "separability": 0.6,
        "regional_share": [0.5, 0.5, 0.25, 0.35, 0.3],
        "regional_correlation": regional,
        "regional_scale": 0.4,
        "regional_power": 0.9,
    }
    recover({"model.family": "weather"}, truth, {"noise_sd": 0.1}, {})


def storms() -> None:
    layout(30, 15, 20_000, 1, ["rain"])
    truth = {"radius": 4, "duration": 3.5, "velocity": [2, -1]}
    recover({"model.family": "gamma-exceedance"}, truth, {}, {"model.threshold_quantile": 0.95})


def regional() -> None:
    """The whole fit, beside one expectation step of statsmodels at its result."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    irish, stations = (ROOT / f"examples/data/irish_{name}.csv" for name in ("wind_residuals", "stations"))
    fit = best(
        "fit", irish, "--stations", stations, *settings({"model.family": "regional-state-space", "mean.terms": "[]"})
    )
    at, values = fit.result["parameters"], pd.read_csv(irish, index_col=0)[fit.result["components"]].to_numpy()
    peer, rho = KalmanSmoother(k_endog=values.shape[1], k_states=3, k_posdef=1), at["persistence"]
    peer.bind(np.ascontiguousarray(values))
    peer["design"] = np.transpose([at[f"loading_{name}"] for name in ("ahead", "now", "behind")])
    peer["obs_cov"], peer["state_cov"] = at["error_covariance"], [[1 - rho**2]]
    peer["transition"], peer["selection"] = [[rho, 0, 0], [1, 0, 0], [0, 1, 0]], [[1], [0], [0]]
    peer.initialize_stationary()
    began = time.perf_counter()
    loglik, seconds = peer.smooth().llf, time.perf_counter() - began
    steps = fit.result["evaluations"]
    print(f"  fit {fit}, {steps} steps of EM; log-likelihood {fit.result['loglik']:.4f} against {loglik:.4f}")
    print(
        f"  a step: {seconds * steps / fit.seconds:.0f}x as fast as statsmodels' smoother, which takes {seconds:.3g} s"
    )
