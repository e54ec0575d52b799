"""Fields that drift, drawn wave by wave with none of driftfield's code."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]


@dataclass
class Drifting:
    """The equation with alpha = alpha_S = 1, on a square of side 100 and in steps of 1."""

    reach: float = 20.0
    sd: float = 0.7
    decay: float = 12.0
    velocity: tuple[float, float] = (2.4, 1.0)

    def at(self, points: Array, random: np.random.Generator, waves: int = 2000) -> Array:
        """Its values at each step's own points, which are given as (steps, count, 2)."""
        kappa = np.sqrt(8) / self.reach
        numbers = kappa * random.normal(size=(2, waves)) / np.sqrt(2 * random.exponential(size=waves))
        fading = np.exp(-(1 + (numbers**2).sum(axis=0) / kappa**2) / self.decay)
        turn = np.exp(-1j * (np.array(self.velocity) @ numbers))
        values = []
        amplitudes = np.zeros(waves, complex)
        for step, own in enumerate(points):
            kept = fading * (step > 0)
            shock = random.normal(size=waves) + 1j * random.normal(size=waves)
            amplitudes = kept * turn * amplitudes + np.sqrt(1 - kept**2) * shock
            phases = own @ numbers
            values.append(np.cos(phases) @ amplitudes.real - np.sin(phases) @ amplitudes.imag)
        return np.asarray(self.sd * np.array(values) / np.sqrt(waves))


def long_table(points: Array, values: Array) -> pd.DataFrame:
    steps = np.repeat(np.arange(len(points)), points.shape[1])
    east, north = points.reshape(-1, 2).T
    return pd.DataFrame({"x": east.round(3), "y": north.round(3), "time": steps, "value": values.ravel()})
