"""The device that a command computes on."""

import functools
import re
import warnings
from typing import TYPE_CHECKING

from fnc_lightning.errors import InputError, TrustWarning

if TYPE_CHECKING:
    import torch

__all__ = ["ACCELERATORS", "resolve_device"]

ACCELERATORS = ("auto", "cpu", "gpu")


def resolve_device(accelerator: str = "auto", devices: int = 1) -> "torch.device":
    """The device for one of `ACCELERATORS`. Apple's GPUs are never used: they lack the float64 that scalings need.

    Args:
        accelerator: ``auto`` is a GPU where there is one. ``cuda`` is the same as ``gpu``, as in Lightning.
        devices: How many were asked for. Whoever asks for several expects GPUs, and is told if there are none.
    """
    import torch  # The command's parser needs only the names.

    if accelerator not in (*ACCELERATORS, "cuda"):
        raise InputError(f"The accelerator is {accelerator!r}, but must be one of {', '.join(ACCELERATORS)}.")
    if accelerator == "cpu":
        return torch.device("cpu")
    on_cpus = "The work runs on the CPU." if devices == 1 else f"The {devices} devices are processes on the CPU."
    if torch.cuda.is_available():
        if not (capability := _capability_without_kernels()):
            return torch.device("cuda")
        _warn_once(
            f"torch {torch.__version__} has no kernels for this GPU, of compute capability {capability}. {on_cpus} "
            "Install a build of torch for this card, or choose --accelerator cpu."
        )
    elif accelerator != "auto":
        cause = "finds no GPU with a recent enough driver" if torch.version.cuda else "was built without CUDA"
        raise InputError(f"A GPU was asked for, but torch {torch.__version__} {cause}. Choose --accelerator cpu.")
    elif devices > 1:
        _warn_once(f"There is no GPU that torch can use. {on_cpus} If that is meant, choose --accelerator cpu.")
    return torch.device("cpu")


def _capability_without_kernels() -> str | None:
    """That of the first GPU, if torch cannot compute on it. Trying a kernel would take its memory in every rank."""
    import torch

    names = torch.cuda.get_arch_list()
    built = [match for name in names if (match := re.fullmatch(r"(sm|compute)_(\d+)(\d)[a-z]?", name))]
    if not built:  # Such as a build for ROCm.
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch has a warning of its own, of many lines.
        major, minor = torch.cuda.get_device_capability()
    for match in built:
        # Binaries run on later cards of their own generation; PTX is compiled for any later card.
        portable = match[1] == "compute" or int(match[2]) == major
        if portable and (int(match[2]), int(match[3])) <= (major, minor):
            return None
    return f"{major}.{minor}"


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, TrustWarning, stacklevel=3)
