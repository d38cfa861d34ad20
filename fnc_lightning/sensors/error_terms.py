"""The ways in which real readings differ from a simulator's. Each is a term, and the terms add up."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

__all__ = ["TERMS", "Context", "ErrorTerm", "Errors", "Scatter", "SensorOffsets", "SharedOffset"]


@dataclass(frozen=True)
class Context:
    """What a term may depend on, for each predicted reading.

    Attributes:
        shares: How far a change of the background moves it, and a change of gain.
        levels: The typical error without a signal, and with a strong one.
        sizes: What it has of each of those.
        sensors: Which of the calibrated ones it is, from 1; 0 for any other.
        variables: Which variable it is of.
    """

    shares: tuple[Tensor, Tensor]
    levels: tuple[Tensor, Tensor]
    sizes: tuple[Tensor, Tensor]
    sensors: Tensor
    variables: Tensor


@dataclass
class Errors:
    """The sum of the terms, for each predicted reading.

    Attributes:
        offset: The mean.
        background: What is added to the reading of no signal. `Calibration` makes it part of the offset.
        variance: Of the part that is new in every reading.
        lasting: The variance of the part that one sensor keeps through a case's windows.
        window: Loadings of standard normal effects that a window's sensors share,
        case: and that all of a case's readings share.
        freedom: Degrees of freedom of Student's t, for the new part and for the lasting one. None is Gaussian.
    """

    offset: Tensor
    background: Tensor
    variance: Tensor
    lasting: Tensor
    window: list[Tensor] = field(default_factory=list)
    case: list[Tensor] = field(default_factory=list)
    freedom: tuple[Tensor, Tensor] | None = None

    @classmethod
    def none(cls, like: Tensor) -> "Errors":
        zero = like.new_zeros(()).expand_as(like)
        return cls(zero, like.new_zeros(()), zero, zero)

    def as_gaussian(self, power: float) -> "Errors":
        r"""Gaussian errors that are as informative, under a ``power`` on the likelihood.

        A location's Fisher information under Student's t is :math:`(\nu + 1) / (\nu + 3)` of a Gaussian's.
        """
        new, lasting = (1.0, 1.0) if self.freedom is None else ((each + 3) / (each + 1) for each in self.freedom)
        return replace(self, variance=self.variance * new / power, lasting=self.lasting * lasting / power, freedom=None)

    @property
    def total_variance(self) -> Tensor:
        return sum((each.square() for each in (*self.window, *self.case)), self.variance + self.lasting)


class ErrorTerm(nn.Module, ABC):
    """Its parameters are fitted to past readings. To add a kind of error, subclass this and list it in `TERMS`."""

    def __init__(self, sensors: int, variables: int) -> None:
        super().__init__()

    @abstractmethod
    def add_to(self, errors: Errors, context: Context) -> None: ...

    @abstractmethod
    def penalty(self) -> Tensor:
        """Minus the log of its parameters' prior."""


class _Share(ErrorTerm):
    """An effect whose width is a share of the typical error: one share without a signal, and one with."""

    typical = 1.0  # What few readings leave it at.

    def __init__(self, sensors: int, variables: int) -> None:
        super().__init__(sensors, variables)
        self.log_shares = nn.Parameter(torch.full((2,), math.log(self.typical)))

    def widths(self, context: Context) -> list[Tensor]:
        return [share * size for share, size in zip(self.log_shares.exp(), context.sizes)]

    def shifts(self, context: Context) -> list[Tensor]:
        """Of the background and of the gain."""
        return [own * level * share for own, level, share in zip(self.log_shares.exp(), context.levels, context.shares)]

    def penalty(self) -> Tensor:
        return (self.log_shares - math.log(self.typical)).square().sum() / 2


class Scatter(ErrorTerm):
    """New in every reading, and with heavy tails. It is the unit of all other terms."""

    def __init__(self, sensors: int, variables: int) -> None:
        super().__init__(sensors, variables)
        self.log_freedom = nn.Parameter(torch.full((2,), math.log(5.0)))

    @property
    def freedom(self) -> Tensor:
        return 1 + self.log_freedom.clamp(max=6).exp()

    def add_to(self, errors: Errors, context: Context) -> None:
        errors.variance = errors.variance + context.sizes[0].square() + context.sizes[1].square()
        errors.freedom = (self.freedom[0], self.freedom[1])

    def penalty(self) -> Tensor:
        return (self.log_freedom - math.log(5.0)).square().sum() / 8


class Persistent(_Share):
    """Each sensor's own, the same through a case's windows: a building between it and this source, say."""

    typical = 0.7

    def add_to(self, errors: Errors, context: Context) -> None:
        quiet, loud = self.widths(context)
        errors.lasting = errors.lasting + quiet.square() + loud.square()


class WindowShift(_Share):
    """Shared by a window's sensors: a drifting background, and a gust that dilutes the whole plume."""

    typical = 0.3

    def add_to(self, errors: Errors, context: Context) -> None:
        errors.window += self.shifts(context)


class CaseShift(_Share):
    """Shared by all of a case's readings. Where a hidden rate could mimic it, only truth moves it from its prior."""

    typical = 0.25

    def add_to(self, errors: Errors, context: Context) -> None:
        errors.case += self.shifts(context)


class SensorOffsets(ErrorTerm):
    """Each sensor's own background and gain over all cases. What they have in common is for `SharedOffset`.

    Attributes:
        spread: Of the offsets among sensors, which is their prior.
        doubt: The variance of each one's estimate. For a sensor that was never read it is the prior's.
    """

    spread: Tensor
    doubt: Tensor

    def __init__(self, sensors: int, variables: int) -> None:
        super().__init__(sensors, variables)
        self._variables = variables
        self.offsets = nn.Parameter(torch.zeros(2, 1 + sensors))
        self.register_buffer("spread", torch.full((2,), 0.1))
        self.register_buffer("doubt", torch.zeros(2, 1 + sensors))

    @property
    def centred(self) -> Tensor:
        """The offsets, less each variable's median gain."""
        gains = self.offsets[1, 1:].view(-1, self._variables)
        return torch.stack([self.offsets[0], pad((gains - gains.quantile(0.5, 0)).flatten(), (1, 0))])

    def add_to(self, errors: Errors, context: Context) -> None:
        background, gain = self.centred[:, context.sensors] * (context.sensors > 0)
        errors.background = errors.background + background
        errors.offset = errors.offset + context.shares[1] * gain
        for doubt, share in zip(self.doubt, context.shares):
            errors.lasting = errors.lasting + share.square() * doubt[context.sensors]

    def penalty(self) -> Tensor:
        """Student's t with four degrees of freedom, so that one faulty sensor is not held back by the sound ones."""
        return 2.5 * torch.log1p((self.offsets / self.spread[:, None]).square() / 4).sum()


class SharedOffset(ErrorTerm):
    """The same for all sensors and cases. With a signal it is a gain, which a hidden rate can mimic.

    Attributes:
        seen: 1 for each of the two offsets that the readings can show, and else 0.
        assumed: What those that they cannot show are taken to be, give or take half of that.
    """

    seen: Tensor
    assumed: Tensor

    def __init__(self, sensors: int, variables: int) -> None:
        super().__init__(sensors, variables)
        self.offsets = nn.Parameter(torch.zeros(2, variables))
        self.register_buffer("seen", torch.tensor([1.0, 0.0]))
        self.register_buffer("assumed", torch.zeros(2, variables))

    def add_to(self, errors: Errors, context: Context) -> None:
        background, gain = torch.lerp(self.assumed, self.offsets, self.seen[:, None])[:, context.variables]
        errors.background = errors.background + background
        errors.offset = errors.offset + context.shares[1] * gain
        if not self.seen[1] and self.assumed.any():
            errors.case.append(context.shares[1] * self.assumed[1, context.variables] / 2)

    def penalty(self) -> Tensor:
        return self.offsets.square().sum() / 2


TERMS: dict[str, type[ErrorTerm]] = {
    "scatter": Scatter,
    "persistent": Persistent,
    "window": WindowShift,
    "case": CaseShift,
    "sensors": SensorOffsets,
    "shared": SharedOffset,
}
