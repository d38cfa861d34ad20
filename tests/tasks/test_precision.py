"""Fourier transforms keep their precision under autocast."""

import pytest
import torch

from fnc_lightning.networks.fourier import FourierOperator
from fnc_lightning.networks.neural_spde import NeuralSPDE


@pytest.mark.parametrize("shape", [(8, 6), (35, 33)])  # By products, and by transforms.
def test_the_fno_leaves_autocast(shape):
    network = FourierOperator(shape, [True, False], 2, 0, 1, width=6, modes=3, depth=2)
    inputs = torch.randn(2, 2, *shape), torch.zeros(2, 0, *shape)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = network(*inputs)
    torch.testing.assert_close(mixed, network(*inputs))


def test_the_neural_spde_convolves_in_full_precision():
    network = NeuralSPDE((8, 8), 1, 2, 2, width=4, modes=2, depth=1)
    kinds = []
    network.read_out.register_forward_pre_hook(lambda _, inputs: kinds.append(inputs[0].dtype))
    with torch.autocast("cpu", torch.bfloat16):
        network(torch.randn(2, 1, 8, 8), torch.randn(2, 2, 8, 8))
    assert kinds == [torch.float32]
