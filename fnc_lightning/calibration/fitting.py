"""Fit a calibration by maximum marginal likelihood, and check it on cases whose truth is known."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from fnc_lightning.calibration.mimicry import can_be_seen
from fnc_lightning.calibration.past_cases import Drawn, MarginalLikelihood, PastCase
from fnc_lightning.calibration.population import fit_population
from fnc_lightning.core.ensemble import SOLUTION, VECTOR, is_hidden
from fnc_lightning.cores import side_by_side
from fnc_lightning.inference.prior import Prior
from fnc_lightning.inference.window_likelihood import each_alone
from fnc_lightning.inference.window_misfit import misfits
from fnc_lightning.inference.windows import Windows
from fnc_lightning.networks.low_rank import take_component
from fnc_lightning.progress import progress
from fnc_lightning.sensors.calibration import Calibration, sensor_places
from fnc_lightning.sensors.evidence import Evidence, joined_sites
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["check_coverage", "fit_calibration", "past_cases"]

_ROUNDS = 3
_EVALUATIONS = 24  # Of the likelihood, in a round.
_SETTLED = 0.5  # Nats, gained in three steps.
_MOST_WINDOWS = 600  # More would sharpen no estimate.
_LEAST_IN_A_CASE = 4
_MOST_SENSORS = 256  # With offsets of their own: those that were read most.
_DOUBTFUL_CASES = 2  # The likelihood's power is n / (n + this) for n cases.
_FOLDS = 4
_POWERS = 0.8 ** np.arange(14)
_WANTED_COVERAGE = 0.88


def past_cases(
    surrogate: Surrogate,
    cases: Mapping[Any, Evidence],
    truths: Mapping[Any, np.ndarray],
    generator: np.random.Generator,
) -> list[PastCase]:
    """Give the surrogate an unfitted calibration for these sensors, and arrange the cases for it.

    Particles cannot hold a hidden function. Where there is one, each window counts as a case of its own.
    """
    chosen: list[tuple[Evidence, Any]] = []
    names = list(cases)
    for name in sorted(
        (names[index] for index in generator.permutation(len(names))), key=lambda name: name not in truths
    ):
        read = [index for index, window in enumerate(cases[name].windows) if np.isfinite(window.values).any()]
        if read and sum(len(each) for each, _ in chosen) < _MOST_WINDOWS:
            most = max(_LEAST_IN_A_CASE, _MOST_WINDOWS // len(cases))
            chosen.append((cases[name].select(generator.permutation(read)[:most]), truths.get(name)))
    if any(is_hidden(field) and field != VECTOR for field in surrogate.spaces):
        chosen = [(each.select([index]), truth) for each, truth in chosen for index in range(len(each))]

    space = surrogate.spaces[SOLUTION]
    sites = joined_sites([window.sites for each, _ in chosen for window in each.windows])
    places, counts = np.unique(sensor_places(sites.positions, space), axis=0, return_counts=True)
    places = places[np.sort(np.argsort(-counts, kind="stable")[:_MOST_SENSORS])]
    numbers = Prior.of(surrogate).size if VECTOR in surrogate.spaces else 0
    calibration = Calibration(len(places), len(space.variables), space.model_channels, space.domain.dims, numbers)
    calibration.places = torch.from_numpy(places)
    noise = np.ma.median(np.ma.masked_invalid(surrogate.scalings[SOLUTION].floored(sites.observation).noise), 0)
    calibration.finest = torch.from_numpy(np.repeat(2 * np.ma.filled(noise, 1.0), space.widths))
    calibration.warps = _log_units(surrogate).cpu() > 0
    calibration.gain_knee = 1 / torch.where(calibration.warps, _log_units(surrogate).cpu(), 1)
    surrogate.calibration = calibration.to(surrogate.device).requires_grad_(False)
    scaling = surrogate.scalings[VECTOR] if truths else None
    return [
        PastCase(Windows(surrogate, each), None if truth is None or scaling is None else scaling.of_plain(truth))
        for each, truth in chosen
    ]


def fit_calibration(surrogate: Surrogate, cases: Sequence[PastCase], generator: np.random.Generator) -> list[Drawn]:
    """Draw each case's hidden numbers under the calibration so far, fit it to those, and repeat. Returns the draws."""
    calibration = surrogate.calibration
    assert calibration is not None
    has_truth = any(case.truth is not None for case in cases)
    shared = calibration.terms["shared"]
    shared.seen = torch.ones_like(shared.seen) if has_truth else can_be_seen(surrogate, cases, generator)
    offsets = calibration.terms["sensors"]
    for _ in progress(range(_ROUNDS), "Calibrating", share=0.7):
        drawn = list(side_by_side(lambda each: each[0].draw(each[1]), zip(cases, generator.spawn(len(cases)))))
        drawn = fit_population(surrogate, drawn)
        _maximise(calibration, drawn)
        doubt = _offset_doubt(calibration, drawn)
        # The spread is robust, so that one faulty sensor does not loosen all the others.
        squares = (offsets.centred.square() + doubt)[:, 1:]
        offsets.spread = (2 * squares.median(1).values).minimum(squares.mean(1)).sqrt().clamp(min=1e-3)
    offsets.doubt = _offset_doubt(calibration, drawn)
    past = np.concatenate([misfits(surrogate, part).mean(0) for case in drawn for part in case.parts])
    calibration.misfits = calibration.misfits.new_tensor(np.quantile(past, np.linspace(0, 1, len(calibration.misfits))))
    shared.assumed[1] = _gain_that_keeps_the_mean(calibration, _log_units(surrogate))
    calibration.power.fill_(len(cases) / (len(cases) + _DOUBTFUL_CASES))
    return drawn


def check_coverage(
    surrogate: Surrogate, cases: Sequence[PastCase], drawn: Sequence[Drawn], generator: np.random.Generator
) -> dict[str, Any]:
    """Infer each case that has a truth under a calibration that was fitted without it, and widen if they ask for it."""
    fitted = surrogate.calibration
    assert fitted is not None
    known = [index for index, case in enumerate(cases) if case.truth is not None]
    covered = []
    for fold in progress(
        [known[start::_FOLDS] for start in range(min(_FOLDS, len(known)))], "Leaving cases out", share=1
    ):
        surrogate.calibration = without = copy.deepcopy(fitted)
        without.terms["sensors"].doubt.zero_()
        without.terms["shared"].offsets.zero_()  # Else it would remember the fold, where nothing else pins it down.
        if len(fold) == len(known):
            without.terms["shared"].seen = can_be_seen(surrogate, cases, generator)
        _maximise(without, fit_population(surrogate, [each for index, each in enumerate(drawn) if index not in fold]))
        without.terms["sensors"].doubt = fitted.terms["sensors"].doubt
        for index in fold:
            particles = cases[index].particles(generator, told=False)
            covered.append([_covered(surrogate, particles.evenly(400, power), cases[index].truth) for power in _POWERS])
    surrogate.calibration = fitted
    coverage = np.concatenate(covered, 1).mean(1)
    enough = int(np.argmax(coverage >= min(_WANTED_COVERAGE, coverage.max())))
    fitted.power *= _POWERS[enough]
    return {"cases": len(known), "coverage": coverage[0], "widened": coverage[enough], "power": _POWERS[enough]}


def _log_units(surrogate: Surrogate) -> Tensor:
    """The log of the factor that a scaled value of 1 stands for, for each variable; 0 without such a transform."""
    scaling = surrogate.scalings[SOLUTION]
    space = scaling.space
    units = [
        float(scaling.scale[space.model_slices[each.name].start]) * each.transform.warps for each in space.variables
    ]
    return torch.tensor(units, device=surrogate.device)


def _gain_that_keeps_the_mean(calibration: Calibration, log_units: Tensor) -> Tensor:
    r"""A simulator that conserves what it spreads is right on average, though not at each sensor.

    A factor whose log has the spread :math:`\sigma` has the mean 1 if that log has the mean :math:`-\sigma^2 / 2`.
    """
    variables = torch.arange(len(log_units), device=log_units.device)
    errors = calibration(3 * calibration.gain_knee, 0 * variables, variables)
    return -log_units * (errors.variance + errors.lasting) / 2


def _maximise(calibration: Calibration, drawn: Sequence[Drawn]) -> None:
    likelihood = MarginalLikelihood(drawn)
    parameters = list(calibration.requires_grad_().parameters())
    # Steps of one size suit all parameters once the offsets are counted in units of the error.
    error = float(calibration.log_sizes.detach().max().exp().clamp(0.02, 1))
    units = parameters_to_vector(
        [torch.full_like(each, error if "offsets" in name else 1.0) for name, each in calibration.named_parameters()]
    )

    @torch.enable_grad()
    def loss_and_gradient(vector: np.ndarray) -> tuple[float, np.ndarray]:
        vector_to_parameters(units.new_tensor(vector) * units, parameters)
        calibration.zero_grad()
        penalty = calibration.penalty()
        penalty.backward()
        loss = penalty.item() + likelihood.backward(calibration)
        gradient = parameters_to_vector([each.grad for each in parameters]) * units  # type: ignore[misc]
        return loss, gradient.nan_to_num(0, 0, 0).cpu().double().numpy()

    start = (parameters_to_vector(parameters) / units).detach().cpu().double().numpy()
    losses: list[float] = []

    def stop_when_settled(intermediate_result: Any) -> None:
        losses.append(intermediate_result.fun)
        if len(losses) > 3 and losses[-4] - losses[-1] < _SETTLED:
            raise StopIteration

    options = {"maxfun": _EVALUATIONS, "maxls": 5}
    best = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", callback=stop_when_settled, options=options)
    vector_to_parameters(units.new_tensor(best.x) * units, parameters)
    calibration.requires_grad_(False).zero_grad()


@torch.no_grad()
def _offset_doubt(calibration: Calibration, drawn: Sequence[Drawn]) -> Tensor:
    r"""The variance of each offset's estimate, :math:`1 / (1 / \tau^2 + \sum_\text{cases} I / (1 + I \ell))`.

    Here :math:`I` is what a case's windows tell of it, and :math:`\ell` the variance of the error that lasts.
    """
    term = calibration.terms["sensors"]
    precision = (1 / term.spread.square())[:, None].repeat(1, term.offsets.shape[1])
    for case in drawn:
        told = torch.zeros_like(precision)
        lasting = torch.zeros_like(precision[0])
        for part in case.parts:
            alone = each_alone(part, calibration)
            best = alone.log_joint.argmax(-1)
            context = calibration.context(part.expected.signal, part.sensors[:, :, None], part.variables)
            information = alone.terms.read / (alone.terms.variance + alone.terms.factors.square().sum(-1))
            sums = [information * share.square() for share in context.shares] + [information * alone.terms.lasting]
            for total, each in zip((*told, lasting), sums):
                total.index_add_(0, part.sensors.flatten(), take_component(each, best).mean(0).flatten())
        precision += told / (1 + lasting)
    precision[:, 0] = 1 / term.spread.square()
    return 1 / precision


def _covered(surrogate: Surrogate, draws: Tensor, truth: Any) -> list[bool]:
    """For each known number, whether the 90% interval holds it; for a category, the likeliest classes that make 90%."""
    scaling = surrogate.scalings[VECTOR]
    covered = []
    for variable in scaling.space.variables:
        own = scaling.space.model_slices[variable.name]
        width = variable.transform.width
        for drawn, true in zip(draws[:, own].split(width, 1), truth[own].split(width)):
            if true.isnan().any():
                continue
            if variable.transform.classes:
                chances = drawn.argmax(1).bincount(minlength=width) / len(drawn)
                covered.append(bool(chances[chances > chances[true.argmax()]].sum() < 0.9))
            elif width == 1:
                covered.append(bool(drawn.quantile(0.05) <= true <= drawn.quantile(0.95)))
            else:  # A direction.
                centre = drawn.mean(0)
                covered.append(bool((true - centre).norm() <= (drawn - centre).norm(dim=1).quantile(0.9)))
    return covered
