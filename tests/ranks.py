"""Run stages on several CPU ranks. They are forked from this one process, which saves importing Lightning in each."""

import atexit
import json
import sys
import time
from pathlib import Path

import torch
from pytorch_lightning import Callback

from fnc_lightning.tasks.stage import Stage


class KeepGradients(Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        if trainer.is_global_zero:
            gradients = {name: each.grad for name, each in module.named_parameters() if each.grad is not None}
            torch.save(gradients, Path(trainer.default_root_dir) / "gradients.pt")


class OnlyRankZeroWrites(Callback):
    def setup(self, trainer, module, stage):
        def refuse(event, arguments):
            if (
                event == "open"
                and str(arguments[0]).startswith(trainer.default_root_dir)
                and set(arguments[1] or "") & set("wax+")
            ):
                raise AssertionError(f"rank {trainer.global_rank} wrote {arguments[0]}")

        if not trainer.is_global_zero:
            sys.addaudithook(refuse)


class FailsAsUnderNCCL(Callback):
    """There, a rank that exits normally waits for the others, which wait for it."""

    def on_train_start(self, trainer, module):
        atexit.register(time.sleep, 600)
        if not trainer.is_global_zero:
            raise RuntimeError("out of memory")


if __name__ == "__main__":
    for arguments in json.loads(Path(sys.argv[1]).read_text()):
        Stage(arguments)
