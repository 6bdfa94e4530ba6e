"""The command line's start-up, and a sweep on one and on two workers."""

import subprocess
import sys
from collections.abc import Iterator

from harness import Row, best_of

import maintmodels as mm

#: Seconds allowed, and the exit status: plant-24 is too large for an exact method.
COMMANDS = {
    "--help": (0.5, 0),
    "solve t1": (2.0, 0),
    "solve plant-24 --method value-iteration": (2.0, 2),
}


def measure() -> Iterator[Row]:
    for words, (target, status) in COMMANDS.items():
        line = [sys.executable, "-m", "maintmodels", *words.split()]
        runs = [
            best_of(1, lambda line=line: subprocess.run(line, capture_output=True))
            for _ in range(5)
        ]
        seconds = sorted(seconds for seconds, _ in runs)[2]
        is_met = seconds < target and all(run.returncode == status for _, run in runs)
        yield Row(f"`maintmodels {words}`", f"{seconds:.2f} s", f"{target} s", is_met)

    vary = {"time.periods": [300], "system.setup_cost": [i / 16 for i in range(64)]}
    one, alone = best_of(1, lambda: mm.sweep("turbine-3", vary, workers=1))
    two, shared = best_of(1, lambda: mm.sweep("turbine-3", vary, workers=2))
    is_same = alone.drop(columns="seconds").equals(shared.drop(columns="seconds"))
    yield Row(
        "64 cases of turbine-3 over 300 periods: two workers against one",
        f"{one / two:.2f}x: {two:.1f} s against {one:.1f} s" + " ROWS DIFFER" * (not is_same),
        "1.6x",
        is_same and alone["error"].isna().all() and one / two >= 1.6,
    )
