"""The inspection model against the thesis, and incremental pruning against pomdp-solve.

The comparison needs the public POMDP files in the folder `MAINTMODELS_CORPUS`, and the path of a
pomdp-solve executable in `POMDP_SOLVE`.
"""

import math
import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from harness import Row, best_of

import maintmodels as mm

OPTIMUM = 20.9057454
HORIZONS = [
    *(("tiger.95.POMDP", 10), ("tiger.95.POMDP", 40), ("bridge-repair.POMDP", 5)),
    *(("machine.POMDP", 4), ("bulkhead.A.POMDP", 5), ("shuttle.95.POMDP", 7)),
    *(("network.pomdp", 12), ("4x4.pomdp", 30), ("heavenhell_1.pomdp", 10)),
    ("partpainting.POMDP", 20),
]


def measure() -> Iterator[Row]:
    mm.solve("inspection-601", "incremental-pruning")  # loads the compiled kernels
    yield from _thesis()
    yield _three_parts()
    yield from _against_pomdp_solve()


def _thesis() -> Iterator[Row]:
    model = mm.load_model("inspection-2353")
    for method, limit, closeness, before in [
        ("auto", 1, 1e-6, ""),
        ("incremental-pruning", 30, 1e-6, " (thesis: 1,209 s)"),
        ("alpha-min", 120, 1e-3, " (thesis: 61,334 s)"),
    ]:
        seconds, result = best_of(1, partial(mm.solve, model, method))
        miss = max(abs(figure / OPTIMUM - 1) for figure in (result.value, result.upper))
        yield Row(
            f"inspection-2353 by {method}",
            f"{seconds:.2f} s, within {miss:.0e}",
            f"under {limit} s, within {closeness:.0e}{before}",
            seconds < limit and miss <= closeness,
        )


def _three_parts() -> Row:
    model = mm.load_model("inspection-601")
    blade = model.components[0]
    parts = [
        blade.updated(name=name, max_age=12 * model.step, crack=blade.crack.updated(stress=stress))
        for name, stress in [("blade", 600), ("vane", 700), ("disc", 800)]
    ]
    seconds, result = best_of(1, partial(mm.solve, model.updated(components=parts)))
    measured = f"{seconds:.2f} s for {result.states:,} states"
    is_met = seconds < 10 and result.status == "optimal"
    return Row("Three parts of 12 ages, 20 periods", measured, "under 10 s", is_met)


def _against_pomdp_solve() -> Iterator[Row]:
    """Both times include reading the file. Python's start-up is left out."""
    program, corpus = (os.environ.get(name) for name in ("POMDP_SOLVE", "MAINTMODELS_CORPUS"))
    if not program or not corpus:
        yield Row("Pruning against pomdp-solve", "skipped: set POMDP_SOLVE and MAINTMODELS_CORPUS")
        return
    totals = np.zeros(2)
    for name, periods in HORIZONS:
        path = Path(corpus, "pomdp", name)
        ours, result = best_of(2, partial(_solve, path, periods))
        theirs, vectors = best_of(2, partial(_pomdp_solve, program, path, periods))
        value = (vectors @ result.model.start).max() * (1 if result.sense == "max" else -1)
        totals += ours, theirs
        agrees = math.isclose(result.value, value, rel_tol=1e-4)
        measured = f"{ours:.3f} s; pomdp-solve {theirs:.3f} s"
        yield Row(f"{name}, {periods} periods", measured, "the same value", agrees)
    measured = "{:.2f} s; pomdp-solve {:.2f} s".format(*totals)
    ratio = totals[0] / totals[1]
    yield Row("All of those", f"{measured}: {ratio:.2f}x", "at most 2x", bool(ratio <= 2))


def _solve(path: Path, periods: int) -> "mm.Result":
    return mm.solve(mm.load_model(path, {"time.periods": periods}))


def _pomdp_solve(program: str, path: Path, periods: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        words = ["-pomdp", str(path.resolve()), "-horizon", str(periods), "-o", f"{folder}/answer"]
        subprocess.run([program, *words], check=True, capture_output=True)
        blocks = next(Path(folder).glob("*.alpha")).read_text().strip().split("\n\n")
    return np.array([block.split()[1:] for block in blocks], dtype=float)
