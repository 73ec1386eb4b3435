"""Threads, and the guards in front of native code."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from oracle import assert_near, cardinal, inside, on_grid, randn

import bwler
from bwler import Chebyshev, Fourier
from bwler.ops import _cpu


@pytest.mark.parametrize("count", [1, 2, 3, 7])
@pytest.mark.parametrize(
    ("axes", "batch", "sets", "points"),
    [
        ((Chebyshev(37),), (), (), 20011),
        ((Fourier(12),), (501,), (), 203),
        ((Chebyshev(21), Fourier(19)), (2,), (), 3001),
        ((Chebyshev(21), Fourier(19)), (41, 3), (41, 1), 37),
    ],
)
def test_work_that_is_shared_between_threads(cpu_ops, threads, count, axes, batch, sets, points):
    threads(count)
    values = randn(*batch, *(axis.n for axis in axes), requires_grad=True)
    x, weights = inside(axes, *sets, points), randn(*batch, points)

    def run():
        samples = cpu_ops.bary_interp(values, x, axes)
        return samples, torch.autograd.grad(samples, values, weights)[0]

    samples, grad = run()
    matrix = cardinal(axes, x.reshape(-1, len(axes))).reshape(*sets, points, -1)
    assert_near(samples, (values.reshape(*batch, 1, -1) @ matrix.mT)[..., 0, :], 1e-13)
    assert_near(grad, (weights[..., None, :] @ matrix).reshape(values.shape), 1e-13)
    for again in (run(), run()):
        assert torch.equal(again[0], samples)
        assert torch.equal(again[1], grad)


@pytest.mark.parametrize("deriv", [(1, 0, 0), (0, 1, 0), (0, 0, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_many_lines(cpu_ops, threads, deriv, dtype):
    threads(3)
    axes, coeffs = (Chebyshev(35), Fourier(37), Chebyshev(34)), randn(35, 37, 34).cpu().numpy()
    result = cpu_ops.differentiate(on_grid(coeffs, axes).to(dtype), deriv, axes)
    assert_near(result, on_grid(coeffs, axes, None, deriv), 200 * torch.finfo(dtype).eps)


# Their periods have the factors 2, 3, 5 and 7, a prime radix, and a prime too large for one.
@pytest.mark.parametrize("n", [2, 3, 8, 50, 386, 405, 421, 448, 505, 513])
@pytest.mark.parametrize("kind", [Chebyshev, Fourier])
def test_derivatives_by_transforms(cpu_ops, monkeypatch, kind, n):
    monkeypatch.setattr(_cpu, "_LONGEST_FOLDED", 0)
    axes, coeffs = (kind(n, 0, 3), Chebyshev(11)), randn(n, 11).numpy()
    values, weights = on_grid(coeffs, axes).requires_grad_(), randn(n, 11)
    for order in (1, 2, 3, 4):
        found = cpu_ops.differentiate(values, (order, 0), axes)
        assert_near(found, on_grid(coeffs, axes, None, (order, 0)), 1e-11)
        assert_near(cpu_ops.differentiate(values.T, order, axes[0]).T, found, 1e-13)
        expected = bwler.reference.differentiate(values, (order, 0), axes)
        assert_near(*(torch.autograd.grad(y, values, weights)[0] for y in (found, expected)), 1e-12)


def test_calls_from_several_python_threads():
    axes = Chebyshev(21), Fourier(19)
    values, points = randn(8, 21, 19), inside(axes, 5000)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda v: bwler.ops.bary_interp(v, points, axes), values))
    assert_near(torch.stack(results), values.flatten(1) @ cardinal(axes, points).T, 1e-13)


LINE = "Chebyshev 4 -1.0 1.0 0"


@pytest.mark.parametrize(
    ("name", "args"),
    [
        ("evaluate", (randn(1, 1, 3), randn(1, 5, 1), LINE, None)),
        ("evaluate", (randn(1, 1, 4), randn(2, 5, 1), LINE, None)),
        ("evaluate", (randn(1, 1, 4), randn(1, 5, 2), LINE, None)),
        ("evaluate", (randn(4), randn(5), LINE, None)),
        ("evaluate", (randn(1, 1, 4), randn(1, 5, 1).float(), LINE, None)),
        ("evaluate", (randn(1, 1, 4).half(), randn(1, 5, 1).half(), LINE, None)),
        ("evaluate", (randn(1, 1, 4), randn(1, 5, 1).to("meta"), LINE, None)),
        ("evaluate", (randn(1, 1, 4), randn(1, 5, 1), "Legendre 4 -1.0 1.0", None)),
        ("evaluate", (randn(*[1] * 11), randn(1, 5, 9), ";".join(["Fourier 1 0 1 0"] * 9), None)),
        ("scatter", (randn(1, 1, 4), randn(1, 5, 1), LINE)),
        ("scatter", (randn(1, 1, 5), randn(1, 5, 1), "Chebyshev -4 -1.0 1.0")),
        ("along", (randn(3), 0, LINE, "derivative", 1, False)),
        ("along", (randn(4), 1, LINE, "derivative", 1, False)),
        ("along", (randn(4), 0, LINE, "derivative", -1, False)),
        ("along", (randn(4), 0, LINE, "integral", 0, True)),
        ("along", (randn(4), 0, LINE, "laplacian", 0, False)),
        ("along", (randn(4).long(), 0, LINE, "derivative", 1, False)),
    ],
)
def test_the_registered_ops_check_their_own_arguments(name, args):
    with pytest.raises((TypeError, ValueError)):
        getattr(torch.ops.bwler, name)(*args)


@pytest.mark.parametrize("size", [0, 8])
def test_a_tensor_whose_storage_has_shrunk_is_refused(size):
    values = randn(1, 1, 4)
    values.untyped_storage().resize_(size)
    with pytest.raises(ValueError, match="storage"):
        torch.ops.bwler.evaluate(values, randn(1, 1, 1), LINE, None)


def test_meta_tensors_give_shapes():
    result = bwler.ops.bary_interp(randn(2, 4, 5).to("meta"), randn(7, 2).to("meta"), deriv=(1, 0))
    assert (result.shape, result.device.type) == ((2, 7), "meta")
