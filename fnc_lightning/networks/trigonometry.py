"""Sines and cosines, which are half of a SIREN's work. On one core, NumPy's can be twice as quick as PyTorch's."""

import numpy as np
import torch
from torch import Tensor

__all__ = ["cosine", "sine_"]


def sine_(phases: Tensor) -> Tensor:
    """In place, and so not for tensors that autograd follows."""
    if not _suits_numpy(phases):
        return phases.sin_()
    np.sin(phases.numpy(), out=phases.numpy())
    return phases


def cosine(phases: Tensor) -> Tensor:
    return torch.from_numpy(np.cos(phases.numpy())) if _suits_numpy(phases) else phases.cos()


def _suits_numpy(phases: Tensor) -> bool:
    plain = phases.device.type == "cpu" and phases.dtype == torch.float32 and not phases.requires_grad
    return plain and torch.get_num_threads() == 1
