"""Builds bwler, tests it on a GPU, runs compute-sanitizer and the benchmarks, and writes a report.

It needs no network, and installs nothing outside its folder. A step that fails or runs out of time
is reported, and the others go on.
"""

import argparse
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
PYTHON = sys.executable
PYTEST = [PYTHON, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--tb=short"]
# The folders and files that have tests marked `gpu`. Others import packages that may be missing.
TESTS = ["tests/ops", "tests/axes", "tests/test_devices.py"]
SANITIZERS = ["memcheck", "racecheck", "synccheck"]
# The share of the whole time by which each stage must end.
BUILT, TESTED = 0.35, 0.72
# The lines of a failed step's output that the report repeats.
TAIL = 25


class Result(NamedTuple):
    name: str
    status: str
    seconds: float
    output: str

    @property
    def passed(self) -> bool:
        return self.status == "passed"

    @property
    def summary(self) -> str:
        """The counts that pytest and compute-sanitizer end with."""
        counts = re.findall(
            r"^(\d+ (?:passed|failed|skipped).*) in |SUMMARY: (.*)", self.output, re.M
        )
        return "; ".join("".join(parts) for parts in counts[-2:])


class Session:
    def __init__(self, folder: Path, seconds: float) -> None:
        self.folder, self.seconds, self.begun = folder, seconds, time.monotonic()
        self.results: list[Result] = []
        self.tables: list[str] = []
        self.site = ROOT / "build" / "gpu-site"

    def run(self, name: str, command: list[str], until: float = 1.0, **settings: str) -> Result:
        """Runs a step until a share of the whole time has passed. Its log is kept."""
        begun, log = time.monotonic(), self.folder / f"{name}.log"
        limit = max(self.begun + until * self.seconds - begun, 0)
        settings |= {"PYTHONPATH": str(self.site), "PYTHONUNBUFFERED": "1"}
        with log.open("w") as stream:
            process = subprocess.Popen(
                command,
                cwd=ROOT,
                env=os.environ | settings,
                stdout=stream,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
            try:
                status = "failed" if process.wait(limit) else "passed"
            except subprocess.TimeoutExpired:
                status = "ran out of time"
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)
        return self.note(
            Result(name, status, time.monotonic() - begun, log.read_text(errors="replace"))
        )

    def note(self, result: Result) -> Result:
        self.results.append(result)
        print(f"{result.name}: {result.status} in {result.seconds:.0f} s", flush=True)
        return result

    def report(self) -> str:
        lines = ["| Step | Result | Seconds | |", "|---|---|--:|---|"]
        lines += [
            f"| {r.name} | {r.status} | {r.seconds:.0f} | {r.summary} |" for r in self.results
        ]
        for result in (result for result in self.results if not result.passed):
            tail = result.output.splitlines()[-TAIL:]
            lines += ["", f"## The end of {result.name}.log", "", "```", *tail, "```"]
        return "\n".join(["# bwler on a GPU", "", *lines, "", *self.tables])


def build(session: Session) -> bool:
    shutil.rmtree(session.site, ignore_errors=True)
    offline = ["--no-index", "--no-deps", "--no-build-isolation"]
    places = ["--target", str(session.site), f"-Cbuild-dir={ROOT / 'build' / 'gpu-cmake'}"]
    command = [PYTHON, "-m", "pip", "install", *offline, *places, "."]
    return session.run("build", command, BUILT, BWLER_CUDA="ON").passed


def sanitize(session: Session, tool: str) -> None:
    toolkit = Path(shutil.which("nvcc") or "/usr/local/cuda/bin/nvcc").resolve().parent
    path = os.pathsep.join([os.environ["PATH"], str(toolkit)])
    if not (program := shutil.which("compute-sanitizer", path=path)):
        session.note(Result(tool, "not run", 0, "compute-sanitizer is not on the PATH"))
        return
    options = ["--tool", tool, "--error-exitcode", "1", "--kernel-name", "kns=bwler"]
    options += ["--report-api-errors", "no"]  # torch makes some calls that it expects to fail
    tests = ["-m", "gpu and sanitized", "tests/ops/test_plain_gpu_calls.py"]
    # Within one of torch's cached blocks, an overrun would go unseen.
    command = [program, *options, *PYTEST, *tests]
    session.run(tool, command, TESTED, PYTORCH_NO_CUDA_MEMORY_CACHING="1")


def test(session: Session) -> None:
    workers = max(min((os.cpu_count() or 1) - len(SANITIZERS), 8), 1)
    with ThreadPoolExecutor() as pool:
        others = [pool.submit(sanitize, session, tool) for tool in SANITIZERS]
        session.run("tests", [*PYTEST, "-m", "gpu", "-n", str(workers), *TESTS], TESTED)
        for future in others:
            future.result()


def benchmark(session: Session, device: str) -> None:
    """One at a time. One that runs out of time leaves the rows that it has."""
    for name in ("batches", "uniform", "kernels", "layers"):
        extra = ["--rounds", "1", "--no-peers"] if name == "batches" else ["--rounds", "3"]
        arguments = [f"benchmarks/{name}.py", "--device", device, *extra]
        until = (1 + TESTED) / 2 if name == "batches" else 1.0
        output = session.run(name, [PYTHON, *arguments], until).output
        rows = [line for line in output.splitlines() if line.startswith("|") or ", torch " in line]
        session.tables += [f"## python {' '.join(arguments)}", "", *rows[:1], "", *rows[1:], ""]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=ROOT / "results" / "gpu")
    parser.add_argument("--seconds", type=float, default=570, help="for everything")
    parser.add_argument("--rehearse", action="store_true", help="with no GPU; times the CPU")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    session, report = Session(args.folder, args.seconds), args.folder / "report.md"

    probe = "import torch; print(torch.cuda.get_device_name())"
    try:
        has_gpu = args.rehearse or session.run("device", [PYTHON, "-c", probe]).passed
        if has_gpu and build(session):
            test(session)
            benchmark(session, "cpu" if args.rehearse else "cuda")
    finally:
        report.write_text(session.report(), "utf-8")
    print(f"\n{session.report()}\nThe report and the logs are in {args.folder}")
    return int(not all(result.passed for result in session.results))


if __name__ == "__main__":
    sys.exit(main())
