"""What a POMDP's bounds and value rest on: rounding, rare events, ties, and solvers' answers."""

from dataclasses import replace

import numpy as np
import pytest
from pomdp_cases import tiger, tree_value

import maintmodels as mm
from maintmodels.core.options import SolveOptions
from maintmodels.pomdp.witness import witnesses_for
from maintmodels.solvers import backend

#: The tiger's value over 10 periods, and for ever, by pomdp-solve and by SARSOP.
TIGER_10, TIGER = 6.6933684, 19.3713


def tiger_with_disasters(probability, **keys):
    """From period 1 on, they cost 1 in each period on average, whatever is done."""
    plain, even = tiger(), [0.5, 0.5]
    moves = [np.pad(m.toarray(), (0, 1), constant_values=probability) for m in plain.transitions]
    for matrix in moves:
        matrix[-1] = [*even, probability]
    sights = [np.vstack([m.toarray(), even]) for m in plain.observations]
    rewards = np.vstack([plain.rewards, np.full(3, -1 / probability)])
    return mm.POMDP(moves, sights, rewards=rewards, start=[*even, 0], **{"discount": 0.95} | keys)


def one_guess(rewards, start):
    """A period that teaches nothing, and then one in which the state is still unknown."""
    states, actions = np.shape(rewards)
    unchanged, unseen = [np.eye(states)] * actions, np.ones((actions, states, 1))
    return mm.POMDP(unchanged, unseen, rewards=rewards, periods=2, start=start)


@pytest.mark.parametrize("probability", [1e-12, 1e-18])
def test_rare_disasters_leave_the_optimum_within_reach(probability, tmp_path):
    result = mm.solve(tiger_with_disasters(probability, periods=10))
    exact = TIGER_10 - sum(0.95**period for period in range(1, 10))
    assert (result.status, result.value) == ("optimal", pytest.approx(exact))
    mm.save_result(result, tmp_path / "result.zip")
    saved = mm.load_result(tmp_path / "result.zip").policy
    assert saved.bounds() == pytest.approx((result.lower, result.upper), rel=1e-13, abs=0)


@pytest.mark.parametrize("time_limit", [None, 1e-9])
def test_rare_disasters_count_over_an_infinite_horizon(time_limit):
    model = tiger_with_disasters(1e-18)
    dearer = model.updated(rewards=model.rewards * [[1, 1, 1], [1, 1, 1], [1, 1, 2]])
    result, disasters = mm.solve(dearer, time_limit=time_limit), 0.95 / 0.05
    assert result.lower <= TIGER - disasters
    assert result.upper >= TIGER - 2 * disasters


def test_evaluation_counts_an_event_that_is_seen_rarely_and_costs_much():
    moves = [[[1, 1e-18], [1, 1e-18]]]
    for sights in (np.eye(2), np.ones((2, 1))):
        model = mm.POMDP(moves, [sights], costs=[[1], [1e18]], discount=0.5, start=0)
        assert mm.evaluate(model, "blind").value == pytest.approx(3)
        assert mm.evaluate(model.updated(periods=3), "blind").value == pytest.approx(2.5)


def test_a_value_far_below_the_rewards_is_solved_to_the_tolerance():
    """After a rare step, the tiger's game is played for stakes that are as large."""
    plain = tiger()
    moves = [np.pad(m.toarray(), (0, 1)) for m in plain.transitions]
    for matrix in moves:
        matrix[-1] = 1e-18, 1e-18, 1
    sights = [np.vstack([m.toarray(), [0.5, 0.5]]) for m in plain.observations]
    costs = np.vstack([11 - plain.rewards, np.zeros(3)])
    model = mm.POMDP(moves, sights, costs=costs, periods=5, start=2)
    exact = tree_value(model, model.start, 5)
    for result in (mm.solve(model), mm.solve(model, "alpha-min", vectors=1)):
        is_close = result.upper - result.lower <= 1e-7 * exact
        assert (result.status == "optimal") == is_close == (result.method != "alpha-min")


def test_a_value_of_zero_is_optimal_though_rewards_cancel():
    model = one_guess([[1, -1], [-1, 1]], [0.5, 0.5]).updated(periods=100)
    result = mm.solve(model)
    assert result.status == "optimal"
    assert result.lower <= 0 <= result.upper


def test_a_discount_near_1_widens_the_bounds_by_its_rounding():
    discount = 1 - 1e-12
    cycle = mm.POMDP([[[0.3, 0.7], [0.3, 0.7]]], [np.eye(2)], costs=[[1], [2]], start=[0.3, 0.7])
    result = mm.solve(cycle.updated(discount=discount))
    assert result.lower < 1.7 / (1 - discount) < result.upper
    assert result.status == "feasible"
    assert "rounding" in result.notes[0]


@pytest.mark.parametrize("order", [1, -1])
def test_alpha_min_sees_an_error_next_to_either_end_of_a_line(order):
    """The third action is the best only where the first state's probability is near 1e-17."""
    rewards = np.array([[-3e18, -1e18, -1.5e18], [0, -10, -1]])[::order]
    model = one_guess(rewards, np.array([1e-17, 1])[::order])
    exact = tree_value(model, model.start, 2)
    result = mm.solve(model, "alpha-min", vectors=2)
    assert result.lower <= exact <= result.upper


def test_the_error_of_poor_vectors_is_rounded_as_they_are():
    """The optimum is the difference between what one vector costs and its error, both near 1."""
    moves = [[[0, 1, 0], [0, 1, 0], [0, 0, 1]], [[0, 0, 1], [0, 1, 0], [0, 0, 1]]]
    for small in 1e-13 * np.arange(1, 8):
        costs = [[0, 0], [small, 1], [1, small]]
        keys = {"costs": costs, "periods": 2, "start": [0, 0.7, 0.3]}
        model = mm.POMDP(moves, [np.eye(3)] * 2, **keys)
        policy = mm.solve(model, "alpha-min", vectors=1).policy
        assert policy.bounds(2)[0] <= 2 * small


def test_a_tie_breaks_alike_for_every_rounding_of_the_belief():
    model = one_guess([[0.1, 0.3], [0.2, 0.2], [0.3, 0.1]], None)
    for policy in (mm.solve(model).policy, mm.make_policy(model, "myopic")):
        for side in np.linspace(0.01, 0.49, 25):
            assert policy.decide([side, 1 - 2 * side, side]) == 0


@pytest.mark.parametrize("solver", ["highs", "gurobi", "glpk"])
def test_a_margin_below_a_solvers_tolerance_is_not_lost(solver):
    kept = np.array([[1.0, 0, 0], [0, 1, 0], [-1e12, 2, 2], [2, -1e12, 2]])
    with witnesses_for(SolveOptions(solver=solver)) as witnesses:
        found = witnesses.exact_margins(np.array([[0.6, 0.6, -5], [0.0, 0.0, 1]]), kept)
    assert found.upper[0] >= 0.1 - 1e-12


def test_a_time_limit_within_a_solvers_call_leaves_a_policy(monkeypatch):
    def run_out(lp, goal):
        goal.timer.time_limit = 0
        raise mm.SolverError("The time limit came.")

    monkeypatch.setattr(backend, "run_unchanged", run_out)
    result = mm.solve(tiger(periods=10), solver="glpk")
    assert result.status == "limit"
    assert result.lower <= TIGER_10 + 1e-7 <= result.upper


def hidden_best():
    """The last action is the best only within a small region, away from the start and corners."""
    rewards = np.column_stack([np.eye(3), [0.52, 0.52, -1]])
    return one_guess(rewards, [0.1, 0.1, 0.8])


def test_only_the_milp_finds_a_vector_that_is_best_far_from_all_known_beliefs():
    result = mm.solve(hidden_best(), "alpha-min", vectors=4)
    assert result.solver == "highs"
    assert result.details["vectors_from_milps"] > 0
    assert sorted(result.policy.vectors(1)[0]) == [0, 1, 2, 3]


def test_the_milp_alone_proves_the_error_of_epsilon_min(monkeypatch):
    monkeypatch.setattr("maintmodels.pomdp.alpha_min._MOST_CANDIDATES", 0)
    result = mm.solve(hidden_best(), "epsilon-min", epsilon=0.01, iterations=30)
    assert result.tables["vectors"]["error"][0] <= 0.01
    assert result.policy.value([0.5, 0.5, 0]) == pytest.approx(1.04)


def test_epsilon_min_keeps_no_vector_that_its_error_does_not_need():
    model = tiger(periods=10)
    coarse, fine = (mm.solve(model, "epsilon-min", epsilon=e, iterations=999) for e in (20, 0.01))
    assert coarse.tables["vectors"]["error"][0] <= 20
    assert coarse.details["vectors"] < fine.details["vectors"]
    assert fine.lower <= TIGER_10 + 1e-7 <= fine.lower + 0.01


@pytest.mark.parametrize("fault", ["fails", "gives too low a bound"])
def test_the_bounds_outlast_a_faulty_milp_solver(fault, monkeypatch):
    run = backend.run_unchanged

    def faulty(milp, goal):
        if fault == "fails":
            raise mm.SolverError("highs failed.")
        return replace(run(milp, goal), bound=-1.0)

    monkeypatch.setattr(backend, "run_unchanged", faulty)
    lower, upper = mm.solve(hidden_best(), "alpha-min", vectors=1, tolerance=1e-3).policy.bounds(
        [1, 0, 0]
    )
    assert lower <= 2 <= upper


def test_a_failed_milp_is_reported_and_as_published_nothing_stands_in_for_it(monkeypatch):
    def fail(milp, goal):
        raise mm.SolverError("highs failed.")

    monkeypatch.setattr(backend, "run_unchanged", fail)
    result = mm.solve(hidden_best(), "alpha-min")
    assert result.details["milps_failed"] > result.details["milps_solved"] == 0
    assert any("solver failed" in note for note in result.notes)
    with pytest.raises(mm.SolverError, match="highs failed"):
        mm.solve(hidden_best(), "alpha-min", published=True)
