import json

import numpy as np
import pytest
import shapely

from fnc_lightning.core.domain import Domain
from fnc_lightning.core.region import Region
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.regions import read_region


def make_domain(periodic=(), **spans):
    lower, upper = np.array(list(spans.values()), float).T
    wraps = np.array([name in periodic for name in spans])
    return Domain(tuple(spans), lower[None], lower, upper, wraps, np.empty((0, len(spans))), None)


SQUARE = make_domain(y=(0, 1), x=(0, 1))
RING = make_domain(["x"], x=(0, 1), y=(0, 1))
AMERICA = make_domain(latitude=(15, 60), longitude=(225, 315))
FRAME = shapely.box(0, 0, 0.5, 1) - shapely.box(0.1, 0.1, 0.2, 0.2)


@pytest.mark.parametrize(
    ("domain", "items", "inside", "outside"),
    [
        (SQUARE, ["X=0:0.5, y=0.2:"], [[0.2, 0.5], [1, 0]], [[0.1, 0.1], [0.5, 0.6]]),
        (SQUARE, [{"x": (None, 0.1)}, "y=0.9:"], [[0.5, 0], [1, 0.5]], [[0.5, 0.5]]),
        (SQUARE, [FRAME], [[0.9, 0.5], [0.1, 0.15]], [[0.15, 0.15], [0.4, 0.9]]),
        (RING, ["x=0.9:0.1"], [[0.95, 0], [0.05, 0], [2.05, 0]], [[0.5, 0]]),
        (RING, ["x=0.5:"], [[0.7, 0]], [[0.2, 0]]),
        (RING, [shapely.box(0.9, 0, 1.2, 1)], [[0.1, 0], [1, 1]], [[0.3, 0]]),
        (AMERICA, [shapely.box(-100.1, 20, -90, 30)], [[25, 265], [20, -100.1 + 360]], [[25, 250], [35, 265]]),
        (AMERICA, ["longitude=-100:-90"], [[25, 260]], [[25, 271]]),
        (AMERICA, ["longitude=:-100"], [[25, 230]], [[25, 261]]),
        (make_domain(t=(0, 1), y=(0, 1), x=(0, 1)), [FRAME], [[0.7, 0.9, 0.4]], [[0, 0.4, 0.9]]),
    ],
)
def test_contains_before_and_after_saving(domain, items, inside, outside):
    region = read_region(domain, *items)
    for each in (region, Region.from_state(json.loads(json.dumps(region.to_state(), allow_nan=False)))):
        assert each.contains(np.array(inside)).all() and not each.contains(np.array(outside)).any()


def test_a_file_of_features(tmp_path):
    bow_tie = {"type": "MultiPolygon", "coordinates": [[[[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]]]}
    features = [{"type": "Feature", "geometry": geometry} for geometry in (bow_tie, None)]
    (path := tmp_path / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    assert read_region(SQUARE, path).contains(np.array([[0.5, 0.1], [0.5, 0.9], [0.1, 0.5]])).tolist() == [1, 1, 0]
    assert not read_region(SQUARE).contains(np.zeros((1, 2))).any()


@pytest.mark.parametrize(
    ("item", "message"),
    [
        ("z=0:1", "names 'z'"),
        ("x=0,5:1", "decimal points"),
        ("x=1:0", "lower first"),
        ("x=0.5", "two ends"),
        ("x=nan:1", "two ends"),
        ("absent.geojson", "Cannot read"),
        (shapely.Point(0, 0), "is a 'Point'"),
        ({"type": "Polygon", "coordinates": [[0, 0], [1, 1]]}, "not rings"),
    ],
)
def test_messages(item, message):
    with pytest.raises(InputError, match=message):
        read_region(SQUARE, item)


def test_swapped_ordinates_are_pointed_out():
    with pytest.warns(TrustWarning, match="covers none of the domain"):
        read_region(AMERICA, shapely.box(20, -100, 30, -90))
