"""A methane leak on a 100 m site, in the winds of Chama's plume example.

pip install chama
python benchmarks/tasks/chama_plume.py FOLDER

Writes chama_plume.nc and chama_plume_test.nc. The Gaussian plume, the site, the range of rates and the record of
wind are from Chama (Sandia National Laboratories, BSD). The random priors are ours.
"""

from common import SEED, first_draws, needs, read_options, write_runs

with needs("chama"):
    import numpy as np
    import pandas as pd
    import xarray as xr
    from chama.simulation import GaussianPlume, Grid, Source

RUNS = 3000
CASES = 500
AXIS = np.linspace(0, 100, 41)  # m, for x and y
HEIGHT = 2.0  # m
SOURCE_RANGE = (20, 80)  # m
RATE_RANGE = (0.001, 0.1)  # kg/s
# Chama's examples/wind_data_1hr.csv, in degrees and m/s.
DIRECTIONS = (65, 68, 70, 74, 78, 75, 72, 70, 65, 60, 61, 70, 75, 82, 110, 111, 125, 130, 135, 136, 132, 111, 106, 89)
SPEEDS = (1, 2, 3, 2, 5, 6, 8, 4, 2, 1, 5, 6, 8, 9, 10, 15, 20, 25, 30, 15, 10, 8, 6, 1)
GUSTS = 6  # steady winds, whose plumes are averaged in a run
VEER_SD = 5  # degrees, of a run about the record
MEANDER_SD = 10  # degrees, of a gust about its run
LOG_SPEED_SD = 0.15
STABILITY = "C"
NEGLIGIBLE = 1e-12  # kg/m3; less is stored as zero
UNITS = {"source_x": "m", "source_y": "m", "rate": "kg/s", "wind_direction": "degree", "wind_speed": "m/s"}


def draw(rng):
    run = {}
    run["source_x"] = rng.uniform(*SOURCE_RANGE)
    run["source_y"] = rng.uniform(*SOURCE_RANGE)
    run["rate"] = rng.uniform(*RATE_RANGE)
    hour = rng.integers(len(DIRECTIONS))
    heading = DIRECTIONS[hour] + rng.normal(0, VEER_SD)
    run["directions"] = heading + rng.normal(0, MEANDER_SD, GUSTS)
    run["speeds"] = SPEEDS[hour] * rng.lognormal(0, LOG_SPEED_SD, GUSTS)
    run["wind_direction"] = run["directions"].mean()
    run["wind_speed"] = run["speeds"].mean()
    return run


def concentration(run):
    """``(y, x)``, in kg/m3."""
    grid = Grid(AXIS, AXIS, np.array([HEIGHT]))
    source = Source(run["source_x"], run["source_y"], 0, run["rate"])
    winds = {"Wind Direction": run["directions"], "Wind Speed": run["speeds"], "Stability Class": STABILITY}
    table = GaussianPlume(grid, source, pd.DataFrame(winds)).conc
    return table["S"].to_numpy(float).reshape(GUSTS, AXIS.size, AXIS.size).mean(axis=0)


def simulate(runs):
    fields = np.float32([concentration(run) for run in runs])
    fields[fields < NEGLIGIBLE] = 0
    data = xr.Dataset(coords={name: (name, AXIS, {"units": "m"}) for name in "xy"})
    data["c"] = (("run", "y", "x"), fields, {"units": "kg m-3", "long_name": "methane at 2 m"})
    for name, units in UNITS.items():
        data[name] = ("run", np.float32([run[name] for run in runs]), {"units": units})
    return data


def main():
    options = read_options(__doc__, RUNS, CASES)
    rng = np.random.default_rng(SEED)
    runs = first_draws(lambda: draw(rng), options.runs, RUNS)
    cases = first_draws(lambda: draw(rng), options.cases, CASES)
    write_runs(simulate(runs), options.folder / "chama_plume.nc")
    write_runs(simulate(cases), options.folder / "chama_plume_test.nc")


if __name__ == "__main__":
    main()
