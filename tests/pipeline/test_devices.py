"""There may be no GPU to test on. A tensor made on the wrong device shows with the meta device instead."""

import copy

import numpy as np
import pytest
import torch
from toys import bumps

from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.networks import losses
from fnc_lightning.surrogates.storage import best_device


def test_networks_and_losses_follow_their_weights_to_another_device(bump_model):
    coupling = copy.deepcopy(bump_model._surrogate).to("meta").requires_grad_()
    encoder = coupling.encoders["solution"]
    points, values = encoder.scaling.scaled(read_runs(bumps(4), solution="u").fields["solution"])
    codes = encoder.encode(points, values)
    latents = coupling.code_map(torch.cat([codes, codes[:, :1]], 1))
    noise = torch.zeros(4, 3, coupling.latent_size, device="meta")
    results = [
        coupling.decode(latents, "solution", points),
        losses.energy_discrepancy(coupling.prior, latents, noise, 0.1, 1.0),
        losses.contrastive_divergence(coupling.prior, latents, noise, 0.1),
        losses.score_matching(coupling.prior, latents, noise, 0.1),
    ]
    sum(each.sum() for each in results).backward()
    assert all(each.is_meta for each in (*results, encoder.siren.readout.weight.grad))


@pytest.mark.parametrize("bound", [None, "pce"])
def test_placement_and_inference_make_nothing_on_the_default_device(bump_model, bound):
    def work():
        layout = bump_model.place(2, 0.05, readings=([0.4], [0.5]), failure=0.1, bound=bound)
        return layout.positions, bump_model.infer(layout, [0.3, 0.4], 0.05).to_xarray(
            at=[0.33], samples=2
        ).u_mean.values

    expected = work()
    with torch.device("meta"):
        actual = work()
    for pair in zip(actual, expected):
        np.testing.assert_array_equal(*pair)


def test_a_gpu_is_used_where_there_is_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert best_device().type == "cuda"
