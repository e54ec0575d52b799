"""A global record at irregular times, beside GPBoost's Vecchia fit of the same rows.

    globe.py FILE    a table with lon, lat, time, value and test, such as the jason3 case

It needs GNU time, NumPy, pandas and GPBoost.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from timing import COMMAND, timed

NEIGHBOURS = 30


def by_gpboost(path: Path) -> tuple[float, float]:
    """Its seconds and its RMSE, with a Matérn covariance of time and the chord, and a constant mean."""
    import gpboost

    table = pd.read_csv(path)
    lon, lat = np.radians(table["lon"]), np.radians(table["lat"])
    time_share = table["time"] / np.ptp(table["time"])
    points = np.stack([time_share, np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    held, values, ones = table["test"].to_numpy() == 1, table["value"].to_numpy(), np.ones((len(table), 1))
    began = time.perf_counter()
    peer = gpboost.GPModel(
        gp_coords=points[~held], cov_function="matern_space_time", gp_approx="vecchia", num_neighbors=NEIGHBOURS
    )
    peer.fit(y=values[~held], X=ones[~held])
    means = peer.predict(gp_coords_pred=points[held], X_pred=ones[held], predict_var=True)["mu"]
    return time.perf_counter() - began, float(np.sqrt(np.mean((means - values[held]) ** 2)))


def main(path: Path) -> None:
    ours = timed([COMMAND, "validate", path, "--test-column", "test", "--json"])
    scores = ours.result["scores"][0]
    print(f"ours: {ours}, RMSE {scores['rmse']:.4f}, {scores['coverage90']:.1%} in the 90% intervals", flush=True)
    seconds, error = by_gpboost(path)
    print(f"GPBoost: {seconds:.3g} s, RMSE {error:.4f}, {seconds / ours.seconds:.1f}x (target 5x)")


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
