"""A state's decision is the same whoever asks: alone, in any batch, in any order, after loading."""

import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from brute_force import BruteForce
from following import value_of_following

import maintmodels as mm
from maintmodels.core.arrays import weighted_sums
from maintmodels.io.model_file import from_document, to_document
from maintmodels.replacement.approximate.bases import all_states
from maintmodels.replacement.baselines import BASELINES
from maintmodels.replacement.joint_actions import decision_of

CASES = Path(__file__).parents[1] / "cases"
QUICK = {
    "approximate-lp": {"rounds": 3},
    "adp": {"passes": 2, "paths": 20, "basis": "quadratic"},
    "lstd": {"trajectories": 6, "length": 8, "basis": "linear"},
    "interpolation": {},
    "rollout": {"samples": 2, "depth": 2, "base": "worst-first"},
}


def case(name):
    return tomllib.loads((CASES / f"{name}.toml").read_text())


def twins(**changes):
    """Actions tie, as the parts are alike; and in idle periods two indices hold the same age."""
    life, usage = mm.Weibull(shape=2, scale=3), mm.Cycle([1, 0, 1])
    part = mm.Component(
        "a", life=life, usage_rate=usage, max_age=3, replace_cost=1, failure_cost=5, down_cost=4
    )
    parts = [part.updated(count=2), part.updated(name="b", age=1)]
    return mm.Replacement(components=parts, setup_cost=1, discount=0.9, **changes)


def assert_value_is_that_of_decide(result, oracle):
    assert result.stderr is None
    assert result.value == pytest.approx(value_of_following(oracle, result.policy), rel=1e-9)
    assert result.lower <= oracle.value <= result.upper * (1 + 1e-12)


def test_tied_sets_break_one_way():
    document = case("tied-sets")
    result = mm.solve(from_document(document), "approximate-lp")
    assert_value_is_that_of_decide(result, BruteForce(document))


@pytest.mark.parametrize("method", QUICK)
def test_cycles_of_different_lengths(method):
    document = case("interpolation-cycle-crash")
    for part in document["components"]:
        part["max_age"] = 3
    document["components"][0]["usage_rate"] = {"cycle": [1, 2, 1]}
    result = mm.solve(from_document(document), method, **QUICK[method])
    assert_value_is_that_of_decide(result, BruteForce(document))


@pytest.mark.parametrize("errors", [False, True])
def test_interpolation_with_a_pair_that_has_no_cycle(errors):
    model = from_document(case("interpolation-cycle-crash"))
    result = mm.solve(model, "interpolation", errors=errors)
    assert result.lower <= 23.4033694 <= result.value < 1.03 * 23.4033694


@pytest.mark.parametrize("method", QUICK)
def test_a_method_decides_the_same_alone_in_a_batch_and_after_loading(method, tmp_path):
    result = mm.solve(twins(failures="first", max_replacements=2), method, **QUICK[method])
    mm.save_result(result, tmp_path / "kept.zip")
    alone, reordered = (mm.load_result(tmp_path / "kept.zip").policy for _ in range(2))
    plant, rng = result.policy.plant, np.random.default_rng(0)
    now = plant.at(2)
    is_young = (now.levels < 3) & (np.arange(plant.index_count) - plant.first[plant.part_of] <= 4)
    states = rng.permutation(all_states(plant, np.inf, is_young))[:40]
    batch = result.policy.choose(now, 2, states, rng)
    backwards = reordered.choose(reordered.plant.at(2), 2, np.asfortranarray(states[::-1]), rng)
    assert np.array_equal(batch, backwards[::-1])
    with ThreadPoolExecutor(2) as threads:
        asked = list(threads.map(lambda row: alone.decide(now.described(row), 2), states))
    assert asked == [decision_of(alone.model, row) for row in batch]


@pytest.mark.parametrize(
    "name", [name for name in BASELINES if name not in ("random", "round-robin", "age", "per-part")]
)
def test_a_baseline_costs_what_following_its_decide_does(name):
    model = twins(max_replacements=2, periods=7)
    policy = mm.make_policy(model, name)
    followed = value_of_following(BruteForce(to_document(model)), policy)
    assert mm.evaluate(model, policy).value == pytest.approx(followed, rel=1e-9)


def test_a_plan_does_not_depend_on_what_was_asked_before():
    lengths = {"a": 3, "b": 4}
    parts = [mm.Component(n, life=mm.Fixed(length=x), replace_cost=1) for n, x in lengths.items()]
    model = mm.Replacement(components=parts, setup_cost=1, periods=7)
    questions = [({"a": a, "b": b}, t) for t in range(6) for a in (1, 2) for b in (1, 2, 3)]
    first, second = (mm.solve(model, "milp").policy for _ in range(2))
    answers = [first.decide(*question) for question in questions]
    assert [second.decide(*question) for question in questions[::-1]] == answers[::-1]


@pytest.mark.parametrize("width", [3, 8, 21, 300])
def test_a_weighted_sum_is_rounded_alike_in_any_batch(width):
    rng = np.random.default_rng(width)
    rows, weights = rng.normal(size=(37, width)), rng.normal(size=width)
    alone = [weighted_sums(row[None], weights)[0] for row in rows]
    for layout in (rows, np.asfortranarray(rows)):
        assert weighted_sums(layout, weights).tolist() == alone
    assert alone == pytest.approx(rows @ weights)
