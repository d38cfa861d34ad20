"""Where should methane detectors stand on a well pad? Chama's Gaussian plume, in changing wind.

fnc simulate examples/methane.py:simulate --count 2000 --out methane.nc
"""

import chama
import numpy as np
import pandas as pd
import xarray as xr

AXIS = np.linspace(0, 100, 21)
HEIGHT = 2.0  # m, of the detectors
WINDS = 6


def simulate(seed: int) -> xr.Dataset:
    """A leak somewhere among the equipment, and the mean concentration over an hour of mostly westerly wind."""
    generator = np.random.default_rng(seed)
    (x, y) = generator.uniform(20, 80, 2)
    rate = generator.lognormal(0, 0.5)
    weather = pd.DataFrame(
        {
            "Wind Direction": generator.normal(0, 30) + generator.normal(0, 25, WINDS),
            "Wind Speed": generator.uniform(2, 5, WINDS),
            "Stability Class": "A",
        }
    )
    grid = chama.simulation.Grid(AXIS, AXIS, [HEIGHT])
    plume = chama.simulation.GaussianPlume(grid, chama.simulation.Source(x, y, 1.0, rate / 1000), weather)
    mean = 1e6 * plume.conc.groupby(["X", "Y"]).S.mean().to_numpy().reshape(len(AXIS), len(AXIS))
    variables = {
        "methane": (("x", "y"), mean, {"units": "mg/m3"}),
        "leak_x": ((), x, {"units": "m"}),
        "leak_y": ((), y, {"units": "m"}),
        "rate": ((), rate, {"units": "g/s"}),
    }
    return xr.Dataset(variables, {name: (name, AXIS, {"units": "m"}) for name in "xy"})
