"""The rules of a site, and where they let sensors stand."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from fnc_lightning.core.domain import Domain
from fnc_lightning.core.region import Region
from fnc_lightning.design.route import Route
from fnc_lightning.errors import InputError
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.sites import Sites

__all__ = ["AllowedArea", "Constraints"]

_LATTICE_POINTS = 4096


@dataclass(frozen=True)
class Constraints:
    """What a user asks of a layout.

    Attributes:
        candidates: The only places for new sensors; anywhere in the domain if None.
        exclude: Where no new sensor may stand.
        min_spacing: The least distance from a new sensor to any other, in the data's units.
        existing: Sensors that are installed and will be read.
        budget: The most that the new sensors may cost together.
        failure: The chance that a sensor fails.
        region: Where the goal matters.
        route: That must pass through all new sensors.
    """

    candidates: Sites | None = None
    exclude: Region | None = None
    min_spacing: float = 0.0
    existing: Sites | None = None
    budget: float | None = None
    failure: float = 0.0
    region: Region | None = None
    route: Route | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.min_spacing < math.inf:
            raise InputError(f"The minimum spacing is {self.min_spacing:g}, but must be zero or more.")
        if self.budget is not None and not 0 <= self.budget < math.inf:
            raise InputError(f"The budget is {self.budget:g}, but must be a finite number, zero or more.")
        if not 0 <= self.failure < 1:
            raise InputError(f"The chance of failure is {self.failure:g}, but must be at least 0 and less than 1.")

    def after_buying(self, sites: Sites) -> "Constraints":
        budget = None if self.budget is None else max(0.0, self.budget - math.fsum(sites.cost))
        return replace(self, budget=budget, route=self.route and self.route.after(sites.positions))


@dataclass(frozen=True)
class AllowedArea:
    """Where new sensors may stand: a domain under constraints.

    Attributes:
        sensor: A new one that is not on a list of candidates.
        taken: Positions of sensors that are installed or were read, ``(sensors, dims)``.
        on_nodes: Whether those must stand on nodes: off a grid, nothing else is known to be in the domain.
    """

    domain: Domain
    constraints: Constraints
    sensor: Observation
    taken: np.ndarray
    on_nodes: bool = False

    @property
    def anywhere(self) -> bool:
        """Whether sensors may stand between the nodes."""
        return self.constraints.candidates is None and not self.on_nodes

    def sensors_at(self, positions: np.ndarray) -> Sites:
        return Sites.of(positions, self.sensor)

    def permits(self, positions: np.ndarray) -> np.ndarray:
        """Whether one new sensor may stand at each position."""
        return self._open(positions) & self.apart(positions, self.taken) & self.in_reach(positions, positions[:0])

    def in_reach(self, positions: np.ndarray, others: np.ndarray, reserve: float = 0.0) -> np.ndarray:
        """Whether any route through the others can take in each position too, with some length in reserve."""
        if (route := self.constraints.route) is None:
            return np.ones(len(positions), bool)
        return route.detours(others, positions) <= route.spare(others) - reserve

    def fits_route(self, positions: np.ndarray) -> bool:
        return self.constraints.route is None or self.constraints.route.spare(positions) >= 0

    def apart(self, positions: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Whether each position is far enough from all others, and on top of none."""
        least = max(self.constraints.min_spacing, 1e-7 * self.domain.extent.min())
        return self.domain.distance(positions, others).min(1, initial=np.inf) >= least

    def affords(self, costs: np.ndarray) -> bool:
        budget = self.constraints.budget
        return budget is None or math.fsum(costs) <= budget * (1 + 1e-12)  # 0.1 + 0.2 is within 0.3.

    def places(self, dense: bool = False) -> Sites:
        """Every permitted candidate or else node; with ``dense``, a fine lattice over the domain too."""
        sites = self.constraints.candidates
        dense = dense and not self.on_nodes
        if sites is None:
            sites = self.sensors_at(
                np.concatenate([self.domain.nodes, self._lattice()]) if dense else self.domain.nodes
            )
            if not (dense or self.on_nodes) and not self.permits(sites.positions).any():
                return self.places(dense=True)
        what = "candidate site" if self.constraints.candidates is not None else "position"
        if not len(sites):
            raise InputError("No sensor can be placed: the list of candidates has no site inside the domain.")
        if not self._open(sites.positions).any():
            raise InputError(f"No sensor can be placed: every {what} is in an excluded region.")
        if not self.in_reach(sites.positions, sites.positions[:0]).any():
            raise InputError(f"No sensor can be placed: no {what} is within the route's length of its start.")
        if not (permitted := self.permits(sites.positions)).any():
            reason = "within the minimum spacing of" if self.constraints.min_spacing else "taken by"
            raise InputError(f"No sensor can be placed: every allowed {what} is {reason} an installed one.")
        return sites.select(permitted)

    def off_nodes(self, cells: np.ndarray, seed: int) -> Sites:
        """The permitted ones among a random position near each node, of a grid with so many cells along its axes."""
        shifts = (np.random.default_rng(seed).random(self.domain.nodes.shape) - 0.5) * self.domain.extent / cells
        positions = self.domain.wrap(self.domain.nodes + shifts)
        return self.sensors_at(positions[self.permits(positions)])

    def limit(self, places: Sites, chosen: list[int]) -> str:
        """Which constraint keeps another of the places from being added."""
        if self.apart(places.positions, places.positions[chosen]).any():
            return "the budget" if self.constraints.route is None else "the route, or any budget,"
        if self.constraints.min_spacing:
            return "the minimum spacing"
        return "the list of candidates" if self.constraints.candidates is not None else "the number of allowed nodes"

    def scattered(self, count: int, design: str, seed: int) -> Sites:
        """Permitted sites, in a quasi-Monte Carlo or a random order."""
        positions = _uniform_positions(self.domain, 64 * count + 1024, design, seed)
        if self.anywhere:
            return self.sensors_at(positions[self.permits(positions)]).join(self.places(dense=True))
        places = self.places()
        order = np.random.default_rng(seed).permutation(len(places))
        if design == "qmc":
            positions = positions[self.domain.contains(positions)]
            nearest = self.domain.neighbours(places.positions, positions)[1][:, 0]
            order = np.array(list(dict.fromkeys([*nearest, *order])))
        return places.select(order)

    def _open(self, positions: np.ndarray) -> np.ndarray:
        inside = self.domain.contains(positions)
        exclude = self.constraints.exclude
        return inside if exclude is None else inside & ~exclude.contains(positions)

    def _lattice(self) -> np.ndarray:
        count = int(_LATTICE_POINTS ** (1 / self.domain.dims)) // 12 * 12 + 1  # Halves, thirds and quarters are on it.
        axes = np.linspace(self.domain.lower, self.domain.upper, max(count, 5)).T
        return self.domain.wrap(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, self.domain.dims))


def _uniform_positions(domain: Domain, count: int, design: str, seed: int) -> np.ndarray:
    """A scrambled Sobol sequence (``qmc``) or independent draws (``random``) over the domain's box."""
    if design == "qmc":
        unit = (
            torch.quasirandom.SobolEngine(domain.dims, scramble=True, seed=seed)
            .draw(count, dtype=torch.float64)
            .numpy()
        )
    else:
        unit = np.random.default_rng(seed).random((count, domain.dims))
    positions = domain.lower + unit * (domain.upper - domain.lower)
    if domain.sphere:  # Even by area.
        low, high = np.sin(np.radians([domain.lower[domain.sphere[1]], domain.upper[domain.sphere[1]]]))
        positions[:, domain.sphere[1]] = np.degrees(np.arcsin(low + unit[:, domain.sphere[1]] * (high - low)))
    return positions
