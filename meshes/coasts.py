"""Writes the coasts that maps show: coasts.py LAND_JSON OUT.

LAND_JSON is `land-50m.json` of the package world-atlas 2.0.2, which holds Natural Earth's land as TopoJSON.
"""

import json
import sys
from pathlib import Path

import numpy as np

PER_DEGREE = 180
BREAK = np.full((1, 2), -(2**15))

land = json.loads(Path(sys.argv[1]).read_text())
lines = []
for arc in land["arcs"]:
    degrees = np.cumsum(arc, axis=0) * land["transform"]["scale"] + land["transform"]["translate"]
    lines += [np.round(PER_DEGREE * degrees), BREAK]
np.concatenate(lines).astype("<i2").tofile(sys.argv[2])
