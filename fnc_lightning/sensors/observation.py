"""What sensors read, given a field's values at their positions."""

from dataclasses import dataclass

from torch import Tensor

__all__ = ["Observation"]


@dataclass(frozen=True)
class Observation:
    r"""Point values with independent Gaussian noise: :math:`y = u + \sigma \epsilon`.

    Attributes:
        noise: :math:`\sigma`, in the units of the values; infinite for what is not read.
    """

    noise: Tensor

    def simulate(self, values: Tensor, normal: Tensor) -> Tensor:
        """Readings of these values, from standard normal draws; NaN for what is not read."""
        return values + normal * self.noise.nan_to_num(posinf=float("nan"))

    def log_likelihood(self, readings: Tensor, values: Tensor) -> Tensor:
        """Summed over the last dimension, up to a constant."""
        return -((readings - values) / self.noise).square().sum(-1) / 2

    def widened(self, variance: Tensor) -> "Observation":
        """With a further independent error, such as a surrogate's nugget."""
        return Observation((self.noise.square() + variance.view_as(self.noise)).sqrt())
