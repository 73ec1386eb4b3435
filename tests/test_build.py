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
        ({"gpus": r"5.2\n3.7\n"}, "the GPU is sm_52"),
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
        ([], {"gpus": r"5.2\n8.6\n"}, "for 86-real 86-virtual"),
        ([], {"gpus": "5.2", "CUDAARCHS": "80"}, "for 80"),
        ([], {"gpus": r"99.0\n"}, "75-real 80-real 90-real"),
        (["-DCMAKE_CUDA_ARCHITECTURES=87"], {"gpus": "8.6"}, "for 87"),
        ([], {"CMAKE_CUDA_ARCHITECTURES": "80;90"}, "for 80 90"),
        ([], {"CUDAARCHS": "all-major"}, "80-real 90-real"),
        ([], {"CUDAARCHS": "all"}, "80-real 86-real"),
    ],
)
def test_architectures(configure, options, settings, chosen):
    code, said = configure(*options, **settings)
    assert code == 0
    assert chosen in said


@needs_nvcc
def test_an_architecture_that_is_too_old_is_named(configure):
    code, said = configure(CMAKE_CUDA_ARCHITECTURES="52-real;80")
    assert code != 0
    assert "has 52, and the kernels need 60" in said


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(
    ("target", "has_gpu", "is_off"),
    [("demo", False, True), ("demo", True, False), ("test", False, False)],
)
def test_only_the_demo_leaves_cuda_out_and_only_without_a_gpu(tmp_path, target, has_gpu, is_off):
    (tmp_path / "nvidia-smi").symlink_to(shutil.which("true" if has_gpu else "false"))
    command = ["make", "--dry-run", target, f"VENV={tmp_path / 'venv'}"]
    path = os.pathsep.join([str(tmp_path), os.environ["PATH"]])
    planned = subprocess.check_output(command, cwd=ROOT, env={"PATH": path}, text=True)
    assert ("BWLER_CUDA=OFF" in planned) == is_off
