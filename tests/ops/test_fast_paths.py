"""The paths for few points and for many channels give what the general one promises."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_near, cardinal, grids, inside, randn, tensor
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.testing._internal.two_tensor import TwoTensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import bwler
from bwler import Chebyshev, Fourier, Lagrange, Piecewise
from bwler.axes._axis import keys
from bwler.ops import _cpu, _paths, _products, bary_interp


def check_value_and_gradients(ops, axes, batch, points, dtype=torch.float64):
    values = randn(batch, *(axis.n for axis in axes)).to(dtype).requires_grad_()
    points, weights = points.to(dtype).requires_grad_(), randn(batch, len(points)).to(dtype)
    samples = ops.bary_interp(values, points, axes)
    found = samples, *torch.autograd.grad(samples, (values, points), weights)
    flat, at, weights = values.double().flatten(1), points.detach().double(), weights.double()
    orders = torch.eye(len(axes), dtype=torch.int64).tolist()
    expected = (
        flat @ cardinal(axes, at).T,
        (weights @ cardinal(axes, at)).view(values.shape),
        torch.stack([(weights.T @ flat * cardinal(axes, at, o)).sum(1) for o in orders], 1),
    )
    for one, other in zip(found, expected, strict=True):
        assert_near(one, other, 5000 * torch.finfo(dtype).eps)


@given(
    axes=grids(),
    batch=st.sampled_from([1, 3, 261]),
    count=st.sampled_from([0, 1, 2, 9, 70]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_any_small_call(cpu_ops, axes, batch, count, dtype):
    points = inside(axes, count)
    points[1:2] = torch.stack([axis.nodes()[axis.n // 2] for axis in axes])
    check_value_and_gradients(cpu_ops, axes, batch, points, dtype)


@pytest.mark.parametrize("axes", [(Chebyshev(131),), (Fourier(2), Chebyshev(3), Fourier(64))])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_lone_point_on_long_lines(cpu_ops, axes, dtype):
    check_value_and_gradients(cpu_ops, axes, 5, inside(axes, 1), dtype)


@pytest.mark.parametrize(
    "axis", [Chebyshev(17), Fourier(32), Fourier(33), Lagrange(Chebyshev(17).nodes() * 0.99, -1, 1)]
)
def test_the_gradient_on_and_beside_a_node(cpu_ops, axis):
    offsets = tensor([0, 5e-324, 1e-300, 1e-30, 1e-16, -1e-15, 1e-8])
    x = torch.cat([offsets, offsets + axis.nodes()[3]]).requires_grad_()
    (slopes,) = torch.autograd.grad(cpu_ops.bary_interp(axis.nodes().sin(), x, axis).sum(), x)
    assert_near(slopes, x.cos(), 1e-13)


@pytest.mark.parametrize("axis", [Chebyshev(1), Chebyshev(5), Fourier(4)])
def test_a_nan_point_spoils_its_own_gradient_alone(cpu_ops, axis):
    x = tensor([0.5, math.nan, 0.1], requires_grad=True)
    (slopes,) = torch.autograd.grad(cpu_ops.bary_interp(randn(axis.n), x, axis).sum(), x)
    assert slopes.isnan().tolist() == [False, True, False]


@pytest.fixture
def products(monkeypatch):
    """Forces the matrix product, in pieces of 64 points."""
    monkeypatch.setattr(_paths, "fastest", lambda *_: "product")
    monkeypatch.setattr(_paths, "fuses_gradient", lambda *_: False)
    monkeypatch.setattr(_products, "_PIECE", 1)


@given(axes=grids(3), count=st.sampled_from([0, 1, 150]))
def test_the_product(native_ops, products, axes, count):
    check_value_and_gradients(native_ops, axes, 3, inside(axes, count))


@pytest.mark.parametrize("count", [20, 70])
def test_the_product_with_groups_and_panels(native_ops, products, count):
    axes = Piecewise(3, [0, 0.3, 1]), Chebyshev(2, 0, 1)
    scales, points = randn(5, 2, 1), torch.rand(5, 1, count, 2, dtype=torch.float64)
    values = (scales[..., None] * axes[0].nodes()[:, None] ** 2 * axes[1].nodes()).requires_grad_()
    samples = native_ops.bary_interp(values, points, axes)
    assert_near(samples, scales * points[..., 0] ** 2 * points[..., 1], 1e-14)
    adjoint = torch.autograd.grad(samples, values, samples)[0]
    assert_near((adjoint * values).sum((2, 3)), samples.square().sum(2), 1e-13)


def test_the_product_checks_and_masks_points(native_ops, products):
    values, x = randn(2, 4, 4, requires_grad=True), torch.rand(100, 2, dtype=torch.float64)
    x[90, 1] = 3
    with pytest.raises(ValueError, match=r"3\.0 lies outside axis 1"):
        native_ops.bary_interp(values, x)
    x[90, 1] = math.nan
    samples = native_ops.bary_interp(values, x)
    assert samples.isnan().nonzero().tolist() == [[0, 90], [1, 90]]
    (grad,) = torch.autograd.grad(samples[0].sum() + samples[1, :90].sum(), values)
    assert grad[0].isnan().all()
    assert_near(grad[1].sum(), 90.0, 1e-14)


def many_channels():
    axes = (Chebyshev(4),) * 2
    assert _paths.fastest(keys(axes), (1, 2000, 500), torch.float32, _cpu, True) == "product"
    return axes, 2000, inside(axes, 500), torch.float32


def test_the_product_keeps_its_digits_under_autocast():
    case = many_channels()
    with torch.autocast("cpu"):
        check_value_and_gradients(bwler.ops, *case)


def test_no_product_is_taken_at_reduced_precision():
    key = keys(many_channels()[0])
    torch.set_float32_matmul_precision("medium")
    try:
        assert _paths.fastest(key, (1, 2000, 500), torch.float32, _cpu, True) == "direct"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_products_on_several_threads_after_inference_mode(products, monkeypatch):
    monkeypatch.setattr(_products, "_PIECE", 1 << 12)
    values = (Chebyshev(5).nodes()[:, None] * Chebyshev(5).nodes()).expand(3, 5, 5)

    def error(x):
        with torch.inference_mode():
            bary_interp(values, x)
        return (bary_interp(values, x) - x.prod(1)).abs().max()

    with ThreadPoolExecutor(3) as pool:
        assert max(pool.map(error, torch.rand(6, 2000, 2, dtype=torch.float64))) < 1e-14


CUBE = Chebyshev(5).nodes() ** 3
CALLS = [
    lambda x, values=CUBE: bary_interp(values, x),
    lambda x, values=CUBE: bwler.ops.bary_basis(x, Chebyshev(5)) @ values,
]


class Cube(torch.nn.Module):
    def __init__(self, call):
        super().__init__()
        self.call, self.values = call, torch.nn.Buffer(CUBE)

    def forward(self, x):
        return self.call(x, self.values)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "trace",
    [
        lambda f, x: make_fx(lambda x: f(x))(x),
        lambda f, x: make_fx(lambda x: f(x), pre_dispatch=True)(x),
        lambda f, x: torch.jit.trace(Cube(f), x),
        lambda f, x: torch.export.export(Cube(f), (x,), strict=True).module(),
        lambda f, x: torch.export.export(Cube(f), (x,), strict=False).module(),
        lambda f, x: torch.func.functionalize(f),
    ],
    ids=["fx", "pre-dispatch", "jit", "strict export", "export", "functionalize"],
)
def test_a_tracer_records_the_op_and_not_its_result(call, trace):
    x = tensor([0.1, 0.2])
    call(x)  # so that a plan is at hand
    assert_near(trace(call, x)(3 * x), (3 * x) ** 3, 1e-15)


@pytest.mark.parametrize("call", CALLS)
def test_modes_and_the_profiler_see_the_op(call):
    seen = []

    def note(_, func, types, args=(), kwargs=None):
        seen.append(str(func))
        return func(*args, **(kwargs or {}))

    for base, name in (TorchFunctionMode, "function"), (TorchDispatchMode, "dispatch"):
        with type("Mode", (base,), {f"__torch_{name}__": note})():
            call(CUBE)
    with torch.autograd.profiler.profile() as profile:
        call(CUBE)
    seen += [event.name for event in profile.function_events]
    assert sum(name.startswith("bwler") for name in seen) == 3


@pytest.mark.parametrize("call", CALLS)
def test_subclasses_and_lazy_views(call):
    class Marked(torch.Tensor):
        pass

    x = tensor([0.5])
    assert type(call(x.as_subclass(Marked))) is Marked
    pair = call(TwoTensor(x, 2 * x))
    assert_near(torch.cat([pair.a, pair.b]), [0.125, 1], 1e-15)
    negated = (x * 1j).conj().imag
    assert negated.is_neg()
    assert_near(call(negated), [-0.125], 1e-15)


@pytest.mark.parametrize("call", CALLS)
def test_a_plain_forward_pass_serves_every_kind_of_backward(call):
    x = tensor([0.5, -1.0], requires_grad=True)
    y, slopes = call(x), 3 * x.detach() ** 2
    eye = torch.eye(2, dtype=torch.float64)

    def pull(weights):
        return torch.autograd.grad(y, x, weights, retain_graph=True)[0]

    assert_near(torch.vmap(pull)(eye), slopes.diag(), 1e-14)
    assert_near(torch.autograd.functional.jacobian(call, x, vectorize=True), slopes.diag(), 1e-14)
    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(pull(forward_ad.make_dual(eye[0], eye[1])))
        assert_near(found.tangent, slopes * eye[1], 1e-14)
    again = checkpoint(call, x, use_reentrant=False)
    assert_near(torch.autograd.grad(again.mul_(2).sum(), x)[0], 2 * slopes, 1e-14)


def test_inputs_that_change_before_the_backward_pass_are_refused():
    values, x = randn(5, requires_grad=True), tensor([0.5], requires_grad=True)
    samples = bary_interp(values, x)
    values.data = randn(3)
    with pytest.raises((RuntimeError, ValueError), match="shape"):
        samples.backward()
    samples = bary_interp(values, x)
    x.detach().mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        samples.backward()


@pytest.mark.parametrize("count", [2500, 30_000])  # the second takes the window
@pytest.mark.parametrize(
    "axes",
    [(Chebyshev(140),), (Chebyshev(9), Fourier(10)), (Chebyshev(7), Fourier(5), Chebyshev(6))],
)
def test_slopes_that_are_found_along_with_the_values(cpu_ops, axes, count):
    points = inside(axes, count)
    points[0] = torch.stack([axis.nodes()[0] for axis in axes])
    check_value_and_gradients(cpu_ops, axes, 1, points)


def test_those_slopes_have_derivatives_of_their_own():
    x = torch.linspace(-1, 1, 2500, dtype=torch.float64, requires_grad=True)
    values = Chebyshev(24).nodes().sin().requires_grad_()
    (slopes,) = torch.autograd.grad(bary_interp(values, x).sum(), x, create_graph=True)
    assert_near(torch.autograd.grad(slopes.sum(), x)[0], -x.sin(), 1e-11)


def test_a_workspace_that_is_too_small_is_replaced(monkeypatch):
    monkeypatch.setattr(_products._kept, "memory", torch.empty(8, dtype=torch.uint8), raising=False)
    assert _products._workspace(torch.ones(1), (4, 500)).shape == (4, 500)
