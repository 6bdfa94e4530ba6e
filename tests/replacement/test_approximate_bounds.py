"""What the bounds of the approximate methods assume, each tried where it is false."""

from dataclasses import replace
from fractions import Fraction

import pytest
from scipy.stats import uniform, weibull_min

import maintmodels as mm
from maintmodels.core.options import SolveOptions
from maintmodels.mdp import driver
from maintmodels.replacement.approximate.bound import Bound
from maintmodels.replacement.approximate.lagrangian import Multipliers, solve_parts
from maintmodels.replacement.approximate.optimality_gap import result_of
from maintmodels.replacement.approximate.search import Search
from maintmodels.replacement.dynamics import Dynamics
from maintmodels.replacement.evaluation import PolicyCost

WEARING = mm.Component(
    "a", life=mm.Weibull(shape=3, scale=4), replace_cost=1, failure_cost=9, down_cost=9, count=3
)


@pytest.mark.parametrize("method", ["approximate-lp", "interpolation"])
def test_a_costly_failure_past_the_last_age_is_in_the_bounds(method):
    """The discount cuts the ages off before the life ends."""
    part = mm.Component("a", life=mm.Fixed(length=20), failure_cost=1e15)
    model = mm.Replacement(components=[part], maintain="on_failure", discount=0.2)
    result = mm.solve(model, method)
    assert result.lower <= 1e15 * 0.2**20 / (1 - 0.2**20) <= result.upper
    assert result.status == "feasible"
    assert any("may be off" in note for note in result.notes)


def test_an_unlikely_state_that_is_costly_counts():
    life = mm.Discrete(hazard=[1e-19])
    model = mm.Replacement(components=[mm.Component("a", life=life, failure_cost=1e19)], periods=4)
    assert mm.solve(model, "interpolation").value == pytest.approx(3)


def test_a_part_that_cannot_fail_yet_does_not_fail_first():
    life = weibull_min(3, loc=1.7, scale=1.5)
    old = mm.Component("a", life=life, age=1, replace_cost=9)
    new = mm.Component("b", life=uniform(loc=1, scale=1), failure_cost=1e15)
    model = mm.Replacement(components=[old, new], failures="first", periods=2)
    assert mm.solve(model, "interpolation").value == pytest.approx(9 * life.cdf(2), rel=1e-9)


def test_a_dip_in_the_hazard_past_the_last_age_is_seen():
    life = mm.Discrete(hazard=[0.9] * 70 + [0.01, 0.9])
    (index,) = Dynamics(mm.Replacement(components=[mm.Component("a", life=life)])).indexes
    assert index.size < 70
    assert index.least_failure_probability(0) == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("horizon", "weight"),
    [({}, 1), ({"periods": 200}, 199), ({"discount": 1 - 2**-30}, 2**30 - 1)],
)
def test_rounding_is_taken_off_the_bound(horizon, weight):
    for probability in (0.1, 0.3, 0.7, 1e-9, 1e-18):
        part = mm.Component("a", life=mm.Discrete(hazard=[probability]), failure_cost=1e12)
        lower = Bound(Dynamics(mm.Replacement(components=[part], **horizon)), SolveOptions()).lower
        assert Fraction(lower) <= Fraction(probability) * 10**12 * weight


def test_a_hazard_that_falls_still_gives_a_close_bound():
    life = mm.Lognormal(shape=0.2, scale=3)
    part = mm.Component("a", life=life, replace_cost=1, failure_cost=9)
    model = mm.Replacement(components=[part], discount=0.99999)
    assert 0.999 < Bound(Dynamics(model), SolveOptions()).lower / mm.solve(model).value <= 1


@pytest.mark.parametrize(
    "coupling", [{"max_replacements": 1}, {"min_reliability": 0.8}, {"failures": "first_approx"}]
)
def test_the_search_for_lagrange_multipliers_raises_the_bound(coupling):
    model = mm.Replacement(components=[WEARING.updated(count=4)], periods=12, **coupling)
    plant, optimum = Dynamics(model), mm.solve(model).value
    bound = Bound(plant, SolveOptions())
    without = solve_parts(plant, Multipliers(bound.multipliers.shares)).lower.sum()
    assert without + 0.1 * (optimum - without) < bound.lower <= optimum


def test_a_cluster_counts_only_if_its_own_bound_is_proven(monkeypatch):
    def estimate(*arguments, solve=driver.solve):
        return replace(solve(*arguments), lower=1e6, bounds_are="estimated")

    model = mm.Replacement(components=[WEARING], setup_cost=3, periods=6)
    optimum = mm.solve(model).value
    monkeypatch.setattr(driver, "solve", estimate)
    bound = Bound(Dynamics(model), SolveOptions())
    bound.tighten(1e4)
    assert bound.lower <= optimum


def test_bounds_that_cross_prove_nothing():
    policy = Search(mm.Replacement(components=[WEARING], periods=3), SolveOptions()).start_policy
    result = result_of(
        policy, PolicyCost(5.0), 5.1, SolveOptions(), method="adp", stopped=False, notes=()
    )
    assert (result.bounds_are, result.status) == ("estimated", "feasible")
