"""The area that each node stands for, by which goals and scores weigh it."""

import numpy as np

from fnc_lightning.core.domain import Domain

__all__ = ["cell_areas"]


def cell_areas(domain: Domain, cells: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """Up to a factor, ``(nodes,)``. Scattered points count alike.

    Args:
        domain: The nodes.
        cells: Each one's flat index in the array that it came from,
        sizes: and that array's shape.
    """
    areas = np.ones(len(domain.nodes))
    if domain.is_grid:
        for axis, every in enumerate(np.concatenate([domain.nodes, domain.holes]).T):
            ticks = np.unique(every)
            widths = _widths(ticks, on_latitude=bool(domain.sphere and axis == domain.sphere[1]))
            areas *= widths[np.searchsorted(ticks, domain.nodes[:, axis])]
    elif len(sizes) == domain.dims > 1 and min(sizes) > 1:
        areas = _jacobians(domain, cells, sizes)
    return areas


def _widths(ticks: np.ndarray, on_latitude: bool) -> np.ndarray:
    """Cells reach halfway to their neighbours, and the outer ones as far outwards."""
    if len(ticks) < 2:
        return np.ones(len(ticks))
    edges = np.convolve(np.pad(ticks, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid")
    widths = np.diff(np.sin(np.radians(edges.clip(-90, 90))) if on_latitude else edges)
    return widths if np.ptp(widths) > 1e-3 * widths.mean() else np.ones(len(ticks))


def _jacobians(domain: Domain, cells: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """Of a curvilinear grid. A cell whose neighbours are missing gets the median."""
    grid = np.full((np.prod(sizes), domain.dims), np.nan)
    grid[cells] = domain.to_unit(domain.nodes)
    slopes = np.stack(np.gradient(grid.reshape(*sizes, -1), axis=range(len(sizes))), -2).reshape(
        len(grid), len(sizes), -1
    )
    # Across a seam, a central difference is half a period off, and a one-sided one a whole period.
    slopes = np.where(domain.periodic, (slopes[cells] + 0.25) % 0.5 - 0.25, slopes[cells])
    areas = np.abs(np.linalg.det(np.nan_to_num(slopes)))
    if domain.sphere:
        areas *= np.cos(np.radians(domain.nodes[:, domain.sphere[1]]))
    known = np.isfinite(slopes).all((1, 2)) & (areas > 0)
    return np.where(known, areas, np.median(areas[known]) if known.any() else 1.0)
