"""`mm.process` of an MDP, against plain NumPy."""

import numpy as np
import pytest
from brute_force import solve_arrays

import maintmodels as mm

RNG = np.random.default_rng(5)
SIZE = 6
MOVES = RNG.dirichlet(np.ones(SIZE), (SIZE, 3))
COSTS = RNG.integers(-4, 9, (SIZE, 3)).astype(float)
COSTS[0, 2] = COSTS[3, 0] = np.inf
STATES = np.arange(SIZE)
ACTIONS = np.array([0, 2, 1, 1, 0, 2])
NAMES = {"state_names": list("abcdef"), "action_names": ["run", "mend", "renew"]}


def mdp_of(sign=1, **rest):
    money = {"costs": COSTS} if sign == 1 else {"rewards": -COSTS}
    return mm.MDP(MOVES, **money, start=2, **rest)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_operators_are_the_textbooks_and_leave_their_input_alone(sign):
    process, values = mm.process(mdp_of(sign, discount=0.9)), np.linspace(-3, 5, SIZE)
    values.flags.writeable = False
    totals = COSTS + 0.9 * MOVES @ (sign * values)
    after, actions = process.bellman(values)
    assert after == pytest.approx(sign * totals.min(axis=1))
    assert actions.tolist() == totals.argmin(axis=1).tolist()
    assert process.apply(ACTIONS, values) == pytest.approx(sign * totals[STATES, ACTIONS])
    own = np.linalg.solve(np.eye(SIZE) - 0.9 * MOVES[STATES, ACTIONS], COSTS[STATES, ACTIONS])
    assert process.evaluate(ACTIONS) == pytest.approx(sign * own)
    assert process.evaluate(mm.make_policy(process.model, ACTIONS)) == pytest.approx(sign * own)
    assert (process.size, process.start, process.discount, process.cycle) == (SIZE, 2, 0.9, 1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_finite_horizon_by_hand(sign, tmp_path):
    mdp = mdp_of(sign, periods=4)
    process = mm.process(mdp)
    values, actions = [process.zeros()], []
    for t in reversed(range(4)):
        after, best = process.bellman(values[0], period=t)
        values.insert(0, after)
        actions.insert(0, best)
    assert values[0] == pytest.approx(sign * solve_arrays(MOVES, COSTS, None, 4))
    assert process.evaluate(actions, period=1) == pytest.approx(values[1])
    assert process.evaluate(mm.solve(mdp)) == pytest.approx(values[0])
    for given in (values, values[:-1], np.array(values)):
        policy = process.greedy(given)
        assert [policy.actions(t).tolist() for t in range(4)] == np.array(actions).tolist()
        assert policy.values(2) == pytest.approx(values[2])
    mm.save_result(mm.solve(mdp, lambda model: policy), tmp_path / "own.zip")
    assert mm.load_result(tmp_path / "own.zip").policy.decide(4, 3) == actions[3][4]
    assert mm.evaluate(mdp, policy).value == pytest.approx(values[0][2])
    assert process.greedy(process.zeros()).actions(0).tolist() == actions[3].tolist()


def test_policy_iteration_by_hand_for_a_long_run_average():
    process = mm.process(mdp_of())
    values = process.zeros()
    for _ in range(10):
        _, actions = process.bellman(values)
        values = process.evaluate(actions)
    assert values[process.start] == 0
    gains = process.apply(actions, values) - values
    assert gains == pytest.approx(solve_arrays(MOVES, COSTS, None, None))


def test_an_action_that_is_not_allowed_costs_infinity_wherever_it_may_come():
    moves = [[[1, 0, 0]] * 2, [[0, 0, 1]] * 2, [[0, 0, 1]] * 2]
    mdp = mm.MDP(moves, costs=[[1, 1], [1, 1], [1, np.inf]], discount=0.5, start=1)
    assert mm.process(mdp).evaluate([0, 0, 1]).tolist() == [2, np.inf, np.inf]
    assert mm.process(mdp).evaluate([7, 0, 0]).tolist() == [np.inf, 2, 2]


def test_steps_are_seeded_and_follow_the_transitions():
    mdp = mdp_of(-1, discount=0.9, **NAMES)
    one, other = mm.process(mdp, seed=3), mm.process(mdp, seed=3)
    steps = [one.step("b", "renew") for _ in range(3000)]
    assert steps[:50] == [other.step(1, 2) for _ in range(50)]
    assert steps[:50] != [other.step(1, 2) for _ in range(50)]
    states, rewards = zip(*steps, strict=True)
    assert set(rewards) == {-COSTS[1, 2]}
    assert np.bincount(states, minlength=SIZE) / 3000 == pytest.approx(MOVES[1, 2], abs=0.03)
    for seed in range(10):
        assert one.step(1, 2, seed=seed) == other.step(1, 2, seed=np.random.default_rng(seed))
    assert (one.states()["state"].tolist(), one.action(2)) == (list("abcdef"), "renew")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.bellman(np.zeros(5)), "values: must have an entry for each of the 6"),
        (lambda p: p.bellman(np.full(6, np.nan)), "no NaN"),
        (lambda p: p.bellman(np.full(6, -np.inf)), "no other infinity"),
        (lambda p: p.bellman(p.zeros(), period=4), "period: must be one of 0 to 3"),
        (lambda p: p.greedy([p.zeros()] * 3), "one for each of the 4 periods; not 3"),
        (lambda p: p.evaluate(np.zeros(6)), "an integer for each of the 6"),
        (lambda p: p.evaluate("best"), "must be a `Policy`"),
        (lambda p: p.action(3), "code: must be one of 0 to 2"),
        (lambda p: p.step(0, 2), r"not allowed in state 0. Allowed: \[0, 1\]"),
        (lambda p: mm.process(mm.SemiMarkov(MOVES, costs=COSTS, durations=1)), "or an MDP"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(mm.InputError, match=message):
        call(mm.process(mdp_of(periods=4)))
