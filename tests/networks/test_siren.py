import pytest
import torch

from fnc_lightning.networks.siren import ModulatedSiren
from fnc_lightning.networks.trigonometry import cosine, sine_
from fnc_lightning.surrogates.coupling.pilots import choose


def autograd_codes(siren, points, values, rate):
    codes = torch.zeros(len(values), siren.latent_size, dtype=values.dtype, requires_grad=True)
    for _ in siren.log_rates:
        errors = torch.where(values.isnan(), 0, siren(codes, points) - values.nan_to_num())
        loss = (errors.square().sum((1, 2)) / values.isfinite().sum((1, 2))).sum()
        codes = codes - rate * torch.autograd.grad(loss, codes, create_graph=True)[0]
    return codes


@pytest.mark.parametrize("shape", [(9, 3), (4, 9, 3)], ids=["common points", "own points"])
def test_written_out_steps_give_autograds_codes_and_second_order_gradients(shape):
    torch.manual_seed(0)
    siren = ModulatedSiren(3, 2, 5, width=8, inner_rate=0.01).double()
    points, values = torch.rand(shape).double(), torch.randn(4, 9, 2).double()
    values[0, :3, 1] = torch.nan
    trained = [each for each in siren.parameters() if each.requires_grad]
    results = [
        (codes, *torch.autograd.grad(siren(codes, points).square().sum(), trained))
        for codes in (siren.encode(points, values), autograd_codes(siren, points, values, 0.01))
    ]
    torch.testing.assert_close(*results, rtol=1e-5, atol=1e-7)


def test_preconditioned_steps_have_the_gradient_of_finite_differences():
    torch.manual_seed(0)
    siren = ModulatedSiren(2, 1, 3, width=4, depth=2).double()
    points, values = torch.rand(6, 2).double().requires_grad_(), 0.1 * torch.randn(2, 6, 1).double()
    assert torch.autograd.gradcheck(lambda moved: siren.encode(moved, values), points)


def test_encoding_recovers_a_function_of_the_network_in_inference_mode():
    torch.manual_seed(0)
    siren, points = ModulatedSiren(1, 1, 3, inner_steps=20), torch.linspace(-1, 1, 50)[:, None]
    with torch.inference_mode():
        values = siren(0.01 * torch.randn(5, 3), points)
        assert (siren(siren.encode(points, values), points) - values).std() < 0.05 * values.std(0).mean()


@pytest.mark.parametrize(
    ("errors", "size"),
    [((0.015, 0.005, 0.001), 8), ((0.036, 0.025, 0.02), 16), ((0.1, 0.06, 0.045), 32), ((0.3, 0.29, 0.1), 8)],
)
def test_a_code_doubles_only_while_its_error_is_large_and_falls(errors, size):
    assert choose(lambda tried, _: errors[(8, 16, 32).index(tried)], 10_000, 256, 16, None, 1.0) == (size, 1.0)


@pytest.mark.parametrize("threads", [1, 2])
def test_sines_and_cosines_are_right_with_either_library(threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    phases = torch.linspace(-300, 300, 6000).view(3, -1).T
    exact = phases.double()
    torch.testing.assert_close(cosine(phases).double(), exact.cos(), atol=3e-7, rtol=0)
    assert sine_(phases) is phases
    torch.testing.assert_close(phases.double(), exact.sin(), atol=3e-7, rtol=0)
