"""Gaussians whose covariance is a diagonal plus a few factors, in large batches."""

from dataclasses import dataclass

import torch
from torch import Tensor

__all__ = ["Prediction", "take_component", "whitened_products"]


@dataclass(frozen=True)
class Prediction:
    r"""A mixture over some values, :math:`\sum_k \pi_k N(m_k, F_k F_k^T + D_k)`, for any leading dimensions.

    Attributes:
        log_weights: ``(..., components)``.
        mean: ``(..., components, values)``.
        factors: ``(..., components, values, factors)``. A component's factors mean the same at all points.
        variance: The diagonal of :math:`D`, shaped like the mean.
    """

    log_weights: Tensor
    mean: Tensor
    factors: Tensor
    variance: Tensor

    @property
    def parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.log_weights, self.mean, self.factors, self.variance

    @property
    def total_variance(self) -> Tensor:
        """Of each value in each component."""
        return self.variance + torch.linalg.vector_norm(self.factors, dim=-1).square()

    def log_prob(self, values: Tensor) -> Tensor:
        """Of ``(..., values)``, with NaN in gaps, up to a constant."""
        known = values.isfinite()[..., None, :]
        errors = torch.where(known, values.nan_to_num()[..., None, :] - self.mean, 0)
        variance = torch.where(known, self.variance, 1)
        squares, log_det = whitened_products(errors[..., None], self.factors * known[..., None], variance)
        return (self.log_weights - (squares[..., 0, 0] + log_det) / 2).logsumexp(-1)

    def component(self, chosen: Tensor) -> "Prediction":
        """With only one component each, by its index ``(...,)``."""
        return Prediction(*(take_component(part, chosen) for part in self.parts))

    def draw(self, normal: Tensor, generator: torch.Generator) -> Tensor:
        """Values of the first component, from standard normal draws of its factors, ``(..., factors)``."""
        mean = self.mean[..., 0, :] + (self.factors[..., 0, :, :] @ normal[..., None])[..., 0]
        own = torch.randn(mean.shape, generator=generator, device=mean.device)
        return mean + self.variance[..., 0, :].sqrt() * own


def take_component(values: Tensor, chosen: Tensor) -> Tensor:
    """From ``(..., components, ...)``, by an index for the leading dimensions. The components' dimension stays."""
    index = chosen.view(*chosen.shape, *[1] * (values.ndim - chosen.ndim))
    values = values.expand(*chosen.shape, *values.shape[chosen.ndim :])
    return values.gather(chosen.ndim, index.expand(*chosen.shape, 1, *values.shape[chosen.ndim + 1 :]))


def whitened_products(columns: Tensor, factors: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    r"""For :math:`C = F F^T + D`: the products :math:`A^T C^{-1} A`, and :math:`\log \det C`.

    With more values than factors, this goes by Woodbury's identity and the matrix determinant lemma.

    Args:
        columns: :math:`A`, ``(..., values, columns)``.
        factors: :math:`F`, ``(..., values, factors)``.
        variance: The diagonal of :math:`D`, ``(..., values)``.
    """
    weights = variance.rsqrt()[..., None]
    columns = columns * weights
    factors = factors * weights
    values, rank = factors.shape[-2:]
    gram = factors @ factors.mT if values <= rank else factors.mT @ factors
    # The diagonal gains a rounding error's worth, without which large factors would swallow the identity.
    identity = torch.eye(gram.shape[-1], device=gram.device)
    root = torch.linalg.cholesky_ex(torch.addcmul(identity, gram, 1 + 2e-6 * identity)).L
    log_det = variance.log().sum(-1) + 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    if values <= rank:
        white = torch.linalg.solve_triangular(root, columns, upper=False)
        return white.mT @ white, log_det
    explained = torch.linalg.solve_triangular(root, factors.mT @ columns, upper=False)
    return columns.mT @ columns - explained.mT @ explained, log_det
