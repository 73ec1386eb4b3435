"""float16 and bfloat16: summed in float32, and rounded once."""

import pytest
import torch
from oracle import assert_near, cardinal, inside, randn

from bwler import MLP, BWLer, BWLerHat, Chebyshev, Fourier

pytestmark = pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
AXES = Chebyshev(33), Fourier(32, -1, 1)


def assert_rounded_once(actual, expected, dtype):
    assert actual.dtype == dtype
    bound = expected.abs() * torch.finfo(dtype).eps / 2 + 2e-5 * expected.abs().max()
    assert ((actual - expected).abs() <= bound).all()


def test_values_and_both_gradients(ops, dtype):
    values = randn(33, 32).to(dtype).requires_grad_()
    points, weights = inside(AXES, 200).to(dtype).requires_grad_(), randn(200).to(dtype)
    exact, at = values.detach().double().flatten(), points.detach().double()
    samples = ops.bary_interp(values, points, AXES)
    in_values, in_points = torch.autograd.grad(samples, (values, points), weights)
    slopes = torch.stack([cardinal(AXES, at, deriv) @ exact for deriv in [(1, 0), (0, 1)]], 1)
    assert_rounded_once(samples, cardinal(AXES, at) @ exact, dtype)
    assert_rounded_once(in_values.flatten(), weights.double() @ cardinal(AXES, at), dtype)
    assert_rounded_once(in_points, weights[:, None] * slopes, dtype)


def test_every_other_op(ops, dtype):
    values, x = randn(33, 32).to(dtype), inside(AXES, 7)[:, 0].to(dtype)
    for op in (
        lambda v, x: ops.bary_interp_grid(v, (x, x), AXES, (1, 0)),
        lambda v, x: ops.bary_interp(v, [[0.1, 0.2]], AXES),
        lambda v, x: ops.bary_basis(x, AXES[0], 1),
        lambda v, x: ops.differentiate(v, (1, 1), AXES),
        lambda v, x: ops.to_coeffs(v, AXES),
        lambda v, x: ops.from_coeffs(v, AXES),
        lambda v, x: ops.integrate(v, AXES),
    ):
        assert_rounded_once(op(values, x), op(values.double(), x.double()), dtype)


def test_a_rounded_end_is_inside_and_little_more(ops, dtype):
    axis = Chebyshev(3, 0, 0.3002)
    values, end = axis.nodes(dtype), torch.tensor([axis.upper], dtype=dtype)
    assert end.item() > axis.upper
    assert ops.bary_interp(values, end, axis) == end
    with pytest.raises(ValueError, match="outside"):
        ops.bary_interp(values, end * (1 + 2 * torch.finfo(dtype).eps), axis)


@pytest.mark.parametrize("kind", ["explicit", "hat"])
def test_a_converted_model(dtype, kind):
    axis, x = Chebyshev(6), torch.linspace(-1, 1, 9)
    model = BWLerHat(MLP(1, width=8, depth=1), axis)
    model = BWLer.from_function(model, axis) if kind == "explicit" else model
    expected = model(x)
    found = model.to(dtype)(x.to(dtype))
    found.sum().backward()
    assert found.dtype == model([0.5]).dtype == next(model.parameters()).grad.dtype == dtype
    assert_near(found, expected, 4 * torch.finfo(dtype).eps)
