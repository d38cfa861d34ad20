"""The operators' networks, against results known in advance."""

import contextlib

import pytest
import torch
from torch.overrides import TorchFunctionMode

from fnc_lightning.networks.fourier import FourierOperator
from fnc_lightning.networks.neural_spde import NeuralSPDE
from fnc_lightning.networks.spectrum import LowModes


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def fourier(shape, periodic=False, modes=3):
    return FourierOperator(shape, [periodic] * len(shape), 2, 0, 1, width=6, modes=modes, depth=2)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(9,), (7, 5), (1, 6), (5, 4, 3), (35, 33)])
def test_constant_input_gives_constant_output_on_odd_grids(shape, periodic):
    """A spectrum shifted by one mode would turn the constant into a wave."""
    outputs = fourier(shape, periodic)(torch.ones(1, 2, *shape), torch.zeros(1, 0, *shape))
    assert outputs.shape == (1, 1, *shape)
    assert outputs.max() - outputs.min() < 1e-5


def test_odd_periodic_grid_agrees_with_the_even_one():
    def waves(size):
        x, y = torch.meshgrid(*[2 * torch.pi * torch.arange(size) / size] * 2, indexing="ij")
        return torch.stack([(x + y).sin(), (2 * x).cos()])[None]

    odd, even = fourier((15, 15), True), fourier((30, 30), True)
    even.load_state_dict(odd.state_dict())
    torch.testing.assert_close(
        odd(waves(15), waves(15)[:, :0]), even(waves(30), waves(30)[:, :0])[..., ::2, ::2], atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("modes", [2, 12])
@pytest.mark.parametrize("shape", [(16,), (8, 6), (4, 6, 8)])
def test_products_give_what_the_library_gives(shape, modes):
    network, inputs = fourier(shape, modes=modes), torch.randn(3, 2, *shape)
    torch.testing.assert_close(network.by_products(inputs, network.modes), network.by_transforms(inputs))


class LostInInverting(TorchFunctionMode):
    """Notes the part of each spectrum that no real field has. What becomes of it depends on the device."""

    lost = 0.0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if function is torch.fft.irfftn:
            self.lost += float((torch.fft.rfftn(result, **kwargs) - args[0]).norm() / args[0].norm())
        return result


@pytest.mark.parametrize("faulty", [False, True])
def test_only_hermitian_spectra_are_inverted(faulty, monkeypatch):
    if faulty:
        monkeypatch.setattr("fnc_lightning.networks.fourier._HermitianSpectra", contextlib.nullcontext)
    with torch.no_grad(), LostInInverting() as watch:
        fourier((8, 6), modes=12).by_transforms(torch.randn(3, 2, 8, 6))
    assert (watch.lost > 1e-4) == faulty


def test_state_holds_only_tensors():
    assert all(torch.is_tensor(each) for each in torch.nn.Sequential(fourier((8,))).state_dict().values())


def test_all_modes_rebuild_the_values():
    modes, values = LowModes((5, 4), [range(-2, 3), range(3)]), torch.randn(20)
    torch.testing.assert_close(modes.synthesis @ modes.analysis @ values, values)


@pytest.mark.parametrize("substeps", [1, 2])
def test_neural_spde_is_causal(substeps):
    network = NeuralSPDE((6, 5), 1, 6, 3, width=4, modes=2, depth=2, substeps=substeps)
    noise = torch.randn(2, 6, 6, 5, requires_grad=True)
    outputs = network(torch.randn(2, 1, 6, 5), noise)
    for snapshot in range(3):
        (gradient,) = torch.autograd.grad(outputs[:, snapshot].sum(), noise, retain_graph=True)
        assert (gradient.abs().sum((0, 2, 3)) > 0).tolist() == [step < 2 * (snapshot + 1) for step in range(6)]


def test_neural_spde_solves_a_linear_equation():
    """With K halving the mean in each step, F = 0 and G = 1, a constant state follows z ← (z + ξ) / 2."""
    network = NeuralSPDE((5,), 1, 3, 3, width=1, modes=1, depth=1).requires_grad_(False)
    for weights in network.parameters():
        weights.zero_()
    for weights in (network.lift.weight, network.spread.weight, network.gain.bias):
        weights.fill_(1)
    network.kernel[:, 0, 0, 0] = torch.tensor([0.5, 0.25, 0.125]) - 1
    network.read_out = torch.nn.Identity()
    outputs = network(torch.full((1, 1, 5), 8.0), torch.tensor([2.0, 1.0, -1.0])[None, :, None].expand(1, 3, 5))
    torch.testing.assert_close(outputs[0], torch.tensor([5.0, 3.0, 1.0])[:, None].expand(3, 5))
