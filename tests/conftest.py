import os
import signal
from contextlib import contextmanager, nullcontext

import emulator
import pytest
import torch
from hypothesis import HealthCheck, settings

import bwler
from bwler._native import extension

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # the other workers have the other cores
    torch.set_num_threads(1)
# A shell makes its background jobs ignore Ctrl-C, which some tests press.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@contextmanager
def implementation(name):
    if name == "reference":
        yield bwler.reference
        return
    if name in ("emulated", "gpu"):
        with emulator.emulated() if name == "emulated" else torch.device("cuda"):
            yield bwler.ops
        return
    before = extension.cpu.current_isa()
    extension.cpu.select_isa(name)
    yield bwler.ops
    extension.cpu.select_isa(before)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("torch sees no GPU")


ISAS = extension.cpu.supported_isas()
GPU = pytest.param("gpu", marks=pytest.mark.gpu)


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("rounding"):
        metafunc.parametrize("_instruction_set", ISAS, indirect=True)


@pytest.fixture(autouse=True)
def _instruction_set(request):
    """Each instruction set in turn for a test marked `rounding`, since they round differently."""
    with implementation(request.param) if hasattr(request, "param") else nullcontext():
        yield


@pytest.fixture(params=ISAS)
def cpu_ops(request):
    """`bwler.ops` on each instruction set that this machine can run."""
    with implementation(request.param) as module:
        yield module


@pytest.fixture(params=[*ISAS, "emulated", GPU])
def native_ops(request):
    """Those, and the CUDA kernels both emulated and as the default device."""
    with implementation(request.param) as module:
        yield module


@pytest.fixture(params=[*ISAS, "emulated", GPU, "reference"])
def ops(request):
    """Those, and `bwler.reference`."""
    with implementation(request.param) as module:
        yield module


@pytest.fixture
def threads():
    """Sets torch's thread count for the length of a test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
