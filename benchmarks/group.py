"""Group replacement against its targets, and age replacement against relife."""

import json
from collections.abc import Iterator

from harness import Row, best_of, command, megabytes

import maintmodels as mm

FIVE_PARTS = ("solve", "group-3", "--json", "--set", "components.unit.count=5")
PAPER_WIDTH = 0.023


def measure() -> Iterator[Row]:
    command("solve", "group-3")  # compiles the kernels
    seconds, _, output = min(command("solve", "group-3", "--json") for _ in range(3))
    result = json.loads(output)
    is_right = result["status"] == "optimal" and abs(result["value"] - 9.149) <= 0.002
    measured = f"{seconds:.2f} s, of which {result['seconds']:.2f} s solving"
    yield Row("`maintmodels solve group-3`", measured, "2 s", is_right and seconds < 2)
    width = result["upper"] - result["lower"]
    yield Row("group-3, width of the bounds", f"{width:.2g}", f"{PAPER_WIDTH}", width < PAPER_WIDTH)

    seconds, peak, output = command(*FIVE_PARTS, "--tolerance", "0.01")
    is_met = json.loads(output)["status"] == "optimal" and seconds < 60 and peak < 2 * 2**30
    measured = f"{seconds:.1f} s, {megabytes(peak)}"
    yield Row("Five parts, to an estimated 1%", measured, "60 s, 2 GB", is_met)
    seconds, peak, output = command(*FIVE_PARTS)
    measured = f"{seconds:.0f} s, {megabytes(peak)}, {json.loads(output)['status']}"
    yield Row("Five parts, to an estimated 0.01%", measured)

    for rate in (0.0, 0.001):
        yield against_relife(rate)


def against_relife(rate: float) -> Row:
    """Each finds the best age and its cost."""
    from relife.lifetime_models import Weibull
    from relife.policies import AgeReplacementPolicy

    model = mm.load_model("age-replacement", {"time.discount_rate": rate} if rate else None)
    costs = {"cf": 5.0, "cp": 1.0, "discounting_rate": rate}

    def ours() -> tuple[float, float]:
        result = mm.solve(model)
        return result.policy.decide().next_stop, result.value * (rate or 1.0)

    def theirs() -> tuple[float, float]:
        policy = AgeReplacementPolicy(Weibull(2.5, 1 / 1000))
        age = policy.compute_optimal_ar(**costs)
        return float(age), float(policy.asymptotic_expected_equivalent_annual_cost(ar=age, **costs))

    (our_time, own), (their_time, peer) = best_of(30, ours), best_of(30, theirs)
    agree = all(abs(a / b - 1) < 1e-6 for a, b in zip(own, peer, strict=True))
    ratio = their_time / our_time
    measured = f"{ratio:.1f}x ({1e3 * our_time:.1f} ms against {1e3 * their_time:.1f} ms)"
    what = f"Age replacement, {'discounted' if rate else 'long-run average'}, against relife"
    return Row(what, measured + ("" if agree else ", VALUES DIFFER"), "1x", agree and ratio > 1)
