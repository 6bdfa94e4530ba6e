"""Finite semi-Markov models, and given policies for them and for MDPs, against enumeration."""

import itertools
import json
import pickle

import numpy as np
import pytest
from scipy import sparse

import maintmodels as mm

METHODS = ["value-iteration", "lp"]


def tijms(**keys):
    """Example 6.1.1 of Tijms, "A First Course in Stochastic Models". Action 1 repairs."""
    transitions = np.zeros((5, 2, 5))
    transitions[:4, 0] = [
        [0.9, 0.1, 0, 0, 0],
        [0, 0.8, 0.1, 0.05, 0.05],
        [0, 0, 0.7, 0.1, 0.2],
        [0, 0, 0, 0.5, 0.5],
    ]
    transitions[:, 1, 0] = 1
    costs = [[0, np.inf], [0, 7], [0, 7], [0, 5], [np.inf, 10]]
    durations = [[1, 0], [1, 1], [1, 1], [1, 1], [np.nan, 2]]
    return mm.SemiMarkov(transitions, costs=costs, durations=durations, **keys)


def random_arrays(seed, states=4, actions=3):
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.full(states, 0.5), (states, actions))
    return (
        transitions,
        rng.uniform(-2, 10, (states, actions)),
        rng.uniform(0.2, 4, (states, actions)),
    )


def values_of(transitions, costs, durations, actions, rate=None, holding="fixed"):
    """The values of all states under one policy, by dense linear algebra."""
    moves, cost, time = (
        x[np.arange(len(actions)), actions] for x in (transitions, costs, durations)
    )
    identity = np.eye(len(actions))
    if rate is None:
        shares = np.linalg.solve((identity - moves + 1).T, np.ones(len(actions)))
        return np.full(len(actions), shares @ cost / (shares @ time))
    factor = np.exp(-rate * time) if holding == "fixed" else 1 / (1 + rate * time)
    return np.linalg.solve(identity - factor[:, None] * moves, cost)


def optimum(arrays, **keys):
    policies = itertools.product(range(arrays[1].shape[1]), repeat=len(arrays[1]))
    return np.min([values_of(*arrays, list(actions), **keys) for actions in policies], axis=0)


def agrees(simulation, value):
    return abs(simulation.mean - value) < 4 * simulation.stderr


@pytest.mark.parametrize("method", METHODS)
def test_tijms(method):
    result = mm.solve(tijms(), method)
    assert (result.status, result.bounds_are, result.method) == ("optimal", "proven", method)
    assert result.value == pytest.approx(95 / 219, rel=1e-7)
    assert result.lower - 1e-12 <= 95 / 219 <= result.upper + 1e-12
    assert result.policy.actions().tolist() == [0, 0, 0, 1, 1]
    # A repair leads to the first state, so its relative value is its cost less the gain meanwhile.
    assert result.policy.values()[3:] == pytest.approx([5 - 95 / 219, 10 - 2 * 95 / 219], rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("rate", "holding"), [(None, "fixed"), (0.1, "fixed"), (2.0, "exponential"), (1e-6, "fixed")]
)
def test_against_all_policies(method, rate, holding):
    for seed in range(3):
        transitions, costs, durations = arrays = random_arrays(seed)
        best = optimum(arrays, rate=rate, holding=holding)
        keys = {"durations": durations, "discount_rate": rate, "holding": holding, "start": 2}
        result = mm.solve(mm.SemiMarkov(transitions, costs=costs, **keys), method)
        assert (result.status, result.value) == ("optimal", pytest.approx(best[2], rel=1e-7))
        if rate:
            assert result.policy.values() == pytest.approx(best, rel=1e-6)
        gained = mm.solve(mm.SemiMarkov(transitions, rewards=-costs, **keys), method)
        assert (gained.sense, gained.value) == ("max", pytest.approx(-best[2], rel=1e-7))
        assert gained.lower <= gained.upper


def test_listed_pairs_in_any_order():
    transitions, costs, durations = arrays = random_arrays(5)
    order = np.random.default_rng(0).permutation(12)
    model = mm.SemiMarkov(
        sparse.csr_array(transitions.reshape(12, 4)[order]),
        costs=costs.ravel()[order],
        durations=durations.ravel()[order],
        states=order // 3,
        actions=order % 3,
    )
    assert mm.solve(model).value == pytest.approx(optimum(arrays)[0], rel=1e-7)


def test_elimination_changes_nothing_but_the_work():
    transitions, costs, durations = random_arrays(1, states=30, actions=10)
    model = mm.SemiMarkov(transitions, costs=costs, durations=durations, discount_rate=0.1)
    fewer, full = mm.solve(model), mm.solve(model, eliminate=False)
    assert (fewer.details["actions_eliminated"], full.details["actions_eliminated"]) == (270, 0)
    assert fewer.policy.actions().tolist() == full.policy.actions().tolist()


def test_a_cut_short_run_has_true_bounds_and_its_policy_s_own_value():
    transitions, costs, durations = arrays = random_arrays(2)
    model = mm.SemiMarkov(transitions, costs=costs, durations=durations, discount_rate=0.1)
    result = mm.solve(model, max_iterations=2)
    assert (result.status, result.iterations) == ("limit", 2)
    assert result.lower < optimum(arrays, rate=0.1)[0] < result.upper
    assert result.value == pytest.approx(values_of(*arrays, result.policy.actions(), 0.1)[0])


@pytest.mark.parametrize("rate", [None, 0.1])
@pytest.mark.parametrize("money", ["costs", "rewards"])
def test_a_start_from_the_optimal_values_takes_one_iteration(rate, money):
    transitions, costs, durations = random_arrays(7)
    model = mm.SemiMarkov(transitions, durations=durations, discount_rate=rate, **{money: costs})
    cold = mm.solve(model, tolerance=1e-10)
    warm = mm.solve(model, initial_values=cold.policy.values())
    assert (warm.status, warm.iterations, cold.iterations > 10) == ("optimal", 1, True)
    poor = mm.solve(model, initial_values=[1e3, -50, 0, 7], max_iterations=2)
    assert poor.lower < cold.value < poor.upper


@pytest.mark.parametrize("values", [[0, 1], [0, 0, 0, 0, np.nan], "zero"])
def test_bad_initial_values(values):
    with pytest.raises(mm.InputError, match="initial_values: must"):
        mm.solve(tijms(), initial_values=values)


def test_without_acceleration_a_stalled_iteration_is_not_handed_over():
    rare = [[[1 - 1e-6, 1e-6]], [[1e-6, 1 - 1e-6]]]
    model = mm.SemiMarkov(rare, costs=[[1], [3]], durations=1)
    assert mm.solve(model).method == "value-iteration and policy-iteration"
    plain = mm.solve(model, acceleration=False)
    assert (plain.method, plain.status) == ("value-iteration", "feasible")
    assert plain.lower < 2 < plain.upper
    assert "did not halve" in plain.notes[0]


@pytest.mark.parametrize("method", METHODS)
def test_cycles_and_averages_that_depend_on_the_start(method):
    cycle = mm.SemiMarkov([[[0, 1]], [[1, 0]]], costs=[[1], [5]], durations=1.5)
    assert mm.solve(cycle, method).value == pytest.approx(2)
    transitions = np.zeros((3, 2, 3))
    transitions[0, 0], transitions[0, 1, 2], transitions[1, :, 1] = [0, 0.5, 0.5], 1, 1
    transitions[2, :, 2] = 1
    durations = [[1, 1], [4, 4], [1, 1]]
    apart = mm.SemiMarkov(transitions, costs=[[9, 0], [4, 4], [3, 3]], durations=durations)
    assert mm.solve(apart, method).value == pytest.approx(2)


def test_a_changed_program():
    lp = mm.formulate(tijms())
    lp.bellman[0, 3, 1].deactivate()
    result = mm.solve(lp)
    assert isinstance(result.model, mm.SemiMarkov)
    assert result.policy.decide(3) == 0
    assert result.value == pytest.approx(mm.evaluate(tijms(), result).value)
    assert result.value > 95 / 219 + 0.01


@pytest.mark.parametrize(
    ("rate", "holding"), [(None, "fixed"), (0.2, "fixed"), (0.2, "exponential"), (1e-6, "fixed")]
)
def test_given_policies(rate, holding):
    transitions, costs, durations = arrays = random_arrays(3)
    keys = {"durations": durations, "discount_rate": rate, "holding": holding}
    model, actions = mm.SemiMarkov(transitions, costs=costs, **keys), [2, 0, 1, 0]
    value = values_of(*arrays, actions, rate, holding)[0]
    assert mm.evaluate(model, actions).value == pytest.approx(value, rel=1e-8)
    assert mm.evaluate(model, lambda state: actions[state]).value == pytest.approx(value, rel=1e-8)
    assert agrees(mm.simulate(model, actions, runs=300), value)


@pytest.mark.parametrize("horizon", [{"discount": 0.9}, {}, {"periods": 6, "discount": 0.9}])
def test_policies_of_an_mdp(horizon):
    transitions, costs, _ = random_arrays(4)
    model = mm.MDP(transitions, rewards=costs, action_names=["a", "b", "c"], **horizon)
    best = mm.solve(model)
    own = mm.make_policy(model, lambda state, period: "abc"[(state + period) % 3])
    comparison = mm.compare(model, {"best": best, "own": pickle.loads(pickle.dumps(own))}, runs=300)
    assert comparison.policies[0].exact == pytest.approx(best.value, rel=1e-7)
    assert comparison.policies[1].exact < best.value
    assert all(agrees(row, row.exact) for row in comparison.policies)
    assert sum(comparison.policies[0].tables["actions"]["taken_per_time"]) == pytest.approx(1, 0.01)


def test_a_randomised_policy_of_an_mdp():
    transitions, costs, _ = random_arrays(6)
    model = mm.MDP(transitions, costs=costs, discount=0.8)
    lp = mm.formulate(model, "dual-lp")
    lp.frequency[0, 0, mm.solve(model).policy.decide(0)].setub(0.5)
    result = mm.solve(lp)
    assert len(result.policy.chances(0)) == 2
    assert mm.evaluate(model, result).value == pytest.approx(result.value)
    assert agrees(mm.simulate(model, result, runs=2000), result.value)


def test_save_and_decide(command, tmp_path):
    result = mm.solve(tijms(discount_rate=0.05, action_names=["run", "repair"]))
    mm.save_result(result, tmp_path / "saved.zip")
    again = mm.load_result(tmp_path / "saved.zip")
    assert again.policy.cost_to_go(2) == result.policy.cost_to_go(2)
    assert mm.evaluate(again.model, again).value == pytest.approx(result.value)
    status, output, _ = command("decide", "saved.zip", "--state", "3", "--json")
    assert (status, json.loads(output)["decision"]) == (0, {"action": "repair"})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"durations": [[1], [0]]}, "state 1, action 0 has 0"),
        ({"durations": [1, 2]}, "the costs' shape"),
        ({"durations": [[1], [1e10]]}, "times the shortest"),
        ({"durations": 1, "discount_rate": 0}, "above 0"),
        ({"durations": 1, "holding": "gamma"}, "'fixed' or 'exponential'"),
    ],
)
def test_bad_models(keys, message):
    with pytest.raises(mm.InputError, match=message):
        mm.SemiMarkov([[[0, 1]], [[1, 0]]], costs=[[1], [5]], **keys)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ([0, 0, 0, 0, 0], "In state 4 .* does not allow"),
        ([0, 1], "each of the 5 states"),
        ([0, 0, 0.5, 1, 1], "0.5 is no action"),
        (lambda state: None, "None is no action"),
    ],
)
def test_bad_policies(policy, message):
    with pytest.raises(mm.InputError, match=message):
        mm.evaluate(tijms(), policy)
