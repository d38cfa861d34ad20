import os
import signal

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")  # Tests run side by side, as do the processes that they start.
# A shell's background jobs ignore Ctrl-C, and would pass that on to the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def few_held_out_trials():
    """They would take longer than the tests' small trainings."""
    from fnc_lightning.pipeline import contest

    contest._QUICK_TRIALS = 12


@pytest.fixture(scope="session")
def bump_model(tmp_path_factory):
    """A coupling of `toys.bumps`."""
    from toys import TINY, bumps

    import fnc_lightning as fnc

    folder = tmp_path_factory.mktemp("bumps")
    bumps(1500).to_netcdf(folder / "runs.nc")
    model = fnc.train(
        folder / "runs.nc",
        solution="u",
        parameter="shift",
        surrogate="coupling",
        out=folder / "model",
        preset="quick",
        settings=TINY,
    )
    assert model.kind == "coupling"
    return model


@pytest.fixture(scope="session")
def wave_model(tmp_path_factory):
    """Kriging of `toys.waves`, where it is exact."""
    from toys import kriging, waves

    import fnc_lightning as fnc
    from fnc_lightning.surrogates.storage import save_surrogate

    folder = tmp_path_factory.mktemp("waves")
    save_surrogate(kriging(waves(2000), solution=["u", "v"], parameter="level"), folder)
    return fnc.load(folder)


@pytest.fixture(scope="session")
def drift_model(tmp_path_factory):
    """A field of `toys.drifts`."""
    from toys import drifts, trained

    roles = {"parameter": ["source", "size"], "condition": "wind", "transform": {"u": "none"}}
    settings = {"field": {"trainer": {"max_epochs": 4}, "model": {"init_args": {"width": 32, "depth": 2}}}}
    return trained(drifts(1500), tmp_path_factory.mktemp("drifts"), "field", settings=settings, **roles)


@pytest.fixture(scope="session")
def slope_models(tmp_path_factory):
    """Of `toys.slopes`, by kind. Each is trained when it is first asked for."""
    from functools import cache

    from toys import TINY, slopes, trained

    folder = tmp_path_factory.mktemp("slopes")
    brief = TINY | {"field": TINY["field"] | {"data": {"init_args": {"steps_per_epoch": 100}}}}
    return cache(lambda kind: trained(slopes(2000), folder, kind, parameter="level", condition="load", settings=brief))
