"""Plots of a posterior: its mean, spread and samples, beside the truth where that is known."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from fnc_lightning.core.domain import Domain
from fnc_lightning.core.geography import map_axes
from fnc_lightning.core.space import Space
from fnc_lightning.inference.posterior import Posterior
from fnc_lightning.report.drawing import colour_scale, draw_band, draw_domain, draw_points, draw_values, value_scale
from fnc_lightning.report.estimates import Estimate, estimates, position_among
from fnc_lightning.report.figures import SENSOR, Panel, arrange
from fnc_lightning.report.palette import MODEL, TRUTH
from fnc_lightning.report.quantities import plain
from fnc_lightning.sensors.readings import Readings

__all__ = ["plot_overview", "plot_posterior"]

_MOST_PANELS = 36
_MOST_NUMBERED = 20
_MOST_CLASSES = 10
_STAR: dict[str, Any] = {"marker": "*", "markersize": 13, "color": TRUTH, "markeredgecolor": "white", "zorder": 7}
_DRAWS: dict[str, Any] = {"marker": ".", "markersize": 4, "color": MODEL, "alpha": 0.3, "markeredgewidth": 0}


def plot_posterior(posterior: Posterior, truth: Mapping[Any, Any] | None = None) -> Figure:
    """Every variable's posterior mean, spread and samples, with the sensors.

    Args:
        posterior: From `Model.infer`, or a campaign's.
        truth: One run on the training coordinates, as a dataset or a mapping; of any of the variables.
    """
    found = estimates(posterior, truth)
    sensors = _Sensors(found[0].quantity.space, posterior.readings, numbered=False)
    panels = [panel for each in found if each.quantity.coloured for panel in _maps(each, sensors)]
    panels += _curves(found, sensors) + _joint(found, sensors)
    only_one = len(panels) == 1
    figure = arrange(panels[:_MOST_PANELS], size=(6.4, 3.6) if only_one else (3.8, 2.9))
    if len(panels) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(panels)} panels")
    return figure


def plot_overview(posterior: Posterior, truth: Mapping[Any, Any], title: str, existing: int = 0) -> Figure:
    """The short form: truth, mean and spread, with the sensors after the ``existing`` ones numbered in order."""
    found = estimates(posterior, truth)
    numbered = len(posterior.readings) - existing <= _MOST_NUMBERED
    sensors = _Sensors(found[0].quantity.space, posterior.readings, numbered, existing)
    joint = _joint(found, sensors)
    maps = [each for each in found if each.quantity.coloured]
    panels = [panel for each in maps for panel in _maps(each, sensors, smooth=True)[:3]]
    panels += _curves([each for each in found if not (joint and each.quantity.kind == "scalar")], sensors) + joint
    figure = arrange(panels[:_MOST_PANELS], 2 if len(panels) in (2, 4) else 3, (4.3, 3.6))
    figure.suptitle(title, size=13, weight="bold", wrap=True)
    return figure


class _Sensors:
    """Draws the sensors wherever a panel has their coordinates."""

    def __init__(self, space: Space, readings: Readings, numbered: bool, existing: int = 0) -> None:
        self.space = space
        self.readings = readings
        self.numbered = numbered
        self.existing = existing

    def mark(self, axes: Any, space: Space) -> None:
        names = self.space.domain.names
        if not len(self.readings) or not set(space.domain.names) <= set(names):
            return
        positions = self.readings.positions[:, [names.index(name) for name in space.domain.names]]
        if self.existing:
            style: dict[str, Any] = SENSOR | {"marker": "s", "label": "existing sensor"}
            draw_points(axes, space.domain, positions[: self.existing], **style)
        style = SENSOR | ({"markersize": 12, "label": "sensor, in order"} if self.numbered else {"label": "sensor"})
        draw_points(axes, space.domain, positions[self.existing :], self.numbered, **style)

    def show_readings(self, axes: Any, channel: int) -> None:
        values = self.readings.values[:, channel]
        noise = self.readings.sites.observation.deviation(self.readings.values)[:, channel]
        if (read := np.isfinite(values)).any():
            across = self.space.domain.wrap(self.readings.positions)[read, 0]
            axes.errorbar(
                across, values[read], noise[read], ls="none", color="black", label="reading ± noise", **SENSOR
            )


def _maps(estimate: Estimate, sensors: _Sensors, smooth: bool = False) -> list[Panel]:
    quantity = estimate.quantity
    truth = estimate.truth
    samples = estimate.samples[:2]
    transform = quantity.variable.transform
    shared = value_scale(
        transform, estimate.mean, *samples[: 0 if smooth else None], *([] if truth is None else [truth])
    )
    pictures = [
        ("Posterior mean", estimate.mean, shared),
        ("Spread (standard deviation)", estimate.std, colour_scale(estimate.std, np.zeros(1), colours="magma")),
    ]
    if transform.classes:
        pictures = [("Likeliest class", estimate.mean, shared), ("Chance that it is wrong", *pictures[1][1:])]
        pictures = [("Truth", truth, shared), *pictures] if truth is not None else pictures
    elif truth is not None:
        error = estimate.mean - truth
        if transform.kind == "circular":
            error = (error + transform.scale / 2) % transform.scale - transform.scale / 2
        diverging = colour_scale(error, colours="RdBu_r", centred=True)
        pictures = [("Truth", truth, shared), *pictures, ("Mean minus truth", error, diverging)]
    pictures += [(f"Sample {number}", sample, shared) for number, sample in enumerate(samples, 1)]
    label = quantity.label
    if smooth and "long_name" in quantity.variable.attrs:
        label = f"{plain(str(quantity.variable.attrs['long_name']))}, {label}"

    def draw(values: np.ndarray, scale: ScalarMappable, axes: Any) -> None:
        draw_values(axes, quantity, values, scale, smooth=smooth)
        sensors.mark(axes, quantity.space)
        bar = axes.inset_axes((1.12, 0.15, 0.04, 0.7) if quantity.kind == "volume" else (1.04, 0, 0.05, 1))
        drawn = axes.figure.colorbar(scale, bar, label=label)
        if scale is shared and 0 < len(transform.classes) <= _MOST_CLASSES:
            drawn.set_ticks(range(transform.width), labels=[plain(str(each)) for each in transform.classes])

    return [Panel(title, partial(draw, values, scale), quantity.space.domain.dims) for title, values, scale in pictures]


def _curves(found: list[Estimate], sensors: _Sensors) -> list[Panel]:
    return [
        Panel(
            "", partial(_draw_histogram, each) if each.quantity.kind == "scalar" else partial(_draw_line, each, sensors)
        )
        for each in found
        if not each.quantity.coloured
    ]


def _draw_line(estimate: Estimate, sensors: _Sensors, axes: Any) -> None:
    quantity = estimate.quantity
    draw_band(axes, quantity, estimate.q05, estimate.q95, color=MODEL, alpha=0.2, label="90% interval")
    for sample in estimate.samples:
        draw_values(axes, quantity, sample, color=MODEL, linewidth=0.6, alpha=0.5, label="sample")
    draw_values(axes, quantity, estimate.mean, color=MODEL, linewidth=2, label="posterior mean")
    if estimate.truth is not None:
        draw_values(axes, quantity, estimate.truth, color=TRUTH, linestyle="--", label="truth")
    if quantity.space is sensors.space:
        sensors.show_readings(axes, quantity.channels.start)


def _draw_histogram(estimate: Estimate, axes: Any) -> None:
    if estimate.probability is not None:
        return _draw_classes(estimate, estimate.probability.ravel(), axes)
    samples = estimate.samples.ravel()
    bins = 30 if np.ptp(samples) > 1e-9 * np.abs(samples).max() else 1
    decades = estimate.quantity.variable.transform.kind == "log" and samples.max() > 10 * samples.min() > 0
    axes.hist(samples, np.geomspace(samples.min(), samples.max(), bins) if decades else bins, color=MODEL, alpha=0.5)
    draw_values(axes, estimate.quantity, estimate.mean, color=MODEL, linewidth=2, label="posterior mean")
    if estimate.truth is not None:
        draw_values(axes, estimate.quantity, estimate.truth, color=TRUTH, linestyle="--", label="truth")
    axes.set(yticks=[], ylabel="posterior density")
    if decades:
        axes.set_xscale("log")
    else:
        axes.locator_params("x", nbins=3)
        axes.ticklabel_format(axis="x", scilimits=(-4, 8), useOffset=False)


def _draw_classes(estimate: Estimate, chances: np.ndarray, axes: Any) -> None:
    """The likeliest few, and the true one."""
    true = [] if estimate.truth is None or not estimate.truth.item() >= 0 else [int(estimate.truth.item())]
    shown = list(dict.fromkeys([*np.argsort(-chances)[: _MOST_CLASSES - 1].tolist(), *true]))
    axes.barh(range(len(shown)), chances[shown], color=MODEL, alpha=0.7)
    for each in true:
        axes.plot(chances[each], shown.index(each), linestyle="none", clip_on=False, label="true class", **_STAR)
    axes.set_yticks(
        range(len(shown)), [plain(str(estimate.quantity.variable.transform.classes[each])) for each in shown]
    )
    axes.set(xlabel="probability", ylabel=estimate.quantity.label)
    axes.invert_yaxis()


def _joint(found: list[Estimate], sensors: _Sensors) -> list[Panel]:
    """A position on the domain, or else exactly two scalars against each other."""
    space = sensors.space
    scalars = [each for each in found if each.quantity.kind == "scalar" and each.probability is None]
    if space.domain.dims > 1 and (position := position_among(found, space.domain)):
        name, parts = position
        return [Panel(f"Where the {plain(name)} is", partial(_draw_position, name, parts, sensors), space.domain.dims)]
    return [Panel("", partial(_draw_pair, scalars))] if len(scalars) == 2 else []


def _together(scalars: list[Estimate]) -> tuple[np.ndarray, np.ndarray | None]:
    """Joint samples ``(samples, scalars)`` and, if all are known, the truth ``(1, scalars)``."""
    known = [each.truth for each in scalars if each.truth is not None]
    samples = np.column_stack([each.samples.ravel() for each in scalars])
    return samples, np.column_stack(known) if len(known) == len(scalars) else None


def _draw_pair(scalars: list[Estimate], axes: Any) -> None:
    samples, truth = _together(scalars)
    axes.plot(*samples.T, linestyle="none", **_DRAWS)
    if truth is not None:
        axes.plot(*truth.T, linestyle="none", **_STAR)
    axes.set(xlabel=scalars[0].quantity.label, ylabel=scalars[1].quantity.label)


def _draw_position(name: str, parts: list[Estimate], sensors: _Sensors, axes: Any) -> None:
    (samples, truth) = _together(parts)
    space = sensors.space
    draw_domain(axes, space)
    sensors.mark(axes, space)
    draw_points(axes, space.domain, samples, **_DRAWS, clip_on=True, zorder=4)
    axes.plot([], [], ".", color=MODEL, label=f"posterior samples of the {plain(name)}")
    if truth is not None:
        draw_points(axes, space.domain, truth, **_STAR, label=f"true {plain(name)}")
    if space.domain.dims == 2:
        _draw_close_up(axes, space.domain, samples, truth)


def _draw_close_up(axes: Any, domain: Domain, samples: np.ndarray, truth: np.ndarray | None) -> None:
    """Where the samples are too close together to be seen, magnify them in the farthest corner."""
    plane = list(map_axes(domain.names))
    ends = np.concatenate([np.quantile(samples, [0.01, 0.99], 0), *([] if truth is None else [truth])])
    ends = domain.to_unit(domain.wrap(ends))
    centre = (ends.min(0) + ends.max(0)) / 2
    reach = max(0.65 * np.ptp(ends, axis=0).max(), 0.003)
    if reach > 0.1:
        return
    inset = axes.inset_axes((*np.where(centre[plane] < 0.5, 0.57, 0.03), 0.4, 0.4), xticks=[], yticks=[], zorder=4.5)
    draw_points(inset, domain, samples, **_DRAWS, clip_on=True)
    if truth is not None:
        draw_points(inset, domain, truth, **_STAR)
    across, up = domain.from_unit(centre + reach * np.array([[-1], [1]])).T[plane]
    inset.set(xlim=across, ylim=up)
    inset.text(0.04, 0.96, f"×{0.2 / reach:.2g}", size=9, va="top", transform=inset.transAxes)
    axes.indicate_inset_zoom(inset, edgecolor="0.2")
