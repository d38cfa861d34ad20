"""Score PySensors on the tutorial's held-out years: ten sensors by QR pivoting on ten principal components."""

import numpy as np
import xarray as xr
from pysensors.basis import SVD
from pysensors.reconstruction import SSPOR

train, test = (xr.load_dataset(name).air_temperature.values.astype(float) for name in ("train.nc", "test.nc"))
train, test = ((each - train.mean(0)).reshape(len(each), -1) for each in (train, test))
model = SSPOR(SVD(10, random_state=0), n_sensors=10).fit(train, quiet=True, seed=0)
readings = test[:, model.selected_sensors] + np.random.default_rng(0).normal(0, 0.1, (len(test), 10))
errors = model.predict(readings, method="unregularized") - test
print(f"PySensors leaves {(errors**2).sum() / (test**2).sum():.4f} of the variance unexplained")
