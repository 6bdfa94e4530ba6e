"""What the benchmarks share: timing, peak memory, and a row of the printed table."""

import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    """One measurement. A module's `measure()` yields these, and `run.py` prints them."""

    what: str
    measured: str
    target: str = ""
    #: None where there is no target. False also where values that should agree do not.
    is_met: bool | None = None


def best_of(count: int, run: Callable[[], T]) -> tuple[float, T]:
    """The shortest of `count` wall times, and what `run` gave."""
    times = []
    for _ in range(count):
        started = time.perf_counter()
        value = run()
        times.append(time.perf_counter() - started)
    return min(times), value


def python(*words: str) -> tuple[float, int, str]:
    """The wall time, peak resident bytes and standard output of a new Python process."""
    # Measured from a fresh interpreter: a child forked from this one would inherit its peak.
    watcher = (
        "import resource, subprocess, sys, time; started = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True);"
        "print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)[2])"
    )
    line = [sys.executable, "-c", watcher, sys.executable, *words]
    *output, last = subprocess.check_output(line, text=True).splitlines()
    seconds, peak = last.split()
    return float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024), "\n".join(output)


def command(*words: str) -> tuple[float, int, str]:
    """The same for one run of the command line."""
    return python("-m", "maintmodels", *words)


def megabytes(size: float) -> str:
    return f"{size / 2**20:,.0f} MB"
