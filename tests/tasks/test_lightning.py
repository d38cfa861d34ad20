"""What a user of Lightning expects of the modules and of `fnc fit`."""

import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.cli import LightningCLI
from toys import bumps

import fnc_lightning as fnc
from fnc_lightning.cli import main
from fnc_lightning.surrogates.storage import load_folder, read_manifest
from fnc_lightning.tasks import ebm, inr
from fnc_lightning.tasks.datamodules import FileDataModule
from fnc_lightning.tasks.ebm import EBMModule
from fnc_lightning.tasks.inr import INRModule
from fnc_lightning.tasks.operator import OperatorModule
from fnc_lightning.tasks.stage import Stage

ROOT = Path(__file__).parents[2]
BRIEF = "--data.parameter shift --data.steps_per_epoch 3 --trainer.max_epochs 1"
SMALL = {
    "inr_solution": "--model.latent_size 2 --model.bandwidth 1 --model.width 8 --trainer.callbacks []",
    "ebm": "--model.shear_steps 2 --model.most_components 1 --model.residual false",
}
STAGE = Path("lightning_logs/file/inr_solution")
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}


class Meddler(Callback):
    pass


class Watcher(Callback):
    only_watches = True


@pytest.fixture(autouse=True)
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bumps(60, points=9).to_netcdf("runs.nc")


@pytest.fixture
def steps(monkeypatch):
    """The INRs' training steps, as they are taken."""
    taken = []
    loss = INRModule.loss
    monkeypatch.setattr(INRModule, "loss", lambda self, *more: taken.append(self.global_step) or loss(self, *more))
    return taken


def command(more="", stage="inr_solution", subcommand="fit"):
    return main(f"{subcommand} --config configs/file/{stage}.yaml {BRIEF} {SMALL[stage]} {more}".split())


def data(path="runs.nc"):
    return FileDataModule(path, "u", "shift", steps_per_epoch=3)


def fitted(module, folder):
    trainer = Trainer(max_epochs=1, default_root_dir=folder, **QUIET)
    trainer.fit(module, data())
    return trainer.checkpoint_callback.best_model_path


def small_inr():
    return INRModule(latent_size=2, bandwidth=1, width=8)


def last_checkpoint(folder=STAGE):
    (path,) = folder.glob("last-*.ckpt")
    return torch.load(path)


@pytest.mark.parametrize("kind", [INRModule, EBMModule, OperatorModule])
def test_a_checkpoint_alone_restores_a_module(kind):
    if kind is EBMModule:
        fitted(small_inr(), "logs/anywhere")
        module = EBMModule("gated", shear_steps=2, most_components=1, inrs={"solution": Path("logs/anywhere")})
    else:
        module = small_inr() if kind is INRModule else OperatorModule(latent_size=2, width=4, most_components=1)
    shutil.copy(fitted(module, "logs/stage"), "alone.ckpt")
    expected = torch.cat(Trainer(**QUIET).predict(module, data()))
    shutil.rmtree("logs")

    restored = kind.load_from_checkpoint("alone.ckpt")
    assert restored.hparams == module.hparams and restored.hparams.patience
    torch.testing.assert_close(restored.state_dict(), module.state_dict())
    torch.testing.assert_close(torch.cat(Trainer(**QUIET).predict(restored, data())), expected, atol=1e-3, rtol=1e-3)


def test_a_checkpoint_that_does_not_fit_gets_a_message(capsys):
    path = fitted(small_inr(), "logs")
    with pytest.raises(fnc.InputError, match="of the class INRModule"):
        EBMModule.load_from_checkpoint(path)
    with pytest.raises(fnc.InputError, match="does not stand alone"):
        INRModule.load_from_checkpoint(next(ROOT.glob("tests/stored/version_1/stages/*/*/inr_solution/*.ckpt")))
    with pytest.raises(fnc.InputError, match="no INR of these runs"):
        fitted(EBMModule(inrs={"solution": "absent"}), "energy")
    assert command(f"--ckpt_path {path}", subcommand="validate") == 0
    bumps(60, points=11).to_netcdf("runs.nc")
    assert command(f"--ckpt_path {path}", subcommand="validate") == 2
    assert "was made for runs" in capsys.readouterr().err


def test_the_script_for_a_plain_trainer_ends_with_a_layout(monkeypatch):
    runs = bumps(100, points=17)
    runs.assign(source=runs.u.cumsum("x")).to_netcdf("runs.nc")
    # Without the pilots and the coupling layer, which take most of the time.
    monkeypatch.setattr(inr, "choose", lambda *_: (3, 1.0))
    fit_code_map = ebm.fit_code_map
    monkeypatch.setattr(ebm, "fit_code_map", lambda *arguments: fit_code_map(*arguments[:-1], 5))
    (line,) = [each for each in (ROOT / "docs/training.md").read_text().splitlines() if "python examples/" in each]
    script, *arguments = line.split()[1:]
    monkeypatch.setattr("sys.argv", [script, *arguments, "--epochs", "1", "--steps", "10"])
    names = runpy.run_path(ROOT / script)
    assert names["model"].kind == "coupling" and set(names["inrs"]) == {"solution", "parameter"}
    assert names["layout"].expected_error[-1] < 0.5 and len(pd.read_csv("lightning_logs/plain/sensors.csv")) == 4


@pytest.mark.parametrize(
    ("options", "rate", "setting"),
    [
        ("--optimizer SGD --optimizer.lr 0.02", 0.02, "momentum"),
        ("--optimizer SGD --optimizer.lr 0.02 --lr_scheduler ExponentialLR --lr_scheduler.gamma 0.5", 0.01, "momentum"),
        ("--model.learning_rate 0.004 --lr_scheduler ExponentialLR --lr_scheduler.gamma 0.5", 0.002, "betas"),
    ],
)
def test_the_optimiser_and_the_scheduler_can_be_chosen(options, rate, setting):
    assert command(options) == 0
    group = last_checkpoint()["optimizer_states"][0]["param_groups"][0]
    assert group["lr"] == pytest.approx(rate) and setting in group


def test_only_what_may_change_the_result_trains_again(steps):
    assert command() == 0
    watching = [
        "--trainer.callbacks+=LearningRateMonitor --trainer.callbacks+=ModelCheckpoint --trainer.log_every_n_steps 1",
        f"--trainer.callbacks+={__name__}.Watcher --trainer.logger CSVLogger --trainer.logger.save_dir csv",
    ]
    assert [command(options) for options in watching] == [0, 0] and len(steps) == 3
    assert command(f"--trainer.callbacks+={__name__}.Meddler") == 0 and len(steps) == 6
    assert command("--optimizer AdamW") == 0 and len(steps) == 9


def test_more_epochs_go_on_and_fewer_start_afresh(steps):
    for epochs in (2, 3, 1):
        assert command(f"--trainer.max_epochs {epochs} --model.patience null") == 0
    assert steps == [*range(9), *range(3)]
    assert command("--trainer.max_epochs 3 --model.patience null") == 0 and len(steps) == 12


def test_a_fast_dev_run_runs_the_whole_chain_and_replaces_nothing():
    def files():
        kept = [path for path in STAGE.rglob("*") if path.is_file() and "fast_dev_run" not in path.parts]
        return {path: path.read_bytes() for path in kept}

    assert [command("--trainer.fast_dev_run true", stage) for stage in SMALL] == [0, 0]
    assert read_manifest("lightning_logs/file/ebm/fast_dev_run/result")["kind"] == "coupling"
    assert command() == 0
    before = files()
    assert command("--trainer.fast_dev_run true --model.latent_size 3") == 0
    assert files() == before
    assert load_folder(STAGE / "fast_dev_run/result")[1]["codes"].shape == (60, 3)


def test_scalars_reach_another_logger_and_the_energy_uses_what_it_is_given():
    assert command() == 0
    logger = "--trainer.logger CSVLogger --trainer.logger.save_dir csv --trainer.log_every_n_steps 2"
    assert command(f"{logger} --model.learning_rate 0.002", "ebm") == 0
    logged = pd.read_csv(next(Path("csv").rglob("metrics.csv")))
    assert logged[["train/loss", "val/score", "placement/unexplained_variance"]].notna().any().all()
    checkpoint = last_checkpoint(STAGE.with_name("ebm"))
    assert checkpoint["global_step"] == 3
    assert checkpoint["optimizer_states"][0]["param_groups"][0]["initial_lr"] == 0.002


@pytest.mark.parametrize(
    "options",
    ["--optimizer SGD --optimizer.lr -1", "--accelerator abacus", "--config_version 3", "--ckpt_path runs.nc"],
)
def test_bad_options_get_one_line(options, capsys):
    assert command(options) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_no_private_method_of_the_cli_is_overridden():
    shared = vars(Stage).keys() & vars(LightningCLI).keys()
    assert not [name for name in shared if name.startswith("_") and not name.endswith("__")]
