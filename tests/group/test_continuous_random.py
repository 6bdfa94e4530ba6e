"""Random models in continuous time, with irregular lives and rare states, against other answers."""

import math
from fractions import Fraction
from itertools import compress, product

import numpy as np
import pytest
from irregular_lives import cycles, edges_for, integrals, random_life

import maintmodels as mm
from maintmodels.interval.dynamics import Dynamics, Schedule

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
@pytest.mark.parametrize("seed", range(6))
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


@pytest.mark.parametrize("seed", range(5))
def test_several_parts(seed):
    parts = 2 + (seed % 7 == 1)
    known, model = random_group(seed, parts)
    result = mm.solve(model, tolerance=0.003, max_points=600)
    rough = mm.solve(model, error="guaranteed", tolerance=0.1, max_points=150)
    upper = result.upper or math.inf
    assert rough.lower <= upper
    assert result.lower <= (rough.upper or math.inf)

    # No policy does better than one in which each part always has the others share its set-up.
    first, rate = model.components[0], model.discount_rate or 0
    planned = first.replace_cost + model.setup_cost / parts
    shared = (one_part(known, planned, first.failure_cost, rate, p.age) for p in model.components)
    assert upper >= sum(least for least, _ in shared) * (1 - LISTED)

    simulated = mm.simulate(model, result, runs=150)
    margin = 4.5 * simulated.stderr + 1e-5 * result.value
    if not rate:  # a run of finite length may catch one stop more or less
        margin += 0.01 * result.value
    # A few short runs can't tell the cost of rare failures, or the mean of a long tail.
    if known.survival(1e4) < 1e-6 and not any("hardly met" in note for note in simulated.notes):
        assert result.lower - margin <= simulated.mean <= upper + margin


def walked(model, lives, interval, multiples, even=400):
    """A schedule's value, run by run from the survival functions, until nothing is left."""
    rate, parts = model.discount_rate, model.components
    ages, weight, total, stop = [part.age for part in parts], 1.0, 0.0, 0
    while weight > 1e-11:

        def lasts(time, ages=ages):
            pairs = zip(lives, ages, strict=True)
            own = [known.survival(age + time) / known.survival(age) for known, age in pairs]
            return np.prod(own, axis=0) * np.exp(-rate * time)

        marks = [m - age for known, age in zip(lives, ages, strict=True) for m in known.marks]
        edges = edges_for([mark for mark in marks if 0 <= mark <= 2 * interval], interval, even)
        running, left = integrals(lasts, np.union1d(edges, [0, interval]))[-1], lasts(interval)
        failure = 1 - left - rate * running
        stop += 1
        due = [bool(n) and stop % n == 0 for n in multiples]
        cost = model.setup_cost + sum(part.replace_cost for part in compress(parts, due))
        total += weight * (model.revenue_rate * running - model.loss_cost * failure - left * cost)
        weight *= left * math.exp(-rate * sum(part.duration for part in compress(parts, due)))
        ages = [0.0 if is_due else age + interval for is_due, age in zip(due, ages, strict=True)]
    return total


@pytest.mark.parametrize("seed", range(5))
def test_intervals(seed):
    rng = np.random.default_rng([seed, 0])
    lives = [random_life(seed, rng), random_life(rng.integers(100), rng)][: 1 + (seed % 3 == 2)]
    components = [
        mm.Component(
            f"p{i}",
            life=known.life,
            replace_cost=rng.uniform(0.1, 5),
            duration=rng.uniform(0, 0.5),
            age=rng.choice([0, 0.4]),
        )
        for i, known in enumerate(lives)
    ]
    keys = {"revenue_rate": 10, "loss_cost": 10 ** rng.uniform(0, 3), "setup_cost": 1}
    model = mm.Interval(components=components, discount_rate=rng.uniform(0.15, 0.4), **keys)
    result, forever = mm.solve(model), 200 / model.discount_rate
    interval, every = result.decision["interval"] or forever, result.decision["every"].values()
    own, size = walked(model, lives, interval, list(every)), abs(result.value) + model.loss_cost
    assert result.value == pytest.approx(own, abs=QUADRATURE * size)
    assert result.lower <= own + QUADRATURE * size / 10

    # Our own evaluation is now checked, and quicker for trying other schedules.
    dynamics = Dynamics(model)
    others = np.geomspace(0.5, 30, 60).tolist()
    choices = [(1,)] if len(lives) == 1 else [(1, n) for n in range(4)]
    best = max(dynamics.value(Schedule(x, choice), 24) for x in others for choice in choices)
    assert best <= result.upper + 1e-6 * size


def random_semi_markov(seed):
    """With rare moves, closed classes, tied actions, and stages of very different lengths."""
    rng = np.random.default_rng([seed, 9])
    size = rng.integers(2, 5)
    transitions = rng.dirichlet(np.ones(size), (size, 2)) * (rng.random((size, 2, size)) < 0.5)
    transitions += np.eye(size)[:, None] * (transitions.sum(axis=2, keepdims=True) == 0)
    transitions *= np.where(rng.random((size, 2, size)) < 0.25, 10.0 ** -rng.integers(3, 19), 1)
    transitions /= transitions.sum(axis=2, keepdims=True)
    costs = rng.integers(1, 9, (size, 2)) * 10.0 ** rng.choice([0, 0, 0, 0, 8], (size, 2))
    durations = rng.choice([1, 1, 2, 2.5, 10.0 ** -rng.integers(1, 8)], (size, 2))
    if rng.random() < 0.3:
        for array in (transitions, costs, durations):
            array[0, 1] = array[0, 0]
    return transitions, costs, durations, rng.choice([None, None, 0.1, 1e-5])


def exact_cost(transitions, costs, durations, rate, actions):
    """In fractions, for exponential stages. An average is the limit of a vanishing discount."""
    slight, rows = Fraction(rate or 1e-150), []
    for state, action in enumerate(actions):
        moves = [Fraction(p) for p in transitions[state, action]]
        factor = 1 / (1 + slight * Fraction(durations[state, action])) / sum(moves)
        row = [(other == state) - factor * p for other, p in enumerate(moves)]
        rows.append([*row, Fraction(costs[state, action])])
    while len(rows) > 1:  # eliminate the last state
        *rows, last = rows
        rows = [
            [a - row[-2] / last[-2] * b for a, b in zip(row, last, strict=True)] for row in rows
        ]
        rows = [[*row[:-2], row[-1]] for row in rows]
    return float(rows[0][1] / rows[0][0] * (1 if rate else slight))


@pytest.mark.parametrize("method", ["value-iteration", "lp"])
@pytest.mark.parametrize("seed", range(20))
def test_semi_markov(seed, method):
    transitions, costs, durations, rate = arrays = random_semi_markov(seed)
    keys = {"costs": costs, "durations": durations, "discount_rate": rate}
    model = mm.SemiMarkov(transitions, holding="exponential", layout="by_state", **keys)
    result = mm.solve(model, method)
    least = min(exact_cost(*arrays, actions) for actions in product((0, 1), repeat=len(costs)))
    own = exact_cost(*arrays, result.policy.actions())
    assert result.lower is None or result.lower <= least * (1 + 1e-13)
    assert result.upper is None or result.upper >= least * (1 - 1e-13)
    if any("the worst that it can be" in note for note in result.notes):
        assert own <= result.value * (1 + 1e-13)
    else:
        assert result.value == pytest.approx(own, rel=1e-7)
    assert result.status != "optimal" or own <= least * (1 + 1e-7)


def check_seed(seed):
    """For `many_seeds`: the tests in turn, the slow ones less often."""
    turn, number = seed % 10, seed // 10
    if turn == 0:
        test_several_parts(number)
    elif turn == 1:
        test_intervals(number)
    elif turn < 4:
        test_one_part(number, ["estimated", "guaranteed"][turn % 2])
    else:
        test_semi_markov(seed, ["value-iteration", "lp"][turn % 2])
