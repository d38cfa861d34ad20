"""Remember a network's last outputs: placement asks about the same latents at many sets of points."""

from collections.abc import Callable

import torch
from torch import Tensor

__all__ = ["Memo"]

_KEPT = 16


class Memo(dict):
    def __call__(self, function: Callable[[Tensor], Tensor], latents: Tensor) -> Tensor:
        key = (latents.cpu().numpy().tobytes(), latents.device, torch.is_inference_mode_enabled())
        self[key] = self.pop(key) if key in self else function(latents)
        if len(self) > _KEPT:
            del self[next(iter(self))]
        return self[key]
