"""Kriging of many windows that share the parameter, in closed form."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION, is_hidden
from fnc_lightning.sensors.evidence import Evidence, joined_sites
from fnc_lightning.sensors.footprint import bias_groups
from fnc_lightning.surrogates.conditional import Conditional, Diagnostics, Gaussians, JointDraws, window_generator
from fnc_lightning.surrogates.known import snapshot_readings
from fnc_lightning.surrogates.latent.likelihood import Likelihood
from fnc_lightning.surrogates.latent.model import LatentSurrogate
from fnc_lightning.surrogates.memo import Memo
from fnc_lightning.surrogates.mixture.conditional import local_surprise
from fnc_lightning.surrogates.protocol import OwnError

__all__ = ["KrigedWindows"]

_MOST_NODES = 4096  # Of a hidden field, which tell what it says about the factors.
_LEAST_CORRELATION = 0.3  # Below this, a direction of the factors is more the window's own than the parameter's.
_MOST_BIASES = 256  # More sensors than this share them, which keeps the time linear.


@dataclass(frozen=True)
class _Window:
    r"""Its whitened errors are ``shared @ effects + own @ factors + noise``, with a covariance of 1 given the effects.

    The first ``known`` rows are those of its conditions, which say nothing about the parameter by themselves.
    """

    errors: Tensor
    shared: Tensor
    own: Tensor
    noise: Tensor
    known: int


class KrigedWindows(Conditional):
    r"""A window's factors are :math:`z_w = S \xi + O \epsilon_w`, where the parameter decides :math:`\xi`.

    Its readings are :math:`y_w = B_w z_w + n_w`. With :math:`A_w = B_w S`, and the covariance :math:`C_w` of the rest
    given the conditions, :math:`\xi` has the precision :math:`I + \sum_w A_w^T C_w^{-1} A_w`. Sensors' biases are
    further entries of :math:`\xi`.
    """

    def __init__(self, surrogate: LatentSurrogate, evidence: Evidence) -> None:
        self._surrogate = surrogate
        self._evidence = evidence
        self._index = 0
        self._loadings = Memo()
        self.diagnostics = Diagnostics(True, 512)
        self._shared, self._own = surrogate.derived("split", lambda: _split(surrogate))
        sites = joined_sites([each.sites for each in evidence.windows])
        groups = np.unique(bias_groups(sites, surrogate.spaces[SOLUTION]), return_inverse=True)[1] % _MOST_BIASES
        self._groups = np.split(
            groups.reshape(sites.noise.shape), np.cumsum([len(each) for each in evidence.windows])[:-1]
        )
        self._biases = int(groups.max(initial=-1) + 1) * bool(sites.observation.bias.any())

        size = self._shared.shape[1] + self._biases
        precision = self._shared.new_zeros(size, size)
        shift = self._shared.new_zeros(size)
        for index in range(len(evidence)):
            window = self._window(index)
            precision += window.shared[window.known :].T @ window.shared[window.known :]
            shift += window.shared[window.known :].T @ window.errors[window.known :]
        # A regression on d numbers from n runs errs by (1 + d) / n of the variance that it leaves, in every window.
        runs = len(surrogate.bank or surrogate.runs)
        power = OwnError(1.0, min(1.0, (1 + self._shared.shape[1]) / runs)).power(len(evidence))
        identity = torch.eye(size, dtype=shift.dtype, device=shift.device)
        self._root = torch.linalg.solve_triangular(
            torch.linalg.cholesky(identity + power * precision).T, identity, upper=True
        )
        self._mean = self._root @ (self._root.T @ (power * shift))

    @property
    def surprise(self) -> np.ndarray:
        return np.concatenate([local_surprise(self._surrogate, {SOLUTION: each}) for each in self._evidence.windows])

    def in_window(self, index: int) -> Conditional:
        own = copy.copy(self)
        own._index = index
        vars(own).pop("_current", None)
        return own

    def gaussians(self, field: str, points: Tensor, thin: bool = False) -> Gaussians:
        offset, shared, own, nugget = self._at(field, points)
        variance = nugget + own.square().sum(1)
        if not is_hidden(field):
            gains = own @ self._current.own.T
            offset = offset + gains @ self._current.errors
            shared = shared - gains @ self._current.shared
            variance = variance - gains.square().sum(1)
        variance = variance + (shared @ self._root).square().sum(1)
        return Gaussians((offset + shared @ self._mean).float()[None], variance.clamp(min=0).sqrt().float()[None])

    def draws(self, count: int, generator: torch.Generator) -> JointDraws:
        def normal(size: int, source: torch.Generator) -> Tensor:
            return torch.randn(count, size, generator=source, device=self._mean.device).double()

        effects = self._mean + normal(len(self._mean), generator) @ self._root.T
        of_parameter = normal(len(self._own), generator)
        own_generator = window_generator(generator, self._index)
        window = self._current
        factors = normal(len(self._own), own_generator)
        simulated = (
            effects @ window.shared.T
            + factors @ window.own.T
            + normal(len(window.noise), own_generator) @ window.noise.T
        )
        factors = factors + (window.errors - simulated) @ window.own  # Matheron's rule.

        def drawn(field: str, points: Tensor) -> Tensor:
            offset, shared, own, nugget = self._at(field, points)
            rest, source = (of_parameter, generator) if is_hidden(field) else (factors, own_generator)
            return (offset + effects @ shared.T + rest @ own.T + nugget.sqrt() * normal(len(nugget), source)).float()

        return drawn

    @cached_property
    def _current(self) -> _Window:
        return self._window(self._index)

    def _at(self, field: str, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean, the loadings on the shared effects and on a window's own factors, and the nugget."""

        def loadings() -> tuple[Tensor, Tensor, Tensor, Tensor]:
            probe = self._surrogate.probe(field, points)
            shared = torch.nn.functional.pad(probe.basis.double() @ self._shared, (0, self._biases))
            return (
                probe(points.new_zeros(1, 0))[0].double(),
                shared,
                probe.basis.double() @ self._own,
                probe.nugget.double(),
            )

        return self._loadings((field, points.cpu().numpy().tobytes()), loadings)

    def _window(self, index: int) -> _Window:
        likelihood = Likelihood(self._surrogate, snapshot_readings(self._surrogate, self._evidence, index))
        sensors = likelihood.probes[0]
        read = len(sensors.values)
        basis = likelihood.basis[:, : len(self._own)].double()
        biases = basis.new_zeros(len(basis), self._biases)
        if self._biases:
            biases[np.arange(read), sensors.spread(self._groups[index])] = sensors.biases.sum(1).double()
        errors = likelihood.errors(likelihood.basis.new_zeros(1, 0)).double().T
        noise = likelihood.noise.double().roll(-read).diag()
        own = (basis @ self._own).roll(-read, 0)
        root = torch.linalg.cholesky(own @ own.T + noise.square())
        shared = torch.cat([basis @ self._shared, biases], 1)
        parts = (errors.roll(-read, 0), shared.roll(-read, 0), own, noise)
        errors, shared, own, noise = (torch.linalg.solve_triangular(root, each, upper=False) for each in parts)
        return _Window(errors[:, 0], shared, own, noise, len(basis) - read)


def _split(surrogate: LatentSurrogate) -> tuple[Tensor, Tensor]:
    r""":math:`S` and :math:`O`, from the canonical correlations between the factors and the hidden values."""
    rows = []
    for name, scaling in surrogate.scalings.items():
        if is_hidden(name):
            probe = surrogate.probe(name, scaling.points()[:: 1 + len(scaling.mean) // _MOST_NODES])
            rows.append(probe.basis.double() / (probe.nugget[:, None] + 1e-5).sqrt())
    _, strengths, directions = torch.linalg.svd(torch.cat(rows), full_matrices=False)
    correlations = strengths / (1 + strengths.square()).sqrt()
    kept = correlations > _LEAST_CORRELATION
    directions = directions[kept].T
    left = 1 - (1 - correlations[kept].square()).sqrt()
    identity = torch.eye(surrogate.factors, dtype=left.dtype, device=left.device)
    return directions * correlations[kept], identity - directions * left @ directions.T
