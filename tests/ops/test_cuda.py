"""What is particular to the CUDA back end. The other op tests run on it too."""

import ctypes.util
import subprocess
from unittest import mock

import emulator
import pytest
import torch
from oracle import assert_near, cardinal, inside, on_grid, randn

import bwler
from bwler import Chebyshev, Fourier
from bwler._native import extension
from bwler.ops import _cuda, _devices


def run(program, *parts):
    return subprocess.run([program, *parts], capture_output=True, text=True)


@pytest.mark.parametrize("checker", ["address", "races"])
def test_a_native_run_is_clean(checker):
    parts = "evaluate", "scatter", "basis", "differentiate", "splines"
    result = run(emulator.program(checker), *parts)
    assert (result.returncode, result.stdout) == (0, "240 comparisons passed\n"), result.stderr
    assert "runtime error" not in result.stderr


def test_the_emulation_refuses_bad_launches():
    result = run(emulator.program("races"), "limits")
    assert result.returncode == 0
    for reason in ("2^31 - 1 blocks", "1024 threads", "48 KB", "a barrier that", "a shuffle that"):
        assert reason in result.stdout


@pytest.mark.parametrize(
    ("kernel", "code", "mutation", "checker", "report"),
    [
        (
            "evaluate",
            "__syncthreads();  // the last tile has been read",
            "",
            "races",
            "race in shared",
        ),
        ("evaluate", "row < height && column < columns", "true", "address", "heap-buffer-overflow"),
        ("scatter", "atomicAdd(value, sum);", "*value += sum;", "races", "race between blocks"),
    ],
    ids=["barrier", "bounds check", "atomic"],
)
def test_the_emulation_catches_a_missing(kernel, code, mutation, checker, report, tmp_path):
    (original,) = (path for path in emulator.KERNELS if path.stem == kernel)
    assert original.read_text().count(code) == 1
    mutant = tmp_path / original.name
    mutant.write_text(original.read_text().replace(code, mutation))
    kernels = [mutant if path == original else path for path in emulator.KERNELS]
    result = run(emulator.program(checker, kernels), kernel)
    assert result.returncode != 0
    assert report in result.stdout + result.stderr


@pytest.fixture(params=[*emulator.ORDERS, pytest.param("gpu", marks=pytest.mark.gpu)])
def cuda(request):
    """Emulates a GPU of a different size in each thread order, or makes a real one the default."""
    if request.param == "gpu":
        with torch.device("cuda"):
            yield
    else:
        with emulator.emulated(
            request.param, multiprocessors=3 ** emulator.ORDERS.index(request.param)
        ):
            yield


@pytest.fixture(params=[False, True], ids=["atomic", "deterministic"])
def deterministic(request):
    torch.use_deterministic_algorithms(request.param, warn_only=True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize(
    ("axes", "batch", "count"),
    [
        ((Chebyshev(97),), 1, 1025),
        ((Fourier(387),), 5, 33),
        ((Chebyshev(3),), 259, 129),
        ((Chebyshev(81), Fourier(80)), 1, 257),
        ((Fourier(131), Chebyshev(1)), 2, 31),
        ((Chebyshev(1), Chebyshev(193)), 3, 127),
        ((Chebyshev(2), Fourier(3)) * 4, 2, 35),
    ],
)
def test_sizes_around_the_tiles(cuda, deterministic, axes, batch, count):
    values = randn(batch, *(axis.n for axis in axes), requires_grad=True)
    points, weights = inside(axes, count), randn(batch, count)
    samples, matrix = bwler.ops.bary_interp(values, points, axes), cardinal(axes, points)
    assert_near(samples, values.flatten(1) @ matrix.T, 1e-12)
    assert_near(
        torch.autograd.grad(samples, values, weights)[0].flatten(1), weights @ matrix, 1e-12
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("axis", [Chebyshev, Fourier])
@pytest.mark.parametrize("past", [0, 1])
def test_the_longest_fused_line_and_the_next(cuda, dtype, axis, past):
    axes = (axis({torch.float32: 2049, torch.float64: 1025}[dtype] + past),)
    coeffs = randn(2, axes[0].n).cpu().numpy()
    result = bwler.ops.differentiate(on_grid(coeffs, axes).to(dtype), 1, axes)
    assert_near(
        result,
        on_grid(coeffs, axes, None, (1,)),
        {torch.float32: 1e-5, torch.float64: 1e-10}[dtype],
    )


def gradient():
    torch.manual_seed(0)
    values = randn(9, 9, requires_grad=True)
    return torch.autograd.grad(
        bwler.ops.bary_interp(values, inside([Chebyshev(9)] * 2, 3000)).sum(), values
    )[0]


@pytest.mark.parametrize("deterministic", [True], indirect=True)
def test_deterministic_mode_gives_the_same_bits_in_any_order(deterministic):
    def results():
        for order in emulator.ORDERS:
            with emulator.emulated(order):
                yield gradient().numpy().tobytes()

    assert len(set(results())) == 1
    torch.use_deterministic_algorithms(False)
    assert len(set(results())) > 1


def test_kernels_go_to_the_given_device_and_stream_and_ask_for_nothing_back():
    with (
        emulator.emulated(stream=(3, 0xABC0)) as device,
        mock.patch.object(torch.Tensor, "item", side_effect=AssertionError),
    ):
        before = device.launches()
        bwler.ops.bary_interp(randn(5), randn(4), deriv=1, outside="clamp")
        assert (device.launches() - before, device.last_stream()) == (2, (3, 0xABC0))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (35, "driver.*CUDACXX.*pip install"),
        (209, "pip install.*CMAKE_CUDA_ARCHITECTURES"),
        (1, "error 1"),
    ],
)
def test_a_failed_launch_says_how_to_rebuild_and_leaves_no_trace(code, message):
    with emulator.emulated() as device:
        device.fail_next_launch(code)
        with pytest.raises(RuntimeError, match=message):
            bwler.ops.differentiate(randn(5), 1)
        assert_near(bwler.ops.differentiate(Chebyshev(5).nodes(), 1), torch.ones(5), 1e-14)


def test_a_cpu_only_build_says_how_to_rebuild():
    with (
        mock.patch.object(extension, "cuda", None),
        mock.patch.object(_devices, "kernels_for", lambda _: _cuda),
        pytest.raises(RuntimeError, match="BWLER_CUDA=ON pip install"),
    ):
        bwler.ops.differentiate(randn(5), 1)


@pytest.mark.skipif(
    extension.cuda is None or ctypes.util.find_library("cuda") is not None,
    reason="needs a CUDA build and no driver",
)
def test_the_real_runtime_reports_a_missing_driver():
    with (
        emulator.emulated(),
        mock.patch.object(_cuda, "_module", lambda: extension.cuda),
        pytest.raises(RuntimeError, match=r"driver is missing or older.*pip install"),
    ):
        bwler.ops.differentiate(randn(5), 1)


@pytest.mark.gpu
def test_a_side_stream_with_no_synchronisation():
    axis, side = Chebyshev(23, 0, 0.7), torch.cuda.Stream()
    values, points = (
        axis.nodes(device="cuda").exp().requires_grad_(),
        torch.rand(999, device="cuda") / 2,
    )
    side.wait_stream(torch.cuda.current_stream())
    torch.cuda.set_sync_debug_mode("error")
    try:
        with torch.cuda.stream(side):
            slopes = bwler.ops.bary_interp(values, points, axis, 1, outside="clamp")
            (grad,) = torch.autograd.grad(slopes.sum(), values)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    side.synchronize()
    assert_near(slopes, points.double().exp(), 1e-12)
    assert_near(grad @ values, slopes.sum(), 1e-12)
