"""Draw values, sensors and regions on their domain, into a matplotlib Axes."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator

from fnc_lightning.core.domain import Domain
from fnc_lightning.core.geography import map_axes
from fnc_lightning.core.region import Region
from fnc_lightning.core.space import Space
from fnc_lightning.core.times import is_time
from fnc_lightning.core.transform import Transform
from fnc_lightning.report.quantities import Quantity, labelled, plain

__all__ = [
    "colour_scale",
    "draw_band",
    "draw_domain",
    "draw_points",
    "draw_region",
    "draw_values",
    "grid_axes",
    "value_scale",
]

_SLICES = 3
_MOST_SLICE_CELLS = 32
_MOST_CLOUD_POINTS = 4000
_REGION_RESOLUTION = {1: 2000, 2: 400, 3: 20}


def grid_axes(domain: Domain) -> list[np.ndarray] | None:
    """The ascending coordinates along each axis, if the nodes fill a good part of a grid."""
    points = np.concatenate([domain.nodes, domain.holes])
    axes = [np.unique(column) for column in points.T]
    sizes = [len(each) for each in axes]
    return axes if min(sizes) > 1 and math.prod(sizes) <= 2 * len(points) else None


def colour_scale(*arrays: np.ndarray, colours: str = "viridis", centred: bool = False) -> ScalarMappable:
    """One scale for all these values; if ``centred``, with zero in its middle."""
    values = np.concatenate([each[np.isfinite(each)] for each in arrays])
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    if centred:
        high = max(-low, high)
        low = -high
    margin = 0.0 if high > low else 0.05 * abs(high) or 1.0
    return ScalarMappable(Normalize(low - margin, high + margin), colours)


def value_scale(transform: Transform, *arrays: np.ndarray) -> ScalarMappable:
    """A scale that suits a variable: over decades, round a circle, or a colour for each class."""
    scale = colour_scale(*arrays)
    low, high = scale.get_clim()
    if transform.kind == "circular":
        return ScalarMappable(Normalize(transform.origin, transform.origin + transform.scale), "twilight")
    if transform.classes:
        return ScalarMappable(Normalize(-0.5, transform.width - 0.5), colormaps["viridis"].resampled(transform.width))
    if transform.kind == "log" and low > 0:
        return ScalarMappable(LogNorm(low, high), "viridis")
    if transform.kind == "asinh" and not transform.origin:
        return ScalarMappable(SymLogNorm(10 ** math.ceil(math.log10(transform.scale)), 0.5, low, high), "viridis")
    return scale


def draw_values(
    axes: Any, quantity: Quantity, values: np.ndarray, scale: ScalarMappable | None = None, **style: Any
) -> None:
    """Draw ``(nodes, channels)``: in the colours of ``scale``, or else as a line or marks in a ``style``.

    A volume needs a 3-D Axes. With ``smooth=True`` in the style, an even 2-D grid is drawn without its cells' edges.
    """
    space = quantity.space
    if quantity.kind == "scalar":
        axes.axvline(values.item(), **style)
        axes.set_xlabel(quantity.label)
    elif not quantity.coloured:
        across, order = _abscissa(axes, quantity)
        marks = {"linestyle": "none", "marker": "_", "markersize": 12} if quantity.kind == "vector" else {}
        axes.plot(across, values.ravel()[order], **style | marks)
    else:
        scale = scale or colour_scale(values)
        colours = {"cmap": scale.cmap, "norm": scale.norm}
        if quantity.kind == "series":
            across, order = _abscissa(axes, quantity)
            axes.pcolormesh(across, _entries(axes.yaxis, quantity), values[order].T, shading="nearest", **colours)
        elif quantity.kind == "map":
            _draw_map(axes, space.domain, values[:, 0], colours, style.get("smooth", False))
            _frame(axes, space)
        else:
            _draw_volume(axes, space.domain, values[:, 0], scale)
            _frame(axes, space)


def draw_band(axes: Any, quantity: Quantity, low: np.ndarray, high: np.ndarray, **style: Any) -> None:
    """An interval around a line, or around each entry of a vector."""
    across, order = _abscissa(axes, quantity)
    if quantity.kind == "vector":
        axes.vlines(across, low.ravel(), high.ravel(), linewidth=min(12, 120 / len(across)), **style)
    else:
        axes.fill_between(across, low.ravel()[order], high.ravel()[order], linewidth=0, **style)


def draw_domain(axes: Any, space: Space) -> None:
    """The bare domain in grey, without its holes."""
    domain = space.domain
    grey = colour_scale(np.array([0.0, 1.0]), colours="Greys")
    if domain.dims == 1:
        axes.plot(domain.nodes[:, 0], np.zeros(len(domain.nodes)), "|", color="0.8")
        axes.set_yticks([])
    elif domain.dims == 2:
        shade = 0.12 if grid_axes(domain) else 0.3
        _draw_map(axes, domain, np.full(len(domain.nodes), shade), {"cmap": grey.cmap, "norm": grey.norm}, False)
    _frame(axes, space)


def draw_points(axes: Any, domain: Domain, positions: np.ndarray, numbered: bool = False, /, **style: Any) -> None:
    """Mark ``(points, dims)``. On a line they stand halfway up the Axes."""
    shown = domain.wrap(positions)[:, _shown_axes(domain)]
    place: dict[str, Any] = {"zorder": 5, "clip_on": False}
    if domain.dims == 1:
        shown = np.column_stack([shown, np.full(len(shown), 0.5)])
        place["transform"] = axes.get_xaxis_transform()
    # Marks at the edge would otherwise make the layout leave room for them.
    axes.plot(*shown.T, **{"linestyle": "none"} | place | style)[0].set_in_layout(False)
    for number, position in enumerate(shown if numbered else (), 1):
        axes.text(*position, str(number), ha="center", va="center_baseline", size=7.5, **place | {"zorder": 6})


def draw_region(axes: Any, region: Region, colour: str) -> None:
    """Shade a region. With more than three axes, this is its cut through the middle of the others."""
    domain = region.domain
    shown = _shown_axes(region.domain)
    ticks = np.linspace(domain.lower[shown], domain.upper[shown], _REGION_RESOLUTION[len(shown)]).T
    lattice = np.stack(np.meshgrid(*ticks), -1)
    positions = np.tile((domain.lower + domain.upper) / 2, (*lattice.shape[:-1], 1))
    positions[..., shown] = lattice
    inside = region.contains(positions)
    if domain.dims == 1:
        axes.fill_between(ticks[0], 0, 1, inside, color=colour, alpha=0.3, transform=axes.get_xaxis_transform())
    elif domain.dims == 2:
        axes.contourf(*ticks, inside, [0.5, 1.5], colors=[colour], alpha=0.3)
    else:
        axes.plot(*lattice[inside].T, ".", color=colour, alpha=0.12)


def _shown_axes(domain: Domain) -> list[int]:
    """Across, up or back, and in a volume up."""
    plane = list(map_axes(domain.names)) if domain.dims > 1 else [0]
    return (plane + [axis for axis in range(domain.dims) if axis not in plane])[:3]


def _frame(axes: Any, space: Space) -> None:
    domain = space.domain
    shown = _shown_axes(space.domain)
    for letter, axis in zip("xyz", shown):
        _label_axis(getattr(axes, f"{letter}axis"), space, domain.names[axis])
    if domain.dims == 2:
        timed = any(name in space.coords and is_time(space.coords[name]) for name in domain.names)
        if not timed and domain.extent.max() < 3 * domain.extent.min():
            axes.set_aspect("equal")
    elif domain.dims > 2:
        axes.computed_zorder = False  # Sensors stay in front of the slices.
        axes.set_box_aspect((1, 1, 1.15), zoom=0.85)
        axes.view_init(18, -60)
        axes.locator_params(nbins=2)
        axes.tick_params(labelsize=8, pad=0)
        axes.set(
            **{
                f"{letter}lim": domain.lower[axis] + domain.extent[axis] * np.arange(2)
                for letter, axis in zip("xyz", shown)
            }
        )


def _label_axis(axis: Any, space: Space, name: str) -> None:
    coordinate = space.coords.get(name)
    axis.set_label_text(labelled(name, {} if coordinate is None else coordinate.attrs))
    dated = coordinate is not None and is_time(coordinate)
    axis.set_major_locator(MaxNLocator(3 if dated else 4, steps=[1, 2, 2.5, 5, 10]))
    if dated:
        axis.set_major_formatter(FuncFormatter(lambda number, _: _time_text(space, name, number)))


def _time_text(space: Space, name: str, number: float) -> str:
    time = space.coordinate_values(name, np.array([number]))[0]
    if isinstance(time, np.timedelta64):
        return f"{time / np.timedelta64(1, 'h'):g} h"
    return str(time).replace("T", " ")[:16].removesuffix(" 00:00").replace(" ", "\n")


def _abscissa(axes: Any, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
    """Label the Axes, and give the places across it with the order of the values that go there."""
    axes.set_ylabel(quantity.label)
    if quantity.kind == "vector":
        across = _entries(axes.xaxis, quantity)
        return across, np.arange(len(across))
    domain = quantity.space.domain
    _label_axis(axes.xaxis, quantity.space, domain.names[0])
    order = domain.nodes[:, 0].argsort()
    return domain.nodes[order, 0], order


def _entries(axis: Any, quantity: Quantity) -> np.ndarray:
    """Lay a variable's channels along an axis, which names them."""
    labels = quantity.space.channel_labels[quantity.channels]
    single = len(quantity.variable.folded) == 1
    prefix = f"{quantity.variable.name}[" + (f"{quantity.variable.folded[0]}=" if single else "")
    ticks = range(0, len(labels), math.ceil(len(labels) / 6))
    axis.set_ticks(ticks, [plain(labels[tick].removeprefix(prefix)[:-1]) for tick in ticks])
    coordinate = quantity.space.coords.get(quantity.variable.folded[0]) if single else None
    axis.set_label_text(labelled(", ".join(quantity.variable.folded), {} if coordinate is None else coordinate.attrs))
    return np.arange(len(labels))


def _gridded(domain: Domain, ticks: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    grid = np.full([len(each) for each in ticks], np.nan)
    grid[tuple(np.searchsorted(each, column) for each, column in zip(ticks, domain.nodes.T))] = values
    return grid


def _draw_map(axes: Any, domain: Domain, values: np.ndarray, colours: dict[str, Any], smooth: bool) -> None:
    across, up = _shown_axes(domain)
    if (ticks := grid_axes(domain)) is None:
        size = np.clip(16_000 / len(values), 1, 80)
        axes.scatter(*domain.nodes[:, [across, up]].T, size, values, linewidths=0, **colours)
        return
    grid = _gridded(domain, ticks, values).transpose(up, across)
    ticks = [ticks[across], ticks[up]]
    steps = [np.diff(each) for each in ticks]
    if smooth and np.isfinite(grid).all() and all(np.ptp(each) < 1e-3 * each[0] for each in steps):
        edges = [edge for each, step in zip(ticks, steps) for edge in (each[0] - step[0] / 2, each[-1] + step[0] / 2)]
        style = {"origin": "lower", "aspect": "auto", "interpolation": "catrom", "interpolation_stage": "data"}
        axes.imshow(grid, extent=edges, **style, **colours)
    else:
        axes.pcolormesh(*ticks, grid, shading="nearest", **colours)


def _draw_volume(axes: Any, domain: Domain, values: np.ndarray, scale: ScalarMappable) -> None:
    """Three slices of a grid, through the middle of any fourth axis; or else a cloud of points."""
    shown = _shown_axes(domain)
    if (ticks := grid_axes(domain)) is None:
        some = np.random.default_rng(0).permutation(len(values))[:_MOST_CLOUD_POINTS]
        size = np.clip(8000 / len(some), 2, 40)
        axes.scatter(*domain.nodes[some][:, shown].T, s=size, c=scale.to_rgba(values[some]), linewidths=0)
        return
    grid = np.moveaxis(_gridded(domain, ticks, values), shown, range(3))
    grid = grid[(..., *(size // 2 for size in grid.shape[3:]))]
    across, back, up = (ticks[axis] for axis in shown)
    some_across, some_back = (slice(None, None, math.ceil(len(each) / _MOST_SLICE_CELLS)) for each in (across, back))
    x, y = np.meshgrid(_cell_edges(across[some_across]), _cell_edges(back[some_back]), indexing="ij")
    # The outermost layers are often a boundary, where nothing happens.
    for layer in np.unique(((np.arange(_SLICES) + 0.5) * len(up) / _SLICES).astype(int)):
        faces = scale.to_rgba(grid[some_across, some_back, layer])
        style = {"rstride": 1, "cstride": 1, "shade": False, "linewidth": 0, "antialiased": False}
        axes.plot_surface(x, y, np.full_like(x, up[layer]), facecolors=faces, **style)


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])
