import itertools

import numpy as np
import pytest
import shapely
from scipy.spatial.distance import cdist, pdist
from toys import waves

import fnc_lightning as fnc

NOISE = {"u": 0.1, "v": 1.0}
NODES = np.array(list(itertools.product(np.linspace(0, 1, 10), repeat=2)))
WAVES = np.column_stack([waves(2000).u.values.reshape(2000, -1), waves(2000).level])
seeded = pytest.mark.parametrize("seed", range(3))
every_design = pytest.mark.parametrize("design", ["batch", "adaptive", "planned", "qmc"])


def place(model, count, design, **site):
    if design in ("batch", "qmc"):
        return model.place(count, NOISE, design=design, goal="solution", **site).positions
    campaign = model.campaign(NOISE, sensors=count if design == "planned" else None, goal="solution", **site)
    for _ in range(count):
        campaign.tell(campaign.ask(), [[0.0, 0.0]])
    return campaign.positions


@seeded
@every_design
def test_sensors_stand_on_distinct_candidates(wave_model, seed, design):
    candidates = np.random.default_rng(seed).random((12, 2))
    chosen = {tuple(each) for each in place(wave_model, 4, design, candidates=candidates)}
    assert len(chosen) == 4 and chosen <= {tuple(each) for each in candidates}


@seeded
@every_design
def test_no_sensor_is_in_a_forbidden_polygon_or_box(wave_model, seed, design):
    generator = np.random.default_rng(seed)
    polygon, edge = shapely.MultiPoint(generator.random((8, 2))).convex_hull, generator.uniform(0.2, 0.6)
    positions = place(wave_model, 4, design, exclude=[polygon, {"x": (0, edge)}])
    assert not shapely.intersects_xy(polygon, *positions.T).any() and (positions[:, 0] > edge).all()


@seeded
@every_design
def test_spacing_holds_among_new_sensors_and_to_installed_ones(wave_model, seed, design):
    spacing = 0.2 + 0.08 * seed
    existing = np.random.default_rng(seed).random((2, 2))
    positions = place(wave_model, 4, design, min_spacing=spacing, existing=existing)
    assert len(positions) == 4 and min(pdist(positions).min(), cdist(positions, existing).min()) >= spacing


@seeded
@pytest.mark.parametrize("count", [None, 4])
def test_the_budget_is_kept(wave_model, seed, count):
    generator = np.random.default_rng(seed)
    candidates, cost = generator.random((15, 2)), generator.uniform(1, 5, 15)
    budget = np.sort(cost)[:4].sum() + generator.uniform(0, 2)
    layout = wave_model.place(count, NOISE, candidates=candidates, cost=cost, budget=budget)
    assert cost[cdist(layout, candidates).argmin(1)].sum() == pytest.approx(layout.cost)
    assert layout.cost <= budget and len(layout) >= (count or 2)


@seeded
def test_precise_sensors_are_preferred(wave_model, seed):
    generator = np.random.default_rng(seed)
    candidates, precise = generator.random((10, 2)), generator.permutation(10)[:3]
    noise = np.where(np.isin(np.arange(10), precise), 0.1, 300.0)
    layout = wave_model.place(3, noise, candidates=candidates, goal="solution")
    assert set(cdist(layout, candidates).argmin(1)) == set(precise)


@seeded
def test_sensors_that_read_the_informative_variable_are_preferred(wave_model, seed, tmp_path_factory):
    positions = np.random.default_rng(seed).uniform(0.2, 0.8, (4, 2))
    path = tmp_path_factory.mktemp("sites") / "sites.csv"
    path.write_text("x,y,variables\n" + "".join(f"{x},{y},{name}\n" for x, y in positions for name in "vu"))
    assert np.isinf(wave_model.place(1, NOISE, candidates=path).sites.noise).tolist() == [[False, True]]


@seeded
def test_installed_sensors_are_not_duplicated(wave_model, seed):
    existing = np.random.default_rng(seed).random((1, 2))
    layout = wave_model.place(1, NOISE, existing=existing, goal="solution")
    assert cdist(layout, existing).min() > 0.25 and layout.expected_error[0] < 0.95


@seeded
def test_a_layout_for_failing_sensors_holds_up_better(wave_model, seed):
    candidates, covariance = NODES[np.random.default_rng(seed).permutation(100)[:50]], np.cov(WAVES, rowvar=False)

    def error_when_half_fail(failure):
        layout = wave_model.place(3, {"u": 0.05}, candidates=candidates, failure=failure)
        nodes, errors = cdist(layout, NODES).argmin(1), []
        for working in itertools.product([False, True], repeat=3):
            read = nodes[list(working)]
            among = covariance[np.ix_(read, read)] + 0.05**2 * np.eye(len(read))
            errors.append(1 - covariance[-1, read] @ np.linalg.solve(among, covariance[read, -1]) / covariance[-1, -1])
        return np.mean(errors)

    assert error_when_half_fail(0.5) < error_when_half_fail(0.0)


@seeded
def test_sensors_go_to_the_region_of_interest(wave_model, seed):
    x, y = np.random.default_rng(seed).uniform(0, 0.7, 2)
    layout = wave_model.place(2, NOISE, goal="solution", region={"x": (x, x + 0.3), "y": (y, y + 0.3)})
    assert np.abs(layout.positions - [x + 0.15, y + 0.15]).max() < 0.22


@seeded
def test_as_few_sensors_as_reach_an_error(wave_model, seed):
    target = np.random.default_rng(seed).uniform(0.15, 0.6)
    layout = wave_model.place(noise=NOISE, goal="solution", target_error=target)
    fewer = wave_model.place(len(layout) - 1, NOISE, goal="solution")
    assert layout.expected_error[-1] <= target < fewer.expected_error[-1]


def test_a_tight_packing_is_found_where_greed_would_block_it(wave_model):
    assert pdist(wave_model.place(4, NOISE, min_spacing=1.0).positions).min() >= 1.0


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        ({"sensors": 3, "candidates": [[0, 0], [1, 1]]}, "only 2 of the 2 candidate sites"),
        ({"sensors": 3, "budget": 2.5}, "budget is 2.5"),
        ({"sensors": 3, "min_spacing": 1.5}, "minimum spacing of 1.5"),
        ({"sensors": 1, "exclude": "x=-1:2"}, "excluded"),
        ({"sensors": 1, "existing": [[0.5, 0.5]], "min_spacing": 0.8}, "minimum spacing of an installed"),
        ({"target_error": 0.001, "budget": 2}, "the budget allows no more"),
        ({"sensors": 0}, "number of sensors"),
    ],
)
def test_an_impossible_request_names_its_cause(wave_model, request_, cause):
    with pytest.raises(fnc.InputError, match=cause):
        wave_model.place(noise=NOISE, **request_)


def test_more_sensors_than_runs_still_beat_random_ones(tmp_path):
    with pytest.warns(fnc.TrustWarning, match="too few"):
        model = fnc.train(waves(8), solution="u", out=tmp_path / "model")
    site, cases = {"exclude": "x=0:0.5", "min_spacing": 0.1}, waves(80, seed=1)
    layouts = [model.place(12, 0.1, **site)] + [
        model.place(12, 0.1, design="random", seed=seed, **site) for seed in range(4)
    ]
    assert all(len(each) == 12 and each[:, 0].min() > 0.5 and pdist(each).min() >= 0.1 for each in layouts)
    errors = [model.evaluate(cases, 0.1, layout=each)["solution"]["unexplained_variance"] for each in layouts]
    assert errors[0] < np.mean(errors[1:])
