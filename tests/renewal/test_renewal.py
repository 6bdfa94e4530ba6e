"""The general algorithm on processes whose values are known in closed form."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import maintmodels as mm
from maintmodels.semi_markov import algorithm

RATE = 0.2


def wear(**keys):
    """Wear x halves its distance to 1 in each stage and costs x * x; a renewal costs 0.9."""
    members = {
        "grid": mm.Grid(np.linspace(0, 1, 5)),
        "start": 0.1,
        "discount_rate": RATE,
        "actions": lambda x: ("run", "renew", "gild"),
        "cost": lambda x, action: {"run": x * x, "renew": 0.9, "gild": 50}[action],
        "outcomes": lambda x, action: [(1, 1, (1 + x) / 2 if action == "run" else 0.0)],
    }
    return mm.RenewalProcess(**members | keys)


def wear_optimum(factor=lambda x: math.exp(-RATE)):
    def by_stages(x):
        """The cost up to the next renewal and its discount, for each number of stages run."""
        cost, weight = 0.0, 1.0
        for _ in range(300):
            yield cost + 0.9 * weight, weight * factor(x)
            cost, weight, x = cost + weight * x * x, weight * factor(x), (1 + x) / 2

    when_new = min(cost / (1 - weight) for cost, weight in by_stages(0.0))
    return min(cost + weight * when_new for cost, weight in by_stages(0.1))


class Drift(mm.RenewalProcess):
    """Two modes and a level that stays put. Switching takes no time, so it contracts locally."""

    grid = mm.Grid(range(2), [0, 0.5, 1])
    start = (0, 0.7)
    discount_rate = RATE

    def actions(self, state):
        return ["stay", "switch"]

    def cost(self, state, action):
        mode, level = state
        assert isinstance(mode, int)
        return 2.0 if action == "switch" else 1 + (3 * level**2 if mode == 0 else level)

    def outcomes(self, state, action):
        if action == "switch":
            return [(1, 0, (1 - state[0], state[1]))]
        return [(0.5, 1, state), (0.5, 3, state)]


DRIFT_FACTOR = (math.exp(-RATE) + math.exp(-3 * RATE)) / 2
DRIFT_OPTIMUM = min((1 + 3 * 0.49) / (1 - DRIFT_FACTOR), 2 + 1.7 / (1 - DRIFT_FACTOR))


def holds(result, value):
    return result.lower - 1e-12 <= value <= result.upper + 1e-12


def test_the_theorem_gives_the_paper_s_figures():
    contraction = algorithm.locally_contracting(2, 0, 6 / (1 - 0.62011))
    assert (contraction.steps, round(contraction.values.upper, 2)) == (14, 15.79)
    margins = algorithm.margins(contraction, algorithm.Errors(below=0.00073, rise=0.00008))
    assert (margins.below, margins.above) == pytest.approx((0.021, 0.002), abs=6e-4)


def test_estimated_errors():
    result = mm.solve(wear())
    assert (result.status, result.bounds_are) == ("optimal", "estimated")
    assert holds(result, wear_optimum())
    assert result.upper - result.lower <= 1e-4 * result.lower
    assert result.tables["history"]["points"][:3] == [5, 9, 17]
    assert result.details["actions_eliminated"] > result.states
    assert [result.policy.decide(x) for x in (0.2, 0.95)] == ["run", "renew"]
    assert list(result.policy.cost_to_go(0.2)) == ["run", "renew", "gild"]
    assert mm.solve(wear(), eliminate=False).value == pytest.approx(result.value, rel=1e-9)


def test_guaranteed_errors():
    stated = wear(monotone=True, max_discount=math.exp(-RATE))
    result = mm.solve(stated, tolerance=0.02)
    assert (result.status, result.bounds_are) == ("optimal", "proven")
    history = result.tables["history"]
    assert max(history["lower"]) <= wear_optimum() <= min(history["upper"])
    assert mm.solve(stated, error="estimated").bounds_are == "estimated"
    assert mm.solve(wear(monotone=True), tolerance=0.02).bounds_are == "estimated"


def test_a_discount_that_depends_on_the_state():
    process = wear(discount_rate=None, discount=lambda x, action, duration, after: 0.95 - x / 10)
    result, best = mm.solve(process), wear_optimum(lambda x: 0.95 - x / 10)
    assert holds(result, best)
    simulated = mm.simulate(process, result, runs=200)
    assert abs(simulated.mean - best) < 4 * simulated.stderr < 0.02 * best


def test_a_process_that_contracts_only_locally():
    result = mm.solve(Drift(), tolerance=1e-3)
    assert (result.status, result.decision) == ("optimal", {"action": "switch"})
    assert holds(result, DRIFT_OPTIMUM)
    assert result.details["n_0"] > 1
    stated = Drift(monotone=True, least_cost=1, fallback_cost=4, fallback_discount=DRIFT_FACTOR)
    proven = mm.solve(stated, tolerance=0.05)
    assert (proven.status, proven.bounds_are) == ("optimal", "proven")
    assert holds(proven, DRIFT_OPTIMUM)
    assert proven.details["n_0"] == math.floor((4 / (1 - DRIFT_FACTOR) - 1) / 0.5) + 1
    staying = mm.evaluate(Drift(), lambda state: "stay", runs=500)
    assert abs(staying.value - 2.47 / (1 - DRIFT_FACTOR)) < 4 * staying.stderr


def test_finitely_many_states_with_rewards_and_instant_stages():
    process = mm.RenewalProcess(
        grid=mm.Grid(range(2)),
        start=0,
        discount_rate=RATE,
        actions=lambda state: ["stay", "switch"],
        cost=lambda state, action: 1 if action == "switch" else -state,
        outcomes=lambda state, action: [(1, 0, 1 - state) if action == "switch" else (1, 1, state)],
    )
    result = mm.solve(process, tolerance=1e-9)
    assert (result.status, result.bounds_are) == ("optimal", "proven")
    assert result.value == pytest.approx(1 + 1 / math.expm1(-RATE), rel=1e-9)


def test_grids_can_be_swapped_between_rounds():
    grids = [mm.Grid([0, 0.3, 1], interpolation="nearest"), mm.Grid(np.linspace(0, 1, 21) ** 0.8)]
    result = mm.solve(wear(), grids=grids, tolerance=1e-3)
    assert result.tables["history"]["points"][:3] == [3, 21, 41]
    assert holds(result, wear_optimum())


def test_an_approximation_of_one_s_own():
    class Spline(mm.Grid):
        def weights(self, states):
            return CubicSpline(self.axes[0], np.eye(len(self.axes[0])))(states[:, 0])

    result = mm.solve(wear(monotone=True), grids=Spline(np.linspace(0, 1, 5)), tolerance=0.01)
    assert (result.status, result.bounds_are) == ("optimal", "estimated")
    assert holds(result, wear_optimum())


def test_the_three_stopping_rules():
    plain = {"grids": mm.Grid(np.linspace(0, 1, 257)), "sweeps": 1, "tolerance": 0.01}
    by_bounds, by_policy = (mm.solve(wear(), stop=stop, **plain) for stop in ("bounds", "policy"))
    assert by_bounds.upper - by_bounds.lower <= 0.01 * by_bounds.lower
    assert by_policy.details["policy_loses_at_most"] <= 0.01 * by_policy.lower
    assert 10 < by_bounds.iterations <= by_policy.iterations
    cut = mm.solve(wear(), max_iterations=3, **plain)
    assert (cut.status, cut.iterations) == ("limit", 3)
    assert holds(cut, wear_optimum())


def test_without_acceleration():
    fast, plain = (mm.solve(wear(), tolerance=0.01, acceleration=flag) for flag in (True, False))
    assert plain.value == pytest.approx(fast.value, rel=1e-9)
    assert plain.details["anderson_sweeps"] == 0 < fast.details["anderson_sweeps"]
    assert plain.details["sweeps"] > 2 * fast.details["sweeps"]


def test_limits_are_reported():
    assert mm.solve(wear(), time_limit=1e-9).status == "limit"
    small = mm.solve(wear(), max_points=10)
    assert (small.status, small.states) == ("feasible", 9)
    short = mm.solve(wear(grid=mm.Grid([0, 0.25, 0.5])), max_points=100)
    assert short.status == "feasible"
    assert "outside the grid" in short.notes[0]
    assert holds(short, wear_optimum())


def test_interpolation_is_exact_for_a_bilinear_function():
    grid, states = mm.Grid([0, 1, 4], [-1, 2]), np.random.default_rng(0).uniform(0, 2, (20, 2))
    assert grid.weights(states) @ grid.points().prod(axis=1) == pytest.approx(states.prod(axis=1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outcomes": lambda x, a: [(0.5, 1, x)]}, "state 0.0, action 'run'.* sum to 0.5"),
        ({"outcomes": lambda x, a: [(1, x)]}, "triples"),
        ({"outcomes": lambda x, a: [(1, -1, x)]}, "0 or more"),
        ({"outcomes": lambda x, a: [(1, 1, (x, x))]}, "each of 1 axes"),
        ({"outcomes": lambda x, a: [(1, 0, x)]}, "does not contract"),
        ({"cost": lambda x, a: math.nan}, "NaN"),
        ({"actions": lambda x: []}, "has none"),
        ({"discount_rate": None}, "discount_rate: is missing"),
        ({"max_discount": 0.5}, "at least 0.818"),
        ({"least_cost": 1}, "fallback_cost: is missing"),
        ({"least_cost": 1, "fallback_cost": 1, "fallback_discount": 0.9}, "too high"),
        ({"monotone": True, "cost": lambda x, a: (x - 0.5) ** 2}, "both rise and fall"),
        ({"start": (0, 1)}, "start: must be one finite number"),
        ({"cots": 1}, "Did you mean 'cost'"),
    ],
)
def test_bad_processes(keys, message):
    with pytest.raises(mm.InputError, match=message):
        mm.solve(wear(**keys))


def test_bounds_allow_for_rounding():
    process = mm.RenewalProcess(
        grid=mm.Grid(range(1)),
        start=0,
        actions=lambda state: ["run"],
        cost=lambda state, action: 0.1,
        outcomes=lambda state, action: [(1, 1, 0)],
        discount=lambda *stage: 1 - 1e-9,
    )
    result = mm.solve(process)
    assert result.lower <= Fraction(0.1) / (1 - Fraction(1 - 1e-9)) <= result.upper
