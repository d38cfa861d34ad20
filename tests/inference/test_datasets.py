"""Results as other programs read them."""

import numpy as np
import pytest
import xarray as xr
from toys import kriging

from fnc_lightning.inference.datasets import arviz_data, merged, samples_dataset
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.pipeline.model import Model
from fnc_lightning.sensors.readings import Readings

GENERATOR = np.random.default_rng(0)
RUNS = xr.Dataset(
    {
        "u": (("run", "well"), GENERATOR.normal(size=(40, 3)), {"standard_name": "air_temperature", "units": "K"}),
        "soil": ("run", ["clay", "sand", "sand", "sand"] * 10),
        "wet": ("run", [True, False] * 20),
    },
    {"well": ["J-3", "J-17", "J-20"]},
)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("windows", [1, 2])
def test_arviz_summarises_draws_and_knows_the_names(windows):
    arviz = pytest.importorskip("arviz")
    runs = read_runs(RUNS, solution="u", parameter=["soil", "wet"])
    drawn = merged([samples_dataset(field.space, field.values) for field in runs.fields.values()])
    readings = Readings.from_arrays(runs.spaces["solution"], ["J-17", "J-3"], [[1.0], [2.0]], 0.1)
    data = arviz_data(drawn, runs.spaces, [readings] * windows, ["May", "June"][:windows])
    means = arviz.summary(data)["mean"].astype(float)
    assert (means["soil[sand]"], means["wet[True]"]) == (0.75, 0.5)
    assert means["u[J-17]"] == pytest.approx(RUNS.u.values[:, 1].mean(), abs=0.01)
    assert data["observed_data"]["well"].values.tolist() == ["J-17", "J-3"] * windows


def test_a_spread_is_not_labelled_as_the_quantity(tmp_path):
    result = Model(kriging(RUNS, solution="u"), {}, tmp_path).infer(["J-3"], [[1.0]], 0.1).to_xarray(at=["J-17"])
    assert result.u_mean.attrs == RUNS.u.attrs and result.well.values.tolist() == ["J-17"]
    assert result.u_std.standard_name == "air_temperature standard_error"
    assert (result.u_std.long_name, result.u_q05.long_name) == ("standard deviation of u", "5% quantile of u")
