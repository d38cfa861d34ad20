"""Train a coupling with a plain Lightning Trainer, and place sensors with it.

python examples/plain_trainer.py runs.nc --solution u [--parameter source] [--epochs 10] [--steps 100]
"""

import argparse
from pathlib import Path

from pytorch_lightning import Trainer

import fnc_lightning as fnc
from fnc_lightning.tasks.datamodules import FileDataModule
from fnc_lightning.tasks.ebm import EBMModule
from fnc_lightning.tasks.inr import INRModule

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("runs")
parser.add_argument("--solution", required=True)
parser.add_argument("--parameter", nargs="+")
parser.add_argument("--epochs", type=int, default=10)
parser.add_argument("--steps", type=int, default=100, help="in an INR's epoch; the energy takes three times as many")
parser.add_argument("--noise", type=float, default=0.02)
parser.add_argument("--out", type=Path, default="lightning_logs/plain")
options = parser.parse_args()
roles = {"path": options.runs, "solution": options.solution, "parameter": options.parameter}

# One INR for each field that is a function. Hidden numbers need none.
runs = FileDataModule(**roles, steps_per_epoch=options.steps)
inrs = {name: options.out / name for name, space in runs.ensemble.spaces.items() if space.domain.dims}
for name, folder in inrs.items():
    trainer = Trainer(max_epochs=options.epochs, gradient_clip_val=1.0, devices=1, default_root_dir=folder)
    trainer.fit(INRModule(field=name), runs)

runs = FileDataModule(**roles, steps_per_epoch=3 * options.steps, batch_size=256)
trainer = Trainer(max_epochs=options.epochs, devices=1, default_root_dir=options.out / "energy")
trainer.fit(EBMModule(inrs=inrs), runs)

model = fnc.load(options.out / "energy/result")
layout = model.place(4, noise=options.noise)
layout.to_csv(options.out / "sensors.csv")
print(layout)
