"""Outage plans on daily meshes, cold starts of Ipopt, and a study of the mesh."""

import json
from collections.abc import Iterator

import numpy as np
from harness import Row, command, megabytes

import maintmodels as mm
from maintmodels.outage.dynamics import Dynamics

BEST_KNOWN = 99.53723
COLD_SECONDS = 25
#: Ints, with the thesis's seconds for them in its Table 4.2.
MESHES = {200: 3.0, 500: 9.9, 1000: 32.5, 2000: 76.9, 5000: 463.2}


def measure() -> Iterator[Row]:
    seconds, peak, found = solved("outage-3-daily")
    is_met = seconds <= 30 and found["value"] >= BEST_KNOWN
    yield Row("outage-3-daily", words(seconds, peak, found), f"{BEST_KNOWN} within 30 s", is_met)

    seconds, peak, found = solved("outage-10-daily")
    standard = max(found["details"]["fixed_interval_value"], best_interval("outage-10-daily"))
    is_met = seconds <= 120 and peak <= 2 * 2**30 and found["value"] >= standard
    target = f"the fixed interval's {standard:.6f} within 120 s and 2 GB"
    yield Row("outage-10-daily", words(seconds, peak, found), target, is_met)
    yield Row("outage-10-daily, search alone", words(*solved("outage-10-daily", "search")))

    for name in ("outage-3", "outage-3-daily"):
        yield Row(f"{name}, Ipopt from a cold start", cold(name))
    for periods, theirs in MESHES.items():
        result = mm.solve(on_mesh(periods), "nlp")
        measured = (
            f"{result.value:.5f} with {len(result.policy.outages)} outages, by {result.method} "
            f"in {result.seconds:.1f} s (the thesis: {theirs:g} s)"
        )
        yield Row(f"outage-3 on {periods:,} periods of {result.model.step:.1f} h", measured)


def solved(name: str, method: str = "nlp") -> tuple[float, int, dict]:
    seconds, peak, output = command("solve", name, "--method", method, "--json")
    return seconds, peak, json.loads(output)


def words(seconds: float, peak: int, found: dict) -> str:
    by = " on ".join(filter(None, (found["method"], found["solver"])))
    return f"{found['value']:.6f} by {by} in {seconds:.1f} s and {megabytes(peak)}"


def cold(name: str) -> str:
    result = mm.solve(name, "nlp", start="cold", polish=False, time_limit=COLD_SECONDS)
    if result.status == "limit" or result.method != "nlp":
        return f"not converged within the limit of {COLD_SECONDS} s"
    relaxed, fractional = (result.details[key] for key in ("relaxed_value", "fractional_controls"))
    return (
        f"{result.value:.6f} once rounded, from {relaxed:.6f} with {fractional} fractional "
        f"controls, in {result.seconds:.1f} s"
    )


def best_interval(name: str) -> float:
    """Over every interval of a month or more, and every scope that the nesting allows."""
    dynamics = Dynamics(mm.load_model(name))
    return max(
        dynamics.value(dict.fromkeys(range(interval, dynamics.horizon, interval), 2**depth - 1))
        for interval in range(30, dynamics.horizon // 2)
        for depth in range(1, len(dynamics.names) + 1)
    )


def on_mesh(periods: int) -> mm.Outage:
    """outage-3 over the same years, with each period's price the mean of the months in it."""
    model = mm.load_model("outage-3")
    months = np.arange(model.periods + 1)
    earned = np.insert(np.resize(model.revenue_rate.cycle, model.periods).cumsum(), 0, 0.0)
    length = model.periods / periods
    prices = np.diff(np.interp(np.arange(periods + 1) * length, months, earned)) / length
    return model.updated(periods=periods, step=model.step * length, revenue_rate=prices)
