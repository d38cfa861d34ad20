"""There may be no GPU to test on, so one is pretended."""

import contextlib

import numpy as np
import pretend_gpu
import pytest
import torch
from toys import bumps, on_line, smooth, trained

import fnc_lightning as fnc
from fnc_lightning import devices
from fnc_lightning.cli import main
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.networks import losses
from fnc_lightning.pipeline.configs import FILE_CONFIGS
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.surrogates.amortised import network
from fnc_lightning.surrogates.amortised.cache import LayoutNetworks
from fnc_lightning.surrogates.coupling.blur import Blur, Ladder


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


def test_so_does_the_field_in_several_windows(drift_model):
    def monitor(model):
        layout = model.place(1, 0.3, windows=2, candidates=[0.1, 0.5])
        result = model.infer(layout, [[[0.3]], [[1.2]]], 0.3, conditions={"wind": [1, 0]}).to_xarray(samples=2)
        return [layout.expected_error[-1], result.source_mean.item(), result.u_mean.mean().item()]

    with on_gpu(drift_model.folder) as model:
        actual = monitor(model)
    np.testing.assert_allclose(actual, monitor(drift_model), atol=1e-3)


@pytest.fixture
def card(monkeypatch):
    """Pretends one of some compute capability, or none. This torch is for Turing, Ampere, and Hopper or later."""

    def install(capability):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: capability is not None)
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: capability)
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80", "sm_90a", "compute_90"])

    devices._warn_once.cache_clear()
    return install


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("capability", [(7, 5), (8, 9), (12, 0)])
def test_a_gpu_is_used_unless_the_cpu_is_asked_for(card, capability):
    card(capability)
    assert [devices.resolve_device(name, 8).type for name in ("auto", "gpu", "cpu")] == ["cuda", "cuda", "cpu"]


@pytest.mark.parametrize("capability", [(6, 1), (7, 0)])
def test_a_card_without_kernels_falls_back_with_one_warning(card, capability):
    card(capability)
    with pytest.warns(fnc.TrustWarning, match="no kernels") as caught:
        assert {devices.resolve_device(name).type for name in ("auto", "gpu", "auto")} == {"cpu"}
    assert len(caught) == 1


def test_a_missing_gpu_is_an_error_if_it_was_asked_for(card, tmp_path, monkeypatch, capsys):
    card(None)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(fnc.InputError, match="must be one of"):
        devices.resolve_device("abacus")
    assert main(["fit", "--config", "configs/plume/ebm.yaml", "--accelerator", "gpu"]) == 2
    assert "A GPU was asked for" in capsys.readouterr().err


def test_devices_that_end_up_on_cpus_say_so(card, tmp_path, recwarn):
    def accelerator(**options):
        return Recipe(FILE_CONFIGS, tmp_path, **options).config_in(tmp_path, "ebm")["trainer"]["accelerator"]

    card(None)
    assert accelerator() == accelerator(devices=8, accelerator="cpu") == "cpu" and not recwarn
    with pytest.warns(fnc.TrustWarning, match="8 devices are processes on the CPU"):
        accelerator(devices=8)
    card((8, 0))
    assert (accelerator(), accelerator(accelerator="cpu")) == ("cuda", "cpu")
