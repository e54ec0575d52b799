"""Ranks the regional models of the Irish wind by BIC, and simulates a year from the best."""

from pathlib import Path

import driftfield
import pandas as pd

DATA = Path(__file__).parent / "data"
wind = pd.read_csv(DATA / "irish_wind.csv", index_col=0, parse_dates=True).loc["1975":]
shared = {"model.family": "regional-state-space", "model.transform": "box-cox", "mean.terms": ["station", "annual(2)"]}

models = {
    (loadings, errors): driftfield.fit(
        wind, DATA / "irish_stations.csv", shared | {"model.loadings": loadings, "model.errors": errors}
    )
    for loadings, errors in [("free", "full"), ("free", "gauss"), ("linear", "gauss"), ("free", "diagonal")]
}
print(pd.Series({name: model.bic for name, model in models.items()}, name="BIC").sort_values())

year = min(models.values(), key=lambda model: model.bic).simulate(steps=365, unconditional=True)
print(pd.DataFrame({"observed": wind.mean(), "simulated": year.groupby("station")["value"].mean()}).round(1))
