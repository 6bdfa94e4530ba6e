"""Group replacement, against the paper, closed forms, a model by periods, and simulation."""

import json
import math
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, optimize, stats

import maintmodels as mm

WEIBULL = mm.Weibull(shape=2, scale=10)


def group(count=3, life=WEIBULL, setup_cost=1, rate=0.1, ages=None, **keys):
    keys = {"life": life, "replace_cost": 1, "failure_cost": 2} | keys
    parts = [mm.Component("unit", count=count, **keys)]
    if ages is not None:
        parts = [mm.Component(f"unit {i + 1}", age=age, **keys) for i, age in enumerate(ages)]
    return mm.Group(components=parts, setup_cost=setup_cost, discount_rate=rate)


def renewal_cost(life, limit, planned, failure, rate):
    """Of renewing at `limit` or on failure: per unit of time, or discounted from new."""

    def present(function):
        first = min(life.support()[0], limit)  # the density may jump there
        pieces = (0, first), (first, limit)
        return sum(
            integrate.fixed_quad(lambda t: np.exp(-rate * t) * function(t), *ends, n=80)[0]
            for ends in pieces
        )

    cost = (planned + failure) * present(life.pdf)
    cost += planned * life.sf(limit) * math.exp(-rate * limit)
    return cost / present(life.sf) / (rate or 1)


def best_renewal(life, *figures):
    span = 1e-3 * life.mean(), life.isf(1e-3)
    found = optimize.minimize_scalar(
        lambda limit: renewal_cost(life, limit, *figures), bounds=span, options={"xatol": 1e-7}
    )
    return found.x, found.fun


def assert_simulation_agrees(result, runs=1000):
    simulated = mm.simulate(result.model, result, runs=runs)
    assert abs(simulated.mean - result.value) < 3.5 * simulated.stderr < 0.05 * result.value


@pytest.fixture(scope="module")
def three():
    return mm.solve("group-3")


def test_the_paper_s_example(three):
    assert (three.status, three.bounds_are) == ("optimal", "estimated")
    assert three.value == pytest.approx(9.149, abs=0.002)
    assert three.decision == {"next_stop": pytest.approx(10.95, abs=0.05)}
    assert three.lower <= three.value <= three.upper <= three.lower * (1 + 1e-4)
    assert three.details["delta_1"] == pytest.approx(0.62011, abs=5e-6)
    assert three.details["n_0"] == 14
    assert three.upper - three.lower <= three.details["theorem_width"] < 0.023
    assert_simulation_agrees(three, runs=10_000)


@pytest.mark.parametrize(("others", "count"), [((4.5, 0), 2), ((4.5, 4), 1), ((5, 5), 3)])
def test_the_policy_is_not_monotone(three, others, count):
    assert len(three.policy.decide([mm.FAILED, *others]).replace) == count


def test_any_ages_can_be_asked_about(three):
    policy, first = three.policy, three.decision["next_stop"]
    assert policy.decide([2, 2, 2]) == ((), pytest.approx(first - 2))
    assert policy.decide({"unit 1": 0, "unit 2": 1e6, "unit 3": 30}) == (
        ("unit 2", "unit 3"),
        first,
    )
    costs = policy.cost_to_go([0, mm.FAILED, 4.5])
    assert [plan.replace for plan in costs] == [("unit 2", "unit 3"), ("unit 2",)]
    assert min(costs.values()) == pytest.approx(2 + 3 + three.value)


def test_age_replacement():
    result = mm.solve("age-replacement")
    assert result.value == pytest.approx(0.00346204, rel=1e-6)
    assert result.decision["next_stop"] == pytest.approx(493.047, rel=1e-6)
    assert mm.evaluate("age-replacement", result).stderr is None


@pytest.mark.parametrize("rate", [0, 0.05])
@pytest.mark.parametrize(
    "life", [stats.gamma(4, scale=2), stats.uniform(1, 9), stats.lognorm(0.6, scale=10)]
)
def test_one_part_against_the_renewal_formula(life, rate):
    limit, cost = best_renewal(life, 2, 10, rate)
    result = mm.solve(group(1, life, rate=rate or None, failure_cost=10))
    assert result.value == pytest.approx(cost, rel=1e-5)
    assert result.decision["next_stop"] == pytest.approx(limit, rel=1e-4)


@pytest.mark.parametrize("count", [2, 5])
def test_free_parts_are_all_replaced_at_each_stop(count):
    first_failure = stats.weibull_min(2, scale=10 / math.sqrt(count))
    limit, cost = best_renewal(first_failure, 1, 2, 0.1)
    result = mm.solve(group(count, replace_cost=0))
    assert result.lower <= cost <= result.upper
    assert result.decision["next_stop"] == pytest.approx(limit, rel=1e-4)


@pytest.mark.parametrize(("count", "setup_cost", "tolerance"), [(5, 0, 1e-6), (3, 1e-9, 1e-3)])
def test_without_a_set_up_cost_the_parts_add_up(count, setup_cost, tolerance):
    _, cost = best_renewal(stats.weibull_min(2, scale=10), 1, 2, 0.1)
    result = mm.solve(group(count, setup_cost=setup_cost), tolerance=tolerance)
    assert result.status == "optimal"
    assert result.lower * (1 - 1e-9) <= count * cost <= result.upper * (1 + 1e-9)


@pytest.mark.parametrize("rate", [0.1, None])
def test_against_short_periods(rate):
    """The model by periods is off in proportion to the step, which extrapolation takes out."""
    model = group(ages=(3, 1), rate=rate)
    keys = {"components": model.components, "setup_cost": 1, "discount_rate": rate}
    coarse, fine = (mm.solve(mm.Replacement(step=step, **keys)).value for step in (0.5, 0.25))
    assert mm.solve(model).value == pytest.approx(2 * fine - coarse, rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        group(rate=None),
        group(rate=1e-9),
        group(4, mm.Gamma(shape=3, scale=3), usage_rate=2),
        group(ages=(12, 0, 5), life=mm.Lognormal(shape=0.25, scale=10), failure_cost=10),
        group(2, failed=True),
        group(2, failure_cost=0),
    ],
)
def test_simulation(model):
    result = mm.solve(model, tolerance=0.005)
    assert result.status == "optimal"
    assert_simulation_agrees(result)


def test_errors_along_kinks_are_weighed_by_how_often_they_are_met():
    model = group(life=mm.Weibull(shape=3, scale=10), setup_cost=0.1, rate=None, failure_cost=5)
    result, rough = mm.solve(model), mm.solve(model, tolerance=0.02)
    assert result.status == "optimal"
    assert rough.lower < result.lower < result.upper < rough.upper
    assert_simulation_agrees(result)


def test_a_value_far_below_the_cost_of_a_stop():
    result = mm.solve(group(2, rate=1e6))
    assert result.value == pytest.approx(2 * 4 * 0.02 / 1e12, rel=1e-4, abs=0)  # hazard: 0.02 t


def test_a_simulation_warns_of_failures_that_it_misses():
    model = group(1, rate=None, failure_cost=1e12)
    assert "hardly met" in mm.simulate(model, runs=10).notes[-1]


def test_a_stop_that_is_due_at_the_start(three):
    result = mm.solve(group(ages=(40, 40, 0)))
    assert result.decision["next_stop"] == 0
    assert result.decision["replace"] == ["unit 1", "unit 2"]
    assert result.value == pytest.approx(3 + three.value, rel=1e-5)


def test_units_do_not_matter(three):
    life = mm.Weibull(shape=2, scale=1e7)
    keys = {"replace_cost": 1e-9, "failure_cost": 2e-9, "usage_rate": 1e6}
    model = group(life=life, setup_cost=1e-9, rate=None, **keys).updated(discount=math.exp(-0.1))
    result = mm.solve(model)
    assert result.value == pytest.approx(1e-9 * three.value, rel=1e-5, abs=0)
    assert result.decision == pytest.approx(three.decision, rel=1e-4)


@pytest.mark.parametrize(
    ("life", "mean"), [(mm.Exponential(mean=5), 5), (mm.Weibull(shape=0.5, scale=10), 20)]
)
def test_a_hazard_that_never_rises_means_never_stop(life, mean):
    result = mm.solve(group(5, life, rate=None))
    assert (result.status, result.decision) == ("optimal", {"next_stop": None})
    assert result.value == pytest.approx(5 * 4 / mean, rel=1e-9)
    assert result.policy.decide([1, 50, mm.FAILED, 3, 4]) == (("unit 3",), None)


def test_guaranteed_bounds(three):
    result = mm.solve("group-3", error="guaranteed", tolerance=0.2)
    assert (result.status, result.bounds_are) == ("optimal", "proven")
    assert result.lower < three.lower < three.upper < result.upper


def test_limits_are_reported(three):
    for status, keys in [
        ("limit", {"time_limit": 1e-9}),
        ("limit", {"max_iterations": 1}),
        ("feasible", {"max_points": 40}),
    ]:
        result = mm.solve("group-3", **keys)
        assert result.status == status
        assert result.lower < three.value < result.upper


def test_without_acceleration(three):
    plain = mm.solve("group-3", acceleration=False)
    assert (plain.status, plain.value) == ("optimal", pytest.approx(three.value, rel=1e-6))
    assert plain.details["anderson_sweeps"] == 0 < three.details["anderson_sweeps"]
    assert plain.details["sweeps"] > three.details["sweeps"]


def test_one_sweep_in_each_iteration():
    model = group(2, mm.Weibull(shape=8, scale=10), setup_cost=0.1)
    published = {"acceleration": False, "sweeps": 1}
    result, cut = mm.solve(model, **published), mm.solve(model, max_iterations=3, **published)
    assert (result.status, result.details["sweeps"]) == ("optimal", result.iterations)
    assert result.lower < mm.solve(model).value < result.upper
    assert (cut.status, cut.iterations, cut.details["sweeps"]) == ("limit", 3, 3)
    assert cut.lower < result.value < cut.upper


def test_few_sweeps_do_not_narrow_an_estimate():
    model = group(2, mm.Lognormal(shape=0.6, scale=10), failure_cost=10)
    result = mm.solve(model, tolerance=2e-3, acceleration=False, sweeps=1)
    assert result.lower < mm.solve(model, tolerance=2e-3).value < result.upper


def test_baselines_and_a_rule_of_one_s_own(three):
    def all_at_once(state):
        return [name for name, age in state.items() if age], 8

    policies = ["optimal", "run-to-failure", "age", all_at_once]
    rows = mm.compare("group-3", policies, runs=1000).policies
    never = 3 * renewal_cost(stats.weibull_min(2, scale=10), 80, 2, 2, 0.1)
    block = renewal_cost(stats.weibull_min(2, scale=10 / math.sqrt(3)), 8, 4, 2, 0.1)
    assert rows[1].exact == pytest.approx(never, rel=1e-8)
    assert abs(rows[1].mean - never) < 3.5 * rows[1].stderr
    assert abs(rows[3].mean - block) < 3.5 * rows[3].stderr
    assert min(rows, key=lambda row: row.mean) is rows[0]
    assert np.corrcoef(rows[0].values, rows[1].values)[0, 1] > 0.5  # they meet the same lives


def test_counts_and_a_horizon():
    model = group(2, mm.Exponential(mean=5), rate=None)
    simulated = mm.simulate(model, "run-to-failure", horizon=50, runs=2000)
    assert simulated.tables["parts"]["failures_per_time"] == pytest.approx([0.2, 0.2], rel=0.03)
    assert simulated.mean == pytest.approx(4 * simulated.tables["totals"]["stops_per_time"][0])


def test_a_policy_on_another_model(three):
    policy = pickle.loads(pickle.dumps(three.policy))
    doubled = group(setup_cost=2, replace_cost=2, failure_cost=4)
    own, dearer = (mm.evaluate(model, policy, runs=200).value for model in ("group-3", doubled))
    assert dearer == pytest.approx(2 * own)
    with pytest.raises(mm.InputError, match="not one for a group of 2"):
        mm.evaluate(group(2), policy)


@pytest.mark.parametrize("shape", [2, 1])
def test_from_the_command_line(command, shape):
    change = f"components.unit.life.shape={shape}"
    status, output, _ = command("solve", "group-3", "--set", change, "--output", "a.zip", "--json")
    first = json.loads(output)["decision"]["next_stop"]
    assert (status, first is None) == (0, shape == 1)
    _, output, _ = command(
        "decide", "a.zip", "--state", "unit 1=failed", "unit 2=0", "unit 3=0", "--json"
    )
    assert json.loads(output)["decision"] == {"replace": ["unit 1"], "next_stop": first}


@pytest.mark.parametrize(
    ("count", "picture", "label"),
    [
        (1, None, "age of unit at replacement"),
        (2, None, "age of the other unit"),
        (3, None, "age of a second unit"),
        (4, "next-stop", "age of a second unit"),
    ],
)
def test_pictures(count, picture, label):
    ax = mm.solve(group(count), tolerance=0.05).plot(picture, ax=Figure().add_subplot())
    assert ax.get_xlabel() == label
    assert ax.has_data()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"count": 6}, "past the limit of 5"),
        ({"life": mm.Discrete(hazard=[0.1])}, "no hazard rate"),
        ({"life": mm.Parallel([mm.Fixed(length=3), WEIBULL])}, "at the same moment"),
        ({"life": stats.lomax(0.9), "rate": None}, "mean is infinite"),
        ({"setup_cost": 0, "replace_cost": 0}, "Stops are free"),
        ({"replace_cost": [1, 2]}, "can't vary"),
        ({"max_age": 3}, "max_age: has no meaning"),
        ({"rate": 0}, "discounts nothing"),
        ({"life": stats.uniform(0, 5), "age": 6}, "lives to 6"),
    ],
)
def test_bad_models(keys, message):
    with pytest.raises(mm.InputError, match=message):
        mm.solve(group(**keys))


def test_parts_must_be_alike():
    parts = [mm.Component("a", life=WEIBULL), mm.Component("b", life=WEIBULL, replace_cost=1)]
    with pytest.raises(mm.InputError, match=r"\['b'\].replace_cost: differs"):
        mm.Group(components=parts)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ([1, 2], "each of the 3"),
        ({"unit 1": 1}, "lacks 'unit 2'"),
        ({"unit1": 1}, "Did you mean"),
        ([1, 2, -3], "negative"),
        ([1, 2, "broken"], "an age or 'failed'"),
    ],
)
def test_bad_states(three, state, message):
    with pytest.raises(mm.InputError, match=message):
        three.policy.decide(state)


def test_a_rule_that_lets_no_time_pass():
    with pytest.raises(mm.InputError, match="time stands still"):
        mm.simulate("group-3", lambda state: ((), 0), runs=2)


def test_a_part_that_is_overdue_at_the_start_is_replaced_at_once():
    life = mm.Weibull(shape=2, scale=10)
    parts = [
        mm.Component(name, life=life, replace_cost=1, failure_cost=8, age=age)
        for name, age in (("old", 25), ("young", 1))
    ]
    decision = mm.solve(mm.Group(components=parts, setup_cost=1, discount_rate=0.02)).decision
    assert (decision["next_stop"], list(decision["replace"])) == (0, ["old"])


def test_a_coarse_grid_says_how_far_its_value_can_be_from_the_policys():
    result = mm.solve("group-3", error="guaranteed", tolerance=0.2)
    assert any("The value is the grid's" in note for note in result.notes)
    assert not mm.solve("age-replacement").notes
