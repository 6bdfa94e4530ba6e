"""`mm.process` of a plant: methods written on it agree with `solve` and `evaluate`."""

import math

import numpy as np
import own_parts
import pytest
import random_models

import maintmodels as mm
from maintmodels.io.model_file import from_document


def near(value):
    return pytest.approx(value, rel=1e-6, abs=1e-6)


def backward(process):
    values, actions = [process.zeros()], []
    for t in reversed(range(process.periods)):
        after, best = process.bellman(values[0], period=t)
        values.insert(0, after)
        actions.insert(0, best)
    return values, actions


def through_cycle(process, values):
    """The values and the actions of each period, from the values that follow the cycle."""
    by_period, actions = [], []
    for t in reversed(range(process.cycle)):
        values, best = process.bellman(values, period=t)
        by_period.insert(0, values)
        actions.insert(0, best)
    return by_period, actions


def check_finite(model, process, best):
    values, actions = backward(process)
    assert values[0][process.start] == near(best.value)
    assert process.evaluate(actions) == near(values[0])
    policy = process.greedy(values)
    assert process.evaluate(policy) == near(values[0])
    assert process.evaluate(best) == near(values[0])
    return policy, actions[0]


def check_discounted(model, process, best):
    values = process.zeros()
    for _ in range(30):  # until the dead ends are known
        values = through_cycle(process, values)[0][0]
    for _ in range(12):
        by_period, actions = through_cycle(process, values)
        values = process.evaluate(actions)
    assert values[process.start] == near(best.value)
    assert process.evaluate(best)[process.start] == near(best.value)
    assert process.evaluate(actions, period=process.cycle - 1) == near(by_period[-1])
    again = mm.solve(model, "value-iteration", initial_values=values, max_iterations=1)
    assert (again.value, again.lower, again.upper) == near((best.value,) * 3)
    return process.greedy(by_period), actions[0]


def check_average(model, process, best):
    values = after = process.evaluate(best)
    for t in reversed(range(process.cycle)):
        after = process.apply(best, after, period=t)
    assert after[process.start] / process.cycle / model.step == near(best.value)
    assert values[process.start] == 0


def check(document):
    try:
        model = from_document(document)
    except mm.InputError:
        return
    process = mm.process(model)
    try:
        best = mm.solve(model)
    except mm.InfeasibleError:
        if model.periods:
            assert math.isinf(backward(process)[0][0][process.start])
        return
    if best.status != "optimal":
        return
    if model.is_average:
        check_average(model, process, best)
        return
    policy, actions = (check_finite if model.periods else check_discounted)(model, process, best)
    assert mm.evaluate(model, policy).value == near(best.value)
    assert min(policy.cost_to_go().values()) == near(min(best.policy.cost_to_go().values()))
    states = process.states()
    assert len(states) == process.size
    for row in np.flatnonzero(actions >= 0)[:: 1 + len(states) // 10]:
        decided = policy.cost_to_go(states.iloc[row])
        assert decided[process.action(actions[row])] == near(min(decided.values()))


def check_steps(document):
    """The draws of `step`, by name and by position, have the Bellman operator's expectation."""
    try:
        model = from_document(document)
    except mm.InputError:
        return
    process, rng = mm.process(model), np.random.default_rng(0)
    period = 1 if (model.periods or math.inf) > 2 else 0
    if model.periods == 1:
        return
    states, following = process.states(period), process.states(period + 1)
    values = rng.uniform(0, 10, len(following))
    expected, actions = process.bellman(values, period)
    for row in rng.permutation(np.flatnonzero(actions >= 0))[:2]:
        draws = [process.step(row, actions[row], period) for _ in range(150)]
        totals = [amount + process.discount * values[reached] for reached, amount in draws]
        assert abs(np.mean(totals) - expected[row]) < 5 * np.std(totals) / 150**0.5 + 0.3
        position, amount = process.step(row, actions[row], period, seed=3)
        named = process.step(states.iloc[row], process.action(actions[row]), period, seed=3)
        assert named[1] == amount
        for name, state in following.iloc[position].items():
            is_age = isinstance(state, float)  # the table's ages are capped
            assert named[0][name] >= state * (1 - 1e-9) if is_age else named[0][name] == state


def check_seed(seed):
    for document in (
        random_models.random_document(seed, rare_events=False),
        own_parts.random_document(seed),
    ):
        check(document)
        check_steps(document)


@pytest.mark.parametrize("seed", range(25))
def test_on_random_plants(seed):
    check_seed(seed)


@pytest.mark.parametrize(("name", "periods"), [("t1", 31), ("seasonal", 30)])
def test_a_finite_horizon_has_the_same_states_in_every_period(name, periods):
    model = mm.load_model(name, {"time.periods": periods})
    process = mm.process(model)
    values, _ = backward(process)
    assert {len(own) for own in values} == {process.size}
    assert process.states(periods - 1).equals(process.states())
    assert values[0][process.start] == pytest.approx(mm.solve(model).value, rel=1e-9)


def test_a_greedy_policy_is_like_any_other(tmp_path):
    process = mm.process("t1-infinite")
    values = process.bellman(process.zeros())[0]
    policy = process.greedy(values)
    value = process.evaluate(policy)[process.start]
    assert value > 108
    result = mm.solve("t1-infinite", lambda model: policy)
    assert result.value == near(value)
    mm.save_result(result, tmp_path / "own.zip")
    assert mm.evaluate("t1-infinite", mm.load_result(tmp_path / "own.zip")).value == near(value)
    (simulated,) = mm.compare("t1-infinite", [policy], runs=300).policies
    assert abs(simulated.mean - value) < 4 * simulated.stderr


@pytest.mark.parametrize("name", ["random", "worst-first", "run-to-failure"])
@pytest.mark.parametrize("changes", [{}, {"time.periods": 6}])
def test_baselines_are_evaluated_in_all_states(name, changes):
    model = mm.load_model("fleet-3", changes)
    process, policy = mm.process(model), mm.make_policy(model, name)
    values = process.evaluate(policy)
    assert np.isfinite(values).all()
    assert values[process.start] == near(mm.evaluate(model, policy).value)


def test_actions_that_break_a_rule_cost_infinity():
    process = mm.process("t1-infinite")
    states, zeros = process.states(), process.zeros()
    has_failed = (states == mm.FAILED).any(axis=1).to_numpy()
    assert [process.action(0), process.action(7)] == [(), ("a", "b", "c")]
    assert np.isinf(process.apply(np.full(process.size, 0), zeros))[has_failed].all()
    everything = process.apply(np.full(process.size, 7), zeros)
    assert set(everything[has_failed]) == {32}
    assert np.isinf(everything[process.start])  # maintenance is only on failure
    assert np.isinf(process.apply(np.full(process.size, 8), zeros)).all()


def test_a_large_plant_is_refused_only_when_its_states_are_asked_for():
    process = mm.process("plant-24")
    assert process.sense == "min"
    for ask in (process.zeros, process.states, lambda: process.size):
        with pytest.raises(mm.TooLargeError):
            ask()


def test_a_large_plant_can_be_stepped_from_a_seed():
    model = mm.load_model("plant-24")
    policy = mm.make_policy(model, "run-to-failure")

    def history(seed):
        process, state, seen = mm.process(model, seed=seed), None, []
        for period in range(20):
            state, cost = process.step(state, policy.decide(state, period), period)
            seen.append((state, cost))
        return seen

    assert history(1) == history(1) != history(2)


def test_a_step_keeps_an_age_that_no_table_holds():
    part = mm.Component("a", replace_cost=1, life=mm.Weibull(shape=1.01, scale=5))
    process = mm.process(mm.Replacement(components=[part], discount=0.5))
    reached = {process.step({"a": 4000}, ())[0]["a"] for _ in range(100)}
    assert reached == {4001, mm.FAILED}


def test_a_step_refuses_what_the_model_does_not_allow():
    process = mm.process("t1-infinite")
    with pytest.raises(mm.InputError, match="'a' must be replaced"):
        process.step({"a": mm.FAILED, "b": 1, "c": 1}, ())
    with pytest.raises(mm.InputError, match="state"):
        process.step(process.size, ())
