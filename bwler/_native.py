"""Loads the compiled extension, and refuses one that is missing or built from other sources."""

import hashlib
import os
from pathlib import Path

# torch comes first, so that the extension finds torch's OpenMP runtime.
import torch  # noqa: F401

from bwler._version import __version__

_REMEDY = "Run `pip install .` in the bwler checkout, with the Python that you are using now."

try:
    import _bwler_native as extension
except ImportError as error:
    raise ImportError(f"bwler's compiled extension did not load ({error}). {_REMEDY}") from error


def _digest(sources: Path) -> str:
    """The digest that CMakeLists.txt compiles into the extension."""
    files = [f for f in sources.rglob("*") if f.suffix in (".cpp", ".hpp", ".cu", ".cuh")]
    digests = (hashlib.sha256(f.read_bytes()).hexdigest() for f in sorted(files, key=Path.as_posix))
    return hashlib.sha256("".join(digests).encode()).hexdigest()


def _check_fresh() -> None:
    sources = Path(__file__).resolve().parent.parent / "csrc"
    if extension.version != __version__:
        reason = f"it is version {extension.version}, and the Python code is {__version__}"
    elif (sources / "barycentric.hpp").exists() and _digest(sources) != extension.digest:
        reason = f"{sources} has changed since it was built"
    else:
        return
    raise ImportError(f"bwler's extension {extension.__file__} is stale: {reason}. {_REMEDY}")


_check_fresh()

if isa := os.environ.get("BWLER_ISA"):
    try:
        extension.cpu.select_isa(isa)
    except ValueError as error:
        raise ValueError(f"BWLER_ISA={isa}: {error}") from None
