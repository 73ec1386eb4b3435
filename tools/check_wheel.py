"""Builds an sdist, and a wheel from that, and runs the README's programs outside the checkout."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from bwler._native import extension

ROOT = Path(__file__).resolve().parent.parent
# The extension's digest covers every native source, so it shows that the sdist lacks none.
ORIGIN = """
import bwler, _bwler_native
print(bwler.__file__, _bwler_native.__file__, _bwler_native.digest, sep="\\n")
"""


def expect(found: object, wanted: object, what: str) -> None:
    if found != wanted:
        sys.exit(f"{what}: expected {wanted!r}, got {found!r}")


def check(folder: Path) -> None:
    site, readme = folder / "site", (ROOT / "README.md").read_text("utf-8")
    # The CUDA sources are compiled from the checkout, which takes minutes.
    settings = os.environ | {"BWLER_CUDA": "OFF", "PYTHONPATH": str(site)}

    def run(*command: object) -> list[str]:
        arguments = [sys.executable, *map(str, command)]
        result = subprocess.run(arguments, cwd=folder, env=settings, capture_output=True, text=True)
        expect(result.returncode, 0, f"{result.stdout}{result.stderr}\n{shlex.join(arguments)}")
        return result.stdout.splitlines()

    run("-m", "build", "--no-isolation", "--outdir", folder, ROOT)  # the wheel comes from the sdist
    (wheel,) = folder.glob("*.whl")
    run("-m", "pip", "install", "--no-index", "--no-deps", "--target", site, wheel)
    *files, digest = run("-c", ORIGIN)
    expect([Path(file).is_relative_to(site) for file in files], [True, True], "from the wheel")
    expect(digest, extension.digest, "the digest of the sources")

    code = "".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL))
    expect(run("-c", code), re.findall(r"^print\(.*\)  # (.*)$", code, re.M), "the README")
    run(site / "bin" / "bwler", "solve", "convection", "--plot", "convection.png")
    pictures = sorted(path.name for path in folder.glob("*.png"))
    expect(pictures, ["burgers.png", "convection.png"], "the pictures")
    print(f"{wheel.name} runs the README's programs")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        check(Path(temporary).resolve())
