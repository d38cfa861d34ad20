"""The solution given the hidden numbers and the conditions, from the neighbourhoods of a bank's runs."""

from collections.abc import Callable

import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.networks.low_rank import Prediction
from fnc_lightning.surrogates.bank import Bank, leading_directions
from fnc_lightning.surrogates.neighbourhoods import Neighbourhoods
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["LocalEmulation"]

_NEAREST = 7  # Components for one input. Time grows with them.
_FACTORS = 32
_SAMPLED_COLUMNS = 512
_INPUT_VARIANCE = 1e-3  # Keeps a regression finite where an input is constant in a neighbourhood.


class LocalEmulation:
    """A mixture of regressions on the inputs, one in each neighbourhood, weighted by how likely it makes them.

    Each input keeps its likeliest few. A regression over all runs takes the weight of the others.
    """

    def __init__(self, bank: Bank, scaling: Scaling, between_nodes: Callable[[Tensor], Tensor]) -> None:
        self._bank = bank
        self._scaling = scaling
        self._between_nodes = between_nodes
        everyone = Neighbourhoods.of(bank.scores[: len(bank.labels)], 1, 1.0)
        hoods = [bank.neighbourhoods, everyone] if len(bank.members) > 1 else [everyone]
        columns = bank.columns()[0][:, :_SAMPLED_COLUMNS]
        self._regressions = [_Regressions(each, bank.inputs, columns) for each in hoods]

    def at(self, points: Tensor) -> Callable[[Tensor, Tensor], Prediction]:
        values = self._bank.at(SOLUTION, self._scaling, points)
        parts = zip(*(each.of(values) for each in self._regressions))
        intercepts, slopes, factors, nuggets = (torch.cat(each).unflatten(1, (len(points), -1)) for each in parts)
        nuggets = nuggets + self._between_nodes(points)

        def predict(inputs: Tensor, index: Tensor) -> Prediction:
            log_weights, components = self._likeliest(inputs)
            cells = (components[..., None], index[..., None, :])
            mean = intercepts[cells] + (slopes[cells] * inputs[..., None, None, None, :]).sum(-1)
            return Prediction(log_weights, mean.flatten(-2), factors[cells].flatten(-3, -2), nuggets[cells].flatten(-2))

        return predict

    def _likeliest(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        if len(self._regressions) == 1:
            only = inputs.new_zeros(*inputs.shape[:-1], 1)
            return only, only.long()
        weights = self._regressions[0].log_joint(inputs).softmax(-1)
        kept, components = weights.topk(min(_NEAREST, weights.shape[-1]))
        rest = (1 - kept.sum(-1, keepdim=True)).clamp(min=0.01)
        overall = torch.full_like(components[..., :1], weights.shape[-1])
        return torch.cat([kept, rest], -1).log().log_softmax(-1), torch.cat([components, overall], -1)


class _Regressions:
    """Residuals are kept along each component's leading directions among the runs, which serve all points alike."""

    def __init__(self, hoods: Neighbourhoods, inputs: Tensor, columns: Tensor) -> None:
        self._hoods = hoods
        self._centre, self._local = hoods.local(inputs)
        self._pooled = hoods.pooled(inputs)
        ridge = _INPUT_VARIANCE * torch.eye(inputs.shape[1], device=inputs.device)
        covariance = self._local.mT @ self._local + self._pooled.T @ self._pooled + ridge
        self._whitening = torch.linalg.inv(torch.linalg.cholesky(covariance.double())).float()

        pooled = hoods.pooled(columns)
        overall = torch.linalg.solve(self._pooled.T @ self._pooled + ridge, self._pooled.T @ pooled)
        count = _FACTORS // 2 if self._local.shape[1] else _FACTORS
        self._shared = leading_directions(pooled - self._pooled @ overall, count)[0]
        local = hoods.local(columns)[1]
        residuals = local - self._local @ self._slopes(local, pooled)[0]
        own = [leading_directions(each, count)[0] if len(each) else each[:, :0] for each in residuals]
        self._own = torch.stack(own)

    def log_joint(self, inputs: Tensor) -> Tensor:
        white = (
            torch.einsum("kij,...j->...ki", self._whitening, inputs)
            - (self._whitening @ self._centre[..., None])[..., 0]
        )
        volumes = self._whitening.diagonal(dim1=1, dim2=2).log().sum(1)
        return self._hoods.log_weights + volumes - white.square().sum(-1) / 2

    def of(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Intercepts, slopes, factors and nuggets of ``(runs, values)``; each begins with ``(components, values)``."""
        mean, local = self._hoods.local(values)
        pooled = self._hoods.pooled(values)
        slopes, explained = self._slopes(local, pooled)
        own = self._own.mT @ (local - self._local @ slopes)
        shared = self._shared.T @ pooled - (self._shared.T @ self._pooled) @ slopes
        factors = torch.cat([own, shared], 1)
        left = local.square().sum(1) + pooled.square().sum(0) - explained - factors.square().sum(1)
        factors = torch.nn.functional.pad(factors.mT, (0, _FACTORS - factors.shape[1]))
        return mean - (self._centre[:, None] @ slopes)[:, 0], slopes.mT, factors, left.clamp(min=0)

    def _slopes(self, local: Tensor, pooled: Tensor) -> tuple[Tensor, Tensor]:
        """And the variance that they explain."""
        gains = self._whitening @ (self._local.mT @ local + self._pooled.T @ pooled)
        return self._whitening.mT @ gains, gains.square().sum(1)
