"""Stops at fixed intervals, against the thesis and a schedule walked stop by stop."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import quad

import maintmodels as mm


def plant(*parts, **keys):
    components = [
        mm.Component(f"part {i}", life=life, replace_cost=cost, duration=duration)
        for i, (life, cost, duration) in enumerate(parts)
    ]
    usual = {"discount_rate": 0.003, "revenue_rate": 50, "loss_cost": 5e5}
    return mm.Interval(components=components, **usual | keys)


def weibull(scale, shape=2.4):
    return mm.Weibull(shape=shape, scale=scale)


def walked(model, interval, multiples):
    """Run by run, with densities, until nothing is left."""
    parts, rate = model.components, model.discount_rate
    ages, weight, total, stop = [part.age for part in parts], 1.0, 0.0, 0

    def lasts(t):
        pairs = zip(parts, ages, strict=True)
        return math.prod(p.life.survival(a + t) / p.life.survival(a) for p, a in pairs)

    def flow(t):
        hazard = sum(p.life.hazard_rate(a + t) for p, a in zip(parts, ages, strict=True))
        return math.exp(-rate * t) * lasts(t) * (model.revenue_rate - model.loss_cost * hazard)

    while weight > 1e-9:
        total += weight * quad(flow, 0, interval, epsrel=1e-7)[0]
        weight *= math.exp(-rate * interval) * lasts(interval)
        stop += 1
        due = [p for p, n in zip(parts, multiples, strict=True) if n and stop % n == 0]
        total -= weight * (model.setup_cost + sum(p.replace_cost for p in due))
        weight *= math.exp(-rate * sum(p.duration for p in due))
        ages = [0 if p in due else a + interval for p, a in zip(parts, ages, strict=True)]
    return total


@pytest.mark.parametrize(
    ("revenue", "value", "interval"),
    [
        (30, 3085.2, 241),
        (40, 6025.9, 254),
        (50, 8987.1, 265),
        (60, 11966.1, 276),
        (70, 14960.9, 287),
    ],
)
def test_table_3_1_of_the_thesis(revenue, value, interval):
    model = mm.load_model("interval-1", {"system.revenue_rate": revenue})
    result, printed = mm.solve(model), mm.evaluate(model, interval).value
    assert (round(printed, 1), round(result.decision["interval"])) == (value, interval)
    assert printed <= result.value == pytest.approx(value, abs=0.1)  # its intervals are whole


def test_two_components_from_the_command_line(command):
    answer = json.loads(command("solve", "interval-2", "--json", "--output", "saved.zip")[1])
    assert answer["value"] == pytest.approx(9775.6347, rel=1e-8)
    every = {"first": 1, "second": 1}
    assert answer["decision"] == {"interval": pytest.approx(95.71, abs=0.005), "every": every}
    assert json.loads(command("decide", "saved.zip", "--json")[1])["decision"] == answer["decision"]
    own = ("--set", "system.interval=68.4", "--set", "system.every.second=4", "--json")
    assert json.loads(command("solve", "interval-2", *own)[1])["value"] == pytest.approx(7090.318)


@pytest.mark.parametrize("multiples", [(1, 2, 6), (1, 3, None), (1, None, None)])
def test_a_schedule_is_priced_as_by_walking_it(multiples):
    lives = weibull(2000, 1.3), mm.Lognormal(shape=0.6, scale=5000), mm.Gamma(shape=3, scale=4000)
    model = plant(*zip(lives, (100, 300, 900), (5, 20, 40), strict=True), setup_cost=50)
    model = model.updated(components=[part.updated(age=700) for part in model.components])
    plan = {"interval": 400, "every": {f"part {i}": n for i, n in enumerate(multiples)}}
    (row,) = mm.compare(model, [plan], runs=5000).policies
    assert row.exact == pytest.approx(walked(model, 400, multiples), rel=1e-7)
    assert abs(row.mean - row.exact) < 4 * row.stderr


def test_three_components_find_the_best_of_the_multiples_tried_one_by_one():
    model = plant((weibull(2000), 50, 3), (weibull(3000), 200, 15), (weibull(4500), 900, 40))
    choices = [{"part 1": a, "part 2": a * b} for a in (2, 3, 4) for b in (2, 3, 4)]
    best = max((mm.solve(model.updated(every=every)) for every in choices), key=lambda r: r.value)
    result = mm.solve(model)
    assert (result.value, result.status) == (pytest.approx(best.value, rel=1e-9), "feasible")
    assert result.decision["every"] == {"part 0": 1, "part 1": 3, "part 2": 9}


def test_never_is_an_answer():
    ageless = mm.Exponential(mean=1e5), 100, 5
    result = mm.solve(plant(ageless))
    assert result.decision == {"interval": None, "every": {"part 0": None}}
    assert result.value == pytest.approx((50 - 5e5 / 1e5) / (0.003 + 1e-5), rel=1e-10)
    decision = mm.solve(plant((weibull(2000), 100, 5), ageless)).decision
    assert decision["every"] == {"part 0": 1, "part 1": None}


def test_a_second_part_that_pays_only_now_and_then_is_not_taken_for_never():
    """With both at every stop, no interval beats never stopping."""
    parts = (weibull(974, 3.86), 2620, 1), (weibull(3600, 2.9), 76_350, 3)
    model = plant(*parts, discount_rate=None, loss_cost=306_600)
    never, given = mm.solve(model.updated(every={})), {"interval": 280, "every": {"part 1": 14}}
    assert never.decision["interval"] is None
    assert mm.solve(model).value >= mm.evaluate(model, given).value > never.value


def test_with_no_discount_a_failure_ends_the_sum():
    model, life = plant((weibull(2000), 3000, 50), discount_rate=None), weibull(2000)

    def total(x):
        earned = 50 * quad(life.survival, 0, x)[0] - 3000 * life.survival(x)
        return earned / (1 - life.survival(x)) - 5e5

    result = mm.solve(model)
    interval, runs = result.decision["interval"], mm.simulate(model, result, runs=2000)
    assert total(0.99 * interval) < total(interval) > total(1.01 * interval)
    assert result.value == pytest.approx(total(interval), rel=1e-9)
    assert abs(runs.mean - result.value) < 4 * runs.stderr


@pytest.mark.parametrize(
    ("part", "interval", "reason"),
    [
        ((mm.Fixed(length=100), 30, 0), None, "pays and never fails"),
        ((mm.Fixed(length=100), 30_000, 0), 50, "loses money"),
        ((weibull(100, 2), 0, 5), None, "stops cost nothing"),
    ],
)
def test_with_no_discount_an_endless_value_is_refused(part, interval, reason):
    with pytest.raises(mm.InputError, match=reason):
        mm.solve(plant(part, discount_rate=None, interval=interval))


def test_a_fixed_life_is_used_to_its_end():
    result = mm.solve(plant((mm.Fixed(length=100), 30, 0)))
    left = math.exp(-0.3)
    assert result.decision["interval"] == pytest.approx(100)
    assert result.value == pytest.approx(50 / 0.003 - 30 * left / (1 - left))


def test_copies_and_usage_act_as_a_shorter_life():
    one = plant((weibull(1000 / 3 ** (1 / 2.4)), 300, 15))
    part = mm.Component(
        "p", life=weibull(2000), count=3, usage_rate=2, replace_cost=100, duration=5
    )
    assert mm.solve(one.updated(components=[part])).value == pytest.approx(mm.solve(one).value)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"discount_rate": None, "discount": 1.1}, "discount: must be at most 1"),
        ({"every": {"part 0": 2}}, "first component"),
        ({"every": {"part 1": 2, "part 2": 3}}, "no multiple of 2"),
        ({"every": {"prat 1": 2}}, "Did you mean 'part 1'"),
        ({"revenue_rate": [1, 2]}, "must be a number"),
        ({"components": [{"name": "a", "life": weibull(5), "replace_cost": [1]}]}, "can't vary"),
    ],
)
def test_wrong_models_are_explained(keys, message):
    with pytest.raises(mm.InputError, match=message):
        plant(*[(weibull(2000), 1, 1)] * 3).updated(**keys)


def test_the_picture_peaks_at_the_answer():
    from matplotlib.figure import Figure

    result = mm.solve("interval-1")
    curve = result.plot(ax=Figure().add_subplot()).lines[0]
    assert curve.get_xdata()[np.argmax(curve.get_ydata())] == result.decision["interval"]
