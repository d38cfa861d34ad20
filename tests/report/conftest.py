"""Small runs on every kind of domain, and kriging models of them."""

import numpy as np
import pytest
import xarray as xr

import fnc_lightning as fnc
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.surrogates.kriging.model import GaussianSurrogate
from fnc_lightning.surrogates.storage import save_surrogate


def make_runs(kind, count=40):
    """Runs of ``u``, and the arguments with which to read them."""
    rng = np.random.default_rng(0)
    weights = xr.DataArray(rng.normal(size=(count, 3)), dims=("run", "mode"))
    x, y, z = (xr.DataArray(np.linspace(0, 1, size), dims=name) for name, size in zip("xyz", (9, 7, 6)))
    coords, request, hidden = {"x": x}, {"solution": "u"}, {}
    if kind == "line":
        place, hidden = x, {"a": weights[:, 0], "b": weights[:, 1]}
    elif kind == "vector":
        place, hidden = x, {"weights": weights}
    elif kind == "series":
        time = xr.DataArray(np.arange(5.0), dims="time", attrs={"units": "s"})
        place, coords, request = x + time / 5, {"x": x, "time": time}, request | {"series_dim": "time"}
    elif kind == "dates":
        place, coords = x, {"x": ("x", np.datetime64("2001-01-01", "ns") + np.arange(9) * np.timedelta64(1, "D"))}
    elif kind == "map":  # Latitude first, descending and uneven, with a hole.
        lat, lon = y.rename(y="lat"), x.rename(x="lon")
        place = (lat + lon).where((lat > 0.2) | (lon > 0.2))
        coords = {"lat": (60 - 30 * lat**2).assign_attrs(units="degrees_north"), "lon": 40 * lon}
    elif kind == "volume":
        place, coords = x + y * z, {"x": x, "y": y, "z": z}
    else:
        coords = {name: xr.DataArray(rng.random(80), dims="node") for name in ("xyz" if kind == "cloud" else "xy")}
        place, request = sum(coords.values()), request | {"coordinates": list(coords)}
    u = sum(weights[:, mode] * np.cos((mode + 1) * place) for mode in range(3)).assign_attrs(units="K")
    return xr.Dataset({"u": u, **hidden}, coords), request | {"parameter": list(hidden)}


@pytest.fixture(params=["line", "vector", "series", "dates", "map", "volume", "scattered", "cloud"])
def kind(request):
    return request.param


@pytest.fixture
def runs_of():
    return make_runs


@pytest.fixture
def model_of(tmp_path):
    def fit(runs, request):
        save_surrogate(GaussianSurrogate.of_runs(read_runs(runs, **request)), tmp_path / "model", {"request": request})
        return fnc.load(tmp_path / "model")

    return fit
