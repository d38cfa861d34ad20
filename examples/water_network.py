"""Where did a contaminant enter a water network? EPANET's Net3, simulated through WNTR.

fnc simulate examples/water_network.py:simulate --count 2000 --out water.nc
python examples/water_network.py sensors.csv readings.csv    # stands in for field work
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import wntr
import xarray as xr

HOUR = 3600
NOISE = 0.1  # mg/l


def simulate(seed: int) -> xr.Dataset:
    """A day with uncertain demands, in whose first six hours one junction is dosed to 100 mg/l."""
    generator = np.random.default_rng(seed)
    network = wntr.network.WaterNetworkModel("Net3")
    names = network.junction_name_list
    junctions = [network.get_node(name) for name in names]
    for junction in junctions:
        junction.demand_timeseries_list[0].base_value *= generator.lognormal(0, 0.2)
    source = generator.integers(len(names))
    network.add_pattern("dose", [1] * 6 + [0] * 19)
    network.add_source("spill", names[source], "SETPOINT", 0.1, "dose")  # kg/m³
    network.options.quality.parameter = "CHEMICAL"
    network.options.time.duration = 24 * HOUR
    network.options.time.report_timestep = 3 * HOUR
    with tempfile.TemporaryDirectory() as folder:  # EPANET writes files, and runs take place side by side.
        quality = wntr.sim.EpanetSimulator(network).run_sim(str(Path(folder, "run"))).node["quality"].iloc[1:]
    x, y = np.array([junction.coordinates for junction in junctions]).T
    variables = {
        "c": (("time", "junction"), 1000 * quality[names].to_numpy(float), {"units": "mg/l"}),
        "source": f"J{names[source]}",
    }
    coords = {"junction": [f"J{name}" for name in names], "x": ("junction", x), "y": ("junction", y)}
    return xr.Dataset(variables, coords | {"time": ("time", quality.index.to_numpy() / HOUR, {"units": "h"})})


if __name__ == "__main__":
    event = simulate(seed=3)
    readings = event.c.sel(junction=pd.read_csv(sys.argv[1]).junction.tolist())
    readings += NOISE * np.random.default_rng(0).standard_normal(readings.shape)
    readings.to_series().round(2).to_csv(sys.argv[2])
    print(f"The true source is {event.source.item()}.")
