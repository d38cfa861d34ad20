"""Neural posterior estimation (Papamakarios and Murray, 2016) of the hidden numbers, for one layout."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from fnc_lightning.core.ensemble import SOLUTION, VECTOR
from fnc_lightning.inference.resampling import systematic
from fnc_lightning.networks.density import Density, DensityNetworks
from fnc_lightning.networks.schedule import one_cycle
from fnc_lightning.progress import progress
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.bank import leading_directions
from fnc_lightning.surrogates.conditional import Gaussians
from fnc_lightning.surrogates.features import Features
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["Amortised"]

_MEMBERS, _STEPS, _BATCH, _RATE, _DECAY = 3, 3000, 128, 4e-3, 0.1
_SQUARED_ERROR = 3.0  # Beside the likelihood, which alone would spend the network on the cases that are easy.
_MOST_INPUTS = 128
_REPEATS, _SIMULATED_VALUES = 48, 1e7
_COVERAGE = 0.89  # For one member; the ensemble's intervals are a little wider.
_WIDENINGS = 1.12 ** np.arange(-2, 16)
_TEMPERATURES = 1.1 ** np.arange(-2, 12)


class Amortised:
    """Networks that are trained on simulated readings of the kept runs, and so have no surrogate's error.

    Each member leaves out a fold of the runs, the first member the unseen ones. The folds calibrate the widths.

    Attributes:
        blocks: The vector's scaled channels: all numbers together, and then each category.
        features: Of the sensors.
        left_out: The runs of each fold, ``(members, runs)``,
        readings: and their readings.
    """

    def __init__(self, surrogate: Surrogate, sites: Sites) -> None:
        bank, space, self._scaling = surrogate.runs, surrogate.spaces[VECTOR], surrogate.scalings[VECTOR]
        self.features, self._targets = Features(surrogate, SOLUTION, sites), bank.values(VECTOR)[:, 0]
        channels = torch.arange(space.model_channels, device=surrogate.device)
        own = [(each.transform, channels[space.model_slices[each.name]]) for each in space.variables]
        self.blocks = [torch.cat([channels[:0], *(each for transform, each in own if not transform.classes)])]
        self.blocks += [block for transform, each in own if transform.classes for block in each.split(transform.width)]
        self._classes = [
            (self._targets * self._scaling.scale + self._scaling.mean)[:, block].argmax(1) for block in self.blocks[1:]
        ]

        values, generator = self.features.sensed(), np.random.default_rng(0)
        self.left_out = (len(bank) - 1 - torch.arange(_MEMBERS * bank.unseen, device=surrogate.device)).view(
            _MEMBERS, -1
        )
        self.readings = self.features.simulate(values[self.left_out.flatten().cpu()], generator).reshape(
            *self.left_out.shape, *values.shape[1:]
        )
        repeats = int(np.clip(_SIMULATED_VALUES / values.size, 2, _REPEATS))
        simulated = torch.stack([self.features(self.features.simulate(values, generator)) for _ in range(repeats)])
        self._centre, self._whitening = _whitening(simulated[0], self.features.read)
        self._networks = self._trained((simulated - self._centre) @ self._whitening)
        self._calibrate()

    def left_out_means(self) -> Tensor:
        """Each member's posterior means in its own fold, scaled, ``(members, runs, channels)``."""
        density = self._density(self.readings)
        return self._joined(density.mean, self._probabilities(density))

    def gaussians(self, readings: np.ndarray, count: int) -> Gaussians:
        """The ensemble's posterior given ``(sensors, channels)``."""
        density = self._density(np.broadcast_to(readings, (_MEMBERS, 1, *readings.shape)))
        chosen = systematic(density.log_weights.flatten().exp() / _MEMBERS, count)
        means, widths = (each.flatten(0, 2)[chosen] for each in (density.means, density.widths))
        centres = self._joined(means, [each.mean(0).expand(count, -1) for each in self._probabilities(density)])
        return Gaussians(centres, torch.zeros_like(centres).index_copy(1, self.blocks[0], widths * self._widening))

    def _density(self, readings: np.ndarray) -> Density:
        return self._networks((self.features(readings) - self._centre) @ self._whitening)

    def _probabilities(self, density: Density) -> list[Tensor]:
        return [(logits / temperature).softmax(-1) for logits, temperature in zip(density.logits, self._temperatures)]

    def _joined(self, numbers: Tensor, probabilities: list[Tensor]) -> Tensor:
        scaled = [
            ((each - self._scaling.mean[0, block]) / self._scaling.scale[block]).float()
            for each, block in zip(probabilities, self.blocks[1:])
        ]
        return torch.cat([numbers, *scaled], -1)[..., torch.cat(self.blocks).argsort()]

    @torch.enable_grad()
    def _trained(self, inputs: Tensor) -> DensityNetworks:
        """On ``(repeats, runs, inputs)``."""
        generator, numbers = torch.Generator(inputs.device).manual_seed(0), self._targets[:, self.blocks[0]]
        networks = DensityNetworks(
            _MEMBERS, inputs.shape[2], numbers.shape[1], [len(each) for each in self.blocks[1:]], generator
        )
        every = torch.arange(inputs.shape[1], device=inputs.device)
        own = torch.stack([every[~torch.isin(every, fold)] for fold in self.left_out])
        steps = min(_STEPS, 2 * own.shape[1])  # More would only memorise few runs.
        optimiser = torch.optim.AdamW(networks.parameters(), _RATE, weight_decay=_DECAY, fused=True)
        schedule = one_cycle(optimiser, steps)
        for step in progress(range(steps), "Training a network for this layout"):
            runs = own.gather(
                1, torch.randint(own.shape[1], (_MEMBERS, _BATCH), generator=generator, device=own.device)
            )
            density = networks(inputs[step % len(inputs)][runs])
            loss = (
                _SQUARED_ERROR * (density.mean - numbers[runs]).square().sum(-1) - density.log_prob(numbers[runs])
            ).mean()
            for logits, classes in zip(density.logits, self._classes):
                loss = loss + cross_entropy(logits.flatten(0, 1), classes[runs].flatten())
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
        return networks.requires_grad_(False)

    def _calibrate(self) -> None:
        """Widen each number's components to the right coverage, and temper each category (Guo et al., 2017)."""
        density, numbers = self._density(self.readings), self._targets[self.left_out][..., self.blocks[0]]
        coverage = torch.stack(
            [((density.cdf(numbers, each) - 0.5).abs() < 0.45).float().mean((0, 1)) for each in _WIDENINGS]
        )
        self._widening = numbers.new_tensor(_WIDENINGS)[(coverage - _COVERAGE).abs().argmin(0)]
        self._temperatures = []
        for logits, classes in zip(density.logits, self._classes):
            losses = [
                cross_entropy(logits.flatten(0, 1) / each, classes[self.left_out].flatten()) for each in _TEMPERATURES
            ]
            self._temperatures.append(_TEMPERATURES[int(torch.stack(losses).argmin())])


def _whitening(features: Tensor, read: np.ndarray) -> tuple[Tensor, Tensor]:
    """To inputs in two forms: decorrelated, which shows small differences, and each alone, which keeps zeros."""
    centre, weights = features.mean(0), features.new_tensor(read) / features.std(0).clamp(min=1e-6)
    directions, strengths = leading_directions(
        ((features - centre) * weights).T / len(features) ** 0.5, min(_MOST_INPUTS, int(read.sum()))
    )
    white = weights[:, None] * directions / strengths.clamp(min=1e-3)
    return centre, torch.cat([white, torch.diag(weights)[:, read]], 1) if read.sum() <= _MOST_INPUTS else white
