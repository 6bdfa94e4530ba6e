"""Failure-free periods, atoms and falling hazards in continuous time, against closed forms."""

import json
import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from irregular_lives import mixture
from scipy import stats

import maintmodels as mm

FAILURE_FREE = Path(__file__).parent / "cases" / "failure-free-period.toml"
#: A third of the parts fail between the ages 2 and 3, and the rest between 20 and 22.
TWO_WAVES = stats.rv_histogram(([1, 0, 2], [2, 3, 20, 22]), density=False)


def group(life, ages, setup_cost=1, rate=None, failure_cost=49):
    keys = {"life": life, "replace_cost": 1, "failure_cost": failure_cost}
    parts = [mm.Component(f"p{i}", age=age, **keys) for i, age in enumerate(ages)]
    return mm.Group(components=parts, setup_cost=setup_cost, discount_rate=rate)


@pytest.mark.parametrize("error", ["estimated", "guaranteed"])
def test_a_part_is_replaced_as_its_failure_free_period_ends(command, error):
    answer = json.loads(command("solve", FAILURE_FREE, "--option", f"error={error}", "--json")[1])
    assert (answer["status"], answer["decision"]) == ("optimal", {"next_stop": 100})
    assert answer["lower"] <= 0.01 <= answer["upper"]
    assert answer["value"] == pytest.approx(0.01, rel=1e-12)


@pytest.mark.parametrize("error", ["estimated", "guaranteed"])
@pytest.mark.parametrize(
    "life",
    [stats.weibull_min(0.1, 100, 50), stats.uniform(100, 5), mm.Fixed(length=100)],
    ids=["pole", "jump", "atom"],
)
def test_several_parts_are_replaced_before_any_can_fail(life, error):
    """The older part sets the first stop. The younger is too close behind to have its own."""
    model = group(life, [30.3, 29.1], setup_cost=4, rate=0.01, failure_cost=500)
    cost = 6 * math.exp(-0.697) / -math.expm1(-1)
    result = mm.solve(model, error=error, tolerance=0.05)
    assert result.lower * (1 - 1e-8) <= cost <= result.upper * (1 + 1e-8)
    assert result.value == pytest.approx(cost, rel=1e-7)
    assert result.decision["next_stop"] == pytest.approx(69.7, rel=1e-8)
    assert mm.simulate(model, result, runs=10).mean == pytest.approx(cost, rel=1e-5)


def test_parts_of_different_ages_name_the_same_scipy_life_twice():
    life = {"type": "scipy", "family": "uniform", "loc": 100, "scale": 5}
    assert mm.solve(group(life, [1, 0]), tolerance=0.05).value == pytest.approx(3 / 100)


def test_guaranteed_bounds_meet_where_failures_are_the_whole_cost():
    life = mm.Lognormal(shape=1.2, scale=10)
    result, cost = mm.solve(group(life, [0]), error="guaranteed"), 51 / (10 * math.exp(0.72))
    assert (result.status, result.bounds_are) == ("optimal", "proven")
    assert result.lower <= cost <= result.upper


def test_parts_that_fail_together_share_a_set_up():
    model = group(mm.Fixed(length=10), [0, 0], rate=0.1)
    cost = (1 + 2 * 50) / math.expm1(1)
    assert mm.evaluate(model, "run-to-failure", runs=5).value == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("ages", [[5], [5, 0]])
def test_a_part_that_has_outlived_a_peak_runs_past_the_limit_of_a_new_one(ages):
    result = mm.solve(group(TWO_WAVES, ages, setup_cost=0, rate=0.1), tolerance=0.01)
    new = 1 / math.expm1(0.2)
    cost = math.exp(-1.5) * (1 + new) + new * (len(ages) - 1)
    assert result.lower <= cost <= result.upper
    assert result.value == pytest.approx(cost, rel=1e-3)
    assert result.decision["next_stop"] == pytest.approx(15 if len(ages) == 1 else 2)


def test_a_younger_part_is_replaced_where_it_is_the_worse_one():
    model = group(TWO_WAVES, [5, 0], setup_cost=0.1, rate=0.1)
    result = mm.solve(model, error="guaranteed", tolerance=0.01)
    assert result.policy.decide([7, 2]) == (("p1",), pytest.approx(2))
    assert result.bounds_are == "estimated"
    assert "can only be estimated" in result.notes[0]


def test_the_value_is_what_following_decide_costs():
    life, rate = stats.weibull_min(0.7, loc=2, scale=6), 0.5
    result = mm.solve(group(life, [3, 0], rate=rate, failure_cost=6), tolerance=0.01)
    decide, rng = cache(result.policy.decide), np.random.default_rng(0)

    def run():
        ages, time, total = np.array([3.0, 0.0]), 0.0, 0.0
        ends = life.isf(rng.random(2) * life.sf(ages))
        while time < 12:
            failed = ages >= ends
            state = (
                mm.FAILED if ended else round(a, 1) for a, ended in zip(ages, failed, strict=True)
            )
            replace, wait = decide(tuple(state))
            new = np.isin(["p0", "p1"], replace)
            total += math.exp(-rate * time) * (new.any() + new.sum() + 6 * failed.sum())
            ages[new], ends[new] = 0.0, life.isf(rng.random(new.sum()))
            passing = min(wait or math.inf, (ends - ages).min())
            ages, time = np.where(ends - ages <= passing, ends, ages + passing), time + passing
        return total

    costs = [run() for _ in range(300)]
    assert abs(np.mean(costs) - result.value) < 3 * stats.sem(costs) < 0.2 * result.value


def test_a_narrow_peak_is_not_taken_for_a_constant_hazard():
    life = mixture(0.3, stats.norm(7.123, 1e-6), stats.expon(scale=1e4))
    result = mm.solve(group(life, [0], failure_cost=5000))
    assert result.decision["next_stop"] == pytest.approx(7.123, rel=1e-5)


@pytest.mark.parametrize(
    ("life", "mean"),
    [(stats.lomax(1.2), 5), (mm.Weibull(shape=0.03, scale=1), math.gamma(1 + 1 / 0.03))],
)
def test_a_long_tail_counts_towards_the_mean_life(life, mean):
    result = mm.solve(group(life, [0, 0]))
    assert result.lower <= 2 * 51 / mean <= result.upper


@pytest.mark.parametrize(
    "life", [stats.weibull_min(0.1, 100, 50), mixture(0.5, stats.uniform(100, 1), stats.expon(150))]
)
def test_an_interval_ends_with_the_failure_free_period(life):
    part = mm.Component("p", life=life, replace_cost=30)
    model = mm.Interval(components=[part], discount_rate=0.003, revenue_rate=50, loss_cost=5e5)
    result = mm.solve(model)
    assert result.decision["interval"] == pytest.approx(100)
    assert result.value == pytest.approx(50 / 0.003 - 30 / math.expm1(0.3), rel=1e-9)


def test_an_interval_s_quadrature_follows_a_pole():
    """Past its failure-free period, this life has the mean 2 x 50."""
    part = mm.Component("p", life=stats.weibull_min(0.5, 100, 50))
    result = mm.solve(mm.Interval(components=[part], revenue_rate=1, interval=1e6))
    assert result.lower <= 200 <= result.upper < result.lower * (1 + 1e-8)


def test_a_simulation_meets_the_early_failures_of_a_long_tail():
    result = mm.solve(group(stats.lomax(0.5), [0], rate=0.1))
    simulated = mm.simulate(result.model, result, runs=2000)
    assert abs(simulated.mean - result.value) < 4 * simulated.stderr < 0.2 * result.value
