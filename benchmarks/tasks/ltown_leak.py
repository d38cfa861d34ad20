"""A leak at a random junction of the L-Town water network, seen in its pressures at night.

pip install wntr epyt
python benchmarks/tasks/ltown_leak.py FOLDER

Writes ltown_leak.nc, ltown_leak_test.nc, and ltown_battledim_layout.csv, which lists the competition's 33 pressure
sensors. Each run is one steady state, with demands and pipe roughnesses that are not stored.

The network, its demands, its sensors and the range of leak diameters are from the BattLeDIM 2020 competition (KIOS,
University of Cyprus; EUPL 1.2). The package epyt is needed only for its copy of that network. The solver is
EPANET 2.2, through WNTR (Sandia National Laboratories and US EPA, BSD). The random priors are ours.
"""

import sys
from importlib.metadata import distribution

from common import SEED, epanet, first_draws, needs, read_options, write_runs, write_table

with needs("wntr epyt"):
    import numpy as np
    import pandas as pd
    import xarray as xr
    from wntr.epanet.util import EN
    from wntr.network import WaterNetworkModel

    NETWORK_FILE = distribution("epyt").locate_file("epyt/networks/L-TOWN.inp")

RUNS = 4000
CASES = 500
HOUR = 3600  # s
DAYS = 7
NIGHT = range(2 * HOUR, 4 * HOUR + 1, HOUR // 4)  # s from midnight
DIAMETER_RANGE = (0.0088, 0.0229)  # m
LEVEL_RANGE = (2.45, 3.85)  # m
DEMAND_RANGE = (0.9, 1.1)  # a factor common to all junctions
LOG_DEMAND = (-0.02, 0.2)  # mean and sd of each junction's own factor
ROUGHNESS_RANGE = (0.9, 1.1)  # each pipe's own factor
DISCHARGE_COEFFICIENT = 0.75
GRAVITY = 9.81  # m/s2
TANK = "T1"
PUMP = "PUMP_1"
LEAST_PUMP_FLOW = 1  # m3/h, of a pump that counts as on
PLACEHOLDER_DEMAND = 1e-6  # m3/s; every run overwrites it
ACCURACY = 1e-5
TRIALS = 200
RESET_FLOWS = 10  # ENinitH's flag for a start that does not depend on the last solution
LEAK_TOLERANCE = 0.02  # between the solved leak and the orifice equation
SENSOR_MARK = "PRESSURE SENSOR"
VARIABLES = {
    "leak_node": ("i4", "1"),
    "leak_x": ("f4", "m"),
    "leak_y": ("f4", "m"),
    "leak_flow": ("f4", "m3/h"),
    "leak_diameter": ("f4", "mm"),
    "tank_level": ("f4", "m"),
    "pump_on": ("i4", "1"),
}


def night_demands(network):
    """``(times, junctions)``, in m3/h, through the nights of a week."""
    times = [24 * HOUR * day + second for day in range(DAYS) for second in NIGHT]
    series = [junction.demand_timeseries_list for _, junction in network.junctions()]
    return HOUR * np.array([[demand.at(time) for demand in series] for time in times])


def make_steady(network):
    """Leave each junction one demand, with no pattern."""
    for _, junction in network.junctions():
        junction.demand_timeseries_list.clear()
        junction.demand_timeseries_list.append((PLACEHOLDER_DEMAND, None))
    network.options.time.duration = 0
    network.options.hydraulic.pattern = None
    network.options.hydraulic.accuracy = ACCURACY
    network.options.hydraulic.trials = TRIALS


def draw(rng, demands, pipes):
    times, junctions = demands.shape
    run = {}
    run["leak_node"] = rng.integers(junctions)
    run["diameter"] = rng.uniform(*DIAMETER_RANGE)
    run["tank_level"] = rng.uniform(*LEVEL_RANGE)
    run["pump_status"] = rng.integers(2)
    usual = demands[rng.integers(times)]
    overall = rng.uniform(*DEMAND_RANGE)
    run["demands"] = usual * overall * rng.lognormal(*LOG_DEMAND, junctions)
    run["roughness_factors"] = rng.uniform(*ROUGHNESS_RANGE, pipes)
    return run


class Hydraulics:
    def __init__(self, solver, network):
        self.solver = solver
        self.junctions = [solver.ENgetnodeindex(name) for name in network.junction_name_list]
        self.pipes = [solver.ENgetlinkindex(name) for name in network.pipe_name_list]
        self.roughness = np.array([solver.ENgetlinkvalue(pipe, EN.ROUGHNESS) for pipe in self.pipes])
        self.tank = solver.ENgetnodeindex(TANK)
        self.pump = solver.ENgetlinkindex(PUMP)

    def solve(self, run):
        """The run, with its pressures, its leak's flow and the state in which the controls leave the pump."""
        solver = self.solver
        node = run["leak_node"]
        leak = self.junctions[node]
        effective_area = DISCHARGE_COEFFICIENT * np.pi * run["diameter"] ** 2 / 4
        emitter = effective_area * np.sqrt(2 * GRAVITY) * HOUR
        for junction, demand in zip(self.junctions, run["demands"]):
            solver.ENsetnodevalue(junction, EN.BASEDEMAND, demand)
        for pipe, roughness in zip(self.pipes, self.roughness * run["roughness_factors"]):
            solver.ENsetlinkvalue(pipe, EN.ROUGHNESS, roughness)
        solver.ENsetnodevalue(leak, EN.EMITTER, emitter)
        solver.ENsetnodevalue(self.tank, EN.TANKLEVEL, run["tank_level"])
        solver.ENsetlinkvalue(self.pump, EN.INITSTATUS, run["pump_status"])

        solver.ENopenH()
        solver.ENinitH(RESET_FLOWS)
        solver.ENrunH()
        pressure = [solver.ENgetnodevalue(junction, EN.PRESSURE) for junction in self.junctions]
        flow = solver.ENgetnodevalue(leak, EN.DEMAND) - run["demands"][node]
        pump_on = solver.ENgetlinkvalue(self.pump, EN.FLOW) > LEAST_PUMP_FLOW
        solver.ENcloseH()
        solver.ENsetnodevalue(leak, EN.EMITTER, 0)

        expected = emitter * np.sqrt(pressure[node])
        if not np.isclose(flow, expected, rtol=LEAK_TOLERANCE):
            sys.exit(f"EPANET did not converge: a leak of {flow:.3g} m3/h should be {expected:.3g}.")
        return run | {"pressure": np.float32(pressure), "leak_flow": flow, "pump_on": pump_on}


def as_dataset(runs, sites):
    table = pd.DataFrame(runs)
    table["leak_x"] = sites["x"].to_numpy()[table["leak_node"]]
    table["leak_y"] = sites["y"].to_numpy()[table["leak_node"]]
    table["leak_diameter"] = 1000 * table["diameter"]
    data = xr.Dataset(coords={name: ("node", sites[name].to_numpy(), {"units": "m"}) for name in "xy"})
    data["pressure"] = (("run", "node"), np.stack(table["pressure"]), {"units": "m"})
    data["node_name"] = ("node", sites["name"].to_numpy(str))
    for name, (dtype, units) in VARIABLES.items():
        data[name] = ("run", table[name].to_numpy(dtype), {"units": units})
    return data


def battledim_layout(sites):
    """The network's file marks the sensors' junctions in comments."""
    marked = [line.split()[0] for line in NETWORK_FILE.read_text().splitlines() if SENSOR_MARK in line]
    return sites[sites["name"].isin(marked)]


def main():
    options = read_options(__doc__, RUNS, CASES)
    if not NETWORK_FILE.is_file():
        sys.exit(f"{NETWORK_FILE} is missing. Install a release that has it: pip install epyt==2.3.5.3")
    network = WaterNetworkModel(str(NETWORK_FILE))
    rows = [(*junction.coordinates, name) for name, junction in network.junctions()]
    sites = pd.DataFrame(rows, columns=["x", "y", "name"])
    demands = night_demands(network)
    make_steady(network)

    rng = np.random.default_rng(SEED)
    runs = first_draws(lambda: draw(rng, demands, network.num_pipes), options.runs, RUNS)
    cases = first_draws(lambda: draw(rng, demands, network.num_pipes), options.cases, CASES)
    with epanet(network, units="CMH") as solver:
        hydraulics = Hydraulics(solver, network)
        runs = [hydraulics.solve(run) for run in runs]
        cases = [hydraulics.solve(case) for case in cases]
    write_runs(as_dataset(runs, sites), options.folder / "ltown_leak.nc")
    write_runs(as_dataset(cases, sites), options.folder / "ltown_leak_test.nc")
    write_table(battledim_layout(sites), options.folder / "ltown_battledim_layout.csv")


if __name__ == "__main__":
    main()
