"""The factored engine: against a copy of memory, on threads, and at a hundred million states."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Row, best_of, command, megabytes

import maintmodels as mm
from maintmodels.core.options import SolveOptions
from maintmodels.mdp.methods import FASTEST_EXACT
from maintmodels.replacement.exact.problem import problem_of

PERIODS = 20


def against_a_copy(name: str) -> Row:
    """The last period, which is the largest, with its policy kept. The copy allocates nothing."""
    model, goal = mm.load_model(name), SolveOptions()
    problem = problem_of(model, FASTEST_EXACT, goal)
    process = problem.pieces[0].process
    last = process.length - 1
    values, _ = process.record(
        last, np.zeros(process.stage(last).next_size), with_continuation=False
    )
    spare, _ = process.record(
        last, np.zeros(process.stage(last).next_size), with_continuation=False
    )
    later = np.resize(values, process.stage(last).next_size)
    kept, copy, periods, copies = [], values.copy(), [], []

    def period() -> None:  # as the recursion does it
        found = process.stage(last).backup(later, process.discount, spare)
        kept.append(process.record(last, later, with_continuation=False, known=found)[1])

    for _ in range(60):  # in turns, so that both meet the machine at its best
        periods.append(best_of(2, period)[0])
        copies.append(best_of(3, lambda: np.copyto(copy, values))[0])
    ratio = min(periods) / min(copies)
    measured = f"{ratio:.1f}x: {min(periods) * 1e3:.2f} ms against {min(copies) * 1e3:.3f} ms"
    return Row(f"{name}: one period against a copy", measured, "at most 10x", ratio <= 10)


def worn_plant(sizes: list[int]) -> str:
    """A model file with a condition for each size, so that every period has all the states."""
    text = (
        f'format = 1\nkind = "replacement"\n[time]\nperiods = {PERIODS}\n[system]\nsetup_cost = 9'
    )
    for number, size in enumerate(sizes):
        wear = 0.5 + 0.05 * number
        moves = (1 - wear) * np.eye(size) + wear * np.eye(size, k=1)
        moves[-1, -1] = 1
        text += f'\n[[components]]\nname = "part {number}"\nreplace_cost = {3 + number}'
        text += f"\ncondition.transitions = {moves.tolist()}"
        text += f"\ncondition.operating_cost = {(0.1 * np.arange(size) ** 2).tolist()}"
    return text


def solved(sizes: list[int], *flags: str) -> tuple[dict, float, int]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "plant.toml")).write_text(worn_plant(sizes))
        wall, peak, output = command("solve", str(path), "--method", "backward", "--json", *flags)
    return json.loads(output), wall, peak


def on_threads(threads: int) -> float:
    return min(solved([25] * 5, "--threads", str(threads))[0]["seconds"] for _ in range(3))


def measure() -> Iterator[Row]:
    for name in ("turbine-3", "turbine-5", "wind-turbine"):
        yield against_a_copy(name)

    one, two = on_threads(1), on_threads(2)
    measured = f"{one / two:.2f}x: {two:.2f} s against {one:.2f} s"
    yield Row("9.8 million states: two threads against one", measured, "1.5x", one / two >= 1.5)
    busy = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
    try:
        one, two = on_threads(1), on_threads(2)
    finally:
        for process in busy:
            process.kill()
            process.wait()
    measured = f"{one / two:.2f}x: {two:.2f} s against {one:.2f} s"
    yield Row("the same, beside two busy processes", measured, "no collapse", one / two >= 0.8)

    *_, idle = solved([2, 2])
    for size in (16, 25, 40):
        result, wall, peak = solved([size] * 5, "--threads", "1")
        states = result["states"]
        time = result["seconds"] / states / PERIODS * 1e9
        measured = f"{time:.1f} ns a state and period; {(peak - idle) / states:.0f} bytes a state"
        yield Row(f"{states / 1e6:.1f} million states, one thread", measured, "level")
    result, wall, peak = solved([40] * 5)
    yield Row(
        f"{result['states'] / 1e6:.0f} million states over {PERIODS} periods, by the command line",
        f"{wall:.1f} s, {megabytes(peak)}",
        "60 s, 6 GB",
        wall <= 60 and peak <= 6 * 2**30,
    )
