"""The manual's examples run, with every training made small."""

import json
import re
import runpy
import shlex
import warnings
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import pdist
from toys import TINY, bumps

from fnc_lightning import TrustWarning
from fnc_lightning.cli import main
from fnc_lightning.pipeline import configs, contest, recipe

ROOT = Path(__file__).parents[1]
FEW = {"data": {"init_args": {"count": 300}}}


@pytest.fixture(autouse=True)
def small(tmp_path, monkeypatch):
    def shrunk(path, preset, original=configs.stage_config):
        few = {} if path.parent == configs.FILE_CONFIGS else FEW
        return configs.merge(original(path, preset), TINY.get(path.stem.partition("_")[0], {}), few)

    monkeypatch.chdir(tmp_path)
    for module in (configs, recipe):
        monkeypatch.setattr(module, "stage_config", shrunk)
    monkeypatch.setattr(contest, "_TRIALS", 18)
    monkeypatch.setattr(contest, "_TRIALS_IF_NAMED", 18)
    monkeypatch.setattr("fnc_lightning.surrogates.amortised.network._STEPS", 200)
    monkeypatch.setattr("fnc_lightning.evaluation.window_forecast._CASES", 8)
    warnings.simplefilter("ignore", TrustWarning)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def run(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "fnc":
        assert main(arguments) == 0, line
    elif "pysensors" not in line or find_spec("pysensors"):
        with mock.patch("sys.argv", arguments):
            runpy.run_path(ROOT / arguments[0], run_name="__main__")


def test_the_tutorial():
    for line in "".join(blocks("docs/tutorial.md", "sh")).splitlines():
        run(line)
    sensors = pd.read_csv("sensors.csv")
    assert len(sensors) == 10 and pdist(sensors).min() > 8 and "data:image/png" in Path("report.html").read_text()
    free, random = (
        json.loads(Path(f"{name}.json").read_text())["solution"]["unexplained_variance"] for name in ("free", "random")
    )
    assert free < 0.06 and free < 0.8 * random


@pytest.mark.parametrize(
    ("page", "answer"), [("water-network", "best guess of source"), ("methane", "found to within")]
)
def test_the_worked_examples(page, answer):
    Path("examples").symlink_to(ROOT / "examples")
    for line in "".join(blocks(f"docs/{page}.md", "sh")).splitlines():
        run(line.replace("--count 2000", "--count 40 --jobs 1").replace("--count 200", "--count 3 --jobs 1"))
    assert answer in Path("report.html").read_text()


def test_the_monitoring_example(capsys):
    Path("examples").symlink_to(ROOT / "examples")
    for line in "".join(blocks("docs/monitoring.md", "sh")).splitlines():
        run(line.replace("--count 2000", "--count 400 --jobs 1").replace("--windows 14", "--windows 2"))
        if line.startswith("python"):
            pd.read_csv("readings.csv").query("case < 5 and window < 4").to_csv("readings.csv", index=False)
    before, after = (xr.load_dataset(f"{name}.nc") for name in ("before", "after"))
    assert (after.rate_std / after.rate_mean).median() > (before.rate_std / before.rate_mean).median()
    assert "lasts through a case" in capsys.readouterr().out and "Without truth" in Path("report.html").read_text()
    assert "read in 4 windows" in Path("report.html").read_text()


def test_the_readme_on_your_own_data():
    bumps(200).rename(u="temperature", shift="source").to_netcdf("runs.nc")
    Path("readings.csv").write_text("x,temperature\n0.4,0.9\n")
    for line in next(each for each in blocks("README.md", "sh") if "fnc train" in each).splitlines():
        run(line)
    assert xr.load_dataset("posterior.nc").temperature_mean.interp(x=0.4) == pytest.approx(0.9, abs=0.15)


def test_the_python_example():
    names = {}
    exec(blocks("docs/reference.md", "python")[0], names)
    assert names["layout"].positions[:, 0].min() > 0.1 and Path("posterior.png").is_file()


def test_the_stages_one_by_one():
    for line in blocks("docs/training.md", "sh")[0].replace("test_cases 20", "test_cases 1").splitlines():
        run(line)
    assert len(pd.read_csv("lightning_logs/sensors.csv")) == 6


def test_every_link_leads_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE) if anchor else []
            assert not anchor or anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
