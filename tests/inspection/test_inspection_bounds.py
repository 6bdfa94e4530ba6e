"""What an inspection model's bounds and value rest on, and each method's part in them."""

import math

import numpy as np
import pytest
from decimal_solver import many_digits
from inspection_cases import part, plant, recursion
from test_inspection_random import STEP, Search, check_result

import maintmodels as mm

METHODS = ["auto", "backward", "incremental-pruning", "alpha-min", "epsilon-min"]


def doubling(**keys):
    """A crack whose length doubles in each period."""
    law = {"paris_coefficient": math.log(2) / STEP / math.pi, "paris_exponent": 2, "stress": 1}
    flaws = {"flaw_exponent": 2, "flaw_intensity": 0.05, "detectable_length": 0.5}
    return mm.Crack(**law | flaws | {"critical_length": 1} | keys)


def rarely_failing():
    """No inspection is in time to find the flaw."""
    crack = doubling(flaw_intensity=1e-18, detectable_length=1)
    return plant(part(crack=crack, failure_cost=1e18), step=STEP)


def check(model, method, **options):
    with many_digits():
        search, result = Search(model), mm.solve(model, method, **options)
        check_result(search, result, search.value())
    return result


@pytest.mark.parametrize("method", METHODS)
def test_each_method_finds_the_inspections_that_pay(method):
    model = plant(periods=6)
    result = mm.solve(model, method)
    assert (result.value, result.status) == (pytest.approx(recursion(model)), "optimal")
    assert result.value < mm.evaluate(model, "never-inspect").value - 0.1


def test_epsilon_min_proves_its_error_without_pruning():
    model = plant(periods=6)
    result = mm.solve(model, "epsilon-min", epsilon=0.01)
    assert result.lower <= recursion(model) <= result.upper <= result.lower + 0.01
    assert not any("pruning" in note for note in result.notes)


@pytest.mark.parametrize("method", ["alpha-min", "epsilon-min"])
def test_the_result_says_whether_the_milp_found_the_beliefs(method):
    model = plant(periods=4)
    quick, published = (mm.solve(model, method, published=flag) for flag in (False, True))
    assert quick.details["milps_solved"] == 0 < quick.details["vectors_from_candidates"]
    assert "No MILP was solved" in quick.notes[-1]
    assert published.details["vectors_from_candidates"] == 0
    assert published.details["milps_solved"] >= published.details["vectors_from_milps"] > 0
    assert published.lower <= published.value == pytest.approx(recursion(model))
    assert not any("No MILP" in note for note in published.notes)


def test_the_counts_add_up_over_groups():
    parts = part(), part("disc", failure_cost=90)
    both, *each = (mm.solve(plant(*own, setup_cost=0), "alpha-min") for own in (parts, *zip(parts)))
    key = "vectors_from_candidates"
    assert both.details[key] == sum(result.details[key] for result in each)
    assert sum("No MILP" in note for note in both.notes) == 1


def test_the_pomdp_can_be_solved_over_all_states_at_once():
    whole, split = (mm.solve(plant(), "incremental-pruning", split=flag) for flag in (False, True))
    assert (whole.value, whole.status) == (pytest.approx(split.value), "optimal")
    assert sum(whole.tables["vectors"]["vectors"]) < sum(split.tables["vectors"]["vectors"])


@pytest.mark.parametrize("method", METHODS)
def test_a_failure_rarer_than_rounding_counts(method):
    assert check(rarely_failing(), method).value > 1


@pytest.mark.parametrize(
    "keys",
    [
        {"stress": [0, 1], "volumes": [1, 1e-18]},
        {"paris_coefficient": 1e-18 / STEP, "detectable_length": 1},
    ],
    ids=["small volume", "slow growth"],
)
def test_a_rare_failure_is_not_lost_beside_common_flaws(keys):
    crack = doubling(flaw_intensity=1, **keys)
    model = plant(part(crack=crack, failure_cost=1e18, inspect_cost=9), step=STEP)
    for method in ("auto", "incremental-pruning"):
        assert check(model, method).value > 1


def test_the_pomdp_has_the_rare_failures_too():
    model = rarely_failing()
    assert mm.solve(mm.to_pomdp(model)).value == pytest.approx(mm.solve(model).value)


@pytest.mark.parametrize("periods", [4, None])
def test_a_survival_rarer_than_rounding_counts(periods):
    """A part that fails may wait for free, and one that lasts must be replaced at great cost."""
    crack = doubling(flaw_intensity=20, detectable_length=0.5)
    doomed = part(crack=crack, max_age=2 * STEP, replace_cost=1e18, inspect_cost=9, down_cost=0)
    assert check(plant(doomed, step=STEP, periods=periods), "auto").value > 1


def test_after_an_idle_period_decide_follows_the_policy_that_was_evaluated():
    idling = part(crack=doubling(), usage_rate=mm.Cycle([0, 1]), max_age=4 * STEP)
    for options in ({"vectors": 1}, {"time_limit": 1e-9}):
        check(plant(idling, step=STEP, periods=7), "alpha-min", **options)


def test_the_limit_on_old_ages_bars_nothing_under_a_crew_limit():
    steep = part(crack=doubling(flaw_exponent=3), count=2, max_age=None, down_cost=5)
    keys = {"max_replacements": 1, "maintain": "on_failure", "step": STEP, "discount": 0.5}
    result = mm.solve(plant(steep, periods=None, **keys))
    long = mm.solve(plant(steep, periods=25, **keys))
    assert result.value == pytest.approx(long.value, rel=1e-5)
    assert result.bounds_are == "estimated"
    assert any("estimate" in note for note in result.notes)


def test_a_cycle_of_revenue_keeps_its_digits_at_a_discount_near_1():
    free = part(replace_cost=0, failure_cost=0)
    keys = {"periods": None, "discount": 1 - 3e-9, "setup_cost": 0}
    steady, cycling = (
        mm.solve(plant(free, revenue_rate=r, **keys)) for r in (1, mm.Cycle([1] * 7))
    )
    exact = 500 / (1 - keys["discount"])
    assert np.array([steady.value, cycling.value]) == pytest.approx(exact, rel=1e-14)
    assert cycling.lower <= exact <= cycling.upper
