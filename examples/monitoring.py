"""A gas leak on a site in turning wind, and a stand-in for the real site that differs from the simulator.

fnc simulate examples/monitoring.py:simulate --count 2000 --out site.nc
python examples/monitoring.py sensors.csv readings.csv
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr

AXIS = np.linspace(0, 100, 17)  # m
GUSTS = 8
LEAKS = 16
WINDOWS = 14  # Two a day, for a week.
NOISE = 0.05  # mg/m3


def draw_leak(generator):
    x, y = generator.uniform(30, 70, 2)
    return {"leak_x": x, "leak_y": y, "rate": generator.lognormal(0, 0.5)}


def draw_wind(generator):
    """Mostly from the west."""
    direction = (270 + np.degrees(generator.vonmises(0, 0.7))) % 360
    return {"wind_direction": direction, "wind_speed": generator.uniform(2, 6)}


def plume(x, y, leak, wind, generator):
    """In mg/m3: the mean of a Gaussian plume over gusts, which the anemometer does not resolve."""
    towards = np.radians(270 - wind["wind_direction"] + generator.normal(0, 15, (GUSTS, 1)))
    east = np.ravel(x) - leak["leak_x"]
    north = np.ravel(y) - leak["leak_y"]
    along = east * np.cos(towards) + north * np.sin(towards)
    across = north * np.cos(towards) - east * np.sin(towards)
    width = 3 + 0.2 * along.clip(0)
    shape = np.exp(-(across**2 + along.clip(max=0) ** 2) / (2 * width**2)) / (np.pi * width**2)
    return (1000 * leak["rate"] / wind["wind_speed"] * shape).mean(0).reshape(np.shape(x))


def simulate(seed: int) -> xr.Dataset:
    generator = np.random.default_rng(seed)
    inputs = draw_leak(generator) | draw_wind(generator)
    gas = plume(*np.meshgrid(AXIS, AXIS, indexing="ij"), inputs, inputs, generator)
    units = {"leak_x": "m", "leak_y": "m", "rate": "g/s", "wind_direction": "degree", "wind_speed": "m/s"}
    variables = {name: ((), value, {"units": units[name]}) for name, value in inputs.items()}
    variables["gas"] = (("x", "y"), gas, {"units": "mg/m3"})
    return xr.Dataset(variables, {name: (name, AXIS, {"units": "m"}) for name in "xy"})


def read_site(sensors, seed=1):
    """Buildings turn the wind and shelter sensors, gusts dilute the plume, and the second sensor reads too high."""
    generator = np.random.default_rng(seed)
    tables = []
    leaks = []
    for case in range(LEAKS):
        leaks.append({"case": case} | draw_leak(generator))
        shelter = generator.lognormal(0, 0.35, len(sensors))
        for window in range(WINDOWS):
            wind = draw_wind(generator)
            turned = wind | {"wind_direction": wind["wind_direction"] + generator.normal(0, 15)}
            gas = plume(sensors.x, sensors.y, leaks[-1], turned, generator) * shelter * generator.lognormal(0, 0.3)
            gas = gas + 0.5 * (np.arange(len(sensors)) == 1) + generator.normal(0, NOISE, len(sensors))
            tables.append(sensors[["x", "y"]].assign(case=case, window=window, gas=gas, **wind))
    return pd.concat(tables), pd.DataFrame(leaks)


if __name__ == "__main__":
    readings, truth = read_site(pd.read_csv(sys.argv[1]))
    readings.to_csv(sys.argv[2], index=False)
    truth.to_csv("truth.csv", index=False)
