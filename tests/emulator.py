"""Builds the host emulation of csrc/cuda, and routes CPU tensors through it."""

import contextlib
import functools
import hashlib
import importlib.machinery
import importlib.util
import os
import subprocess
import sys
import sysconfig
from pathlib import Path
from unittest import mock

from filelock import FileLock

from bwler.ops import _cuda, _devices

ROOT = Path(__file__).parent.parent
HERE, BUILD = ROOT / "tests" / "emulation", ROOT / "build" / "emulation"
KERNELS = sorted((ROOT / "csrc" / "cuda").glob("*.cu"))
COMPILER = os.environ.get("CXX", "c++")
ORDERS = ["ascending", "descending", "shuffled"]
ADDRESS = ["-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def _make(inputs, arguments):
    """Runs the compiler, unless it has already run on the same bytes."""
    headers = sorted(p for p in (ROOT / "csrc").rglob("*") if p.suffix in (".hpp", ".cuh"))
    content = b"".join(p.read_bytes() for p in [*inputs, *headers, *sorted(HERE.glob("*.h*"))])
    digest = hashlib.sha256(content + repr((COMPILER, arguments)).encode()).hexdigest()[:16]
    target = BUILD / f"{inputs[0].stem}-{digest}"
    BUILD.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{target}.lock"):
        if not target.exists():
            command = [COMPILER, *arguments, *inputs, "-o", f"{target}.new"]
            result = subprocess.run(command, capture_output=True, text=True)
            assert result.returncode == 0, result.stderr
            os.replace(f"{target}.new", target)
    return target


def _compile(source, *flags):
    includes = [f"-I{HERE}", f"-I{ROOT / 'csrc'}"]
    return _make([source], ["-std=c++17", "-O1", "-fPIC", *includes, *flags, "-c", "-xc++"])


def program(checker, kernels=KERNELS):
    """tests/emulation/check.cpp under the "address" sanitisers or the "races" detector."""
    everywhere = ADDRESS if checker == "address" else []
    objects = [
        _compile(HERE / f"{name}.cpp", *everywhere) for name in ("check", "runtime", "races")
    ]
    objects += [_compile(source, *(everywhere or ["-fsanitize=thread"])) for source in kernels]
    return _make(objects, everywhere)


@functools.cache
def module():
    import pybind11  # here, so that the other tests run without it

    python = [f"-I{pybind11.get_include()}", f"-I{sysconfig.get_path('include')}"]
    objects = [_compile(HERE / "module.cpp", *python, "-O0", "-fvisibility=hidden")]
    objects += [_compile(path) for path in (HERE / "runtime.cpp", HERE / "races.cpp", *KERNELS)]
    path = _make(
        objects, ["-shared", *["-undefined", "dynamic_lookup"] * (sys.platform == "darwin")]
    )
    loader = importlib.machinery.ExtensionFileLoader("_bwler_emulated", str(path))
    found = importlib.util.module_from_spec(importlib.util.spec_from_loader(loader.name, loader))
    loader.exec_module(found)
    return found


@contextlib.contextmanager
def emulated(order="shuffled", stream=(0, 0), multiprocessors=1):
    """Within this, the ops treat CPU tensors as CUDA tensors on the given (device, stream)."""
    module().set_order(ORDERS.index(order))
    module().set_multiprocessors(multiprocessors)
    with (
        mock.patch.object(_devices, "kernels_for", lambda _: _cuda),
        mock.patch.object(_cuda, "_module", module),
        mock.patch.object(_cuda, "_current_stream", lambda _: contextlib.nullcontext(stream)),
    ):
        yield module()
