"""The options that give each method as its paper has it, and what a result says of shortcuts."""

import json
import pickle

import numpy as np
import pytest

import maintmodels as mm
from maintmodels.mdp import programs

SIZE = 30
START = np.linspace(40, -10, SIZE)


def machine(size=SIZE):
    """It ages by a period with 0.9. Running it costs its age, and a new one costs 60."""
    keep = 0.1 * np.eye(size) + 0.9 * np.eye(size)[np.minimum(np.arange(size) + 1, size - 1)]
    moves = np.stack([keep, np.eye(size)[[0] * size]], axis=1)
    return moves, np.column_stack([np.arange(size), np.full(size, 60.0)])


MOVES, COSTS = machine()
STATES = np.arange(SIZE)


def improve(values, discount):
    totals = COSTS + discount * MOVES @ values
    return totals.min(axis=1), totals.argmin(axis=1)


def value_of(actions, discount, moves=MOVES, costs=COSTS):
    taken = np.arange(len(actions)), actions
    return np.linalg.solve(np.eye(len(actions)) - discount * moves[taken], costs[taken])


def textbook(values, discount, iterations, steps, damping=1.0):
    for _ in range(iterations):
        after, actions = improve(values, discount)
        values = values + damping * (after - values)
        for _ in range(steps):
            own = COSTS[STATES, actions] + discount * MOVES[STATES, actions] @ values
            values = values + damping * (own - values)
    return after, actions


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("start", [None, 7.5, START])
@pytest.mark.parametrize(("discount", "damping"), [(0.95, None), (0.999, False), (0.9, 0.5)])
@pytest.mark.parametrize(("iterations", "steps"), [(1, None), (9, None), (4, 0), (3, 4)])
def test_the_iterates_are_the_textbooks(iterations, steps, discount, damping, start, sign):
    money = {"costs": COSTS} if sign == 1 else {"rewards": -COSTS}
    mdp = mm.MDP(MOVES, **money, discount=discount)
    options = {"max_iterations": iterations, "damping": damping}
    if start is not None:
        options["initial_values"] = sign * start
    if steps is None:
        result = mm.solve(mdp, "value-iteration", **options)
    else:
        result = mm.solve(mdp, "modified-policy-iteration", evaluation_steps=steps, **options)
        assert result.details["total_evaluation_steps"] == steps * (iterations - 1)
    first = np.zeros(SIZE) + (0 if start is None else start)
    values, actions = textbook(first, discount, iterations, steps or 0, damping or 1.0)
    assert result.policy.values() == pytest.approx(sign * values, rel=1e-11, abs=1e-11)
    assert result.policy.actions().tolist() == actions.tolist()
    assert result.value == pytest.approx(sign * value_of(actions, discount)[0], rel=1e-8)
    assert (result.status, result.iterations, result.bounds_are) == ("limit", iterations, "proven")
    assert result.lower <= mm.solve(mdp).value <= result.upper
    assert [note for note in result.notes if "Stopped" in note] == [result.notes[0]]
    assert "max_iterations" in result.notes[0]
    assert result.details["damping"] == (damping or 1.0)


@pytest.mark.parametrize("size", [SIZE, 500])
def test_policy_iteration_takes_no_shortcut_under_a_cap(size):
    moves, costs = machine(size)
    mdp, values = mm.MDP(moves, costs=costs, discount=0.95), np.zeros(size)
    for iterations in (1, 2, 3):
        totals = costs + 0.95 * moves @ values
        values = value_of(totals.argmin(axis=1), 0.95, moves, costs)
        result = mm.solve(mdp, "policy-iteration", max_iterations=iterations)
        assert result.policy.actions().tolist() == totals.argmin(axis=1).tolist()
        assert result.policy.values() == pytest.approx(totals.min(axis=1), rel=1e-9)
        assert (result.value, result.status) == (pytest.approx(values[0]), "limit")
        assert result.details == {"lookahead_steps": 0}
    assert mm.solve(mdp, "policy-iteration").details == {"lookahead_steps": 20 * (size > 400)}


def test_against_quantecon():
    quantecon = pytest.importorskip("quantecon")
    peer = quantecon.markov.DiscreteDP(-COSTS, MOVES, 0.95)
    mdp = mm.MDP(MOVES, rewards=-COSTS, discount=0.95)
    ours = mm.solve(mdp, "value-iteration", initial_values=START, max_iterations=8)
    assert ours.policy.values() == pytest.approx(peer.solve("vi", START, max_iter=8).v)
    options = {"initial_values": START, "max_iterations": 3}
    ours = mm.solve(mdp, "modified-policy-iteration", evaluation_steps=5, **options)
    theirs = peer.solve("mpi", START, max_iter=2, k=5).v
    assert ours.policy.values() == pytest.approx(peer.bellman_operator(theirs))
    ours = mm.solve(mdp, "policy-iteration", initial_values=START, max_iterations=2)
    assert ours.value == pytest.approx(peer.solve("pi", START, max_iter=2).v[0])


@pytest.mark.parametrize(
    "method", ["value-iteration", "modified-policy-iteration", "policy-iteration"]
)
def test_a_start_at_the_optimum_is_proven_at_once(method):
    mdp = mm.MDP(MOVES, costs=COSTS, discount=0.95)
    optimum = value_of(mm.solve(mdp).policy.actions(), 0.95)
    result = mm.solve(mdp, method, initial_values=optimum, max_iterations=1)
    assert (result.status, result.iterations, result.notes) == ("optimal", 1, ())


def test_without_damping_a_periodic_chain_keeps_its_bounds_apart():
    swap = mm.MDP([[[0, 1]], [[1, 0]]], costs=[[0], [2]])
    usual = mm.solve(swap, "value-iteration")
    assert (usual.status, usual.details) == ("optimal", {"damping": 0.8})
    plain = mm.solve(swap, "value-iteration", damping=False, max_iterations=200)
    assert plain.status == "limit"
    assert (plain.lower, plain.value) == pytest.approx((0, 1), abs=1e-9)


def test_a_plant_under_a_cap_from_the_command_line(command):
    options = ["max-iterations=3", "damping=false", "evaluation_steps=2", "initial_values=5"]
    words = [word for option in options for word in ("--option", option)]
    method = "--method", "modified-policy-iteration"
    found = json.loads(command("solve", "t1-infinite", *method, *words, "--json")[1])
    assert (found["status"], found["iterations"]) == ("limit", 3)
    assert found["lower"] < 107.756925 < found["value"] <= found["upper"]
    assert found["details"] == {"damping": 1, "evaluation_steps": 2, "total_evaluation_steps": 4}


def test_a_capped_plant_has_the_value_of_its_policy():
    result = mm.solve("t1-infinite", "value-iteration", max_iterations=4)
    assert mm.evaluate("t1-infinite", result).value == pytest.approx(result.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"damping": 0}, "damping: must be above 0"),
        ({"damping": 1.5}, "at most 1"),
        ({"damping": "no"}, "damping: must be a number"),
        ({"max_iterations": 0}, "max_iterations: must be 1 or more"),
        ({"evaluation_steps": -1}, "evaluation_steps: must not be negative"),
        ({"initial_values": [1, 2]}, "initial_values: must have an entry for each of the 30"),
        ({"initial_values": "zero"}, "initial_values: must be a number"),
        ({"initial_values": START * np.nan}, "initial_values: .* no NaN"),
        ({"initial_values": START * np.inf}, "initial_values: must be finite"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(mm.InputError, match=message):
        mm.solve(mm.MDP(MOVES, costs=COSTS, discount=0.9), "modified-policy-iteration", **options)


def began_at_optimum(result):
    says = any("began at the dynamic program's optimum" in note for note in result.notes)
    assert result.status == "optimal"
    assert result.details["warm_start"] == says
    return says


@pytest.mark.parametrize("handed_out", [False, True])
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (mm.MDP(MOVES, costs=COSTS, discount=0.95), "lp"),
        (mm.MDP(MOVES, costs=COSTS, periods=4), "dual-lp"),
        (mm.SemiMarkov(MOVES, costs=COSTS, durations=2.0), "lp"),
        ("two-parts", "dual-lp"),
    ],
)
def test_a_linear_program_says_how_it_started(model, method, handed_out, monkeypatch):
    def solved(**options):
        if not handed_out:
            return mm.solve(model, method, solver="highs", **options)
        program = mm.formulate(model, method, **options)
        return mm.solve(pickle.loads(pickle.dumps(program)), solver="highs")

    assert not began_at_optimum(solved())
    assert began_at_optimum(solved(warm_start=True))
    monkeypatch.setattr(programs, "WARM_START_FROM", 0)
    assert began_at_optimum(solved())
    assert not began_at_optimum(solved(warm_start=False))


def test_a_warm_start_that_was_not_taken_is_not_claimed():
    mdp = mm.MDP(MOVES, costs=COSTS, discount=0.95)
    program = mm.formulate(mdp, "dual-lp", warm_start=True)
    program.del_component("basic")
    for result in (mm.solve(program), mm.solve(mdp, "lp", solver="ipopt", warm_start=True)):
        assert not began_at_optimum(result)
        assert any("started cold" in note for note in result.notes)
