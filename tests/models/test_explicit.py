import pytest
import torch
from oracle import assert_near, inside, tensor

from bwler import BWLer, Chebyshev, Fourier

AXES = Chebyshev(6, 0, 2), Fourier(8)


def two_fields(points):
    t, x = points.unbind(-1)
    return torch.stack([t**3 * x.sin(), t + (2 * x).cos()], -1)


def test_a_new_model_is_zero_in_float64():
    model = BWLer(AXES, outputs=3)
    assert [(name, p.shape, p.dtype) for name, p in model.named_parameters()] == [
        ("values", (3, 6, 8), torch.float64)
    ]
    assert torch.equal(model(inside(AXES, 5)), torch.zeros(5, 3, dtype=torch.float64))


def test_values_and_derivatives():
    model, points = BWLer.from_function(two_fields, AXES), inside(AXES, 20).requires_grad_()
    t, x = points.detach().T
    assert_near(model(points), two_fields(points), 1e-14)
    assert_near(model.derivative(points, (2, 1))[:, 0], 6 * t * x.cos(), 1e-13)
    (slope,) = torch.autograd.grad(model(points)[:, 1].sum(), points)
    assert_near(slope, torch.stack([torch.ones_like(t), -2 * (2 * x).sin()], 1), 1e-13)


def test_leading_dimensions_and_single_points():
    model, points = BWLer.from_function(two_fields, AXES), inside(AXES, 2, 3)
    assert_near(model(points), two_fields(points), 1e-14)
    assert_near(torch.func.vmap(model)(points[0]), two_fields(points[0]), 1e-14)
    line = BWLer.from_function(lambda p: p[:, 0].cpu().numpy() ** 2, Chebyshev(3))
    assert_near(line([0.1, 0.3]), [[0.01], [0.09]], 1e-16)


def test_sampling_a_float32_network():
    net = torch.nn.Linear(2, 3)
    model, points = BWLer.from_function(net, [Chebyshev(2)] * 2), tensor([[0.3, -0.2]])
    assert model.values.dtype == torch.float64
    assert_near(model(points), net(points.float()), 1e-6)


def test_state_dict_and_dtype_conversion():
    model, points = BWLer(AXES, 2).float(), inside(AXES, 4).float()
    model.load_state_dict(BWLer.from_function(two_fields, AXES).state_dict())
    assert model(points).dtype == torch.float32
    assert_near(model(points), two_fields(points), 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BWLer((4, 4)), r"Chebyshev\(n\)"),
        (lambda: BWLer(AXES, 0), "got 0"),
        (lambda: BWLer(AXES)(torch.zeros(4, 3)), r"\(M, 2\); got \(4, 3\)"),
        (lambda: BWLer.from_function(lambda p: p.T, AXES), r"\(48,\).*\(2, 48\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
