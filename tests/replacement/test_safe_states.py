"""Where the crew can fall behind: the safe states, and policies that keep to them."""

import random
from pathlib import Path

import pytest
from brute_force import BruteForce
from following import value_of_following

import maintmodels as mm
from maintmodels.io.model_file import from_document, to_document
from maintmodels.replacement import safe_states
from maintmodels.replacement.dynamics import Dynamics
from maintmodels.replacement.joint_actions import all_actions
from maintmodels.replacement.situation import read_state

DEAD_END = Path(__file__).parents[1] / "cases" / "approximate-dead-end.toml"
OPTIMUM = 1774551.750111  # by three exact methods, at a tolerance of 1e-12
QUICK = {
    "approximate-lp": {"rounds": 2},
    "adp": {"passes": 1, "paths": 20},
    "lstd": {"trajectories": 3, "length": 8, "differences": True},
    "interpolation": {"points": 4},
    "rollout": {"samples": 2, "depth": 2, "base": "worst-first"},
}


def short_handed_document(seed):
    """A small model whose crew has little or no slack."""
    rng = random.Random(seed)
    lives = [
        {"type": "discrete", "hazard": [0.05, 0.2, 0.4]},
        {"type": "discrete", "hazard": [0, 0.3, 1]},
        {"type": "fixed", "length": 2.5},
        {"type": "exponential", "mean": 9},
    ]
    parts = []
    for name in "abc":
        part = {"name": name, "life": rng.choice(lives), "replace_cost": rng.randint(1, 4)}
        part |= {"down_cost": rng.randint(0, 3), "age": rng.randint(0, 2)}
        if name == "a" or rng.random() < 0.7:
            part["max_age"] = rng.randint(2, 4)
        if part["life"]["type"] != "discrete" and rng.random() < 0.3:
            part["usage_rate"] = {"cycle": rng.choice([[1, 2], [0, 1, 1]])}
        parts.append(part)
    system = {"setup_cost": 3, "max_replacements": rng.choice([1, 1, 2])}
    system["failures"] = rng.choice(["independent", "first", "first_approx"])
    system["maintain"] = rng.choice(["any_period", "any_period", "on_failure"])
    if rng.random() < 0.3:
        system["min_reliability"] = 0.45
    if system["max_replacements"] == 2 and rng.random() < 0.5:
        parts[0]["after"] = {"b": parts[0].pop("replace_cost")}
    time = rng.choice([{"discount": 0.9}, {"periods": 5}, {"periods": 12}])
    return {"format": 1, "kind": "replacement", "time": time, "system": system, "components": parts}


def check_safe_sets(seed):
    document = short_handed_document(seed)
    plant, oracle = Dynamics(from_document(document)), BruteForce(document)
    safe, actions = safe_states.safe_states_of(plant), all_actions(plant.action_counts)
    assert (safe.is_exact, safe.is_feasible) == (True, oracle.value is not None)
    visited = list(oracle.visited())
    for period, state in random.Random(0).sample(visited, min(len(visited), 30)):
        now, slots = plant.locate(read_state(plant.model, state), period)
        costs = safe_states.safe_costs(now, period, slots.repeat(len(actions), axis=0), actions)
        found = {
            tuple(name for name, x in zip(state, row, strict=True) if x)
            for row in actions[costs < 1e9]
        }
        assert found == oracle.cost_to_go(state, period).keys()


@pytest.mark.parametrize("seed", range(20))
def test_the_safe_sets_are_those_of_brute_force(seed):
    check_safe_sets(seed)


@pytest.mark.parametrize("method", QUICK)
def test_each_method_keeps_clear_of_dead_ends(method, tmp_path):
    result = mm.solve(DEAD_END, method, **QUICK[method])
    assert result.stderr is None
    assert result.lower <= OPTIMUM <= result.value
    mm.save_result(result, tmp_path / "kept.zip")
    kept = mm.load_result(tmp_path / "kept.zip").policy
    assert mm.evaluate(DEAD_END, kept).value == result.value


def test_following_decide_never_meets_a_dead_end():
    model = mm.load_model(DEAD_END, {"components.b.max_age": 2.5})
    result = mm.solve(model, "interpolation")
    followed = value_of_following(BruteForce(to_document(model)), result.policy)
    assert result.value == pytest.approx(followed, rel=1e-8)
    assert result.policy.decide() in result.policy.cost_to_go()


@pytest.mark.parametrize("name", ["worst-first", "worst-cluster", "round-robin", "random"])
def test_baselines_keep_clear_too(name):
    assert mm.evaluate(DEAD_END, name).value >= OPTIMUM


def test_so_does_a_function_that_is_repaired():
    model = mm.load_model(DEAD_END)
    assert mm.evaluate(model, mm.make_policy(model, lambda _: [], repair=True)).value >= OPTIMUM


@pytest.mark.parametrize("method", QUICK)
def test_an_infeasible_model_is_refused(method):
    """All three fall due together, but only long after the discount has left nothing."""
    part = mm.Component("a", life=mm.Exponential(mean=99), max_age=20, down_cost=1, count=3)
    model = mm.Replacement(
        components=[part], max_replacements=2, maintain="on_failure", discount=0.2
    )
    with pytest.raises(mm.InfeasibleError, match="No policy"):
        mm.solve(model, method)


def test_feasibility_that_is_only_simulated_gets_a_note(monkeypatch):
    monkeypatch.setattr("maintmodels.replacement.evaluation._WORK", 1e4)
    monkeypatch.setattr("maintmodels.replacement.evaluation._BLOCK_WORK", 1e4)
    monkeypatch.setattr(
        "maintmodels.replacement.approximate.optimality_gap.exact_cost", lambda *_: None
    )
    part = mm.Component("a", life=mm.Exponential(mean=9), max_age=9, down_cost=1, replace_cost=1)
    for count, is_doubtful in ((3, False), (9, True)):
        model = mm.Replacement(
            components=[part.updated(count=count)], max_replacements=2, periods=12
        )
        result = mm.solve(model, "interpolation")
        assert any("no proof" in note for note in result.notes) == is_doubtful
