"""Time and memory at ten times the usual size, each in a process capped at 4 GB and 2 minutes."""

import json
from collections.abc import Iterator

from harness import Row, megabytes, python

#: For each size that users can raise: the usual figure, and what is done with it as `n`.
CASES = {
    "periods of t1": (3000, 'mm.solve(mm.load_model("t1", {"time.periods": n}))'),
    "parts that nothing couples": (
        200,
        "mm.solve(mm.Replacement(components=parts(n), periods=30))",
    ),
    "ages of one part": (
        20_000,
        "mm.solve(mm.Replacement(components=parts(1, n), discount=1 - 1 / n))",
    ),
    "parts in a model file": (1000, "mm.load_model(written(n))"),
    "parts in a simulation": (
        100,
        'mm.simulate(mm.Replacement(components=parts(n), periods=50), "run-to-failure")',
    ),
    "runs of a simulation": (200_000, 'mm.simulate("t1", "run-to-failure", runs=n)'),
    "periods of a priced outage plan": (
        20_000,
        'mm.evaluate(mm.load_model("outage-3", {"time.periods": n, "time.step": 1e5 / n}), {})',
    ),
    "periods of inspection-601": (
        200,
        'mm.solve(mm.load_model("inspection-601", {"time.periods": n}))',
    ),
}
SCRIPT = """
import json, resource, sys, tempfile, time
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
import maintmodels as mm

def parts(count, scale=8):
    lives = (mm.Weibull(shape=3, scale=scale * (1 + i / count)) for i in range(count))
    costs = {"replace_cost": 1, "failure_cost": 5}
    return [mm.Component(f"{i}", life=life, **costs) for i, life in enumerate(lives)]

def written(count):
    entry = '[[components]]\\nname = "{}"\\nlife.type = "exponential"\\nlife.mean = 9\\n'
    file.seek(0)
    file.write('format = 1\\nkind = "replacement"\\n' + "".join(map(entry.format, range(count))))
    file.flush()
    return file.name

with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
    for n in (int(sys.argv[2]) // 10, int(sys.argv[2])):  # the first loads the kernels
        started = time.perf_counter()
        eval(sys.argv[1])
print(json.dumps(time.perf_counter() - started))
"""
#: Ten times the size may take this many times as long, or as much memory.
ALLOWED = 15


def measure() -> Iterator[Row]:
    for what, (usual, code) in CASES.items():
        (_, small_peak, small), (_, peak, large) = (
            python("-c", SCRIPT, code, str(size)) for size in (usual, 10 * usual)
        )
        small, large = json.loads(small), json.loads(large)
        yield Row(
            f"{usual:,} and {10 * usual:,} {what}",
            f"{large / small:.1f}x: {small:.2f} s and {large:.2f} s; "
            f"{megabytes(small_peak)} and {megabytes(peak)}",
            "linear",
            large <= ALLOWED * small and peak <= ALLOWED * small_peak,
        )
