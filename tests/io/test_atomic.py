import json
import subprocess
import sys

import numpy as np
import pytest

from fnc_lightning.errors import InputError
from fnc_lightning.io.atomic import atomic_path, write_json, write_text


def test_json_is_strict_and_parents_are_made(tmp_path):
    write_json(path := tmp_path / "a" / "b.json", {"x": np.array([1, np.nan]), "n": np.int64(2)})
    assert json.loads(path.read_text()) == {"x": [1, None], "n": 2}


def test_an_interrupted_write_leaves_the_earlier_file(tmp_path):
    write_text(path := tmp_path / "a.txt", "old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="folder"):
        write_text(tmp_path, "")


def test_a_full_disk_leaves_the_earlier_file(tmp_path):
    (path := tmp_path / "a.nc").write_text("old")
    script = f"""
import resource, numpy, xarray
from fnc_lightning.io.atomic import write_netcdf
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
write_netcdf({str(path)!r}, xarray.Dataset(dict(u=("x", numpy.ones(100_000)))))
"""
    result = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True)
    assert f"InputError: Cannot write {path}" in result.stderr
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
