"""A simulation's interval holds the true value, though its runs end and the horizon does not."""

from pathlib import Path

import numpy as np
import pytest

import maintmodels as mm
from maintmodels.core.options import SolveOptions
from maintmodels.replacement.evaluation import simulated_cost

CASE = Path(__file__).parents[1] / "cases" / "no-randomness.toml"
#: 23.5 is paid now and in every third period.
TRUE_COST = 23.5 / (1 - 0.99**3)


def assert_holds(simulation, value, width):
    lower, upper = simulation.interval
    assert lower <= value <= upper
    assert upper - lower <= width


def test_a_plant_with_no_randomness():
    found = mm.simulate(CASE, runs=10)
    assert pytest.approx(791.219, abs=1e-3) == TRUE_COST
    assert_holds(found, TRUE_COST, width=0.005 * TRUE_COST)
    assert found.stderr == pytest.approx(0, abs=1e-9)
    assert "Ending the runs" in found.notes[0]


def test_a_simulated_value_has_the_cut_off_in_its_standard_error():
    priced = simulated_cost(mm.make_policy(CASE, "run-to-failure"), SolveOptions())
    assert abs(priced.cost - TRUE_COST) <= 2 * priced.stderr < 0.005 * TRUE_COST


@pytest.mark.parametrize("discount", [0.5, 0.9, 0.99, 0.9999, None])
@pytest.mark.parametrize("life", [1, 3, 7, 29])
def test_fixed_lives_under_any_discount(life, discount):
    part = mm.Component("a", life=mm.Fixed(length=life), replace_cost=10)
    model = mm.Replacement(components=[part], discount=discount)
    value = 10 * discount**life / (1 - discount**life) if discount else 10 / life
    assert_holds(mm.simulate(model, "run-to-failure", runs=2), value, width=0.01 * value + 0.01)


@pytest.mark.parametrize("discount", [0.5, 0.9, 0.998])
@pytest.mark.parametrize("kind", ["mdp", "pomdp"])
def test_a_cycle_of_states(kind, discount):
    moves, costs = np.roll(np.eye(7), 1, axis=1), 10 * np.eye(7)[:, :1]
    if kind == "mdp":
        model, policy = mm.MDP(moves[:, None], costs=costs, discount=discount), [0] * 7
    else:
        model = mm.POMDP([moves], [np.eye(7)], costs=costs, discount=discount, start=0)
        policy = lambda belief, period: 0  # noqa: E731
    value = 10 / (1 - discount**7)
    assert_holds(mm.simulate(model, policy, runs=40), value, width=0.05 * value)


def test_an_end_of_the_model_or_of_the_user_is_no_error():
    assert mm.simulate("t1", runs=10).cutoff_error == 0
    assert mm.simulate(CASE, runs=10, horizon=20).cutoff_error == 0
