"""The solution in one window, given draws of the hidden numbers."""

from functools import cached_property

import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.inference.window_likelihood import each_alone
from fnc_lightning.inference.windows import Windows, filled_conditions
from fnc_lightning.networks.low_rank import Prediction, take_component
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.surrogates.conditional import Gaussians
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["WindowSolution"]

_PRIOR_FILLS = 1000
_VALUES_AT_ONCE = 24_000


class WindowSolution:
    r"""Each draw takes one component, and one value for any unknown condition. The rest is Gaussian conditioning.

    The readings' residuals are :math:`r = G z + n`, with the instrument's noise :math:`n`. The standard normal
    :math:`z` holds the component's factors, and the independent part at each sensor, which its own point shares.

    Attributes:
        conditions: Of each draw, scaled.
    """

    @torch.no_grad()
    def __init__(self, surrogate: Surrogate, window: Evidence, hidden: Tensor, generator: torch.Generator) -> None:
        self._surrogate = surrogate
        self._generator = generator
        self._normal: Tensor | None = None
        groups = Windows(surrogate, window).groups
        self._is_read = bool(groups)
        fills = groups[0].conditions[0] if groups else filled_conditions(surrogate, window.conditions, _PRIOR_FILLS)[0]
        if not groups:
            self.conditions = fills[torch.randint(len(fills), (len(hidden),), generator=generator, device=fills.device)]
            self._inputs = torch.cat([hidden, self.conditions], 1)
            emulator = surrogate.emulate(surrogate.scalings[SOLUTION].points()[:1])
            self._component = self._drawn(emulator(self._inputs, hidden.new_zeros(1).long()).log_weights)
            return
        compared = groups[0].compare(hidden)
        alone = each_alone(compared, surrogate.calibration)
        chosen = self._drawn(alone.log_joint[:, 0])
        components = alone.log_joint.shape[-1] // len(fills)
        self.conditions = fills[chosen // components]
        self._component = chosen % components
        self._inputs = torch.cat([hidden, self.conditions], 1)

        def own(values: Tensor) -> Tensor:
            return take_component(values, chosen[:, None])[:, 0, 0].double()

        sites = window.windows[0].sites
        is_point = (sites.observation.radius == 0) & ~sites.observation.reach.any(1) & ~sites.observation.phase.any(1)
        self._points = surrogate.scalings[SOLUTION].points(sites.positions)
        self._points[~is_point] = torch.inf
        read = own(alone.terms.read)
        at_sensor = (own(compared.expected.prediction.variance) - own(compared.expected.noise)).clamp(min=0) * read
        self._residual = own(alone.terms.residual)
        self._noise = (own(alone.variance) - at_sensor).clamp(min=1e-10)
        self._loadings = torch.cat([own(alone.factors), torch.diag_embed(at_sensor.sqrt())], -1)
        self._has_own = (at_sensor > 0).float()
        self._root = torch.linalg.cholesky_ex(self._loadings @ self._loadings.mT + torch.diag_embed(self._noise)).L

    def gaussians(self, points: Tensor) -> Gaussians:
        mean, loadings, variance = self._at(points)
        variance = variance + loadings.square().sum(-1)
        if self._is_read:
            gains = loadings @ self._white_loadings.mT
            mean = mean + (gains @ self._white(self._residual[..., None]))[..., 0]
            variance = variance - gains.square().sum(-1)
        return Gaussians(mean, variance.clamp(min=0).sqrt())

    def draw(self, points: Tensor) -> Tensor:
        """Of the same runs in every call. By Matheron's rule, a draw of z is corrected by what its readings miss."""
        mean, loadings, variance = self._at(points)
        if self._normal is None:
            self._normal = self._standard(len(mean), loadings.shape[-1], 1)
            if self._is_read:
                noise = self._noise.sqrt() * self._standard(*self._noise.shape)
                missed = (self._residual - noise)[..., None] - self._loadings @ self._normal.double()
                self._normal = self._normal + self._white_loadings.mT @ self._white(missed)
        return mean + (loadings @ self._normal)[..., 0] + variance.sqrt() * self._standard(*mean.shape)

    @cached_property
    def _white_loadings(self) -> Tensor:
        return self._white(self._loadings)

    def _white(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, columns, upper=False).float()

    def _at(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Before the readings: the mean, the loadings on z, and the variance that is independent of z."""
        key = ("emulator", points.cpu().numpy().tobytes())
        emulator = self._surrogate.memo(key, lambda: self._surrogate.emulate(points))
        every = torch.arange(len(points), device=points.device)
        size = max(1, _VALUES_AT_ONCE // len(points))
        batches = zip(self._inputs.split(size), self._component.split(size))
        parts = [emulator(inputs, every).component(component).parts for inputs, component in batches]
        prediction = Prediction(*(torch.cat(each)[:, 0] for each in zip(*parts)))
        if not self._is_read:
            return prediction.mean, prediction.factors, prediction.variance
        coincide = (points[:, None] - self._points).abs().amax(-1) < 1e-6
        channels = torch.eye(prediction.mean.shape[1] // len(points), device=points.device)
        shared = torch.kron(coincide.float(), channels) * self._has_own[:, None]
        shared = shared * (shared.cumsum(-1) == 1)
        between = self._loadings.shape[-1] - shared.shape[-1] - prediction.factors.shape[-1]
        factors = torch.nn.functional.pad(prediction.factors, (0, between))
        loadings = torch.cat([factors, shared * prediction.variance.sqrt()[..., None]], -1)
        return prediction.mean, loadings, prediction.variance * (1 - shared.sum(-1))

    def _drawn(self, log_weights: Tensor) -> Tensor:
        return torch.multinomial(log_weights.softmax(-1), 1, generator=self._generator)[:, 0]

    def _standard(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, device=self._inputs.device)
