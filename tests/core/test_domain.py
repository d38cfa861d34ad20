"""Containment, wrapping and distances."""

import numpy as np
import pytest

from fnc_lightning.core.domain import Domain
from fnc_lightning.errors import InputError


@pytest.fixture
def cylinder():
    """Longitude wraps at 360; the node at (0, 0.1) is a hole."""
    cells = np.array([[lon, y] for lon in (0.0, 90, 180, 270) for y in (0.1, 0.4, 0.7)])
    lower, upper = np.array([0, 0.1]), np.array([360, 0.7])
    return Domain(("lon", "y"), cells[1:], lower, upper, np.array([True, False]), cells[:1], (4, 3))


@pytest.mark.parametrize(
    ("position", "inside"),
    [
        ((90, 0.4), True),
        ((-630, 0.4), True),
        ((90, np.float32(0.7) + np.float32(1e-7)), True),
        ((90, 0.701), False),
        ((10, 0.2), False),
        ((350, 0.2), False),
        ((-1e-20, 0.1), False),
        ((300, 0.2), True),
        ((np.nan, 0.4), False),
        ((np.inf, 0.4), False),
    ],
)
def test_contains(cylinder, position, inside):
    assert cylinder.contains(np.array([position])).tolist() == [inside]
    assert cylinder.contains(np.array(position)) == inside


def test_wrap_changes_only_periodic_axes(cylinder):
    wrapped = cylinder.wrap(np.array([[-90, 5.0], [360, 0.2], [0.1, 0.2]]))
    np.testing.assert_array_equal(wrapped, [[270, 5], [0, 0.2], [0.1, 0.2]])


def test_distance_goes_the_short_way_round(cylinder):
    distances = cylinder.distance(np.array([[359.0, 0]]), np.array([[2.0, 4], [719, 400]]))
    np.testing.assert_allclose(distances, [[5, 400]])


def test_require_inside_names_the_point_and_the_cause(cylinder):
    cylinder.require_inside(cylinder.nodes, ["node"] * 11)
    with pytest.raises(InputError, match=r"line 3: y = 2 is outside the domain, where y goes from 0.1 to 0.7"):
        cylinder.require_inside(np.array([[90, 0.4], [90, 2]]), ["line 2", "line 3"])
    with pytest.raises(InputError, match=r"line 2: lon = 0, y = 0.1 .* no values there"):
        cylinder.require_inside(np.array([[0, 0.1]]), ["line 2"])
