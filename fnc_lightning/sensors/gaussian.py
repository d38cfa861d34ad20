"""The plain case of an `Observation`, in a model's units and differentiable."""

from dataclasses import dataclass

from torch import Tensor

__all__ = ["GaussianNoise"]


@dataclass(frozen=True)
class GaussianNoise:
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

    def widened(self, variance: Tensor) -> "GaussianNoise":
        """With a further independent error, such as a surrogate's nugget."""
        return GaussianNoise((self.noise.square() + variance.view_as(self.noise)).sqrt())
