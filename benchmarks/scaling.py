"""Time and peak memory of ``fnc train`` as the runs and their points grow, and of ``fnc infer`` as the cases do.

python benchmarks/scaling.py 10000x16 100000x16 1000x81 1000x256

Each size is RUNSxSIDE: that many runs on a square grid.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr


def write_runs(path, count, side):
    """A blob of random place and width."""
    x, y, width = np.random.default_rng(0).uniform([0.2, 0.2, 0.1], [0.8, 0.8, 0.2], (count, 3)).astype("f4").T
    axis = np.linspace(0, 1, side, dtype="f4")
    across, up = (np.exp(-(((axis - centre[:, None]) / width[:, None]) ** 2)) for centre in (x, y))
    data = {"u": (("run", "x", "y"), across[:, :, None] * up[:, None]), "width": ("run", width)}
    xr.Dataset(data, {"x": axis, "y": axis}).to_netcdf(path)


def measure(name, line, folder):
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "fnc_lightning", *line.split()], cwd=folder, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"fnc {line} failed")
    print(f"{name}: {time.perf_counter() - started:.0f} s, {usage.ru_maxrss / 2**20:.2f} GB", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for size in sys.argv[1:]:
            write_runs(Path(folder, "runs.nc"), *map(int, size.split("x")))
            measure(
                f"train {size}", f"train runs.nc --solution u --parameter width --preset quick --out {size}", folder
            )
        for cases in (3, 30):
            rows = "".join(f"{case},0.4,0.5,{0.1 + case / 50}\n{case},0.6,0.5,0.2\n" for case in range(cases))
            Path(folder, "readings.csv").write_text("case,x,y,u\n" + rows)
            measure(f"infer {cases} cases", f"infer {sys.argv[1]} readings.csv --noise 0.02", folder)
