"""`kfengine run` on a large file, with no options."""

import os
import subprocess
import sys
from collections.abc import Iterator
from time import perf_counter

import numpy as np

from benchmarks.comparison import Figure, at_most
from benchmarks.processes import ROOT, folder


def measure(scale: float, rounds: int) -> Iterator[Figure]:
    count, random = int(1_000_000 * scale), np.random.default_rng(0)
    times = np.datetime64("2026-01-01", "ms") + np.cumsum(random.integers(20, 180, count))
    values = 20 + 5 * np.sin(np.arange(count) / 500) + random.normal(0, 0.3, count)
    with folder() as place:
        with (place / "in.csv").open("w") as file:
            file.write("timestamp,temperature\n")
            file.writelines(f"{time}Z,{value:.3f}\n" for time, value in zip(times, values, strict=True))
        # On Linux a child's peak starts from its parent's, so a small process stands between.
        report = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); "
        report += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
        command = [
            sys.executable,
            "-c",
            report,
            sys.executable,
            "-m",
            "service",
            "run",
            place / "in.csv",
            "--out",
            place / "out.csv",
        ]
        start = perf_counter()
        peak = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
        seconds = perf_counter() - start
        with (place / "out.csv").open() as file:
            if sum(line.endswith("applied\n") for line in file) != count:
                raise SystemExit("kfengine run did not apply every row.")
    yield at_most("`kfengine run`, 1,000,000 rows: time", seconds, 30, " s")
    yield at_most(
        "`kfengine run`, 1,000,000 rows: memory",
        int(peak) / (1e6 if os.uname().sysname == "Darwin" else 1e3),
        1000,
        " MB",
    )
