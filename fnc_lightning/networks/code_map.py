"""An invertible map between the fields' codes and the latent vector that the energy sees."""

import torch
from torch import Tensor, nn

from fnc_lightning.networks.energies import perceptron

__all__ = ["CodeMap", "Whitening"]


class Whitening(nn.Module):
    """An affine map to zero mean and unit variance; directions that do not vary are dropped."""

    centre: Tensor
    forwards: Tensor
    backwards: Tensor

    def __init__(self, size: int, rank: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("forwards", torch.zeros(size, rank))
        self.register_buffer("backwards", torch.zeros(rank, size))

    @classmethod
    def fit(cls, values: Tensor, decorrelate: bool = True) -> "Whitening":
        """Largest direction first; or, without decorrelating, each entry by itself."""
        centre = values.double().mean(0)
        covariance = (values - centre).T @ (values - centre) / len(values)
        if decorrelate and values.shape[1]:
            variances, directions = (each.flip(-1) for each in torch.linalg.eigh(covariance))
        else:
            variances = covariance.diagonal()
            directions = torch.eye(len(covariance)).to(covariance)
        keep = variances > 1e-8 * covariance.trace()
        whitening = cls(values.shape[1], int(keep.sum()))
        whitening.centre = centre.float()
        whitening.forwards = (directions[:, keep] / variances[keep].sqrt()).float()
        whitening.backwards = (directions[:, keep] * variances[keep].sqrt()).T.float().contiguous()
        return whitening

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.centre) @ self.forwards

    def inverse(self, white: Tensor) -> Tensor:
        return white @ self.backwards + self.centre


class CodeMap(nn.Module):
    """Latents are the whitened solution code, then the whitened part of the hidden code that it does not predict.

    This is an additive coupling layer (Dinh, Krueger and Bengio, 2015), which keeps volumes. It
    straightens the curved ridge along which parameter and solution
    go together, so that a mixture of Gaussians can follow it.

    Args:
        solution: Size and rank of the solution's code.
        hidden: Size and rank of all other fields' codes together.
        width: Of the network that predicts; none if 0.
    """

    slope: Tensor
    emphasis: Tensor
    reach: Tensor

    def __init__(self, solution: tuple[int, int], hidden: tuple[int, int], width: int) -> None:
        super().__init__()
        self.width = width
        self.solution = Whitening(*solution)
        self.hidden = Whitening(*hidden)
        self.register_buffer("slope", torch.zeros(solution[1], hidden[0]))
        self.register_buffer("emphasis", torch.ones(solution[1]))
        self.register_buffer("reach", torch.ones(()))
        self.network = perceptron(solution[1], hidden[0], width) if width else None

    def settings(self) -> dict:
        return {"solution": self.solution.forwards.shape, "hidden": self.hidden.forwards.shape, "width": self.width}

    def forward(self, codes: Tensor) -> Tensor:
        size = len(self.solution.centre)
        white = self.solution(codes[:, :size])
        return torch.cat([white, self.hidden(codes[:, size:] - self.predict(white))], 1)

    def predict(self, white: Tensor) -> Tensor:
        """The hidden code to expect from the whitened solution code."""
        linear = white @ self.slope
        return linear if self.network is None else linear + self.reach * self.network(white * self.emphasis)

    def solution_code(self, latents: Tensor) -> Tensor:
        return self.solution.inverse(latents[:, : len(self.slope)])

    def hidden_code(self, latents: Tensor) -> Tensor:
        return self.hidden.inverse(latents[:, len(self.slope) :]) + self.predict(latents[:, : len(self.slope)])
