"""What inference, design and training ask of any model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, VECTOR, Ensemble, is_hidden
from fnc_lightning.core.space import Space
from fnc_lightning.core.split import Split
from fnc_lightning.networks.low_rank import Prediction
from fnc_lightning.sensors.calibration import Calibration
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.surrogates.bank import Bank
from fnc_lightning.surrogates.belief import Belief
from fnc_lightning.surrogates.conditional import Conditional, Sampler
from fnc_lightning.surrogates.kinds import register, surrogate_class
from fnc_lightning.surrogates.local_emulation import LocalEmulation
from fnc_lightning.surrogates.memo import Memo
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["Emulator", "OwnError", "Refiner", "Surrogate", "Training", "hides_few_numbers"]

# From scaled inputs ``(..., channels)``, as in `Bank.inputs`, and indices of points ``(..., points)`` that broadcast
# with them, to the scaled solution there.
Emulator = Callable[[Tensor, Tensor], Prediction]

_MOST_HIDDEN_NUMBERS = 12  # Beyond this, particles cannot cover the prior.


def hides_few_numbers(spaces: Mapping[str, Space]) -> bool:
    """Whether the parameter is a few numbers and categories, and nothing else."""
    return [name for name in spaces if is_hidden(name)] == [VECTOR] and spaces[VECTOR].channels <= _MOST_HIDDEN_NUMBERS


@dataclass(frozen=True)
class OwnError:
    """How far a model's likelihood can be trusted.

    Attributes:
        inflation: The factor by which one window's information is overstated.
        correlation: The share of its variance that is its own error, which repeats in every window.
        fine_correlation: A further share, of only the variance that sensors do not have in common.
    """

    inflation: float = 1.0
    correlation: float = 0.0
    fine_correlation: float = 0.0

    def power(self, windows: float, share: float = 1.0, fine_share: float = 1.0) -> float:
        """On the likelihood of so many windows, where the model's variances have these shares beside the noise."""
        repeating = min(1.0, share * self.correlation + fine_share * self.fine_correlation)
        return 1 / ((1 + share * (self.inflation - 1)) * (1 + (windows - 1) * repeating))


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
        has_likelihood: Whether `emulate` is the model itself, and so serves single snapshots and design too.
        pools_exactly: Whether `condition` takes any number of windows.
        calibration: How real readings differ from the simulator's, once that has been learned.
        scalings: Of each field, to the units that all methods work in.
        bank: The runs that it keeps, if it does.
        refiner: A network for each layout, where that helps.
        pooler: A model with a better likelihood than its own, which then serves `emulate`.
        derived: For work that depends on the model alone.
        memo: For work that all readings of one layout share.
    """

    kind: ClassVar[str]
    description: ClassVar[str] = "a model of your own"
    has_likelihood: ClassVar[bool] = False
    pools_exactly: ClassVar[bool] = False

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
        self.pooler: Surrogate | None = None
        self.calibration: Calibration | None = None
        self.memo = Memo()
        self.derived = Memo()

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

    def emulate(self, points: Tensor) -> Emulator:
        """The solution at points in the unit box, given the hidden numbers and the conditions.

        This is what pools windows. Without a `pooler`, it comes from the neighbourhoods of the kept runs.
        """
        return self.pooler.emulate(points) if self.pooler else self._local_emulation.at(points)

    @property
    def own_error(self) -> OwnError:
        """Of `emulate`. A regression on d inputs from n runs errs by (1 + d) / n of the variance that it leaves."""
        if self.pooler:
            return self.pooler.own_error
        return OwnError(1.0, min(1.0, (1 + self.runs.inputs.shape[1]) / self.runs.members.shape[1]))

    @cached_property
    def _local_emulation(self) -> LocalEmulation:
        return LocalEmulation(self.runs, self.scalings[SOLUTION], partial(self.interpolation_variance, SOLUTION))

    @property
    def kriging(self) -> "Surrogate":
        """Of the kept runs, in the same units."""
        return self.derived("kriging", lambda: surrogate_class("gaussian").like(self))

    def inputs_of(self, runs: Ensemble) -> Tensor:
        """Their scaled hidden numbers and conditions, as in `Bank.inputs`. A gap takes the mean."""
        names = [name for name in (VECTOR, CONDITIONS) if name in self.spaces]
        return torch.cat(
            [self.scalings[name].of_plain(runs.fields[name].values[:, 0]) for name in names], 1
        ).nan_to_num()

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments after ``spaces``, as JSON."""
        return {}

    @property
    def device(self) -> torch.device:
        return self.scalings[SOLUTION].mean.device

    @property
    def is_sampled(self) -> bool:
        """Whether a snapshot's posterior takes a sampler's time, and is not in closed form."""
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
        return self.derived(
            field, lambda: scaling.mean.new_tensor((self.bank or self.runs).mean_in_units(field, scaling))
        )

    def interpolation_variance(self, field: str, points: Tensor) -> Tensor:
        """Of scaled values between nodes, ``(points, channels)``."""
        stencil = self.scalings[field].interpolator.stencil(points)
        return stencil.nearby(self.residuals[field].amplitude) * stencil.variance[:, None].float()
