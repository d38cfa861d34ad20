"""The field's code: a run's hidden numbers and conditions, in the forms that are easiest to learn from."""

import numpy as np
import torch
from torch import Tensor, nn

from fnc_lightning.core.ensemble import CONDITIONS, VECTOR
from fnc_lightning.surrogates.places import number_channels, place_channels
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["Code"]

_WIDE_RANGE = 3.0  # A positive number that spans this factor may act through its logarithm, as a rate does.
_MOST_SIGNATURES = 2048


class Code(nn.Module):
    """From scaled ``(..., inputs)``, the vector's channels and then the conditions'.

    Args:
        inputs: How many there are.
        logs: Those whose logarithm is added.
        places: Those that together name a place,
        place_count: and how many places there are.
        sizes: Hidden numbers that may scale a place's effect.

    Attributes:
        zero: The scaled value that stands for zero.
        table: The places, ``(place_count, len(places))``.
    """

    zero: Tensor
    low: Tensor
    log_mean: Tensor
    log_spread: Tensor
    table: Tensor

    def __init__(self, inputs: int, logs: list[int], places: list[int], place_count: int, sizes: list[int]) -> None:
        super().__init__()
        self.settings = {"inputs": inputs, "logs": logs, "places": places, "place_count": place_count, "sizes": sizes}
        self.logs = logs
        self.places = places
        self.sizes = sizes
        self.size = inputs + len(logs)
        self.register_buffer("zero", torch.zeros(inputs))
        for name in ("low", "log_mean", "log_spread"):
            self.register_buffer(name, torch.ones(len(logs)))
        self.register_buffer("table", torch.zeros(place_count, len(places)))

    @classmethod
    def fit(cls, scalings: dict[str, Scaling], inputs: Tensor) -> "Code":
        zero = torch.cat([-(each.mean[0] / each.scale).float() for each in scalings.values()])
        positive = inputs - zero
        spaces = {name: each.space for name, each in scalings.items()}
        hidden = spaces[VECTOR].model_channels
        numbers = number_channels(spaces[VECTOR])
        known = [hidden + each for each in number_channels(spaces[CONDITIONS])] if CONDITIONS in spaces else []
        warps = np.concatenate([_warped_channels(each) for each in scalings.values()])
        places = place_channels(spaces[VECTOR], inputs[:, :hidden].numpy())
        low, high = positive.aminmax(dim=0)
        spanning = (low > 1e-6 * high) & (high > _WIDE_RANGE * low)
        logs = [each for each in numbers + known if spanning[each] and not warps[each] and each not in places]
        table = inputs[:, places].unique(dim=0) if places else inputs[:0, :0]
        sizes = [each for each in numbers if each not in places and high[each] > low[each]]
        sizes = sizes[: _MOST_SIGNATURES // max(len(table), 1)] if places else []
        code = cls(inputs.shape[1], logs, places, len(table), sizes)
        code.zero = zero
        code.table = table
        code.low = low[logs] / 2
        if logs:
            code.log_spread, code.log_mean = torch.std_mean(positive[:, logs].log(), 0)
        return code

    def forward(self, inputs: Tensor) -> Tensor:
        logs = (inputs - self.zero)[..., self.logs].clamp(min=self.low).log()
        return torch.cat([inputs, (logs - self.log_mean) / self.log_spread], -1)

    def place(self, inputs: Tensor) -> Tensor:
        """The index of the nearest place."""
        own = inputs[..., self.places]
        return torch.cdist(own.flatten(0, -2), self.table).argmin(1).view(own.shape[:-1])

    def strengths(self, inputs: Tensor) -> Tensor:
        """What a place's signatures are multiplied by: 1, and each size as a share of its typical value."""
        zero = self.zero[self.sizes]
        sizes = (inputs[..., self.sizes] - zero) / (1 + zero.square()).sqrt()
        return torch.cat([torch.ones_like(inputs[..., :1]), sizes], -1)


def _warped_channels(scaling: Scaling) -> np.ndarray:
    space = scaling.space
    return np.repeat(space.per_channel([each.transform.warps for each in space.variables]), space.widths)
