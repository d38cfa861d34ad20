"""Neural posterior estimation (Papamakarios and Murray, 2016) of the hidden numbers, for one layout."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, VECTOR
from fnc_lightning.inference.resampling import systematic
from fnc_lightning.networks.density import Density, DensityNetworks
from fnc_lightning.networks.schedule import one_cycle
from fnc_lightning.progress import progress
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.bank import leading_directions
from fnc_lightning.surrogates.conditional import Gaussians
from fnc_lightning.surrogates.features import Features
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["Amortised"]

_MEMBERS = 3
_STEPS = 3000
_BATCH = 128
_RATE = 4e-3
_DECAY = 0.1
_SQUARED_ERROR = 3.0  # Beside the likelihood, which alone would spend the network on the cases that are easy.
_MOST_INPUTS = 128
_REPEATS = 48
_SIMULATED_VALUES = 1e7
_COVERAGE = 0.89  # For one member; the ensemble's intervals are a little wider.
_WIDENINGS = 1.12 ** np.arange(-2, 16)
_TEMPERATURES = 1.1 ** np.arange(-2, 12)


class Amortised(nn.Module):
    """Networks that are trained on simulated readings of the kept runs, and so have no surrogate's error.

    Each member leaves out a fold of the runs, the first member the unseen ones. The folds calibrate the widths.

    Args:
        surrogate: Has the runs.
        sites: The layout.
        known: Which of the conditions' channels, in the model, are known when it is read.

    Attributes:
        blocks: The vector's scaled channels: all numbers together, and then each category.
    """

    centre: Tensor
    whitening: Tensor
    widening: Tensor
    temperatures: Tensor

    def __init__(self, surrogate: Surrogate, sites: Sites, known: np.ndarray) -> None:
        super().__init__()
        self._scalings = dict(surrogate.scalings)
        self._features = Features(surrogate, SOLUTION, sites)
        self._known = np.flatnonzero(known)
        space = surrogate.spaces[VECTOR]
        channels = torch.arange(space.model_channels, device=surrogate.device)
        own = [(each.transform, channels[space.model_slices[each.name]]) for each in space.variables]
        self.blocks = [torch.cat([channels[:0], *(each for transform, each in own if not transform.classes)])]
        self.blocks += [block for transform, each in own if transform.classes for block in each.split(transform.width)]

        read = int(self._features.read.sum()) + len(self._known)
        inputs = 2 * read if read <= _MOST_INPUTS else _MOST_INPUTS
        self._generator = torch.Generator(surrogate.device).manual_seed(0)
        classes = [len(each) for each in self.blocks[1:]]
        self.networks = DensityNetworks(_MEMBERS, inputs, len(self.blocks[0]), classes, self._generator)
        sizes = {"centre": (read,), "whitening": (read, inputs), "widening": (len(self.blocks[0]),)}
        for name, size in (sizes | {"temperatures": (len(classes),)}).items():
            self.register_buffer(name, torch.ones(size, device=surrogate.device))

    def fit(self) -> tuple[list[Evidence], Tensor, Density]:
        """Returns the evidence of the unseen runs, and each member's truths and densities in its own fold."""
        bank = self._features.surrogate.runs
        targets = bank.values(VECTOR)[:, 0]
        conditions = bank.inputs[:, targets.shape[1] :]
        values = self._features.sensed()
        generator = np.random.default_rng(0)
        folds = (len(bank) - 1 - torch.arange(_MEMBERS * bank.unseen, device=targets.device)).view(_MEMBERS, -1)
        readings = self._features.simulate(values[folds.flatten().cpu()], generator)
        repeats = int(np.clip(_SIMULATED_VALUES / values.size, 2, _REPEATS))
        simulated = torch.stack(
            [self._inputs(self._features.simulate(values, generator), conditions) for _ in range(repeats)]
        )
        self.centre, self.whitening = _whitening(simulated[0], self.whitening.shape[1])
        self._train((simulated - self.centre) @ self.whitening, targets, folds)
        density = self._density(self._inputs(readings, conditions[folds.flatten()]).unflatten(0, folds.shape))
        self._calibrate(density, targets[folds])
        unseen = [self._evidence(own, conditions[run]) for own, run in zip(readings, folds[0])]
        return unseen, targets[folds], density

    def means(self, density: Density) -> Tensor:
        """Of the scaled vector."""
        return self._joined(density.mean, self._probabilities(density))

    def numbers(self, density: Density, count: int, generator: torch.Generator) -> Tensor:
        """The first member's draws of them, ``(cases, count, numbers)``."""
        chosen = torch.multinomial(density.log_weights[0].exp(), count, True, generator=generator)[..., None]
        means, widths = (each[0].take_along_dim(chosen, 1) for each in (density.means, density.widths))
        return means + widths * self.widening * torch.randn(means.shape, generator=generator, device=means.device)

    def gaussians(self, evidence: Evidence, count: int) -> Gaussians:
        """The ensemble's posterior given one window."""
        conditions = self.centre[None, :0]
        if len(self._known):
            conditions = self._scalings[CONDITIONS].of_plain(evidence.conditions)
        density = self._density(self._inputs(evidence.windows[0].values[None], conditions).expand(_MEMBERS, 1, -1))
        chosen = systematic(density.log_weights.flatten().exp() / _MEMBERS, count)
        means, widths = (each.flatten(0, 2)[chosen] for each in (density.means, density.widths))
        centres = self._joined(means, [each.mean(0).expand(count, -1) for each in self._probabilities(density)])
        return Gaussians(centres, torch.zeros_like(centres).index_copy(1, self.blocks[0], widths * self.widening))

    def _inputs(self, readings: np.ndarray, conditions: Tensor) -> Tensor:
        return torch.cat([self._features(readings)[:, self._features.read], conditions[:, self._known]], 1)

    def _evidence(self, readings: np.ndarray, conditions: Tensor) -> Evidence:
        window = Readings.of(self._features.sites, readings)
        if not len(self._known):
            return Evidence.snapshot(window)
        scaling = self._scalings[CONDITIONS]
        known = np.isin(np.cumsum(scaling.space.widths) - 1, self._known)
        return Evidence.snapshot(window, np.where(known, scaling.in_units(conditions, scaling.points())[0], np.nan))

    def _density(self, inputs: Tensor) -> Density:
        return self.networks((inputs - self.centre) @ self.whitening)

    def _probabilities(self, density: Density) -> list[Tensor]:
        return [(logits / temperature).softmax(-1) for logits, temperature in zip(density.logits, self.temperatures)]

    def _classes(self, targets: Tensor) -> list[Tensor]:
        scaling = self._scalings[VECTOR]
        return [(targets * scaling.scale + scaling.mean[0])[..., block].argmax(-1) for block in self.blocks[1:]]

    def _joined(self, numbers: Tensor, probabilities: list[Tensor]) -> Tensor:
        scaling = self._scalings[VECTOR]
        scaled = [
            ((each - scaling.mean[0, block]) / scaling.scale[block]).float()
            for each, block in zip(probabilities, self.blocks[1:])
        ]
        return torch.cat([numbers, *scaled], -1)[..., torch.cat(self.blocks).argsort()]

    @torch.enable_grad()
    def _train(self, inputs: Tensor, targets: Tensor, folds: Tensor) -> None:
        """On ``(repeats, runs, inputs)``."""
        numbers = targets[:, self.blocks[0]]
        classes = self._classes(targets)
        every = torch.arange(inputs.shape[1], device=inputs.device)
        own = torch.stack([every[~torch.isin(every, fold)] for fold in folds])
        steps = min(_STEPS, 2 * own.shape[1])  # More would only memorise few runs.
        optimiser = torch.optim.AdamW(self.networks.parameters(), _RATE, weight_decay=_DECAY, fused=True)
        schedule = one_cycle(optimiser, steps)
        for step in progress(range(steps), "Training a network for this layout"):
            runs = own.gather(
                1, torch.randint(own.shape[1], (_MEMBERS, _BATCH), generator=self._generator, device=own.device)
            )
            density = self.networks(inputs[step % len(inputs)][runs])
            squared_error = (density.mean - numbers[runs]).square().sum(-1)
            loss = (_SQUARED_ERROR * squared_error - density.log_prob(numbers[runs])).mean()
            for logits, labels in zip(density.logits, classes):
                loss = loss + cross_entropy(logits.flatten(0, 1), labels[runs].flatten())
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
        self.requires_grad_(False)

    def _calibrate(self, density: Density, targets: Tensor) -> None:
        """Widen each number's components to the right coverage, and temper each category (Guo et al., 2017)."""
        numbers = targets[..., self.blocks[0]]
        coverage = torch.stack(
            [((density.cdf(numbers, each) - 0.5).abs() < 0.45).float().mean((0, 1)) for each in _WIDENINGS]
        )
        self.widening = numbers.new_tensor(_WIDENINGS)[(coverage - _COVERAGE).abs().argmin(0)]
        for index, (logits, labels) in enumerate(zip(density.logits, self._classes(targets))):
            losses = [cross_entropy(logits.flatten(0, 1) / each, labels.flatten()) for each in _TEMPERATURES]
            self.temperatures[index] = float(_TEMPERATURES[int(torch.stack(losses).argmin())])


def _whitening(features: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """To inputs in two forms: decorrelated, which shows small differences, and each alone, which keeps zeros."""
    centre = features.mean(0)
    weights = 1 / features.std(0).clamp(min=1e-6)
    count = min(_MOST_INPUTS, len(centre))
    directions, strengths = leading_directions(((features - centre) * weights).T / len(features) ** 0.5, count)
    white = weights[:, None] * directions / strengths.clamp(min=1e-3)
    return centre, torch.cat([white, torch.diag(weights)], 1)[:, :size]
