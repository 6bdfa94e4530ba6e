"""Random models in continuous time, with irregular lives and rare states, against other answers."""

import math

import numpy as np
import pytest
from irregular_lives import cycles, random_life, seeds

import maintmodels as mm

#: The error of the quadrature here, and of its least cost over a list of times.
QUADRATURE, LISTED = 1e-8, 2e-5


def random_group(seed, parts):
    rng = np.random.default_rng([seed, parts])
    known = random_life(seed, rng)
    costs = {"replace_cost": rng.uniform(0.2, 2), "failure_cost": 10 ** rng.uniform(-0.5, 2)}
    ages = [rng.choice([0, rng.uniform(0, 14)]) for _ in range(parts)]
    components = [
        mm.Component(f"p{i}", life=known.life, age=age * (known.survival(age) > 1e-3), **costs)
        for i, age in enumerate(ages)
    ]
    rate = rng.choice([None, 0.01, 0.15])
    return known, mm.Group(
        components=components, setup_cost=rng.uniform(0.1, 2), discount_rate=rate
    )


def one_part(known, planned, failure, rate, age, waits=(None, None)):
    """The least cost, and that of these waits from new and from the age. None is never."""

    def cost_at(times, costs, wait):
        return costs[-1] if wait is None else costs[np.searchsorted(times, wait)]

    times, cost, running = cycles(known, planned, failure, rate, also=waits[:1])
    gains = (cost / running).min(), cost_at(times, cost / running, waits[0])
    if not rate:
        return gains
    times, cost, running = cycles(known, planned, failure, rate, age, also=waits[1:])
    least, own = (cost + gain / rate * (1 - rate * running) for gain in gains)
    own = planned + gains[1] / rate if waits[1] == 0 else cost_at(times, own, waits[1])
    return min(least.min(), planned + gains[0] / rate), own


@pytest.mark.parametrize("error", ["estimated", "guaranteed"])
@pytest.mark.parametrize("seed", seeds(10))
def test_one_part(seed, error):
    known, model = random_group(seed, 1)
    (part,), result = model.components, mm.solve(model, error=error)
    waits = result.policy.decide([mm.FAILED]).next_stop, result.decision["next_stop"]
    figures = model.setup_cost + part.replace_cost, part.failure_cost, model.discount_rate or 0
    least, own = one_part(known, *figures, part.age, waits)
    assert result.status == "optimal"
    assert result.lower <= least * (1 + QUADRATURE)
    assert result.upper >= least * (1 - QUADRATURE)
    assert result.value == pytest.approx(own, rel=LISTED)
    assert own == pytest.approx(least, rel=LISTED)


@pytest.mark.parametrize("seed", seeds(10))
def test_several_parts(seed):
    parts = 2 + (seed % 7 == 1)
    known, model = random_group(seed, parts)
    result = mm.solve(model, tolerance=0.003, max_points=600)
    rough = mm.solve(model, error="guaranteed", tolerance=0.1, max_points=150)
    assert rough.lower <= result.upper
    assert result.lower <= rough.upper

    # No policy does better than one in which each part always has the others share its set-up.
    first, rate = model.components[0], model.discount_rate or 0
    planned = first.replace_cost + model.setup_cost / parts
    shared = (one_part(known, planned, first.failure_cost, rate, p.age) for p in model.components)
    assert result.upper >= sum(least for least, _ in shared) * (1 - LISTED)

    simulated = mm.simulate(model, result, runs=150)
    margin = 4.5 * simulated.stderr + 1e-5 * result.value
    if not rate:  # a run of finite length may catch one stop more or less
        margin += 0.01 * result.value
    if math.isfinite(known.survival(1e4)) and known.survival(1e4) < 1e-6:
        assert result.lower - margin <= simulated.mean <= result.upper + margin
