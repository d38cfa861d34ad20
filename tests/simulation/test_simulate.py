import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

from datamodules.darcy import Darcy
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.simulation.identity import file_fingerprint
from fnc_lightning.simulation.simulate import run_generator, simulate_external, simulate_problem

EXAMPLES = Path(__file__).parents[2] / "examples"
PYTHON = shlex.quote(sys.executable)

# Acts by the number of calls so far, which is the run's index when there is one job.
SCRIPTED = """
import os, signal, subprocess, sys, time
from pathlib import Path

def hang():
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"], start_new_session=True)
    Path("pids.tmp").write_text(f"{os.getpid()} {child.pid}")
    Path("pids.tmp").rename("pids")
    time.sleep(60)

def run(seed):
    with open("calls", "a") as file:
        file.write(".")
    print("chatter")
    return ACTIONS.get(os.path.getsize("calls") - 1, lambda: None)() or {"x": [0.0, 1.0], "u": [seed, 1.0]}
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_hung_processes_end():
    def running(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    wait_for(lambda: not any(running(int(pid)) for pid in Path("pids").read_text().split()))


def wait_for(condition):
    deadline = time.monotonic() + 45
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_problem_does_not_depend_on_jobs(monkeypatch):
    monkeypatch.setattr(Darcy, "runs_per_call", 2)
    for jobs in (1, 2):
        simulate_problem(Darcy(), 5, 3, f"{jobs}.nc", jobs)
    runs = xr.load_dataset("1.nc")
    xr.testing.assert_identical(runs, xr.load_dataset("2.nc"))
    xr.testing.assert_equal(runs.isel(run=[4]), Darcy().simulate([run_generator(3, 4)]).runs)
    written = Path("1.nc").stat().st_mtime_ns
    simulate_problem(Darcy(), 5, 3, "1.nc")
    assert Path("1.nc").stat().st_mtime_ns == written
    with pytest.raises(InputError, match="--overwrite"):
        simulate_problem(Darcy(), 5, 4, "1.nc")
    simulate_problem(Darcy(), 1, 4, "1.nc", overwrite=True)
    assert sorted(path.name for path in Path().iterdir()) == ["1.nc", "2.nc"]


def test_the_examples_can_be_read():
    simulate_external(f"{EXAMPLES / 'heat_function.py'}:simulate", 5, 0, "heat.nc", 1)
    assert read_runs("heat.nc", solution=["u"], parameter=["source"]).fields["solution"].values.shape == (5, 65, 1)
    simulate_external(f"{PYTHON} {shlex.quote(str(EXAMPLES / 'spill_program.py'))}", 5, 0, "spill.nc", 1)
    assert xr.load_dataset("spill.nc").spill_x.dims == ("run",)
    spill = read_runs("spill.nc", solution=["concentration"], parameter=["spill_x"])
    assert spill.fields["solution"].space.domain.names == ("x", "y")


def test_points_that_differ_are_padded_whatever_the_jobs():
    def scattered(seed):
        x = np.sort(np.random.random(3 + seed % 4))
        return {"x": x, "u": 2 * x, "count": np.arange(len(x)), "k": seed, "label": "a"}

    for jobs in (1, 2):
        simulate_external(scattered, 8, 0, f"{jobs}.nc", jobs)
    runs = xr.load_dataset("1.nc")
    xr.testing.assert_identical(runs, xr.load_dataset("2.nc"))
    assert runs.x.dims == ("run", "point") and "x" in runs.coords
    np.testing.assert_array_equal(runs.u, 2 * runs.x)
    np.testing.assert_array_equal(runs["count"].count("point"), 3 + runs.run_seed % 4)
    assert read_runs("1.nc", solution=["u"], parameter=["k"]).fields["solution"].space.domain.names == ("x",)


@pytest.mark.parametrize(
    "save",
    [
        "np.savez(out, y=y, x=x, u=u)",
        "import xarray; xarray.Dataset({'u': (('y', 'x'), u)}, {'x': x, 'y': y}).to_netcdf(out)",
    ],
)
def test_formats_of_an_executable(save):
    setup = (
        "import sys, numpy as np; seed, out = sys.argv[1:]; y = x = np.arange(2.); u = int(seed) + 0 * y[:, None] + x"
    )
    Path("program.py").write_text(f"{setup}\n{save}")
    simulate_external(f"{PYTHON} program.py {{seed}} {{out}}", 2, 0, "runs.nc", 1)
    runs = xr.load_dataset("runs.nc")
    assert runs.u.dims == ("run", "y", "x") and (runs.u == runs.run_seed + runs.x).all()


def test_failed_runs_are_counted_and_skipped():
    actions = (
        "{0: lambda: {'w': 1}, 1: lambda: 1 / 0, 2: lambda: os._exit(3), 3: hang, 5: lambda: os.kill(os.getpid(), 9)}"
    )
    Path("model.py").write_text(f"{SCRIPTED}\nACTIONS = {actions}")
    summary = simulate_external("model:run", 8, 0, "runs.nc", 1, time_limit=3)
    assert (summary.finished, summary.failed) == (3, 5)
    for reason, cause in zip(summary.reasons, ["it gave", "ZeroDivisionError", "status 3", "time limit", "signal"]):
        assert cause in reason
    assert xr.load_dataset("runs.nc").run.values.tolist() == [4, 6, 7]
    assert_hung_processes_end()
    assert simulate_external("model:run", 8, 0, "runs.nc", 1, time_limit=3) == summary
    assert Path("calls").stat().st_size == 8


@pytest.mark.parametrize(
    ("stop", "edit", "calls"), [(signal.SIGKILL, "", 6), (signal.SIGINT, "", 6), (signal.SIGKILL, "#", 9)]
)
def test_resuming_reuses_runs_unless_the_code_changed(stop, edit, calls):
    Path("model.py").write_text(f"{SCRIPTED}\nimport helper\nACTIONS = {{3: hang}}")
    Path("helper.py").write_text("")
    call = "from fnc_lightning.simulation.simulate import *; simulate_external('model.py:run', 5, 0, 'runs.nc', 1)"
    with subprocess.Popen([sys.executable, "-c", call]) as parent:
        wait_for(Path("pids").exists)
        parent.send_signal(stop)
        parent.wait(20)
    assert_hung_processes_end()
    Path("helper.py").write_text(edit)
    assert simulate_external("model.py:run", 5, 0, "runs.nc", 1).finished == 5
    assert Path("calls").stat().st_size == calls and not Path("runs.nc.parts").exists()
    runs = xr.load_dataset("runs.nc")
    assert (runs.u[:, 0] == runs.run_seed).all()


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        ("absent:run", "no module absent"),
        ("model:absent", "no function absent"),
        ("model.py", "not executable"),
        ("absent {seed}", "not found"),
        (f"{PYTHON} model.py > out", "without a shell"),
        ("model:run", r"All 2 runs failed, beginning with run 0 \(seed \d+\): it returned NoneType"),
        (f"{PYTHON} -c 'exit(\"no mesh\")'", "status 1: no mesh"),
    ],
)
def test_messages(simulator, message):
    Path("model.py").write_text("def run(seed): pass")
    with pytest.raises(InputError, match=message):
        simulate_external(simulator, 2, 0, "runs.nc", 1)
    assert not list(Path().glob("runs.nc*"))


def test_installed_libraries_on_the_path_are_no_part_of_a_simulators_identity(monkeypatch):
    Path("site/library-1.dist-info").mkdir(parents=True)
    Path("site/library.py").write_text("")
    Path("model.py").write_text("import library")
    monkeypatch.syspath_prepend("site")
    assert len(file_fingerprint(Path("model.py"))) == 1
