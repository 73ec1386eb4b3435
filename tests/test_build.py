"""What CMake decides about CUDA."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SETTINGS = ("BWLER_CUDA", "CUDACXX", "CUDAHOSTCXX", "CUDAARCHS", "CMAKE_CUDA_ARCHITECTURES")
needs_nvcc = pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc on the PATH")


@pytest.fixture
def configure(tmp_path):
    def run(*options, gpus=None, **settings):
        smi = tmp_path / "nvidia-smi"
        smi.write_text(f"#!/bin/sh\nprintf '{gpus}'\nexit {int(gpus is None)}\n")
        smi.chmod(0o755)
        path = os.pathsep.join([str(tmp_path), os.path.dirname(sys.executable), os.environ["PATH"]])
        inherited = {key: value for key, value in os.environ.items() if key not in SETTINGS}
        command = ["cmake", "-S", ROOT, "-B", tmp_path / "build", *options]
        result = subprocess.run(
            command, env=inherited | settings | {"PATH": path}, capture_output=True, text=True
        )
        return result.returncode, " ".join(result.stderr.split())

    return run


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"BWLER_CUDA": "OFF"}, "BWLER_CUDA was OFF"),
        ({"CUDACXX": "/no/such/nvcc"}, "nvcc was not found"),
        pytest.param(
            {"CUDAHOSTCXX": shutil.which("false")}, "cannot use the host compiler", marks=needs_nvcc
        ),
    ],
)
def test_the_cpu_build_goes_ahead_and_says_why(configure, settings, reason):
    code, said = configure(**settings)
    assert code == 0
    assert "built for the CPU only" in said
    assert reason in said


@pytest.mark.parametrize(
    ("value", "message"), [("ON", "Set CUDACXX"), ("maybe", "ON, OFF or AUTO")]
)
def test_a_demand_that_cannot_be_met_fails(configure, value, message):
    code, said = configure(BWLER_CUDA=value, CUDACXX="/no/such/nvcc")
    assert code != 0
    assert message in said


@needs_nvcc
@pytest.mark.parametrize(
    ("options", "settings", "chosen"),
    [
        ([], {"gpus": r"8.9\n8.6\n8.9\n"}, "for 86-real 89-real 86-virtual"),
        ([], {"gpus": r"99.0\n"}, "75-real 80-real 90-real"),
        (["-DCMAKE_CUDA_ARCHITECTURES=87"], {"gpus": "8.6"}, "for 87"),
        ([], {"CMAKE_CUDA_ARCHITECTURES": "80;90"}, "for 80 90"),
    ],
)
def test_architectures(configure, options, settings, chosen):
    code, said = configure(*options, **settings)
    assert code == 0
    assert chosen in said
