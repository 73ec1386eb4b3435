"""The time and memory that `read_table` needs for a CSV file of three columns."""

import tempfile
import time
from pathlib import Path

import numpy as np
from memory import in_new_process, peak_bytes
from timing import machine

import bwler


def measure(path: Path) -> tuple[float, int]:
    before, started = peak_bytes(), time.perf_counter()
    bwler.read_table(path)
    return time.perf_counter() - started, peak_bytes() - before


def main() -> None:
    lines = "".join(f"{a},{b},{c}\n" for a, b, c in np.random.default_rng(0).random((10**5, 3)))
    print(f"{machine()}\n\n| Rows | File MB | Seconds | Added MB |\n|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10**6, 10**7):
            path = Path(folder) / "table.csv"
            with path.open("w") as file:
                file.writelines(["t,x,u\n", *[lines] * (rows // 10**5)])
            seconds, added = in_new_process(measure, path)
            print(
                f"| {rows:,} | {path.stat().st_size / 1e6:.0f} | {seconds:.1f} | {added / 1e6:.0f} "
                "|"
            )


if __name__ == "__main__":
    main()
