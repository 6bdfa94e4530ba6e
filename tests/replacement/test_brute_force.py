"""The oracle against published figures, and against cases small enough to work out on paper."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from brute_force import BruteForce, solve_arrays
from hypothesis import given, settings
from random_models import documents

EXAMPLES = Path(__file__).parents[2] / "maintmodels" / "examples"


def example(name):
    return tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))


def test_two_parts():
    document = example("two-parts")
    oracle = BruteForce(document)
    start = {"first": 1, "second": "failed"}
    assert oracle.value == pytest.approx(22)
    assert next(oracle.visited()) == (0, start)
    assert oracle.cost_to_go(start, 0) == pytest.approx({("first", "second"): 22, ("second",): 26})

    document["system"]["setup_cost"] = 1
    costs = BruteForce(document).cost_to_go(start, 0)
    assert min(costs, key=costs.get) == ("second",)


@pytest.mark.parametrize(("cost", "value", "threshold"), [(4, 78.8532778, 2), (5, 89.5514974, 3)])
def test_one_machine(cost, value, threshold):
    document = example("one-machine")
    document["components"][0]["replace_cost"] = cost
    oracle = BruteForce(document)
    assert oracle.value == pytest.approx(value, rel=1e-8)
    for state in range(5):
        costs = oracle.cost_to_go({"machine": state}, 0)
        assert (costs[("machine",)] < costs[()]) == (state >= threshold)


def test_seasonal():
    assert BruteForce(example("seasonal")).value == pytest.approx(3.13628316, rel=1e-7)


def test_t1():
    document = example("t1")
    for part in document["components"]:
        # Reached with a chance under 1e-7. Without a limit there are too many ages to list.
        part["max_age"] = 1.6 * part["life"]["scale"]
    assert BruteForce(document).value == pytest.approx(173.889448, rel=1e-7)


@pytest.mark.parametrize(
    ("failures", "value"), [("first_approx", 56819.8067), ("first", 56816.1335)]
)
def test_transport(failures, value):
    document = example("transport")
    document["system"]["failures"] = failures
    oracle = BruteForce(document)
    assert oracle.value == pytest.approx(value, rel=1e-8)
    sets = [(0,), (0, 1), (3,), (0, 1, 2, 3)]
    assert [oracle.set_cost(chosen, 0) for chosen in sets] == [804, 1235, 1606, 2815]


def test_first_failure_with_fixed_lives():
    # The discrete part fails before the middle of the period with chance 0.2; the others then tie.
    fixed = {"type": "fixed", "length": 0.5}
    document = {
        "time": {"periods": 2},
        "system": {"failures": "first"},
        "components": [
            {"name": "a", "life": {"type": "discrete", "hazard": [0.4]}, "failure_cost": 100},
            {"name": "b", "life": fixed, "failure_cost": 10},
            {"name": "c", "life": fixed, "failure_cost": 1},
        ],
    }
    assert BruteForce(document).value == pytest.approx(0.2 * 100 + 0.4 * 10 + 0.4 * 1)
    document["system"]["failures"] = "first_approx"
    assert BruteForce(document).value == pytest.approx(0.5 * 10 + 0.5 * 1)


@pytest.mark.parametrize("time", [{"periods": 3}, {"discount": 0.9}, {}])
def test_a_crew_too_small_for_the_age_limit(time):
    part = {"name": "a", "count": 2, "life": {"type": "fixed", "length": 5}, "down_cost": 1}
    document = {
        "time": time,
        "system": {"max_replacements": 1},
        "components": [{**part, "max_age": 1}],
    }
    assert BruteForce(document).value is None


@pytest.mark.parametrize(
    ("discount", "periods", "values"),
    [
        (None, 2, [1, 4, 4, 10, math.inf]),
        (0.5, None, [7 / 3, 8 / 3, 16 / 3, 10, math.inf]),
        (None, None, [2, 2, 2, 5, math.inf]),
    ],
)
def test_arrays(discount, periods, values):
    # From 0: to the cycle 1 -> 2 -> 1, to the absorbing state 3, or to the dead end 4.
    successors = [[1, 3, 4], [2, 2, 2], [1, 1, 1], [3, 3, 3], [4, 4, 4]]
    costs = np.full((5, 3), np.inf)
    costs[0] = [1, 0, 0]
    costs[1:4, 0] = [0, 4, 5]
    assert solve_arrays(np.eye(5)[successors], costs, discount, periods) == pytest.approx(values)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(documents())
def test_random_models_are_solved(document):
    oracle = BruteForce(document)
    if oracle.value is not None:
        assert math.isfinite(oracle.value)
        period, state = next(oracle.visited())
        assert period == 0
        assert oracle.discount is None or oracle.cost_to_go(state, period)
