"""The operator as a surrogate, and its training."""

import numpy as np
import pytest
import torch
import xarray as xr

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.pipeline.configs import CONFIGS, FILE_CONFIGS, stage_config
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.surrogates.operator.fitting import untrained_operator
from fnc_lightning.surrogates.storage import load_surrogate, read_manifest, save_surrogate
from fnc_lightning.tasks.batches import Batch
from fnc_lightning.tasks.operator import OperatorModule

TINY = {"kind": "fno", "width": 4, "modes": 2, "depth": 2}


def smoothed(count=200, noise=0.0):
    """On an odd grid, u = (1 − Δ / 4π²)⁻¹ f, plus a wave whose amplitude is the driving noise."""
    generator = np.random.default_rng(0)
    axes = {"x": np.arange(7) / 7, "y": np.arange(5) / 5}
    x, y = np.meshgrid(*(2 * np.pi * each for each in axes.values()), indexing="ij")
    waves, gains = np.stack([np.sin(x), np.cos(y), np.sin(x + y), np.cos(2 * x)]), 1 / np.array([2, 2, 3, 5])
    weights, driving = generator.standard_normal((count, 4)), generator.standard_normal((count, 1))
    u = np.tensordot(weights * gains, waves, 1) + noise * driving[..., None] * np.cos(x)
    dims = ("run", "x", "y")
    variables = {"f": (dims, np.tensordot(weights, waves, 1)), "u": (dims, u), "driving_noise": (("run", "k"), driving)}
    return xr.Dataset(variables, axes)


def untrained(dataset, **request):
    torch.manual_seed(0)
    runs = read_runs(dataset, **({"solution": "u", "parameter": "f"} | request))
    surrogate = untrained_operator(runs, np.arange(len(runs)), 6, TINY)
    return surrogate.fit_residual(runs, np.arange(len(runs))).requires_grad_(False), runs


def fit(folder, dataset, **model):
    dataset.to_netcdf(folder / "runs.nc")
    data = {"path": str(folder / "runs.nc"), "solution": ["u"], "parameter": ["f"], "steps_per_epoch": 60}
    changes = {"trainer": {"logger": False}, "model": {"init_args": {"width": 8, "modes": 3, "depth": 2, **model}}}
    return Recipe(FILE_CONFIGS, folder, "quick", data).fit("fno", changes)


def test_learns_a_linear_operator(tmp_path):
    result = fit(tmp_path, smoothed())
    assert read_manifest(result)["notes"]["score"] < 0.02
    surrogate, fresh = load_surrogate(result), smoothed(230).isel(run=slice(200, None))
    outputs, values = surrogate.predict(read_runs(fresh, solution="u", parameter="f"))
    assert (outputs - values).square().mean() < 0.02
    assert surrogate.latent_size == 4


def test_oracle_explains_what_the_noise_drives(tmp_path):
    dataset = smoothed(noise=1.0)
    plain = read_manifest(fit(tmp_path, dataset))["notes"]["score"]
    result = fit(tmp_path, dataset, oracle=True)
    assert read_manifest(result)["notes"]["score"] < 0.05 < 0.3 < plain

    oracle, runs = load_surrogate(result), read_runs(dataset, solution="u", parameter="f")
    points, values = oracle.scalings[SOLUTION].scaled(runs.fields[SOLUTION])
    probe = oracle.probe(SOLUTION, points)
    assert (probe.basis.square().sum(1) + probe.nugget).mean() < 0.05
    run = int(np.abs(dataset.driving_noise.values - 1.5).argmin())
    latents = oracle.encode(runs.select([run]))
    unbound = oracle.decode(latents, SOLUTION, points)
    bound = oracle.knowing(dataset.driving_noise.values[run]).decode(latents, SOLUTION, points)
    assert (bound - values[run]).square().mean() < 0.1 < (unbound - values[run]).square().mean()
    torch.testing.assert_close(oracle.knowing(np.zeros(1)).decode(latents, SOLUTION, points), unbound)


def test_oracle_needs_the_noise(tmp_path):
    with pytest.raises(InputError, match=r"runs\.nc.*driving_noise"):
        fit(tmp_path, smoothed(20).drop_vars("driving_noise"), oracle=True)


def with_holes_and_gaps(dataset):
    gaps = np.random.default_rng(1).random(dataset.u.shape) < 0.1
    return dataset.where((dataset.x > 0) | (dataset.y > 0)).assign(u=lambda each: each.u.where(~gaps))


LAYOUTS = {
    "grid": (lambda each: each, {}),
    "periodic": (lambda each: each, {"periodic": ["x", "y"]}),
    "holes": (with_holes_and_gaps, {}),
    "no parameter": (lambda each: each, {"solution": ["f", "u"], "parameter": []}),
    "vector too": (lambda each: each.assign(a=each.f[:, 1, 1].drop_vars(["x", "y"])), {"parameter": ["f", "a"]}),
    "along one axis": (lambda each: each.assign(f=each.f.isel(y=0, drop=True)), {}),
    "other axes": (lambda each: each.assign(f=each.f.rename(x="s", y="t")), {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_saves_and_loads(tmp_path, layout):
    change, request = LAYOUTS[layout]
    surrogate, runs = untrained(change(smoothed(40)), **request)
    save_surrogate(surrogate, tmp_path)
    loaded, latents = load_surrogate(tmp_path), surrogate.encode(runs)
    torch.testing.assert_close(loaded.encode(runs), latents)
    torch.testing.assert_close(latents.square().mean(0), torch.ones(latents.shape[1]), atol=0.05, rtol=0)
    for name, space in runs.spaces.items():
        points = torch.rand(3, space.domain.dims)
        torch.testing.assert_close(loaded.probe(name, points)(latents), surrogate.probe(name, points)(latents))


def test_runs_with_their_own_points():
    generator = np.random.default_rng(0)
    x, a = generator.random((60, 12)), generator.standard_normal(60)
    dims = ("run", "point")
    surrogate, runs = untrained(xr.Dataset({"u": (dims, a[:, None] * x), "f": ("run", a)}, {"x": (dims, x)}))
    outputs, latents = surrogate.predict(runs)[0], surrogate.encode(runs)
    points = surrogate.scalings[SOLUTION].points(runs.fields[SOLUTION].positions[7])
    torch.testing.assert_close(outputs[7], surrogate.decode(latents[[7]], SOLUTION, points)[0])


@pytest.mark.parametrize("field", [SOLUTION, "parameter"])
def test_gradients_match_finite_differences(field):
    surrogate, _ = untrained(smoothed(40))
    # Away from where the interpolation changes its neighbours, and so jumps a little.
    arguments = [torch.randn(2, 4), torch.tensor([[0.41, 0.33], [0.37, 0.29]])]
    for index, step in enumerate([3e-2, 2e-3]):
        direction = torch.randn_like(arguments[index])

        def along(distance, index=index, direction=direction):
            latents, points = (each + distance * direction if i == index else each for i, each in enumerate(arguments))
            return surrogate.decode(latents, field, points).sum()

        zero = torch.zeros((), requires_grad=True)
        (slope,) = torch.autograd.grad(along(zero), zero)
        assert float(slope) == pytest.approx(float(along(step) - along(-step)) / (2 * step), rel=0.03)


def test_the_same_latents_run_the_network_once():
    surrogate, _ = untrained(smoothed(40))
    passes, latents = [], torch.randn(5, 4)
    surrogate.network.register_forward_hook(lambda *_: passes.append(1))
    surrogate.decode(latents, SOLUTION, torch.rand(3, 2))
    surrogate.decode(latents.clone(), SOLUTION, torch.rand(9, 2, requires_grad=True)).sum().backward()
    assert len(passes) == 1
    surrogate.decode(latents.add_(1), SOLUTION, torch.rand(3, 2))
    surrogate.load_state_dict(surrogate.state_dict())
    surrogate.decode(latents, SOLUTION, torch.rand(3, 2))
    assert len(passes) == 3


def test_steps_take_empty_batches_and_other_devices():
    module = OperatorModule()
    module.surrogate, runs = untrained(smoothed(40))
    assert module.predict_step(Batch(np.arange(0), runs), 0).shape == (0, 35, 1)
    module.validation_step(Batch(np.arange(0), runs), 0)
    assert module.unexplained.compute() == 0
    module.requires_grad_().to("meta").loss(Batch(np.arange(3), runs), torch.Generator()).backward()
    assert all(each.grad.is_meta for each in module.parameters())


@pytest.mark.parametrize(
    ("change", "request_", "message"),
    [
        (lambda each: each, {"parameter": []}, "there is only u"),
        (lambda each: each.assign(f=each.f * 0), {}, "same in all runs"),
        (
            lambda each: each.stack(cell=["x", "y"]).reset_index("cell").isel(cell=[0, 6, 12, 18, 24]),
            {},
            "needs a grid",
        ),
    ],
)
def test_refuses_runs_that_suit_no_operator(change, request_, message):
    with pytest.raises(InputError, match=message):
        untrained(change(smoothed(20)), **request_)


@pytest.mark.parametrize("preset", ["quick", "full", "paper"])
def test_every_config_builds_its_module(preset):
    paths = sorted(set(CONFIGS.glob("*/fno*.yaml")) - {CONFIGS / "stages/fno.yaml"})
    assert len(paths) >= 11
    for path in paths:
        assert OperatorModule(**stage_config(path, preset)["model"]["init_args"]).oracle == ("oracle" in path.stem)
