"""Stand in for the field work: read the last held-out year at the positions in sensors.csv."""

import numpy as np
import pandas as pd
import xarray as xr

sensors = pd.read_csv("sensors.csv")
year = xr.load_dataset("test.nc").air_temperature.isel(time=-1)
values = year.interp(sensors[["latitude", "longitude"]].to_xarray()).values
sensors["air_temperature"] = values + np.random.default_rng(0).normal(0, 0.1, len(sensors))
sensors.to_csv("readings.csv", index=False)
