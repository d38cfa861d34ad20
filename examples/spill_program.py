#!/usr/bin/env python3
"""A simulator as an executable, which could be in any language: a spill at a random place spreads over a square.

fnc simulate "examples/spill_program.py {seed} {out}" --count 200 --seed 0 --out runs.nc
"""

import csv
import math
import random
import sys
from itertools import product
from pathlib import Path

generator = random.Random(int(sys.argv[1]))
spill_x = generator.uniform(0.2, 0.8)
spill_y = generator.uniform(0.2, 0.8)
width = generator.uniform(0.15, 0.25)

with Path(sys.argv[2]).open("w", newline="") as file:
    writer = csv.writer(file)
    # A column that is constant within every run becomes a scalar parameter.
    writer.writerow(["x", "y", "concentration", "spill_x", "spill_y"])
    for x, y in product([step / 15 for step in range(16)], repeat=2):
        writer.writerow([x, y, math.exp(-((math.dist((x, y), (spill_x, spill_y)) / width) ** 2)), spill_x, spill_y])
