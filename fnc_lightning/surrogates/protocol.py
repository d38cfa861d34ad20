"""What inference, design and training ask of any model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from fnc_lightning.core.ensemble import SOLUTION, Ensemble
from fnc_lightning.core.space import Space
from fnc_lightning.core.split import Split
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.surrogates.bank import Bank
from fnc_lightning.surrogates.belief import Belief
from fnc_lightning.surrogates.conditional import Conditional, Sampler
from fnc_lightning.surrogates.kinds import register
from fnc_lightning.surrogates.memo import Memo
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["Refiner", "Surrogate", "Training"]


@dataclass(frozen=True)
class Training:
    """What a model is fitted from.

    Attributes:
        runs: All of them.
        split: Which to fit to, and which to tune on. The unseen ones are for neither.
        kriging: Fitted to those runs. Its scalings and its bank serve any model.
        train: Runs the Lightning stages of a kind of model, and gives their result.
    """

    runs: Ensemble
    split: Split
    kriging: "Surrogate"
    train: Callable[[str], "Surrogate"]


class Refiner(Protocol):
    """Has a say on the hidden numbers after the model."""

    def refine(self, conditional: Conditional, evidence: Evidence) -> Conditional: ...

    def error_ratios(self, evidence: Evidence) -> dict[str, float]:
        """What it leaves of the model's squared error with such sensors, for each hidden variable."""


class _Residual(nn.Module):
    """What a model leaves unsaid about one field. ``amplitude`` scales the error of interpolating between nodes."""

    amplitude: Tensor

    def __init__(self, space: Space) -> None:
        super().__init__()
        self.register_buffer("amplitude", torch.zeros(len(space.domain.nodes), space.model_channels))


class Surrogate(nn.Module, ABC):
    """A distribution over all fields of a simulator's runs. A subclass that sets `kind` can be trained by that name.

    It is stored as its `settings` and its ``state_dict``, and is built again from the spaces and those settings.

    Attributes:
        kind: Its name in commands and in manifests.
        description: The same in words.
        scalings: Of each field, to the units that all methods work in.
        bank: The runs that it keeps, if it does.
        refiner: A network for each layout, where that helps.
        memo: For work that all readings of one layout share.
    """

    kind: ClassVar[str]
    description: ClassVar[str] = "a model of your own"

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            register(cls.kind, cls)

    def __init__(self, spaces: dict[str, Space]) -> None:
        super().__init__()
        self.spaces = spaces
        self.scalings: Any = nn.ModuleDict({name: Scaling(space) for name, space in spaces.items()})
        self.residuals: Any = nn.ModuleDict({name: _Residual(space) for name, space in spaces.items()})
        self.bank: Bank | None = None
        self.refiner: Refiner | None = None
        self.memo = Memo()
        self._means = Memo()

    @classmethod
    def fit(cls, training: Training) -> "Surrogate":
        """By default, through the Lightning stages of its kind."""
        return training.train(cls.kind)

    @classmethod
    def restore(cls, spaces: dict[str, Space], settings: dict[str, Any], tensors: dict[str, Tensor]) -> "Surrogate":
        """A model that the stored ``tensors`` fit. Those that it has no use for may be removed."""
        return cls(spaces, **settings)

    @abstractmethod
    def condition(self, evidence: Evidence, sampler: Sampler, generator: torch.Generator) -> Conditional:
        """Given one window."""

    @abstractmethod
    def belief(self, evidence: Evidence, sensors: Sequence[Observation]) -> Belief:
        """What design needs to forecast the worth of such ``sensors``, given one window."""

    @abstractmethod
    def log_density(self, runs: Ensemble) -> np.ndarray:
        """Of each run's transformed values, up to one constant."""

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments after ``spaces``, as JSON."""
        return {}

    @property
    def device(self) -> torch.device:
        return self.scalings[SOLUTION].mean.device

    @property
    def is_sampled(self) -> bool:
        """Whether a posterior takes a sampler's time, and is not in closed form."""
        return False

    @property
    def runs(self) -> Bank:
        """Those on which any sensor can be tried."""
        assert self.bank is not None
        return self.bank

    def draw(self, count: int, field: str, points: Tensor) -> Tensor:
        """Scaled values of about ``count`` runs, the same in every call. By default they are all that are kept."""
        return self.runs.at(field, self.scalings[field], points)

    def knowing(self, driving_noise: np.ndarray | None) -> "Surrogate":
        """The model of one run whose driving noise is known. Only an oracle makes use of that."""
        return self

    def mean_run(self, field: str) -> Tensor:
        """The runs' mean of the embedded values in the data's own units, ``(nodes, model channels)``."""
        scaling = self.scalings[field]
        if not any(each.transform.warps for each in scaling.space.variables):
            return scaling.mean
        return self._means(
            field, lambda: scaling.mean.new_tensor((self.bank or self.runs).mean_in_units(field, scaling))
        )

    def interpolation_variance(self, field: str, points: Tensor) -> Tensor:
        """Of scaled values between nodes, ``(points, channels)``."""
        stencil = self.scalings[field].interpolator.stencil(points)
        return stencil.nearby(self.residuals[field].amplitude) * stencil.variance[:, None].float()
