"""There may be no GPU to test on, so one is pretended."""

import contextlib

import numpy as np
import pretend_gpu
import pytest
import torch
from toys import bumps, on_line, smooth, trained

import fnc_lightning as fnc
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.networks import losses
from fnc_lightning.surrogates.amortised import network
from fnc_lightning.surrogates.amortised.cache import LayoutNetworks
from fnc_lightning.surrogates.coupling.blur import Blur, Ladder
from fnc_lightning.surrogates.storage import best_device


@contextlib.contextmanager
def on_gpu(folder):
    model = fnc.load(folder)
    with pytest.MonkeyPatch.context() as patch, pretend_gpu.PretendGPU():
        patch.setattr(torch, "Generator", pretend_gpu.Generator)
        assert model._surrogate.to("cuda").device.type == "cuda"
        yield model


@pytest.mark.parametrize(
    "fault",
    [
        lambda device: torch.ones(3, device=device) + torch.ones(3),
        lambda device: torch.randn(3, device=device, generator=torch.Generator()),
        lambda device: np.asarray(torch.ones(3, device=device)[1:]),
    ],
)
def test_the_pretence_catches_planted_faults(wave_model, fault):
    with on_gpu(wave_model.folder) as model:
        fault("cpu")
        with pytest.raises((RuntimeError, TypeError), match=r"device|GPU"):
            fault(model._surrogate.device)


def test_networks_and_losses(bump_model):
    with on_gpu(bump_model.folder) as model:
        coupling = model._surrogate.requires_grad_()
        encoder = coupling.encoders["solution"]
        points, values = encoder.scaling.scaled(read_runs(bumps(4), solution="u").fields["solution"])
        codes = encoder.encode(points, values)
        latents = coupling.code_map(torch.cat([codes, codes[:, :1]], 1))
        noise = latents.new_zeros(4, 3, coupling.latent_size)
        results = [
            coupling.decode(latents, "solution", points),
            losses.energy_discrepancy(coupling.prior, latents, noise, 0.1, 1.0),
            losses.contrastive_divergence(coupling.prior, latents, noise, 0.1),
            losses.score_matching(coupling.prior, latents, noise, 0.1),
        ]
        sum(each.sum() for each in results).backward()
        results.append(Blur.of(coupling, latents)(latents, noise[:, 0]))
        results.append(Ladder(coupling.prior.base).log_prob(latents))
        assert all(each.device.type == "cuda" for each in (*results, encoder.siren.readout.weight.grad))


def work(model, **options):
    sensor = {name: options[name] for name in ("bias", "detection_limit", "footprint") if name in options}
    layout = model.place(2, 0.05, **options)
    result = model.infer(layout, [0.3, 0.4], 0.05, chains=32, **sensor).to_xarray(at=[0.33], samples=2)
    return [*layout.positions.ravel(), layout.expected_error[-1], result.u_mean.item()]


@pytest.mark.parametrize("options", [{"failure": 0.1}, {"bound": "pce"}, {"detection_limit": 0.35, "bias": 0.02}])
def test_a_coupling_places_and_infers_as_on_the_cpu(bump_model, options):
    options = options | {"readings": ([0.4], [0.5])}
    with on_gpu(bump_model.folder) as model:
        actual = work(model, **options)
    np.testing.assert_allclose(actual, work(fnc.load(bump_model.folder), **options), atol=1e-4)


def test_so_do_the_mixture_and_its_network(tmp_path, monkeypatch):
    monkeypatch.setattr(network, "_STEPS", 10)
    u = smooth(np.linspace(0, 1, 11), 300, 0.3)
    mixture = trained(on_line(np.exp(2 * u), k=u[:, 2], wet=u[:, 8] > 0), tmp_path, "mixture", parameter=["k", "wet"])
    mixture._surrogate.refiner = LayoutNetworks(mixture._surrogate)
    with on_gpu(mixture.folder) as model:
        model._surrogate.refiner = LayoutNetworks(model._surrogate)
        actual = work(model, footprint=0.1)
    np.testing.assert_allclose(actual, work(mixture, footprint=0.1), atol=1e-4)


def test_a_gpu_is_used_where_there_is_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert best_device().type == "cuda"
