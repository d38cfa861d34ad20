"""The energy's rate and steps are stated by today's configs, and keep their meaning in earlier ones."""

import shutil
from pathlib import Path

import pytest
import yaml

from fnc_lightning.cli import main
from fnc_lightning.pipeline.configs import CONFIGS, read_settings
from fnc_lightning.pipeline.recipe import Recipe

RELEASED = Path(__file__).parents[1] / "released/configs_1_0"
GATED = {"model": {"init_args": {"energy": "gated"}}}
BOTH = {"model": {"init_args": {"learning_rate": 0.002}}, "data": {"init_args": {"steps_per_epoch": 20}}}


def rate_and_steps(config):
    return pytest.approx(config["model"]["init_args"]["learning_rate"]), config["data"]["init_args"]["steps_per_epoch"]


def used(folder, preset="full", settings=None):
    return rate_and_steps(Recipe(folder, Path(), preset, changes=read_settings(settings)).config_in(Path(), "ebm"))


def test_the_shipped_stage_states_what_is_used():
    stated = rate_and_steps(yaml.safe_load((CONFIGS / "stages/ebm.yaml").read_text()))
    assert stated == (0.01, 300) == used(CONFIGS / "plume")


def test_a_finished_model_is_still_named_by_the_same_settings():
    assert Recipe(CONFIGS / "plume", Path()).config("ebm") == Recipe(RELEASED / "plume", Path()).config("ebm")


@pytest.mark.parametrize("folder", [CONFIGS / "plume", RELEASED / "plume"])
@pytest.mark.parametrize(
    ("preset", "settings", "expected"),
    [
        ("full", None, (0.01, 300)),
        ("paper", None, (0.001, None)),
        ("full", {"ebm": GATED}, (0.003, 500)),
        ("full", {"ebm": BOTH}, (0.02, 60)),
        ("full", {"ebm": BOTH, "config_version": 2}, (0.002, 20)),
        ("full", {"ebm": {"model": {"init_args": {"objective": "score_matching"}}}}, (0.001, 100)),
    ],
)
def test_settings_keep_their_meaning(folder, preset, settings, expected):
    assert used(folder, preset, settings) == expected


def test_so_does_a_copy_that_builds_on_the_shipped_stage(tmp_path):
    folder = shutil.copytree(CONFIGS / "plume", tmp_path / "mine")
    with (folder / "ebm.yaml").open("a") as file:
        yaml.safe_dump(BOTH, file)
    assert used(folder) == (0.02, 60)
    assert used(folder, settings={"ebm": GATED}) == (0.006, 100)


def test_a_printed_config_means_what_it_says(tmp_path, capsys):
    def printed(*arguments):
        with pytest.raises(SystemExit):
            main(["fit", "--config", *arguments, "--print_config"])
        return capsys.readouterr().out

    path = tmp_path / "ebm.yaml"
    path.write_text(printed("configs/plume/ebm.yaml", "--model.energy", "gated"))
    assert rate_and_steps(yaml.safe_load(path.read_text())) == (0.003, 500)
    assert rate_and_steps(yaml.safe_load(printed(str(path), "--data.steps_per_epoch", "7"))) == (0.003, 7)
