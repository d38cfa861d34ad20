import json
import pickle
import resource
import shutil
import signal
import subprocess
import sys

import pytest
import xarray as xr

import fnc_lightning as fnc

NEW_PROCESS = """
import sys
from fnc_lightning.cli import main
model, readings, out = sys.argv[1:]
assert not main(["infer", model, readings, "--noise", "0.02", "--out", out])
assert not main(["place", model, "--sensors", "2", "--noise", "0.02", "--out", out + ".csv"])
assert not {"pytorch_lightning", "neuralop", "torchmetrics", "matplotlib"} & set(sys.modules)
"""


@pytest.fixture
def folder(bump_model, tmp_path):
    return shutil.copytree(bump_model.folder, tmp_path / "model")


def edit_manifest(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_new_process_gives_the_same_answer_without_importing_lightning(bump_model, tmp_path):
    readings, out = tmp_path / "readings.csv", tmp_path / "posterior.nc"
    readings.write_text("x,u\n0.3,0.6\n0.5,0.5\n")
    subprocess.run([sys.executable, "-c", NEW_PROCESS, bump_model.folder, readings, out], check=True)
    xr.testing.assert_equal(xr.load_dataset(out), bump_model.infer([0.3, 0.5], [0.6, 0.5], 0.02).to_xarray())


def test_truncated_weights_are_named(folder):
    weights = next(folder.glob("*.safetensors"))
    weights.write_bytes(weights.read_bytes()[:1000])
    with pytest.raises(fnc.InputError, match=f"{weights.name} is truncated"):
        fnc.load(folder)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"format_version": 4}, "Upgrade"), ({"kind": "os.system"}, "damaged"), ({"settings": {}}, "damaged")],
)
def test_a_manifest_that_cannot_be_followed_is_refused(folder, changes, cause):
    edit_manifest(folder, **changes)
    with pytest.raises(fnc.InputError, match=cause):
        fnc.load(folder)


def test_loading_never_unpickles(folder, monkeypatch):
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.delattr(pickle, name)
    assert fnc.load(folder).kind == "coupling"


def test_a_full_disk_leaves_the_earlier_model_whole(folder, wave_model):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    before = sorted(folder.iterdir())
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(fnc.InputError, match="Cannot write"):
            wave_model.save(folder, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert sorted(folder.iterdir()) == before and fnc.load(folder).kind == "coupling"
