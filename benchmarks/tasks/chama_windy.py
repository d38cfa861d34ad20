"""A methane leak on a 100 m site, in a recorded wind that can come from any side.

pip install chama
python benchmarks/tasks/chama_windy.py FOLDER

Writes chama_windy.nc, of one window a run, and chama_windy_test.nc, whose cases have 8 windows of the same leak.
A window's mean wind is stored. Its gusts and its stability class are not, so they act as noise.

The Gaussian plume, the site and the range of rates are from Chama (Sandia National Laboratories, BSD). The random
priors are ours.
"""

from common import SEED, first_draws, needs, read_options, write_runs

with needs("chama"):
    import numpy as np
    import pandas as pd
    import xarray as xr
    from chama.simulation import GaussianPlume, Grid, Source

RUNS = 3000
CASES = 200
WINDOWS = 8
AXIS = np.linspace(0, 100, 21)  # m, for x and y
HEIGHT = 2.0  # m
LEAK_RANGES = {"source_x": (20, 80), "source_y": (20, 80), "rate": (0.001, 0.1)}
PREVAILING = 340  # degrees; near north, so that directions wrap around
VON_MISES_KAPPA = 1
LEAST_SPEED = 2  # m/s
WEIBULL_SCALE = 4  # m/s
WEIBULL_SHAPE = 2
GUSTS = 8  # steady winds, whose plumes are averaged in a window
MEANDER_SD = 15  # degrees
LOG_SPEED_SD = 0.15
STABILITIES = ("A", "B", "C")
MG_PER_KG = 1e6
RESOLUTION = 2**-7  # mg/m3; rounded values compress well
ATTRIBUTES = {
    "source_x": {"units": "m"},
    "source_y": {"units": "m"},
    "rate": {"units": "kg s-1"},
    "wind_direction": {"units": "degree", "standard_name": "wind_from_direction"},
    "wind_speed": {"units": "m s-1", "standard_name": "wind_speed"},
    "c": {"units": "mg m-3", "long_name": "methane at 2 m above background, mean of the window"},
}


def draw_leak(rng):
    return {name: rng.uniform(*limits) for name, limits in LEAK_RANGES.items()}


def draw_wind(rng):
    direction = (PREVAILING + np.degrees(rng.vonmises(0, VON_MISES_KAPPA))) % 360
    speed = LEAST_SPEED + WEIBULL_SCALE * rng.weibull(WEIBULL_SHAPE)
    # A compass gives where the wind comes from. Chama takes where it goes, anticlockwise from the x axis.
    heading = 270 - direction
    gusts = {}
    gusts["Wind Direction"] = (heading + rng.normal(0, MEANDER_SD, GUSTS)) % 360
    gusts["Wind Speed"] = speed * rng.lognormal(0, LOG_SPEED_SD, GUSTS)
    gusts["Stability Class"] = rng.choice(STABILITIES)
    return {"wind_direction": direction, "wind_speed": speed, "gusts": gusts}


def concentration(leak, wind):
    """``(y, x)``, in mg/m3."""
    grid = Grid(AXIS, AXIS, np.array([HEIGHT]))
    source = Source(leak["source_x"], leak["source_y"], 0, leak["rate"])
    table = GaussianPlume(grid, source, pd.DataFrame(wind["gusts"])).conc
    mean = table["S"].to_numpy(float).reshape(GUSTS, AXIS.size, AXIS.size).mean(axis=0)
    return np.round(MG_PER_KG * mean / RESOLUTION) * RESOLUTION


def simulate(rng, cases, default, windows):
    leaks = first_draws(lambda: draw_leak(rng), cases, default)
    winds = first_draws(lambda: [draw_wind(rng) for _ in range(windows)], cases, default)
    data = xr.Dataset(coords={name: (name, AXIS, {"units": "m"}) for name in "xy"})
    for name in LEAK_RANGES:
        data[name] = ("case", np.float32([leak[name] for leak in leaks]), ATTRIBUTES[name])
    for name in ("wind_direction", "wind_speed"):
        values = [[wind[name] for wind in series] for series in winds]
        data[name] = (("case", "window"), np.float32(values), ATTRIBUTES[name])
    fields = [[concentration(leak, wind) for wind in series] for leak, series in zip(leaks, winds)]
    data["c"] = (("case", "window", "y", "x"), np.float32(fields), ATTRIBUTES["c"])
    return data


def main():
    options = read_options(__doc__, RUNS, CASES)
    rng = np.random.default_rng(SEED)
    runs = simulate(rng, options.runs, RUNS, windows=1)
    write_runs(runs.squeeze("window").rename(case="run"), options.folder / "chama_windy.nc")
    write_runs(simulate(rng, options.cases, CASES, WINDOWS), options.folder / "chama_windy_test.nc")


if __name__ == "__main__":
    main()
