"""Calls as a model makes them on a GPU, with tensors that were moved there.

The other op tests make the GPU the default device. That is a mode, under which no call takes the
shortcut past the dispatcher.
"""

import contextlib
from unittest import mock

import emulator
import pytest
import torch
from oracle import assert_near, cardinal, inside, randn

from bwler import BWLer, Chebyshev, Fourier, Piecewise, Uniform, ops
from bwler.ops import _paths, _shortcut, _windowed

GRIDS = {
    "spectral": (Chebyshev(19), Fourier(6)),
    "panels": (Piecewise(9, [0, 0.3, 1]), Chebyshev(3)),
    "splines": (Uniform(70), Uniform(7, degree=5)),
    "pixels": (Uniform(5, degree=0), Uniform(4, degree=1), Uniform(3, degree=1)),
    "mixed": (Fourier(5), Uniform(9)),
}
each_grid = pytest.mark.parametrize("axes", GRIDS.values(), ids=GRIDS)
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@pytest.fixture(params=["emulated", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request):
    with emulator.emulated() if request.param == "emulated" else contextlib.nullcontext():
        yield "cpu" if request.param == "emulated" else "cuda"


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def inputs(axes, device, dtype=torch.float64, batch=5, count=131):
    """Values, points, and the weights of the samples."""
    made = randn(batch, *(axis.n for axis in axes)), inside(axes, count), randn(batch, count)
    values, points, weights = (x.to(device, dtype) for x in made)
    return values.requires_grad_(), points.requires_grad_(), weights


def run(interpolate, values, points, weights):
    samples = interpolate(values, points)
    return samples, *torch.autograd.grad(samples, (values, points), weights)


def check(found, axes, *given):
    values, points, weights = (x.detach().cpu().double() for x in given)
    flat, orders = values.flatten(1), torch.eye(len(axes), dtype=torch.int64).tolist()
    expected = (
        flat @ cardinal(axes, points).T,
        (weights @ cardinal(axes, points)).view(values.shape),
        torch.stack([(weights.T @ flat * cardinal(axes, points, k)).sum(1) for k in orders], 1),
    )
    for one, other in zip(found, expected, strict=True):
        assert one.device == given[0].device
        assert_near(one, other, 2000 * torch.finfo(one.dtype).eps)


def check_the_shortcut(axes, *given):
    found = run(lambda values, points: ops.bary_interp(values, points, axes), *given)
    assert isinstance(found[0].grad_fn, _shortcut.BwlerInterp._backward_cls)
    check(found, axes, *given)
    return found


@pytest.mark.sanitized
@each_grid
@each_dtype
def test_values_and_both_gradients(device, axes, dtype):
    check_the_shortcut(axes, *inputs(axes, device, dtype))


@pytest.mark.sanitized
@pytest.mark.parametrize(
    ("dtype", "method"),
    [(dtype, m) for dtype, own in _windowed.WINDOWS.items() for m in ("product", *own)],
    ids=lambda x: getattr(x, "taps", str(x)),
)
def test_every_other_method(device, dtype, method):
    with mock.patch.object(_paths, "choose", return_value=method):
        check_the_shortcut(GRIDS["spectral"], *inputs(GRIDS["spectral"], device, dtype))


@pytest.mark.sanitized
@each_grid
def test_the_cardinal_functions(device, axes):
    points = inside(axes[:1], 131)
    found = ops.bary_basis(points[:, 0].to(device), axes[0], 1)
    assert_near(found, cardinal(axes[:1], points, [1]), 1e-12)


@pytest.mark.sanitized
@each_grid
def test_deterministic_mode_repeats_every_bit(device, deterministic, axes):
    given = inputs(axes, device, batch=2, count=1600)
    first, second = (check_the_shortcut(axes, *given) for _ in range(2))
    assert all(map(torch.equal, first, second))


@each_grid
def test_a_point_outside_raises_and_leaves_the_device_usable(device, axes):
    values, points, weights = inputs(axes, device)
    with pytest.raises(ValueError, match="outside axis"):
        ops.bary_interp(values, points + 100, axes)
    check_the_shortcut(axes, values, points, weights)


@pytest.mark.gpu
@each_grid
@pytest.mark.parametrize("outside", ["raise", "clamp"])
def test_a_captured_graph_reads_new_inputs(axes, outside):
    def step(*given):
        return run(lambda v, p: ops.bary_interp(v, p, axes, outside=outside), *given)

    held, side, graph = inputs(axes, "cuda"), torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):  # as torch asks, a first call comes on another stream
        step(*held)
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph):
        found = step(*held)
    for _ in range(2):
        for old, new in zip(held, inputs(axes, "cuda"), strict=True):
            old.detach().copy_(new.detach())
        graph.replay()
        check(found, axes, *held)


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["spectral", "splines"])
def test_reduce_overhead(name):
    axes = GRIDS[name]
    model = BWLer(axes, 5, device="cuda", outside="clamp")
    compiled = torch.compile(model, mode="reduce-overhead", fullgraph=True)
    for _ in range(4):  # it warms up, records, and then replays
        values, points, weights = inputs(axes, "cuda")
        model.values.detach().copy_(values.detach())
        torch.compiler.cudagraph_mark_step_begin()
        found = run(lambda _, points: compiled(points).T, model.values, points, weights)
        check(found, axes, values, points, weights)
