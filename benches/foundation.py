"""Chronos-2, a pretrained forecaster, on a network of the scoreboard.

    pip install pandas chronos-forecasting
    foundation.py CASE_FOLDER...

As in `driftfield validate`, it forecasts from the last training step and from each later one. The stations go in
together, as one multivariate series, and its median is scored. The weights come from Hugging Face, as amazon/chronos-2.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from chronos import Chronos2Pipeline

# The steps that each forecast sees. The time grows in proportion.
CONTEXT = 256


def scores(pipeline: Any, folder: Path) -> dict[str, Any]:
    case = json.loads((folder / "case.json").read_text())
    table = pd.read_csv(folder / case["data"], index_col=0)
    train = int((pd.to_datetime(table.index, utc=True) <= pd.to_datetime(case["train_until"], utc=True)).sum())
    readings, horizons = table.to_numpy(np.float32).T, case["horizons"]
    began = time.perf_counter()
    ends = range(train, len(table))
    contexts = [readings[:, max(0, end - CONTEXT) : end] for end in ends]
    quantiles, _ = pipeline.predict_quantiles(contexts, max(horizons), quantile_levels=[0.05, 0.5, 0.95])
    seconds = time.perf_counter() - began
    rmse, coverage = [], []
    for horizon in horizons:
        truth = readings[:, train + horizon - 1 :].T
        low, median, high = np.moveaxis(np.stack(quantiles)[: len(truth), :, horizon - 1], -1, 0)
        is_read = np.isfinite(truth)
        rmse.append(float(f"{np.sqrt(np.mean((median - truth)[is_read] ** 2)):.4g}"))
        coverage.append(round(float(np.mean(((low <= truth) & (truth <= high))[is_read])), 2))
    return {"case": folder.name, "rmse": rmse, "coverage": coverage, "seconds": round(seconds, 1)}


if __name__ == "__main__":
    chronos = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
    for name in sys.argv[1:]:
        print(json.dumps(scores(chronos, Path(name))), flush=True)
