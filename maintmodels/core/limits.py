"""The stated limits on input, and the check that a job fits in memory before it takes any."""

import math
import os
from contextlib import suppress
from pathlib import Path

import psutil

from maintmodels.core.errors import InputError, TooLargeError

MAX_FILE_BYTES = 32 * 2**20
MAX_PARTS = 10_000
MAX_PERIODS = 1_000_000
#: Periods after which all cycles of an infinite horizon repeat together.
MAX_CYCLE = 100_000
#: Ages that one part can have.
MAX_AGES = 2_000_000
#: Components that the dependency graph ties together: the costs of all their sets take 3^n steps.
MAX_LINKED_PARTS = 16
#: Pairs of a state and a set in a Pyomo model, at about 2 kB and 0.1 ms each.
MAX_LP_CHOICES = 3_000_000
#: Sets that `cost_to_go` lists when none are named.
MAX_LISTED_SETS = 2**16

MEMORY_VARIABLE = "MAINTMODELS_MEMORY_GB"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_memory() -> float:
    """Bytes that this process may still take."""
    if setting := os.environ.get(MEMORY_VARIABLE):
        with suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * 2**30
        raise InputError(f"{MEMORY_VARIABLE} must be a number above 0, not {setting!r}.")
    room = [psutil.virtual_memory().available]
    process = psutil.Process()
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(cap - process.memory_info().vms)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's own cap
        with suppress(OSError, ValueError):
            cap = int(Path("/sys/fs/cgroup", name).read_text())
            room.append(cap - process.memory_info().rss)
    return 0.9 * min(room)


def fits_in_memory(needed: float) -> bool:
    is_slight = needed < 2**24 and MEMORY_VARIABLE not in os.environ  # not worth a system call
    return is_slight or needed <= usable_memory()


def require_memory(needed: float, subject: str, advice: str) -> None:
    """Raise unless `needed` bytes are free. `subject` reads like "The model has 5 states"."""
    if not fits_in_memory(needed):
        raise TooLargeError(
            f"{subject} and needs about {_gigabytes(needed)} of memory, "
            f"but {_gigabytes(usable_memory())} is free. {advice}"
        )


def count_text(count: int) -> str:
    """A count of states for a message, however large."""
    if count < 10**15:
        return f"{count:,}"
    exponent, fraction = divmod(math.log10(count), 1)
    return f"{10**fraction:.1f}e{exponent:.0f}"


def _gigabytes(size: float) -> str:
    return f"{size / 2**30:.3g} GB" if size < 2**40 else f"{count_text(int(size) >> 30)} GB"
