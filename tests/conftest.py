import fcntl
import os
import signal
from functools import cache
from pathlib import Path

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")  # Tests run side by side, as do the processes that they start.
# A shell's background jobs ignore Ctrl-C, and would pass that on to the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def few_held_out_trials():
    """They would take longer than the tests' small trainings."""
    from fnc_lightning.pipeline import contest

    contest._QUICK_TRIALS = 12


def pytest_collection_modifyitems(items):
    slow = tuple(Path(__file__).with_name("slow.txt").read_text().splitlines()[1:])
    for item in items:
        if item.name.startswith(slow):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def train_once(tmp_path_factory):
    """For all workers together: the second finds the model finished."""
    import fnc_lightning as fnc

    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root

    def train(name, runs, **options):
        folder = root / name
        folder.mkdir(exist_ok=True)
        with (folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / "runs.nc").exists():
                runs.to_netcdf(folder / "runs.nc")
            return fnc.train(folder / "runs.nc", solution="u", preset="quick", out=folder / "model", **options)

    return train


@pytest.fixture(scope="session")
def bump_model(train_once):
    """A coupling of `toys.bumps`."""
    from toys import TINY, bumps

    model = train_once("bumps", bumps(1500), parameter="shift", surrogate="coupling", settings=TINY)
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
def drift_model(train_once):
    """A field of `toys.drifts`."""
    from toys import drifts

    roles = {"parameter": ["source", "size"], "condition": "wind", "transform": {"u": "none"}}
    settings = {"field": {"trainer": {"max_epochs": 4}, "model": {"init_args": {"width": 32, "depth": 2}}}}
    return train_once("drifts", drifts(1500), surrogate="field", settings=settings, **roles)


@pytest.fixture(scope="session")
def slope_models(train_once):
    """Of `toys.slopes`, by kind. Each is trained when it is first asked for."""
    from toys import TINY, slopes

    brief = TINY | {"field": TINY["field"] | {"data": {"init_args": {"steps_per_epoch": 100}}}}
    options = {"parameter": "level", "condition": "load", "settings": brief}
    return cache(lambda kind: train_once(f"slopes_{kind}", slopes(2000), surrogate=kind, **options))
