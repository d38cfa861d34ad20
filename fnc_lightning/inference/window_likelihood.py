r"""The likelihood of a case's windows, with errors that have heavy tails or last from one window to the next.

Given its component, a window's features are :math:`y_w = m_w + L_w \eta + e_w`, with :math:`e_w \sim N(0, C_w)`. The
effects :math:`\eta \sim N(0, I)` are shared by all windows, and are integrated out by Woodbury's identity:

.. math::
    -2 \log p = \sum_w (r_w^T C_w^{-1} r_w + \log\det C_w) - b^T A^{-1} b + \log\det A, \qquad
    A = I + \sum_w L_w^T C_w^{-1} L_w, \quad b = \sum_w L_w^T C_w^{-1} r_w

with :math:`r_w = y_w - m_w`. So time grows linearly with the windows. Student's t is a Gaussian whose variance is
divided by a weight, and the weights come from a few reweighting steps (Lange, Little and Taylor, 1989).
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from fnc_lightning.networks.low_rank import take_component, whitened_products
from fnc_lightning.sensors.calibration import Calibration
from fnc_lightning.sensors.error_terms import Errors
from fnc_lightning.surrogates.response import Expected

__all__ = ["Alone", "Compared", "each_alone", "log_likelihood"]

_REWEIGHTINGS = 3


@dataclass(frozen=True)
class Compared:
    """What was expected in some windows, ``(particles, windows, components, values)``, beside what was read.

    Attributes:
        features: NaN for what was not read, ``(particles or 1, windows, values)``. The next two are shaped alike.
        sensors: Each value's index among the calibrated sensors.
        effects: Its index among the case's lasting effects, from 1; 0 if it shares none with another value.
        variables: Its variable, ``(values,)``.
    """

    expected: Expected
    features: Tensor
    sensors: Tensor
    effects: Tensor
    variables: Tensor

    def errors(self, calibration: Calibration | None) -> Errors:
        signal = self.expected.signal
        errors = (
            Errors.none(signal)
            if calibration is None
            else calibration(signal, self.sensors[:, :, None], self.variables)
        )
        errors.lasting = errors.lasting + self.expected.bias.square()
        return errors


@dataclass(frozen=True)
class _Terms:
    """Of the equation above, with zeros where nothing was read; ``(particles, windows, [components,] values, ...)``."""

    read: Tensor
    residual: Tensor
    variance: Tensor
    factors: Tensor
    lasting: Tensor
    common: Tensor


@dataclass(frozen=True)
class Alone:
    """Each window as if it were the only one.

    Attributes:
        log_joint: Of each component and the readings, ``(particles, windows, components)``.
        deviance: The squared misfit in each, or what stands for it under heavy tails.
        variance: The diagonal of the covariance that was used,
        factors: and its factors, of which the model's come first.
    """

    log_joint: Tensor
    deviance: Tensor
    variance: Tensor
    factors: Tensor
    terms: _Terms
    freedom: tuple[Tensor, Tensor] | None


def each_alone(compared: Compared, calibration: Calibration | None) -> Alone:
    prediction = compared.expected.prediction
    errors = compared.errors(calibration)
    residual = compared.features.nan_to_num()[:, :, None] - prediction.mean - errors.offset
    read = compared.features.isfinite()[:, :, None].expand_as(residual)
    factors = prediction.factors.expand(*residual.shape, -1)
    if errors.window:
        factors = torch.cat([factors, _columns(errors.window, residual)], -1)
    complete = bool(read.all())
    terms = _Terms(
        read,
        residual * read,
        torch.where(read, prediction.variance + errors.variance, 1),
        factors if complete else factors * read[..., None],
        errors.lasting * read,
        _columns(errors.case, residual) * read[..., None],
    )
    variance = terms.variance + terms.lasting
    factors = torch.cat([terms.factors, terms.common], -1) if errors.case else terms.factors
    log_tails: Tensor | float = 0.0
    if errors.freedom is not None:
        weights = _tail_weights(terms.residual, variance, factors.square().sum(-1), errors.freedom[0])
        log_tails = (_log_tail_factor(weights, errors.freedom[0]) * read).sum(-1)
        variance = torch.where(read, variance / weights, 1)
    squares, log_det = whitened_products(terms.residual[..., None], factors, variance)
    deviance = (squares[..., 0, 0] - 2 * log_tails).nan_to_num(1e30, 1e30)
    log_joint = prediction.log_weights - (deviance + log_det.nan_to_num(0, 0, 0)) / 2
    if errors.freedom is not None:
        deviance = deviance - (weights.log() * read).sum(-1)
    return Alone(log_joint, deviance, variance, factors, terms, errors.freedom)


def log_likelihood(parts: Sequence[Compared], calibration: Calibration | None) -> Tensor:
    """Of all windows together, ``(particles,)``, up to a constant.

    Where errors last, each window's component is the one that explains it best by itself. Scatter then grows with
    the signal that really arrives, lasting error included. Else a sensor's scatter would vouch, once in every window,
    for a prediction as loud as its readings.
    """
    alone = [each_alone(part, calibration) for part in parts]
    if not any(part.effects.any() for part in parts):
        return sum(each.log_joint.logsumexp(-1).double().sum(1) for each in alone)  # type: ignore[return-value]
    total = alone[0].log_joint.new_zeros(()).double()
    chosen = []
    signals = []
    for part, each in zip(parts, alone):
        best, component = each.log_joint.max(-1)
        log_weight = take_component(part.expected.prediction.log_weights, component)[..., 0]
        total = total + (each.log_joint.logsumexp(-1) - best + log_weight).double().sum(1)
        chosen.append([take_component(getattr(each.terms, key.name), component)[:, :, 0] for key in fields(_Terms)])
        signals.append(take_component(part.expected.signal, component)[:, :, 0])
    terms = _Terms(*(torch.cat(each, 1) for each in zip(*chosen)))
    effects = torch.cat([part.effects for part in parts], 1)
    if calibration is not None:
        signal = torch.cat(signals, 1)
        sensors = torch.cat([part.sensors for part in parts], 1)
        real = (signal + _lasting_errors(terms, effects)).clamp(min=0)
        before, after = (calibration.scatter(each, sensors, parts[0].variables) for each in (signal, real))
        terms = replace(terms, variance=terms.variance + (after - before) * terms.read)
    return total + _coupled(terms, effects, alone[0].freedom)


def _lasting_errors(terms: _Terms, effects: Tensor) -> Tensor:
    """Each sensor's, estimated from its own readings alone."""
    own = (terms.lasting + 1e-12).sqrt()
    scaled = own * terms.read / (terms.variance + terms.factors.square().sum(-1))
    members = one_hot(effects)[..., 1:].to(own.dtype).flatten(1, 2)
    sums = torch.stack([scaled * terms.residual, scaled * own], 1).flatten(2) @ members
    effect = sums[:, :1] / (1 + sums[:, 1:])
    return own * (effect @ members.mT).view_as(own)


def _coupled(terms: _Terms, effects: Tensor, freedom: tuple[Tensor, Tensor] | None) -> Tensor:
    variance = terms.variance + terms.lasting * (effects == 0)
    own = (terms.lasting + 1e-12).sqrt()[..., None] * one_hot(effects)[..., 1:] * terms.read[..., None]
    precision = own.new_ones(len(own), own.shape[-1])
    log_tails = own.new_zeros(len(own))
    if freedom is not None:
        others = terms.factors.square().sum(-1) + terms.common.square().sum(-1)
        weights = _tail_weights(terms.residual, variance + terms.lasting, others, freedom[0])
        for _ in range(_REWEIGHTINGS):  # Each sensor's effect by itself is near enough to set the weights.
            scaled = own / (variance / weights + others)[..., None]
            certainty = precision + (scaled * own).sum((1, 2))
            effect = (scaled * terms.residual[..., None]).sum((1, 2)) / certainty
            precision = (freedom[1] + 1) / (freedom[1] + effect.square() + 1 / certainty)
            left = terms.residual - (own * effect[:, None, None]).sum(-1)
            weights = _tail_weights(left, variance, others, freedom[0])
        variance = torch.where(terms.read, variance / weights, 1)
        log_tails = (_log_tail_factor(weights, freedom[0]) * terms.read).sum((1, 2))
        log_tails = log_tails + _log_tail_factor(precision, freedom[1]).sum(1)
    columns = torch.cat([own * precision.rsqrt()[:, None, None], terms.common, terms.residual[..., None]], -1)
    products, log_det = whitened_products(columns, terms.factors, variance)
    products = products.double().sum(1)
    root = torch.linalg.cholesky_ex(products[:, :-1, :-1] + torch.eye(products.shape[1] - 1, device=own.device)).L
    explained = torch.linalg.solve_triangular(root, products[:, :-1, -1:], upper=False).square().sum((1, 2))
    log_det = log_det.double().sum(1) + 2 * root.diagonal(dim1=1, dim2=2).log().sum(1)
    return (log_tails - (products[:, -1, -1] - explained + log_det) / 2).nan_to_num(-1e30, -1e30, -1e30)


def _tail_weights(residual: Tensor, variance: Tensor, others: Tensor, freedom: Tensor) -> Tensor:
    r""":math:`(\nu + 1) / (\nu + E\, e^2 / v)`, for the residual's part :math:`e` of variance :math:`v`."""
    total = variance + others
    share = variance / total
    return (freedom + 1) / (freedom + share * residual.square() / total + 1 - share)


def _log_tail_factor(weights: Tensor, freedom: Tensor) -> Tensor:
    r"""The :math:`\log h` with which :math:`t_\nu(r) = \max_\lambda N(r; 0, 1 / \lambda) \, h(\lambda)`."""
    half = freedom.double() / 2
    constant = (half + 0.5).lgamma() - half.lgamma() - half.log() / 2 + (half + 0.5) * (1 - torch.log1p(0.5 / half))
    return (constant - half).float() + freedom / 2 * (weights.log() - weights + 1)


def _columns(loadings: Sequence[Tensor], like: Tensor) -> Tensor:
    return torch.stack([each.expand_as(like) for each in loadings], -1) if loadings else like[..., None][..., :0]
