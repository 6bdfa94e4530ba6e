"""A user's own MDP, in each form of arrays."""

import numpy as np
import pytest
from brute_force import solve_arrays
from scipy import sparse

import maintmodels as mm

ITERATIONS = ["value-iteration", "policy-iteration", "modified-policy-iteration"]
HORIZONS = [(0.9, None), (0.999, None), (None, None), (None, 5), (0.9, 4)]


def random_arrays(seed, states=7, actions=3):
    """Few outcomes and many ties, so that some chains are periodic or fall into classes."""
    rng = np.random.default_rng(seed)
    transitions = np.zeros((states, actions, states))
    for row in transitions.reshape(-1, states):
        np.add.at(row, rng.integers(states, size=rng.integers(1, 3)), 1.0)
    for state in rng.integers(states, size=seed % 3):
        transitions[state] = np.eye(states)[state]
    costs = rng.integers(-3, 6, (states, actions)).astype(float)
    costs[:, 1:][rng.random((states, actions - 1)) < 0.3] = np.inf
    return transitions / transitions.sum(axis=2, keepdims=True), costs


@pytest.mark.parametrize(("discount", "periods"), HORIZONS)
@pytest.mark.parametrize("seed", range(18))
def test_all_methods_agree_with_brute_force(seed, discount, periods):
    transitions, costs = random_arrays(seed)
    truth = solve_arrays(transitions, costs, discount, periods)
    mdp = mm.MDP(transitions, costs=costs, discount=discount, periods=periods, start=seed % 7)
    for method in [*(["backward"] if periods else ITERATIONS), "lp", "dual-lp"]:
        result = mm.solve(mdp, method)
        assert result.status == "optimal", method
        assert result.value == pytest.approx(truth[mdp.start], rel=2e-7, abs=1e-7), method
        if discount or periods:
            assert result.policy.values() == pytest.approx(truth, rel=1e-6, abs=1e-5), method


@pytest.mark.parametrize("reach", [5000, 6])
def test_auto_on_a_large_mdp_that_mixes_quickly_or_slowly(reach):
    rng, size = np.random.default_rng(1), 5000
    states, actions = np.divmod(np.arange(5 * size), 5)
    targets = (states[:, None] + rng.integers(-reach, reach + 1, (len(states), 10))) % size
    entries = np.full(targets.size, 0.1), targets.ravel(), np.arange(0, targets.size + 1, 10)
    matrix, costs = sparse.csr_array(entries, (len(states), size)), rng.random(len(states))
    mdp = mm.MDP(matrix, costs=costs, states=states, actions=actions, discount=0.995)
    result = mm.solve(mdp)
    values = result.policy.values()
    best = (costs + 0.995 * matrix @ values).reshape(size, 5).min(axis=1)
    assert result.status == "optimal"
    assert best == pytest.approx(values, rel=1e-7)
    assert result.value == pytest.approx(values[0], rel=1e-6)


def test_a_functions_own_setting_is_not_taken_for_the_period():
    mdp = mm.MDP(np.full((2, 2, 2), 0.5), costs=np.zeros((2, 2)), discount=0.9)
    policy = mm.make_policy(mdp, lambda state, limit=1: int(state >= limit))
    assert policy.actions().tolist() == [0, 1]


def test_the_forms_of_arrays_are_equivalent():
    transitions, costs = random_arrays(3)
    allowed = np.isfinite(costs)
    states, actions = np.nonzero(allowed)
    order = np.random.default_rng(0).permutation(len(states))
    states, actions = states[order], actions[order]
    by_pair = {"costs": costs[states, actions], "states": states, "actions": actions}
    forms = [
        mm.MDP(transitions.tolist(), costs=costs.tolist(), discount=0.9),
        mm.MDP(
            transitions * allowed[..., None],
            costs=np.nan_to_num(costs, posinf=-99),
            allowed=allowed,
            discount=0.9,
        ),
        mm.MDP([sparse.csr_matrix(transitions[:, a]) for a in range(3)], costs=costs, discount=0.9),
        mm.MDP([transitions[:, a] for a in range(3)], costs=costs, discount=0.9),
        mm.MDP(sparse.coo_array(transitions[states, actions]), **by_pair, discount=0.9),
        mm.MDP(transitions[states, actions], **by_pair, discount=0.9),
    ]
    truth = solve_arrays(transitions, costs, 0.9, None)[0]
    assert [mm.solve(mdp).value for mdp in forms] == pytest.approx([truth] * 6)


def test_rewards_have_a_closed_form():
    """In state 0, take 5 and stay with chance 1/2, or take 10 and leave. State 1 loses 1."""
    transitions = [[0.5, 0.5], [0, 1], [0, 1]]
    mdp = mm.MDP(
        transitions, rewards=[5, 10, -1], states=[0, 0, 1], actions=[0, 1, 0], discount=0.95,
        action_names=["stay", "leave"],
    )  # fmt: skip
    result = mm.solve(mdp)
    stay, gone = (5 - 0.475 * 20) / (1 - 0.475), -20
    assert (result.sense, result.decision) == ("max", {"action": "stay"})
    assert result.lower <= result.value == pytest.approx(stay)
    assert result.policy.values() == pytest.approx([stay, gone])
    assert result.policy.actions().tolist() == [0, 0]
    assert result.policy.cost_to_go(0) == pytest.approx({0: -stay, 1: -10 - 0.95 * gone})


def test_later_periods_of_a_finite_horizon():
    transitions, costs = random_arrays(6)
    policy = mm.solve(mm.MDP(transitions, costs=costs, periods=6)).policy
    assert policy.values(2) == pytest.approx(solve_arrays(transitions, costs, None, 4))
    totals = costs[3] + transitions[3] @ solve_arrays(transitions, costs, None, 3)
    assert policy.cost_to_go(3, 2) == pytest.approx(
        {a: c for a, c in enumerate(totals) if c < np.inf}
    )
    assert totals[policy.decide(3, 2)] == pytest.approx(totals.min())


@pytest.mark.parametrize("method", ITERATIONS)
def test_a_dear_way_out_of_a_bad_class_is_found(method):
    """For hundreds of rounds the residual looks settled at a gain of 2."""
    mdp = mm.MDP([[1, 0], [0, 1], [0, 1]], costs=[2, 500, 1], states=[0, 0, 1], actions=[0, 1, 0])
    result = mm.solve(mdp, method)
    assert (result.value, result.decision) == (pytest.approx(1), {"action": 1})


def test_iteration_that_cannot_close_the_bounds_ends_and_says_so():
    leaking = mm.MDP([[[1 - 1e-10, 1e-10]], [[0, 1]]], costs=[[1], [3]])
    result = mm.solve(leaking, "modified-policy-iteration")
    assert (result.status, result.value) == ("feasible", pytest.approx(3, rel=1e-5))
    assert "policy-iteration" in result.notes[0]
    assert mm.solve(leaking).value == pytest.approx(3, rel=1e-5)


def test_an_average_that_depends_on_the_start_says_so():
    result = mm.solve(mm.MDP(np.eye(2)[:, None], costs=[[3], [1]]))
    assert (result.value, result.bounds_are) == (pytest.approx(3), "estimated")
    assert "depends on the start" in result.notes[0]


@pytest.mark.parametrize("discount", [0.99999, None])
def test_a_long_sparse_cycle_stays_sparse(discount):
    size = 200_000  # dense, this would take 320 GB
    cycle = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)
    costs = np.zeros((size, 1))
    costs[0] = 1
    result = mm.solve(mm.MDP([cycle], costs=costs, discount=discount))
    assert result.status == "optimal"
    assert result.value == pytest.approx(1 / (1 - discount**size) if discount else 1 / size)


def test_rows_that_miss_one_by_rounding_are_taken_and_the_input_is_left_alone():
    matrix = sparse.csr_array(np.full((3, 3), 0.3333))
    result = mm.solve(mm.MDP([matrix], costs=np.ones((3, 1)), discount=0.99))
    assert result.value == pytest.approx(100)
    assert (matrix.data == 0.3333).all()


GOOD = {"transitions": np.full((2, 2, 2), 0.5), "costs": np.ones((2, 2)), "discount": 0.9}
PAIRS = {"transitions": np.eye(2), "costs": [1, 1], "states": [0, 1], "actions": [0, 0]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"transitions": [[[1, 0], [1, 0]], [[0.5, 0.4], [1, 0]]]},
            "state 1, action 0 sums to 0.9",
        ),
        ({"transitions": [[[1, 0], [1.5, -0.5]], [[1, 0], [1, 0]]]}, "state 0, action 1 .* -0.5"),
        ({"transitions": np.full((2, 2, 2), np.nan)}, "state 0, action 0 .* NaN"),
        ({"transitions": np.ones((2, 3, 2))}, r"must be \(2, 2, 2\)"),
        ({"transitions": [np.eye(2), np.eye(2)]}, "for each state or for each action"),
        ({"costs": [[1, 1], [1, np.nan]]}, "state 1, action 1 has NaN"),
        ({"costs": [[1, 1], [np.inf, np.inf]]}, "state 1 has no allowed action"),
        ({"costs": [[1, 1], [1]]}, "rows of equal length"),
        ({"rewards": np.ones((2, 2))}, "either `costs` or `rewards`"),
        ({"allowed": [True, True]}, "allowed: must have the shape"),
        ({"discount": 1}, "discount: must be below 1"),
        ({"start": 2}, "start: must be one of 0 to 1"),
        (PAIRS | {"states": [0, 0]}, "state 0, action 0 is listed twice"),
        (PAIRS | {"states": [0, 5]}, "states: must be below 2"),
        (PAIRS | {"actions": None}, "actions: must give an integer"),
    ],
)
def test_bad_arrays_are_named(change, message):
    with pytest.raises(mm.InputError, match=message):
        mm.MDP(**GOOD | change)


def test_exported_arrays_have_readable_names():
    mdp = mm.to_mdp("two-parts")
    assert mdp.state_names[mdp.start] == "first=1, second=failed"
    assert mdp.action_names == ["{}", "{first}", "{second}", "{first, second}"]
    assert mm.solve(mdp).decision == {"action": "{first, second}"}
    assert sparse.issparse(mdp.transitions)
