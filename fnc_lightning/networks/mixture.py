"""A mixture of Gaussians with full covariances."""

import math

import torch
from torch import Tensor, nn

__all__ = ["GaussianMixture"]


class GaussianMixture(nn.Module):
    """Component ``k`` is ``means[k] + roots[k] @ noise``, with standard normal noise.

    Args:
        log_weights: ``(components,)``; they are normalised here.
        means: ``(components, size)``.
        roots: Any square roots of the covariances, ``(components, size, size)``.
    """

    log_weights: Tensor
    means: Tensor
    roots: Tensor
    inverse_roots: Tensor
    log_volumes: Tensor

    def __init__(self, log_weights: Tensor, means: Tensor, roots: Tensor) -> None:
        super().__init__()
        self.register_buffer("log_weights", log_weights.log_softmax(0).float())
        self.register_buffer("means", means.float())
        self.register_buffer("roots", roots.float().contiguous())
        self.register_buffer("inverse_roots", torch.linalg.inv(roots.double()).float().contiguous())
        self.register_buffer("log_volumes", torch.linalg.slogdet(roots.double()).logabsdet.float())

    @classmethod
    def standard(cls, size: int, components: int = 1) -> "GaussianMixture":
        """The standard normal distribution."""
        return cls(torch.zeros(components), torch.zeros(components, size), torch.eye(size).repeat(components, 1, 1))

    def __len__(self) -> int:
        return len(self.means)

    @property
    def size(self) -> int:
        return self.means.shape[1]

    def select(self, components: Tensor) -> "GaussianMixture":
        return GaussianMixture(self.log_weights[components], self.means[components], self.roots[components])

    def log_joint(self, points: Tensor) -> Tensor:
        """Log density of each of ``(points, size)`` together with each component, ``(points, components)``."""
        centres = (self.inverse_roots @ self.means[..., None])[..., 0]
        noise = (points @ self.inverse_roots.flatten(0, 1).T).view(len(points), *centres.shape) - centres
        return self.log_weights - self.log_volumes - (noise.square().sum(-1) + self.size * math.log(2 * math.pi)) / 2

    def log_prob(self, points: Tensor) -> Tensor:
        return self.log_joint(points).logsumexp(1)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """The random numbers are made on the generator's device."""
        device = generator.device if generator else self.means.device
        components = torch.multinomial(self.log_weights.exp().to(device), count, replacement=True, generator=generator)
        noise = torch.randn(count, self.size, 1, generator=generator, device=device)
        components = components.to(self.means.device)
        noise = noise.to(self.means.device)
        return self.means[components] + (self.roots[components] @ noise)[..., 0]
