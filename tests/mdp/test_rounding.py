"""Bounds hold where rounding is not small: beside rare events, huge costs and costs that cancel."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from brute_force import solve_arrays
from scipy import sparse

import maintmodels as mm

CASES = Path(__file__).parents[1] / "cases"
ITERATIONS = ["auto", "value-iteration", "policy-iteration", "modified-policy-iteration"]


@pytest.mark.parametrize("method", [*ITERATIONS, "lp", "dual-lp"])
def test_an_average_that_turns_on_a_rare_failure(method):
    """Once a has failed it waits for ever, at 8.5 a period, and c costs 0.17 x (3.3 + 1.1)."""
    result = mm.solve(CASES / "average-rare-failure.toml", method)
    assert result.value == pytest.approx(9.248, rel=1e-9)
    assert result.lower <= 9.248 <= result.upper
    assert (result.status, result.bounds_are) == ("optimal", "proven")
    assert any("sets in very late" in note for note in result.notes)


@pytest.mark.parametrize("method", ITERATIONS)
@pytest.mark.parametrize("start", [0, 1])
def test_a_rare_and_very_costly_failure_is_still_proven_optimal(method, start):
    """Its value of 1e12 is rounded by 1e-4, but counts in only one period out of 1e12."""
    moves = [[1 - 1e-12, 1e-12], [1 - 1e-13, 1e-13], [1, 0]]
    keys = {"states": [0, 0, 1], "actions": [0, 1, 0], "start": start}
    result = mm.solve(mm.MDP(moves, costs=[0.3, 1.2001, 1e12], **keys), method)
    assert result.lower <= (0.3 + 1) / (1 + 1e-12) <= result.upper
    assert (result.status, result.bounds_are) == ("optimal", "proven")
    assert result.policy.decide(0) == 0


def test_costs_that_cancel_leave_their_rounding_in_the_bounds():
    moves = np.eye(4)[[1, 2, 3, 3], None]
    result = mm.solve(mm.MDP(moves, costs=[[1e17], [1], [-1e17], [0]], periods=3))
    assert result.lower <= 1 <= result.upper
    assert result.status == "feasible"


def test_the_rounding_of_a_long_horizon_is_within_the_bounds():
    result = mm.solve(mm.MDP([[[1]]], costs=[[0.1]], periods=10_000))
    assert result.lower <= 10_000 * Fraction(0.1) <= result.upper
    assert result.status == "optimal"


def test_a_discount_rate_that_a_factor_can_hardly_hold():
    part = mm.Component("a", life=mm.Fixed(length=1), replace_cost=1)
    result = mm.solve(mm.Replacement(components=[part], discount_rate=1e-13))
    assert result.lower <= 1 / np.expm1(1e-13) <= result.upper


@pytest.mark.parametrize("rare", [1e-9, 1e-18, 1e-100])
def test_a_policy_whose_states_nearly_fall_into_two_classes(rare):
    """The first pair of states is left three times as readily as the second."""
    moves = [[0, 1, 3 * rare, 0], [1, 0, 0, 0], [rare, 0, 0, 1], [0, 0, 1, 0]]
    mdp = mm.MDP(np.array(moves)[:, None], costs=[[1], [3], [5], [7]])
    assert mm.evaluate(mdp, [0] * 4).value == pytest.approx(0.25 * 2 + 0.75 * 6, rel=1e-8)
    result = mm.solve(mdp)
    assert result.value == pytest.approx(5, rel=1e-8)
    assert result.lower <= 5 + 1e-8
    assert result.upper >= 5 - 1e-8


def test_a_large_chain_that_ends_in_one_of_two_classes():
    """Each step ends in the cheap class with 0.1, in the dear one with 0.3, or else goes on."""
    size = 3000
    rows = np.repeat(np.arange(size), 3)
    columns = np.column_stack([np.roll(np.arange(size), -1), [size] * size, [size + 1] * size])
    steps = sparse.csr_array(([0.6, 0.1, 0.3] * size, (rows, columns.ravel())))
    moves = sparse.vstack([steps, sparse.eye_array(2, size + 2, k=size)])
    mdp = mm.MDP([moves], costs=np.append(np.zeros(size), [2, 6])[:, None])
    assert mm.evaluate(mdp, [0] * (size + 2)).value == pytest.approx(5, rel=1e-9)


@pytest.mark.parametrize("method", ITERATIONS)
def test_a_rare_way_to_a_lower_average_is_not_taken_for_none(method):
    """Paying 3 in place of 2 leads, in the very long run, to the state that costs 1."""
    moves = [[1, 0], [1, 1e-18], [0, 1]]
    result = mm.solve(mm.MDP(moves, costs=[2, 3, 1], states=[0, 0, 1], actions=[0, 1, 0]), method)
    assert result.lower <= 1 <= result.upper
    assert result.value == pytest.approx(2 - result.policy.decide())


def random_mdp(seed):
    """Few outcomes, some very rare; ties; and now and then a huge cost or reward."""
    rng = np.random.default_rng(seed)
    states, actions = rng.integers(2, 8), rng.integers(1, 4)
    transitions = np.zeros((states, actions, states))
    for row in transitions.reshape(-1, states):
        np.add.at(row, rng.integers(states, size=rng.integers(1, 3)), 1.0)
        if rng.random() < 0.3:
            row[rng.integers(states)] += rng.choice([1e-9, 1e-12, 1e-15, 1e-18])
    costs = rng.integers(-3, 6, (states, actions)).astype(float)
    if rng.random() < 0.3:
        costs[rng.integers(states)] += rng.choice([1e6, 1e12, -1e9])
    discount = [0.9, 0.99999, None, None][seed % 4]
    return transitions / transitions.sum(axis=2, keepdims=True), costs, discount


def check_seed(seed):
    transitions, costs, discount = random_mdp(seed)
    method = ["auto", "policy-iteration", "lp", "dual-lp", *ITERATIONS[1::2]][seed // 4 % 6]
    mdp = mm.MDP(transitions, costs=costs, discount=discount, layout="by_state")
    result = mm.solve(mdp, method, time_limit=0.3 if method in ITERATIONS[1::2] else None)
    optimum = solve_arrays(transitions, costs, discount, None, precise=True)[0]
    slack = 0 if result.bounds_are == "proven" else 1e-7 * (abs(optimum) + 1)
    assert result.lower - slack <= optimum <= result.upper + slack

    taken = np.arange(len(costs)), [result.policy.decide(s) for s in range(len(costs))]
    own = solve_arrays(transitions[taken][:, None], costs[taken][:, None], discount, None, True)[0]
    slack = 2e-7 * abs(own) + 1e-7 / (1 - (discount or 0))
    if any("the worst that it can be" in note for note in result.notes):
        assert own <= result.value + slack
    else:
        assert result.value == pytest.approx(own, abs=slack)


@pytest.mark.parametrize("seed", range(48))
def test_random_mdps_with_rare_events(seed):
    check_seed(seed)
