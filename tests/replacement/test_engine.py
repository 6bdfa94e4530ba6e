"""The reductions, the bounds, threads and extreme figures."""

import numpy as np
import pytest
from brute_force import BruteForce
from scipy import stats

import maintmodels as mm
from maintmodels.io.model_file import to_document
from maintmodels.replacement.exact import fused
from maintmodels.replacement.exact import truncation as tails

ITERATIONS = ["value-iteration", "policy-iteration", "modified-policy-iteration"]


def part(name, shape=3, scale=8, money=1, **keys):
    costs = {"replace_cost": 2 * money, "failure_cost": 10 * money}
    return mm.Component(name, life=mm.Weibull(shape=shape, scale=scale), **costs | keys)


def pair(money=1, **options):
    parts = [part("a", money=money), part("b", 4, 6, money)]
    return mm.Replacement(components=parts, setup_cost=5 * money, **options)


def test_parts_with_a_constant_hazard_share_one_axis():
    many = mm.Component("bolt", count=500, life=mm.Exponential(mean=1000), replace_cost=2)
    result = mm.solve(mm.Replacement(components=[many], setup_cost=10))
    chance = 1 - np.exp(-1 / 1000)
    assert result.states == 2
    assert result.value == pytest.approx(2 * 500 * chance + 10 * (1 - (1 - chance) ** 500))
    assert result.policy.decide({"bolt 7": mm.FAILED}) == ("bolt 7",)


@pytest.mark.parametrize("maintain", ["any_period", "on_failure"])
def test_a_pool_among_many_axes_agrees_with_its_parts_kept_apart(maintain):
    def value(**more):
        wearing = mm.Component("a", count=3, life=mm.Weibull(shape=3, scale=3), failure_cost=6)
        steady = mm.Component("b", count=2, life=mm.Exponential(mean=9), replace_cost=2, **more)
        keys = {"setup_cost": 5, "periods": 6, "maintain": maintain}
        return mm.solve(mm.Replacement(components=[wearing, steady], **keys)).value

    assert value() == pytest.approx(value(max_age=100))  # a limit keeps a part out of the pool


def test_uncoupled_parts_are_solved_apart():
    one = mm.solve(mm.Replacement(components=[part("a")], discount=0.9))
    fleet = mm.solve(mm.Replacement(components=[part("a", count=1000)], discount=0.9))
    assert fleet.states < 2 * one.states
    assert fleet.value == pytest.approx(1000 * one.value)
    state = {f"a {i}": 1 for i in range(1, 1001)} | {"a 3": mm.FAILED, "a 40": 7}
    assert fleet.policy.decide(state) == ("a 3", "a 40")
    with pytest.raises(mm.TooLargeError, match="sets"):
        fleet.policy.cost_to_go(state)
    assert next(iter(fleet.policy.cost_to_go(state, sets=[["a 3"], ["a 3", "a 40"]]))) == (
        "a 3",
        "a 40",
    )


def test_ages_out_of_reach_are_dropped():
    old = part("a", scale=6000, age=5000, count=4, failure_cost=1e4)
    assert mm.solve(mm.Replacement(components=[old], setup_cost=9, periods=12)).states == 13**4


@pytest.mark.parametrize("failures", ["independent", "first", "first_approx"])
@pytest.mark.parametrize("horizon", [{"periods": 12}, {"discount": 0.8}, {}])
def test_the_bounds_hold_when_ages_are_capped_early(horizon, failures, monkeypatch):
    parts = [part("a", 2, 2.5, failure_cost=0), part("b", 3, 2, failure_cost=0)]
    model = mm.Replacement(components=parts, setup_cost=1, failures=failures, **horizon)
    truth = BruteForce(to_document(model)).value
    monkeypatch.setattr(tails, "first_tail_mass", lambda *_: 0.05)
    result = mm.solve(model, tolerance=1e9)
    assert abs(result.value - truth) > 1e-7 * truth, "the cap should matter here"
    assert result.lower <= truth <= result.upper


def test_a_state_far_past_the_cap_is_solved_for():
    heavy = mm.Component("a", life=mm.Lognormal(shape=0.3, scale=5), replace_cost=1, failure_cost=3)
    model = mm.Replacement(components=[heavy], discount=0.5)
    aged = model.updated(components=[heavy.updated(age=900)])
    costs = mm.solve(model).policy.cost_to_go({"a": 900})
    assert costs == pytest.approx(mm.solve(aged).policy.cost_to_go(), rel=1e-6)


def test_a_heavy_tail_has_the_average_of_renewal_theory():
    heavy = mm.Component("a", life=mm.Lognormal(shape=1, scale=10), replace_cost=3)
    periods_a_life = stats.lognorm(1, scale=10).sf(np.arange(10**6)).sum()
    result = mm.solve(mm.Replacement(components=[heavy]))
    assert (result.status, result.value) == ("optimal", pytest.approx(3 / periods_a_life, rel=1e-7))


@pytest.mark.parametrize("maintain", ["any_period", "on_failure"])
def test_threads_change_nothing(maintain, monkeypatch):
    model = mm.load_model("t1", {"system.maintain": maintain})
    alone = mm.solve(model, threads=1)
    monkeypatch.setattr(fused, "_STATES_PER_THREAD", 10)
    shared = mm.solve(model, threads=3)
    assert shared.value == alone.value
    for ours, theirs in zip(*(r.policy.tables[0].stages for r in (alone, shared)), strict=True):
        assert np.array_equal(ours.record.codes, theirs.record.codes)


def test_threads_change_no_cost_to_go(monkeypatch):
    alone = mm.solve("t1-infinite", "modified-policy-iteration", threads=1)
    monkeypatch.setattr(fused, "_STATES_PER_THREAD", 10)
    shared = mm.solve("t1-infinite", "modified-policy-iteration", threads=3)
    assert np.array_equal(
        *(r.policy.tables[0].stages[0].record.continuation for r in (alone, shared))
    )


def test_more_than_eight_axes():
    life = mm.Discrete(hazard=[0.2])
    parts = [mm.Component("a", count=9, life=life, replace_cost=2, down_cost=50)]
    model = mm.Replacement(components=parts, setup_cost=5, maintain="on_failure", discount=0.9)
    result = mm.solve(model)
    assert result.value == pytest.approx(0.9 / 0.1 * (2 * 9 * 0.2 + 5 * (1 - 0.8**9)))
    assert result.policy.decide({"a 1": mm.FAILED, "a 9": mm.FAILED}) == ("a 1", "a 9")


@pytest.mark.parametrize("method", ["auto", "lp", "dual-lp"])
@pytest.mark.parametrize("money", [1e-9, 1e12])
def test_the_unit_of_money_does_not_matter(money, method):
    result = mm.solve(pair(money, discount=0.95), method)
    assert result.status == "optimal"
    assert result.value / money == pytest.approx(mm.solve(pair(discount=0.95)).value, rel=2e-7)


@pytest.mark.parametrize("method", ["auto", *ITERATIONS])
def test_a_discount_near_one_approaches_the_average(method):
    result = mm.solve(pair(discount=0.99999), method)
    assert result.status == "optimal"
    assert result.iterations < 500
    assert result.value * 1e-5 == pytest.approx(mm.solve(pair()).value, rel=1e-4)


@pytest.mark.parametrize("discount", [0.999, None])
def test_auto_is_quick_on_fixed_lives_where_values_only_cycle(discount):
    parts = [mm.Component(f"p{n}", life=mm.Fixed(length=n), replace_cost=1) for n in (11, 17, 23)]
    result = mm.solve(mm.Replacement(components=parts, setup_cost=1e-9, discount=discount))
    alone = [discount**n / (1 - discount**n) if discount else 1 / n for n in (11, 17, 23)]
    assert (result.status, result.value) == ("optimal", pytest.approx(sum(alone), rel=2e-7))
    assert result.iterations < 200  # value iteration takes thousands


@pytest.mark.parametrize("method", ITERATIONS)
def test_when_everything_ties_nothing_is_replaced(method):
    result = mm.solve(pair(0, discount=0.9, min_reliability=0.1), method)
    assert (result.status, result.value, result.decision) == ("optimal", 0, {"replace": []})


def test_a_profit_near_zero_meets_the_tolerance():
    cost = mm.solve(pair(), tolerance=1e-12).value
    result = mm.solve(pair(revenue_rate=1.001 * cost), "value-iteration")
    assert (result.sense, result.status) == ("max", "optimal")
    assert result.value == pytest.approx(0.001 * cost, rel=1e-7)


def test_a_tolerance_past_rounding_is_not_claimed():
    assert mm.solve(pair(discount=0.99), "value-iteration", tolerance=1e-18).status == "feasible"


def test_a_crew_far_larger_than_the_plant_is_no_limit():
    parts = [part("a", down_cost=9), part("b", down_cost=9)]
    free = mm.Replacement(components=parts, setup_cost=2, periods=12)
    assert mm.solve(free.updated(max_replacements=10**12)).value == mm.solve(free).value


def test_a_rounded_age_is_reported():
    model = mm.Replacement(components=[part("a", age=2.3)], step=0.5, periods=9)
    result = mm.solve(model)
    assert "'a' was rounded from 2.3 to 2.5" in result.notes[0]
    assert result.value == mm.solve(model.updated(components=[part("a", age=2.5)])).value


def test_max_age_is_compared_within_rounding():
    lasting = mm.Component("a", life=mm.Fixed(length=1e3), max_age=100.8, replace_cost=1)
    assert mm.solve(mm.Replacement(components=[lasting], step=4.2)).value == pytest.approx(
        1 / 100.8
    )


def test_a_dead_end_is_avoided_and_named():
    twins = mm.Component(
        "a", count=2, life=mm.Fixed(length=9), max_age=3, replace_cost=1, down_cost=1
    )
    model = mm.Replacement(components=[twins], max_replacements=1, discount=0.9)
    policy = mm.solve(model).policy
    assert len(policy.decide({"a 1": 2, "a 2": 2})) == 1
    assert () not in policy.cost_to_go({"a 1": 2, "a 2": 2})
    with pytest.raises(mm.InfeasibleError, match="max_replacements"):
        policy.decide({"a 1": 3, "a 2": 3})


def test_running_to_failure_replaces_a_machine_in_its_worst_state():
    wear = mm.Condition(
        transitions=[[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]], operating_cost=[0, 9, 0]
    )
    model = mm.Replacement(components=[mm.Component("m", condition=wear, replace_cost=7)])
    assert mm.evaluate(model).value == pytest.approx((2 * 9 + 7) / 5)
