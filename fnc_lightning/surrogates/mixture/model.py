"""The local mixture, as a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import Ensemble
from fnc_lightning.core.space import Space
from fnc_lightning.progress import progress
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.surrogates.bank import Bank
from fnc_lightning.surrogates.belief import Belief
from fnc_lightning.surrogates.conditional import Conditional, Sampler
from fnc_lightning.surrogates.known import run_readings, snapshot_readings
from fnc_lightning.surrogates.kriging.model import GaussianSurrogate
from fnc_lightning.surrogates.mixture.belief import LocalBelief
from fnc_lightning.surrogates.mixture.conditional import LocalConditional, LocalLayout
from fnc_lightning.surrogates.mixture.fitting import fit_neighbourhoods
from fnc_lightning.surrogates.protocol import Surrogate, Training

__all__ = ["MixtureSurrogate"]


class MixtureSurrogate(Surrogate):
    """A Gaussian for each neighbourhood of the runs in its bank."""

    kind = "mixture"
    description = "a local mixture"

    @classmethod
    def fit(cls, training: Training) -> Surrogate:
        kriging = training.kriging
        assert kriging.bank is not None
        mixture = cls(kriging.spaces)
        mixture.scalings = kriging.scalings
        for name, residual in mixture.residuals.items():
            residual.amplitude = kriging.residuals[name].amplitude
        mixture.bank = Bank(dict(kriging.bank.named_buffers()), kriging.bank.unseen)
        fit_neighbourhoods(mixture)
        if len(mixture.bank.members) > 1:
            return mixture
        single = _SingleCluster(kriging.spaces, **kriging.settings())
        single.scalings = kriging.scalings
        single.residuals = kriging.residuals
        single.bank = mixture.bank
        return single

    @classmethod
    def restore(cls, spaces: dict[str, Space], settings: dict[str, Any], tensors: dict[str, Tensor]) -> Surrogate:
        if len(tensors["bank.members"]) == 1:
            return _SingleCluster(spaces, **settings)
        for key in list(tensors):  # Format version 2 held kriging's weights too.
            if key.startswith("prior.") or key.endswith((".loadings", ".nugget")):
                del tensors[key]
        return cls(spaces)

    def with_runs(self, count: int) -> "MixtureSurrogate":
        """From only so many of its runs, in clusters of the same size."""
        bank = self.runs
        fewer = MixtureSurrogate(self.spaces)
        fewer.scalings = self.scalings
        fewer.residuals = self.residuals
        clusters = max(2, len(bank.members) * count // len(bank.labels))
        fewer.bank = bank.select(torch.arange(count), clusters, float(bank.shrinkage))
        return fewer

    def condition(self, evidence: Evidence, sampler: Sampler, generator: torch.Generator) -> Conditional:
        return LocalConditional(self, snapshot_readings(self, evidence, same_noise=True))

    def belief(self, evidence: Evidence, sensors: Sequence[Observation]) -> Belief:
        return LocalBelief(self, evidence)

    @torch.no_grad()
    def log_density(self, runs: Ensemble) -> np.ndarray:
        densities = np.empty(len(runs))
        for run in progress(range(len(runs)), "Weighing runs"):
            readings = run_readings(self, runs, run, same_noise=True)
            layout = LocalLayout.of(self, {name: each.sites for name, each in readings.items()})
            features = layout.features({name: each.values for name, each in readings.items()})
            densities[run] = float(layout.sum.weigh(features[None])[0].logsumexp(0))
        return densities


class _SingleCluster(GaussianSurrogate):
    """A mixture for which more clusters gained nothing. It is kriging, which has the better covariances."""

    description = "a local mixture of one cluster, which is kriging"

    @property
    def runs(self) -> Bank:
        assert self.bank is not None
        return self.bank


_SingleCluster.kind = MixtureSurrogate.kind  # Set here, so that the name goes on standing for the class above.
