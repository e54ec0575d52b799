"""Writes a made-up day of clouds over 30 sensors, as feed/00.csv to feed/23.csv: one file for each hour.

The clouds move east at 5 m/s until 09:00. They then turn through north, and move west from 15:00.
"""

from pathlib import Path

import numpy as np
import pandas as pd

SENSORS = 30
WAVES = 400
STEP = 120
SPEED = 5

random = np.random.default_rng(3)
times = pd.date_range("2024-06-01", "2024-06-02", freq=f"{STEP}s", inclusive="left")
hours = np.asarray(times.hour + times.minute / 60)
angles = np.pi * np.clip((hours - 9) / 6, 0, 1)
velocities = SPEED * np.column_stack([np.cos(angles), np.sin(angles)])

places = random.uniform(0, 4000, (SENSORS, 2)).round()
# These wave numbers give a Matérn field with a range of about 3 km.
numbers = random.normal(size=(WAVES, 2)) / np.sqrt(random.chisquare(2, (WAVES, 1))) / 1000
amplitudes = random.normal(size=(WAVES, 2)) @ [1, 1j]
readings = []
for velocity in velocities:
    carried = amplitudes * np.exp(-1j * STEP * numbers @ velocity)
    amplitudes = 0.95 * carried + np.sqrt(1 - 0.95**2) * (random.normal(size=(WAVES, 2)) @ [1, 1j])
    field = (np.exp(1j * places @ numbers.T) @ amplitudes).real / np.sqrt(WAVES)
    readings.append(0.6 + 0.12 * field + random.normal(0, 0.01, SENSORS))

names = [f"S{number:02}" for number in range(SENSORS)]
pd.DataFrame({"station": names, "x": places[:, 0], "y": places[:, 1]}).to_csv("sensors.csv", index=False)
table = pd.DataFrame(readings, index=times.rename("time"), columns=names).round(4)
Path("feed").mkdir(exist_ok=True)
for hour in range(24):
    table[times.hour == hour].to_csv(f"feed/{hour:02}.csv")
