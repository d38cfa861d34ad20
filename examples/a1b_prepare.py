"""Split the A1B temperatures for the tutorial, and write a region to exclude, into the working directory."""

import json
from pathlib import Path

import iris_sample_data
import xarray as xr

data = xr.load_dataset(Path(iris_sample_data.path) / "A1B_north_america.nc")
held_out = [year % 5 == 4 for year in range(data.sizes["time"])]
data.isel(time=[not each for each in held_out]).to_netcdf("train.nc")
data.isel(time=held_out).to_netcdf("test.nc")

# A rough outline of the Pacific, where no station can stand.
coast = [[-136, 14], [-94, 14], [-106, 20], [-117, 31], [-125, 40], [-126, 49], [-136, 58], [-136, 14]]
Path("pacific.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [coast]}))
