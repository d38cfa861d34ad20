"""Find any layout that meets the constraints, or say which of them blocks it."""

from collections.abc import Iterable

import numpy as np

from fnc_lightning.design.constraints import AllowedArea
from fnc_lightning.errors import InputError
from fnc_lightning.sensors.sites import Sites

__all__ = ["first_fitting", "pack"]

_MOST_FOR_EXACT = 1500
_EXACT_NODES = 2000


def first_fitting(area: AllowedArea, places: Sites, order: Iterable[int], count: int) -> list[int]:
    """Up to ``count`` places, each taken in turn if spacing, budget and route still allow it."""
    chosen: list[int] = []
    free = np.ones(len(places), bool)
    cheapest = np.sort(places.cost)
    for index in order:
        if not free[index] or not area.affords(
            np.r_[places.cost[[*chosen, index]], cheapest[: count - len(chosen) - 1]]
        ):
            continue
        if area.fits_route(places.positions[[*chosen, index]]):
            chosen.append(int(index))
            if len(chosen) == count:
                break
            free &= area.apart(places.positions, places.positions[[index]])
            free &= area.in_reach(places.positions, places.positions[chosen])
    return chosen


def pack(area: AllowedArea, count: int) -> Sites:
    """Some ``count`` permitted sites that keep the spacing and the budget."""
    constraints = area.constraints
    cheapest = np.sort(area.places().cost)[:count] if constraints.candidates is not None else np.ones(count)
    refusal = f"{count} sensors cannot be placed"
    if len(cheapest) < count:
        listed = len(constraints.candidates or ())
        raise InputError(f"{refusal}: only {len(cheapest)} of the {listed} candidate sites are {_filters(area)}.")
    if not area.affords(cheapest):
        raise InputError(f"{refusal}: the budget is {constraints.budget:g}, and the cheapest cost {cheapest.sum():g}.")

    if constraints.route is not None:
        return _shortest_route(area, count)

    most = 0
    for dense in (False, True) if constraints.candidates is None else (False,):
        places = area.places(dense)
        sweeps = [np.lexsort(np.roll(places.positions, axis, 1).T) for axis in range(area.domain.dims)]
        for order in [np.argsort(places.cost, kind="stable"), *sweeps, *(sweep[::-1] for sweep in sweeps)]:
            if len(chosen := first_fitting(area, places, order, count)) == count:
                return places.select(chosen)
            most = max(most, len(chosen))
        if len(places) <= _MOST_FOR_EXACT and (chosen := _cheapest_packing(area, places, count)):
            if area.affords(places.cost[chosen]):
                return places.select(chosen)
            raise InputError(
                f"{refusal}: the budget is {constraints.budget:g}, and the cheapest that keep the minimum spacing "
                f"cost {places.cost[chosen].sum():g}."
            )
    blocker = (
        f"the minimum spacing of {constraints.min_spacing:g}" if constraints.min_spacing else "one sensor to a site"
    )
    raise InputError(
        f"{refusal}: with {blocker}, room was found for {most} among the places that are {_filters(area)}."
    )


def _shortest_route(area: AllowedArea, count: int) -> Sites:
    """By adding, each time, the site with the least detour."""
    route = area.constraints.route
    chosen: list[int] = []
    assert route
    places = area.places(dense=True)
    free = np.ones(len(places), bool)
    cheapest = np.sort(places.cost)
    while len(chosen) < count:
        order = np.argsort(route.detours(places.positions[chosen], places.positions), kind="stable")
        bills = (
            (index, np.r_[places.cost[[*chosen, index]], cheapest[: count - len(chosen) - 1]])
            for index in order[free[order]]
        )
        nearest = next((int(index) for index, bill in bills if area.affords(bill)), None)
        if nearest is None or not area.fits_route(places.positions[[*chosen, nearest]]):
            raise InputError(
                f"{count} sensors cannot be placed: a route of length {route.length:g} was found for {len(chosen)}."
            )
        chosen.append(nearest)
        free &= area.apart(places.positions, places.positions[[nearest]])
    return places.select(chosen)


def _filters(area: AllowedArea) -> str:
    filters = ["in the domain"] + ["not excluded"] * (area.constraints.exclude is not None)
    return " and ".join(filters + ["clear of installed sensors"] * (len(area.taken) > 0))


def _cheapest_packing(area: AllowedArea, places: Sites, count: int) -> list[int]:
    """Solve the integer programme, as far as a bounded search can."""
    from scipy import optimize, sparse  # Slow to import, and seldom needed.

    close = np.stack([~area.apart(places.positions, position[None]) for position in places.positions])
    # Places within half the spacing of one point exclude each other, which bounds the search far better than pairs.
    cliques = area.domain.distance(places.positions, places.positions) < area.constraints.min_spacing / 2
    others = close.sum(1) - 1
    neighbours = sparse.csr_array(close.astype(float)) + sparse.diags_array(others - 1.0)
    rules = [
        optimize.LinearConstraint(neighbours, ub=others),
        optimize.LinearConstraint(sparse.csr_array(cliques.astype(float)), ub=1),
        optimize.LinearConstraint(np.ones(len(places)), count, count),
    ]
    options = {"node_limit": _EXACT_NODES, "time_limit": 10}
    result = optimize.milp(places.cost, integrality=1, bounds=(0, 1), constraints=rules, options=options)
    return [] if result.x is None else np.flatnonzero(result.x > 0.5).tolist()
