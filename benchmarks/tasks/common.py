"""What the scripts of this folder share: options, checks of what is installed and downloaded, EPANET, and output.

Each script takes all its random numbers from one stream, first for the runs and then for the test cases. It draws
for at least the default counts and simulates only what was asked for, so that smaller counts give the first rows of
the full files.
"""

import argparse
import importlib
import sys
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path

SEED = 0


@contextmanager
def needs(packages):
    """Turn a failed import into one line that says what to install."""
    try:
        yield
        importlib.import_module("netCDF4")
    except ImportError as error:
        sys.exit(f"{error}. Install what this script needs: pip install {packages} xarray netCDF4")


def check_download(folder, files, repository):
    """Exit unless ``folder`` holds these files of a repository."""
    for file in files:
        if not (folder / file).is_file():
            sys.exit(f"{folder / file} is missing. Download it: git clone {repository} {folder}")


def count(text):
    value = int(text)
    if value < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return value


def read_options(description, runs, cases=None, downloads=None):
    """``downloads`` maps an option's name to the repository whose clone it names."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="Where to write. Files of the same names are replaced.")
    parser.add_argument("--runs", type=count, default=runs, help="Runs to train on (default: %(default)s).")
    if cases is not None:
        parser.add_argument("--cases", type=count, default=cases, help="Test cases (default: %(default)s).")
    for name, repository in (downloads or {}).items():
        parser.add_argument(f"--{name}", type=Path, required=True, metavar="CLONE", help=f"A clone of {repository}")
    options = parser.parse_args()
    try:
        options.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        sys.exit(f"Cannot make the folder {options.folder}: {error.strerror}.")
    return options


def first_draws(draw, wanted, default):
    """The first ``wanted`` results of ``draw()``, which is called at least ``default`` times."""
    draws = [draw() for _ in range(max(wanted, default))]
    return draws[:wanted]


@contextmanager
def epanet(network, units):
    """EPANET's toolkit, opened on a WNTR network. It runs in a temporary folder, for its scratch files."""
    from wntr.epanet.toolkit import ENepanet
    from wntr.network import write_inpfile

    network.options.report.status = "NO"
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_inpfile(network, "network.inp", units=units)
        solver = ENepanet()
        solver.ENopen("network.inp", "network.rpt", "")
        try:
            yield solver
        finally:
            solver.ENclose()


@contextmanager
def writing(path):
    try:
        yield
    except OSError as error:
        sys.exit(f"Cannot write {path}: {error.strerror}.")
    print(f"Wrote {path}", flush=True)


def write_runs(data, path):
    numbers = [name for name, variable in data.data_vars.items() if variable.dtype.kind in "fi"]
    with writing(path):
        data.to_netcdf(path, engine="netcdf4", encoding={name: {"zlib": True} for name in numbers})


def write_table(table, path):
    with writing(path):
        table.to_csv(path, index=False)
