"""Writes orbit.csv: a made-up field that turns with the globe, read along a satellite's track for three days."""

import numpy as np
import pandas as pd

WAVES, READINGS, RANGE_KM, DECAY_HOURS = 1500, 8000, 4000, 120
ORBIT_HOURS, INCLINATION = 1.87, np.radians(78)
DEGREES_AN_HOUR = 0.8

random = np.random.default_rng(0)
hours = np.sort(random.uniform(0, 72, READINGS))
angle = 2 * np.pi * hours / ORBIT_HOURS
lat = np.arcsin(np.sin(INCLINATION) * np.sin(angle))
lon = np.arctan2(np.cos(INCLINATION) * np.sin(angle), np.cos(angle)) - 2 * np.pi * hours / 24

# A Matérn field is a sum of random waves. Each reading takes the value that was upstream at the start.
upstream = lon - np.radians(DEGREES_AN_HOUR) * hours
places = 6371 * np.stack([np.cos(lat) * np.cos(upstream), np.cos(lat) * np.sin(upstream), np.sin(lat)], axis=1)
numbers = np.sqrt(8) / RANGE_KM * random.normal(size=(3, WAVES)) / np.sqrt(2 * random.exponential(size=WAVES))
frequencies = random.standard_cauchy(WAVES) / DECAY_HOURS
phases = places @ numbers + hours[:, None] * frequencies + random.uniform(0, 2 * np.pi, WAVES)
values = 10 + 3 * np.sqrt(2 / WAVES) * np.cos(phases).sum(axis=1) + random.normal(0, 0.3, READINGS)

pd.DataFrame(
    {
        "lon": ((np.degrees(lon) + 180) % 360 - 180).round(3),
        "lat": np.degrees(lat).round(3),
        "time": (pd.Timestamp("2024-06-01") + pd.to_timedelta(hours, "h")).strftime("%FT%TZ"),
        "value": values.round(2),
    }
).to_csv("orbit.csv", index=False)
