"""Writes a made-up solar fleet: loggers/NAME.csv for each of eight plants, and plants.csv.

The plants differ in size and in the way that they face, and two of them clip. Their loggers write
nothing in the dark, and one plant is off for a day. The record ends on the evening of 30 May.
"""

from pathlib import Path

import numpy as np
import pandas as pd

DAYS = 31
WAVES = 300
# Kilometres in a step, to the east and the north.
DRIFT = (6, 2)

random = np.random.default_rng(2)
plants = pd.DataFrame(
    {
        "station": ["barn", "school", "depot", "dairy", "quarry", "mill", "airfield", "moor"],
        "lon": random.uniform(9.5, 10.5, 8).round(3),
        "lat": random.uniform(49.7, 50.3, 8).round(3),
        "capacity": [3, 5, 10, 30, 50, 100, 200, 250],
    }
)
tilts = np.radians([35, 20, 10, 30, 25, 40, 20, 30])
azimuths = np.radians([100, 180, 200, 260, 180, 150, 180, 180])
# The modules' peak power, over the inverters'.
oversizing = np.array([1, 1, 1, 1, 1.5, 1, 1.4, 1])

times = pd.date_range("2024-05-01", periods=96 * DAYS, freq="15min", tz="UTC")
declination = np.radians(23.44 * np.sin(2 * np.pi * (np.asarray(times.day_of_year)[:, None] - 81) / 365))
hour_angle = np.radians(15 * (np.asarray(times.hour + times.minute / 60)[:, None] - 12) + plants.lon.to_numpy())
latitude = np.radians(plants.lat.to_numpy())
east = -np.cos(declination) * np.sin(hour_angle)
north = np.cos(latitude) * np.sin(declination) - np.sin(latitude) * np.cos(declination) * np.cos(hour_angle)
up = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
facing = np.sin(tilts) * (np.sin(azimuths) * east + np.cos(azimuths) * north) + np.cos(tilts) * up
height = np.maximum(up, 1e-3)
clear = (up > 0) * (1.1 * 0.7**height**-0.678 * np.maximum(facing, 0) + 0.15 * height**0.7)

kilometres = np.column_stack([71 * plants.lon, 111 * plants.lat])
numbers = random.normal(size=(WAVES, 2)) / np.sqrt(random.chisquare(2, (WAVES, 1))) / 40
amplitudes = random.normal(size=(WAVES, 2)) @ [1, 1j]
clouds = []
for _ in times:
    shocks = random.normal(size=(WAVES, 2)) @ [1, 1j]
    amplitudes = 0.97 * amplitudes * np.exp(-1j * numbers @ DRIFT) + np.sqrt(1 - 0.97**2) * shocks
    clouds.append((np.exp(1j * kilometres @ numbers.T) @ amplitudes).real / np.sqrt(WAVES))
index = np.clip(0.7 + 0.2 * np.array(clouds), 0.05, 1.05)
shares = np.minimum(oversizing * clear * index, 1)
power = pd.DataFrame(shares * plants.capacity.to_numpy(), index=times.rename("time"), columns=plants.station).round(3)
power.loc["2024-05-12", "mill"] = 0

plants.to_csv("plants.csv", index=False)
Path("loggers").mkdir(exist_ok=True)
for name, readings in power[:-96].items():
    readings[readings.index.isin(times[up.max(axis=1) > 0])].rename("power_kw").to_csv(f"loggers/{name}.csv")
tomorrow = power[-96:].sum(axis=1)
print(f"Tomorrow's true total peaks at {tomorrow.max():.0f} kW")
