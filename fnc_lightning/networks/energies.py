"""Energies over the latent vector: densities ``exp(-energy)``, up to a constant."""

import torch
from torch import Tensor, nn

from fnc_lightning.networks.mixture import GaussianMixture

__all__ = ["CorrectedMixture", "Energy", "GatedEnergy", "perceptron"]

_BOUND = 6.0  # Of the correction, in nats. Far from the data the mixture rules, so the density is always proper.
_START = 10.0  # How far above its floor a confined network begins, in nats.
_REACH = 6.0  # Of a confined network, in whitened latents. Its gates multiply, so it would outgrow the quadratic.


def perceptron(inputs: int, outputs: int, width: int, depth: int = 2) -> nn.Sequential:
    """A smooth network that starts as the zero function."""
    layers: list[nn.Module] = []
    for index in range(depth):
        layers += [nn.Linear(width if index else inputs, width), nn.SiLU()]
    last = nn.Linear(width, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(*layers, last)


class Energy(nn.Module):
    """A mixture that can be sampled exactly, times ``exp(-correction)``. This class has no correction."""

    def __init__(self, size: int, components: int = 1) -> None:
        super().__init__()
        self.base = GaussianMixture.standard(size, components)

    def forward(self, latents: Tensor) -> Tensor:
        """The energy of ``(count, size)``, ``(count,)``."""
        return self.correction(latents) - self.base.log_prob(latents)

    def correction(self, latents: Tensor) -> Tensor:
        return latents.new_zeros(len(latents))


class CorrectedMixture(Energy):
    """The default: a fitted mixture, with a network that learns what the mixture misses."""

    def __init__(self, size: int, components: int, width: int = 128) -> None:
        super().__init__(size, components)
        self.network = perceptron(size, 1, width)

    def correction(self, latents: Tensor) -> Tensor:
        return _BOUND * (self.network(latents)[:, 0] / _BOUND).tanh()


class _Encoder(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.lift = nn.Sequential(nn.Linear(inputs, width), nn.GELU())
        self.mix = nn.Sequential(nn.Linear(width, width), nn.GELU())
        self.out = nn.Linear(width, width)

    def forward(self, code: Tensor) -> Tensor:
        lifted = self.lift(code)
        return self.out(self.mix(lifted) + lifted)


def _block(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, outputs), nn.ReLU())


class GatedEnergy(Energy):
    """The paper's network: two branches, whose blocks gate an interpolation between the encodings of both codes.

    Args:
        size: Of the joint code.
        split: How many of its first entries go to the first branch.
        width: Of both branches.
        depth: Gated blocks in a branch.
        components: Of a mixture that only guides the default sampler and design; it is no part of this energy.
        confined: Keep the network above 0, and add :math:`|z|^2 / 2`. It would fall wherever training never looks.
    """

    def __init__(
        self, size: int, split: int, width: int = 128, depth: int = 2, components: int = 1, confined: bool = False
    ) -> None:
        super().__init__(size, components)
        self.split = split
        self.confined = confined
        self.encoders = nn.ModuleList([_Encoder(split, width), _Encoder(size - split, width)])
        self.first = nn.ModuleList(_block(width, width) for _ in range(depth))
        self.second = nn.ModuleList(_block(width, width) for _ in range(depth))
        self.head = nn.Sequential(_block(2 * width, width), _block(width, width // 2), nn.Linear(width // 2, 1))

    def forward(self, latents: Tensor) -> Tensor:
        seen = latents.clamp(-_REACH, _REACH) if self.confined else latents
        one = self.encoders[0](seen[:, : self.split])
        two = self.encoders[1](seen[:, self.split :])
        first = one
        second = two
        for first_block, second_block in zip(self.first, self.second):
            first = first + torch.lerp(one, two, first_block(first))
            second = second + torch.lerp(two, one, second_block(second))
        energy = self.head(torch.cat([first, second], -1))[:, 0]
        # Folded and not cut off, so that a network which sinks to its floor still has a gradient.
        return (energy + _START).abs() + latents.square().sum(1) / 2 if self.confined else energy

    def correction(self, latents: Tensor) -> Tensor:
        return self(latents) + self.base.log_prob(latents)
