"""A contaminant injected for six hours at a random junction of the Net3 water network, and followed for a day.

pip install wntr
python benchmarks/tasks/net3_contaminant.py FOLDER

Writes net3_contaminant.nc and net3_contaminant_test.nc. Each run has demands of its own, which are not stored.

The solver is EPANET 2.2 and the network is its example Net3, both as shipped with WNTR (Sandia National Laboratories
and US EPA, BSD). The random priors are ours.
"""

from common import SEED, epanet, first_draws, needs, read_options, write_runs

with needs("wntr"):
    import numpy as np
    import xarray as xr
    from wntr.epanet.util import EN
    from wntr.library import model_library
    from wntr.network import WaterNetworkModel

RUNS = 3000
CASES = 500
HOUR = 3600  # s
READING_HOURS = range(2, 25, 2)
LOG10_STRENGTH_RANGE = (1, 2)  # of mg/L
LATEST_START = 6  # h
INJECTION_HOURS = 6
DEMAND_RANGE = (0.9, 1.1)  # a factor common to all junctions
LOG_DEMAND = (-0.02, 0.2)  # mean and sd of each junction's own factor
SET_POINT = 2  # EPANET's kind of source that fixes the concentration leaving a node


def draw(rng, junctions):
    run = {}
    run["source_node"] = rng.integers(junctions)
    run["strength"] = 10 ** rng.uniform(*LOG10_STRENGTH_RANGE)
    run["start_hour"] = rng.integers(LATEST_START + 1)
    run["overall_demand"] = rng.uniform(*DEMAND_RANGE)
    run["own_demands"] = rng.lognormal(*LOG_DEMAND, junctions)
    return run


class Transport:
    def __init__(self, solver, network):
        self.solver = solver
        self.names = network.junction_name_list
        self.x, self.y = np.array([junction.coordinates for _, junction in network.junctions()]).T
        self.junctions = [solver.ENgetnodeindex(name) for name in self.names]
        self.demands = np.array(self.read(EN.BASEDEMAND))

    def read(self, quantity):
        return [self.solver.ENgetnodevalue(junction, quantity) for junction in self.junctions]

    def concentration(self, run):
        """``(time, node)``, in mg/L."""
        solver = self.solver
        for junction, demand in zip(self.junctions, self.demands * run["overall_demand"] * run["own_demands"]):
            solver.ENsetnodevalue(junction, EN.BASEDEMAND, demand)
        solver.ENsolveH()

        source = self.junctions[run["source_node"]]
        solver.ENsetnodevalue(source, EN.SOURCEQUAL, 0)
        solver.ENsetnodevalue(source, EN.SOURCETYPE, SET_POINT)
        solver.ENopenQ()
        solver.ENinitQ(0)
        readings = {}
        step = 1
        while step > 0:
            hour = solver.ENrunQ() / HOUR
            injecting = 0 <= hour - run["start_hour"] < INJECTION_HOURS
            solver.ENsetnodevalue(source, EN.SOURCEQUAL, run["strength"] if injecting else 0)
            if hour in READING_HOURS:
                readings[hour] = self.read(EN.QUALITY)
            step = solver.ENnextQ()
        solver.ENcloseQ()
        solver.ENsetnodevalue(source, EN.SOURCEQUAL, 0)
        return np.float32([readings[hour] for hour in READING_HOURS])

    def simulate(self, runs):
        nodes = np.int32([run["source_node"] for run in runs])
        data = xr.Dataset(coords={"x": ("node", self.x), "y": ("node", self.y)})
        data.coords["time"] = ("time", np.float64(READING_HOURS), {"long_name": "hours from midnight"})
        data["c"] = (("run", "time", "node"), np.stack([self.concentration(run) for run in runs]), {"units": "mg/L"})
        data["node_name"] = ("node", self.names)
        data["source_node"] = ("run", nodes)
        data["source_x"] = ("run", np.float32(self.x[nodes]))
        data["source_y"] = ("run", np.float32(self.y[nodes]))
        for name in ("strength", "start_hour"):
            data[name] = ("run", np.float32([run[name] for run in runs]))
        return data


def main():
    options = read_options(__doc__, RUNS, CASES)
    network = WaterNetworkModel(model_library.get_filepath("Net3"))
    network.options.time.duration = READING_HOURS[-1] * HOUR
    network.options.quality.parameter = "CHEMICAL"

    rng = np.random.default_rng(SEED)
    runs = first_draws(lambda: draw(rng, network.num_junctions), options.runs, RUNS)
    cases = first_draws(lambda: draw(rng, network.num_junctions), options.cases, CASES)
    with epanet(network, units="GPM") as solver:
        transport = Transport(solver, network)
        runs = transport.simulate(runs)
        cases = transport.simulate(cases)
    write_runs(runs, options.folder / "net3_contaminant.nc")
    write_runs(cases, options.folder / "net3_contaminant_test.nc")


if __name__ == "__main__":
    main()
