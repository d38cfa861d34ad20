"""``--optimizer`` and ``--lr_scheduler``, for modules that have no parameters until they have seen the runs."""

from functools import partial
from typing import Any

from pytorch_lightning import LightningModule
from pytorch_lightning.cli import LightningCLI, instantiate_class
from torch import optim
from torch.optim import Optimizer

from fnc_lightning.errors import InputError

__all__ = ["replace_optimiser", "with_torch_optimiser"]


def with_torch_optimiser(arguments: list[str]) -> list[str]:
    """``--optimizer AdamW`` means torch's. The parser would refuse it, since neuraloperator has one of that name."""
    spelled = list(arguments)
    for index, word in enumerate(arguments):
        name = word.removeprefix("--optimizer=")
        is_value = name != word or arguments[index - 1] == "--optimizer"
        if is_value and isinstance(getattr(optim, name, None), type):
            spelled[index] = f"{word.removesuffix(name)}torch.optim.{name}"
    return spelled


def replace_optimiser(module: LightningModule, optimiser: Any, scheduler: Any) -> None:
    """As LightningCLI does, but only once training starts. A scheduler alone is given the module's own optimiser.

    Args:
        module: Whose ``configure_optimizers`` is replaced.
        optimiser: Its ``class_path`` and ``init_args``, or None.
        scheduler: Likewise.
    """
    if optimiser or scheduler:
        module.configure_optimizers = partial(_configure, module, optimiser, scheduler)  # type: ignore[method-assign]


def _configure(module: LightningModule, optimiser: Any, scheduler: Any) -> Any:
    trained = [each for each in module.parameters() if each.requires_grad]
    try:
        made = instantiate_class(trained, optimiser) if optimiser else _own_optimiser(module)
        schedule = instantiate_class(made, scheduler) if scheduler else None
    except (TypeError, ValueError) as error:
        raise InputError(f"Settings were refused: optimizer or lr_scheduler: {error}") from error
    return LightningCLI.configure_optimizers(module, made, schedule)


def _own_optimiser(module: LightningModule) -> Optimizer:
    found: Any = type(module).configure_optimizers(module)
    while not isinstance(found, Optimizer):
        found = found["optimizer"] if isinstance(found, dict) else found[0]
    for group in found.param_groups:  # The module's own schedule has begun its warm-up.
        group["lr"] = group.pop("initial_lr", group["lr"])
    return found
