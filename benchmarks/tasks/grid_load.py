"""An unmetered load at a random bus of a 20 kV grid, seen in the buses' voltages.

pip install pandapower power-grid-model power-grid-model-io
python benchmarks/tasks/grid_load.py FOLDER

Writes grid_load.nc, of one window a run, and grid_load_test.nc, whose cases have 8 windows of the same load. The
levels of demand and sun are stored. Each load's and plant's scatter and the supply's voltage are not.

The network is pandapower's MV Oberrhein (University of Kassel and Fraunhofer IEE, BSD), and the solver is
power-grid-model (LF Energy, MPL 2.0). The random priors are ours. pandapower needs pandas 2, so it may want an
environment of its own.
"""

import json

from common import SEED, needs, read_options, write_runs

with needs("pandapower power-grid-model power-grid-model-io"):
    import numpy as np
    import xarray as xr
    from pandapower.networks import mv_oberrhein
    from power_grid_model import PowerGridModel, initialize_array
    from power_grid_model_io.converters import PandaPowerConverter

RUNS = 3000
CASES = 200
WINDOWS = 8
SIZE_RANGE = (0.3, 1.5)  # MW
POWER_FACTOR = 0.95
DEMAND_RANGE = (0.2, 0.7)  # of the rating
SOLAR_RANGE = (0, 0.8)  # of the rating
DARK_SHARE = 0.4  # of windows
LOG_LOAD_SD = 0.25
LOG_SOLAR_SD = 0.15
SUPPLY_SD = 0.002  # p.u.
READ_LEVEL = 20  # kV
IDEAL_SOURCE = 1e20  # VA of short-circuit power: pandapower's external grid has no impedance
WATTS_PER_MW = 1e6
KM_PER_DEGREE = 111.2
RESOLUTION = 2**-18  # p.u.; rounded values compress well
ATTRIBUTES = {
    "voltage": {"units": "1", "long_name": "voltage, p.u."},
    "load_x": {"units": "km"},
    "load_y": {"units": "km"},
    "load_size": {"units": "MW"},
    "demand_level": {"units": "1", "long_name": "metered demand, as a share of the rating"},
    "solar_level": {"units": "1", "long_name": "solar output, as a share of the rating"},
}


class Network:
    def __init__(self):
        net = mv_oberrhein()
        net.load["scaling"] = 1.0
        net.sgen["scaling"] = 1.0
        self.rated_active = net.load["p_mw"].to_numpy()
        self.rated_reactive = net.load["q_mvar"].to_numpy()
        self.rated_solar = net.sgen["p_mw"].to_numpy()
        self.bus_of_load = net.bus.index.get_indexer(net.load["bus"])
        self.read = (net.bus["vn_kv"] == READ_LEVEL).to_numpy()
        self.names = [f"bus_{number}" for number in net.bus.index[self.read]]

        longitude, latitude = np.array([json.loads(point)["coordinates"] for point in net.bus["geo"]]).T
        self.x = (longitude - longitude.min()) * KM_PER_DEGREE * np.cos(np.radians(latitude.mean()))
        self.y = (latitude - latitude.min()) * KM_PER_DEGREE

        converter = PandaPowerConverter()
        components = converter.load_input_data(net, make_extra_info=False)[0]
        components["source"]["sk"] = IDEAL_SOURCE
        self.solver = PowerGridModel(components)
        self.ids = {kind: components[kind]["id"] for kind in ("sym_gen", "source")}
        self.ids["sym_load"] = [converter.get_id("load", number, "const_power") for number in net.load.index]

    def voltages(self, active, reactive, solar, supply):
        """In p.u., at the buses that are read. Powers are in MW and Mvar. Every array has a row for each window."""
        batch = {}
        for kind, ids in self.ids.items():
            batch[kind] = initialize_array("update", kind, (len(supply), len(ids)))
            batch[kind]["id"] = ids
        batch["sym_load"]["p_specified"] = WATTS_PER_MW * active
        batch["sym_load"]["q_specified"] = WATTS_PER_MW * reactive
        batch["sym_gen"]["p_specified"] = WATTS_PER_MW * solar
        batch["source"]["u_ref"] = supply
        return self.solver.calculate_power_flow(update_data=batch)["node"]["u_pu"][:, self.read]


def scatter(rng, log_sd, shape):
    """Log-normal factors of mean 1."""
    return rng.lognormal(-(log_sd**2) / 2, log_sd, shape)


def simulate(network, rng, cases, default, windows):
    drawn = max(cases, default)
    shape = (drawn, windows)
    loads = len(network.rated_active)
    load = rng.integers(loads, size=drawn)[:cases]
    size = rng.uniform(*SIZE_RANGE, drawn)[:cases]
    demand = rng.uniform(*DEMAND_RANGE, shape)[:cases]
    dark = rng.random(shape)[:cases] < DARK_SHARE
    sun = np.where(dark, 0, rng.uniform(*SOLAR_RANGE, shape)[:cases])
    load_shares = demand[..., None] * scatter(rng, LOG_LOAD_SD, (*shape, loads))[:cases]
    solar_shares = sun[..., None] * scatter(rng, LOG_SOLAR_SD, (*shape, len(network.rated_solar)))[:cases]
    supply = rng.normal(1, SUPPLY_SD, (*shape, 1))[:cases]

    unmetered = np.zeros((cases, 1, loads))
    unmetered[np.arange(cases), 0, load] = size
    active = load_shares * network.rated_active + unmetered
    reactive = load_shares * network.rated_reactive + unmetered * np.tan(np.arccos(POWER_FACTOR))
    solar = solar_shares * network.rated_solar
    rows = [values.reshape(cases * windows, -1) for values in (active, reactive, solar, supply)]
    voltage = network.voltages(*rows).reshape(cases, windows, -1)

    bus = network.bus_of_load[load]
    variables = {
        "voltage": (("case", "window", "bus"), np.round(voltage / RESOLUTION) * RESOLUTION),
        "load_x": ("case", network.x[bus]),
        "load_y": ("case", network.y[bus]),
        "load_size": ("case", size),
        "demand_level": (("case", "window"), demand),
        "solar_level": (("case", "window"), sun),
    }
    data = xr.Dataset(coords={"bus": network.names})
    data.coords["x"] = ("bus", network.x[network.read], {"units": "km"})
    data.coords["y"] = ("bus", network.y[network.read], {"units": "km"})
    for name, (dims, values) in variables.items():
        data[name] = (dims, np.float32(values), ATTRIBUTES[name])
    return data


def main():
    options = read_options(__doc__, RUNS, CASES)
    network = Network()
    rng = np.random.default_rng(SEED)
    runs = simulate(network, rng, options.runs, RUNS, windows=1)
    write_runs(runs.squeeze("window").rename(case="run"), options.folder / "grid_load.nc")
    write_runs(simulate(network, rng, options.cases, CASES, WINDOWS), options.folder / "grid_load_test.nc")


if __name__ == "__main__":
    main()
