"""The simulator and the baselines, against exact values, brute force and closed forms."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from brute_force import BruteForce
from matplotlib.figure import Figure
from random_models import random_document

import maintmodels as mm
from maintmodels.core.options import SolveOptions
from maintmodels.io.model_file import from_document
from maintmodels.replacement import evaluation as pricing

RULES = ["round-robin", "random", "worst-first", "worst-cluster", "stationary", "switching"]


def assert_covers(simulation, value):
    assert simulation.mean == pytest.approx(value, rel=1e-4, abs=4 * simulation.stderr + 1e-9)


def short_t1():
    return mm.load_model("t1").updated(periods=12)


def failed_parts(state):
    return [name for name, age in state.items() if age == mm.FAILED]


@pytest.mark.parametrize(
    ("name", "value"), [("t1", 258.229907), ("t2", 392.177635), ("wind-turbine", 565.312612)]
)
def test_running_to_failure(name, value):
    (row,) = mm.compare(name, ["run-to-failure"], runs=2000).policies
    assert row.exact == pytest.approx(value, rel=1e-6)
    assert_covers(row, value)


@pytest.mark.parametrize("seed", range(17))
def test_every_option_is_simulated_rightly(seed):
    document = random_document(seed, rare_events=False)
    model, truth = from_document(document), BruteForce(document).value
    if truth is None:
        with pytest.raises(mm.InfeasibleError):
            mm.simulate(model, "run-to-failure")
        return
    optimal, *others = mm.compare(
        model, ["optimal", "run-to-failure", RULES[seed % len(RULES)]], runs=100
    ).policies
    assert_covers(optimal, truth)
    for row in others:  # one that broke a constraint would cost without end
        assert_covers(row, row.exact)
        assert (row.exact - truth) * (1 if row.sense == "min" else -1) >= -1e-6 * abs(truth) - 1e-9


def test_counts_follow_a_closed_form():
    part = mm.Component("lamp", life=mm.Discrete(hazard=[0.25]), replace_cost=2, count=3)
    found = mm.simulate(mm.Replacement(components=[part], periods=5), "run-to-failure", runs=8000)
    periods = found.tables["periods"]
    assert periods["failures"] == pytest.approx([0.75] * 5, abs=0.04)
    assert periods["replacements"] == [0, *periods["failures"][:-1]]
    assert periods["occasions"][1:] == pytest.approx([1 - 0.75**3] * 4, abs=0.03)
    assert found.tables["parts"]["replacements"] == pytest.approx([1.0] * 3, abs=0.05)
    assert sum(found.tables["parts_by_period"]["failures"]) == pytest.approx(
        sum(periods["failures"])
    )
    assert found.std == pytest.approx(2 * (12 * 0.25 * 0.75) ** 0.5, rel=0.05)
    assert found.interval[0] < found.mean < found.interval[1] < found.tail


def test_a_function_is_a_policy_and_meets_the_same_luck():
    own, named = mm.compare(short_t1(), [failed_parts, "run-to-failure"], runs=200).policies
    assert (own.policy, own.exact) == ("failed_parts", pytest.approx(named.exact))
    assert np.array_equal(own.values, named.values)


def test_a_function_sees_the_period_and_ages_that_the_hazard_ignores():
    part = mm.Component("a", life=mm.Discrete(hazard=[0]), replace_cost=1)
    model = mm.Replacement(components=[part], discount=0.5)
    by_age = mm.evaluate(model, lambda state: ["a"] * (state["a"] >= 3))
    by_period = mm.evaluate(model, lambda state, period: ["a"] * (period in (1, 4)))
    assert (by_age.value, by_period.value) == pytest.approx((1 / 7, 0.5 + 0.5**4))


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda state: [], "must be replaced.*repair=True"),
        (lambda state: ["a"], "only on failure"),
        (lambda state: ["z"], "No part is named"),
        (lambda state: 3, "list of the names"),
        (lambda: [], "function of"),
        (3.5, "must be a name"),
        ("aeg", "Did you mean 'age'"),
    ],
)
def test_a_wrong_policy_is_refused(policy, message):
    with pytest.raises(mm.InputError, match=message):
        mm.evaluate("t1", policy)


def test_a_function_can_be_bent_to_the_constraints():
    policy = mm.make_policy(model := short_t1(), lambda state: [], repair=True)
    assert mm.evaluate(model, policy).value == pytest.approx(mm.evaluate(model).value)


def test_a_policy_is_priced_again_on_another_model():
    solved = mm.solve("t1")
    dearer = mm.load_model("t1", {"system.setup_cost": 30})
    counts = mm.simulate("t1", solved, runs=4000).tables["periods"]
    value = mm.evaluate(dearer, solved).value
    assert value == pytest.approx(solved.value + 10 * sum(counts["occasions"]), rel=0.01)
    for other, message in [("t2", "other parts"), ("t1-infinite", "31 periods")]:
        with pytest.raises(mm.InputError, match=message):
            mm.evaluate(other, solved)


def test_a_saved_policy_is_priced_by_its_tables(tmp_path):
    mm.save_result(mm.solve("transport"), tmp_path / "kept.zip")
    kept = mm.load_result(tmp_path / "kept.zip").policy
    assert mm.evaluate("transport", kept).value == pytest.approx(56819.8067, rel=1e-6)


def test_a_randomised_policy_is_simulated():
    model = mm.load_model("one-machine").updated(periods=None, discount=0.9)
    lp = mm.formulate(model, "dual-lp")
    free = mm.solve(lp)
    most = 0.9 * pyo.value(lp.expected_replacements)
    lp.budget = pyo.Constraint(expr=lp.expected_replacements <= most)
    limited = mm.solve(lp)
    assert any(len(limited.policy.chances({"machine": s})) > 1 for s in range(5))
    assert limited.value > free.value
    assert_covers(mm.simulate(model, limited, runs=2000), limited.value)


def test_age_limits_of_a_single_part_are_tuned_to_the_optimum():
    part = mm.Component("a", life=mm.Weibull(shape=3, scale=10), replace_cost=1, failure_cost=9)
    model = mm.Replacement(components=[part], discount=0.8)
    assert mm.evaluate(model, "age").value == pytest.approx(mm.solve(model).value, rel=1e-6)


def test_given_age_limits():
    model = mm.load_model("t1").updated(maintain="any_period")
    policy = mm.make_policy(model, "age", limits={"a": 4}, opportunistic_limits={"b": 3})
    assert policy.decide({"a": 3, "b": 5, "c": 8}) == ()
    assert policy.decide({"a": 4, "b": 3, "c": 8}) == ("a", "b")
    assert policy.decide({"a": 1, "b": 2, "c": mm.FAILED}) == ("c",)
    with pytest.raises(mm.InputError, match="no part is named 'x'"):
        mm.make_policy(model, "age", limits={"x": 1})


def test_the_rules_for_fleets():
    state = {"machine 1": 2, "machine 2": 4, "machine 3": 4}
    decide = {name: mm.make_policy("fleet-3", name).decide for name in RULES[:4]}
    assert decide["round-robin"](state, 4) == ("machine 2",)
    assert decide["worst-first"](state) == ("machine 2",)
    assert decide["worst-cluster"](state) == ("machine 2", "machine 3")
    chances = mm.make_policy("fleet-3", "random").chances(state)
    assert list(chances.values()) == pytest.approx([1 / 6] * 6)


def test_the_tensor_prices_as_the_reachable_states_do():
    policy = mm.make_policy("fleet-3", "worst-cluster")
    walked = mm.evaluate("fleet-3", policy).value
    assert pricing._over_tensor(policy, SolveOptions(), 1e9)[0] == pytest.approx(walked, rel=1e-9)


def test_switching_to_the_exact_policy_closes_the_stationary_ones_gap():
    values = [
        mm.evaluate("t1", mm.make_policy("t1", "switching", last=last)).value for last in (0, 8, 31)
    ]
    assert values[0] > values[1] > values[2] == pytest.approx(173.889448)


def test_the_deterministic_policys_table_agrees_with_its_program():
    """Costs without ties, so that the best plan has one first step."""
    model = mm.load_model("t1", {"time.periods": 12, "time.discount": 0.97})
    tabled = mm.make_policy(model, "deterministic")
    solved = mm.make_policy(model, "deterministic", solver="highs")
    for period, b, c in [(0, 1, 1), (0, 5, 2), (2, 3, 6), (5, 4, 4), (9, 5, 5), (11, 6, 8)]:
        state = {"a": mm.FAILED, "b": b, "c": c}
        assert tabled.decide(state, period) == solved.decide(state, period)


def test_a_crew_meets_age_limits_that_fall_together():
    part = mm.Component("a", life=mm.Fixed(length=99), max_age=20, down_cost=1, count=30)
    model = mm.Replacement(components=[part], max_replacements=2, setup_cost=1, periods=21)
    assert mm.evaluate(model, "run-to-failure").value == 15


def test_workers_give_the_same_numbers():
    policy = pickle.loads(pickle.dumps(mm.make_policy("t1", "random")))
    with ThreadPoolExecutor(2) as pool:
        shared = mm.simulate("t1", policy, runs=2100, executor=pool)
    assert np.array_equal(shared.values, mm.simulate("t1", "random", runs=2100).values)


@pytest.mark.parametrize("policy", ["run-to-failure", "age", "per-part", "worst-cluster", {}])
def test_a_crew_starts_early_to_keep_the_floor(policy):
    """At the age of 2 the parts break the floor together, and one replacement won't restore it."""
    life = mm.Discrete(hazard=[0, 0, 0.5])
    part = mm.Component("a", life=life, replace_cost=1, down_cost=9, count=2)
    model = mm.Replacement(components=[part], max_replacements=1, min_reliability=0.9, periods=4)
    assert mm.evaluate(model, policy).value == pytest.approx(3) == mm.solve(model).value


def test_many_parts_under_a_crew_and_a_floor_meet_no_dead_end():
    life = mm.Weibull(shape=3, scale=25)
    part = mm.Component("a", life=life, replace_cost=1, down_cost=9, count=20)
    model = mm.Replacement(components=[part], max_replacements=2, min_reliability=0.85, periods=60)
    assert np.isfinite(mm.simulate(model, "worst-first", runs=50).mean)


def test_a_dead_end_says_what_happened():
    part = mm.Component("a", life=mm.Fixed(length=9), max_age=1, down_cost=1, count=2)
    model = mm.Replacement(components=[part], max_replacements=1, periods=4)
    with pytest.raises(mm.InfeasibleError, match=r"no allowed set.*max_replacements"):
        mm.simulate(model, "worst-first", runs=2)


def test_a_horizon_cuts_the_runs_off():
    cut = mm.simulate("t1-infinite", "run-to-failure", runs=50, horizon=12)
    whole = mm.load_model("t1-infinite").updated(periods=12)
    assert np.array_equal(cut.values, mm.simulate(whole, "run-to-failure", runs=50).values)
    with pytest.raises(mm.InputError, match="horizon"):
        mm.simulate("t1", horizon=32)


@pytest.mark.parametrize("horizon", [{}, {"discount": 0.9995}])
def test_runs_last_until_parts_that_start_together_have_drifted_apart(horizon):
    part = mm.Component("a", life=mm.Discrete(hazard=[0, 0, 0.01, 1]), replace_cost=1, count=2)
    model = mm.Replacement(components=[part], setup_cost=20, **horizon)
    (row,) = mm.compare(model, ["run-to-failure"], runs=500).policies
    assert_covers(row, row.exact)


def test_an_average_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr("maintmodels.replacement.simulate._MOST_PERIODS", 500)
    wear = mm.Condition(transitions=[[0.9995, 0.0005], [0, 1]], operating_cost=[0, 1])
    model = mm.Replacement(components=[mm.Component("a", condition=wear)])
    never = mm.make_policy(model, "age", limits=9)
    assert "not have settled" in mm.simulate(model, never, runs=2).notes[0]


def test_compare_on_the_command_line(command):
    words = ["--policy", "optimal", "--policy", "deterministic", "--runs", 500, "--json"]
    status, out, _ = command("compare", "t1", *words)
    best, other = json.loads(out)["policies"]
    assert (status, best["exact"]) == (0, pytest.approx(173.889448))
    assert best["exact"] < other["exact"] == pytest.approx(other["mean"], abs=4 * other["stderr"])


def test_the_pictures_show_the_figures():
    comparison = mm.compare("two-parts", ["run-to-failure", "optimal"], runs=50)
    ax = comparison.plot(ax=Figure().add_subplot())
    assert {label.get_text() for label in ax.get_yticklabels()} == {"optimal", "run-to-failure"}
    simulation = comparison.policies[1]
    lines = simulation.plot("periods", Figure().add_subplot()).lines
    assert list(lines[1].get_ydata()) == simulation.tables["periods"]["replacements"]
    assert simulation.plot(ax=Figure().add_subplot()).lines[0].get_xdata()[0] == simulation.mean
    assert len(simulation.plot("parts", Figure().add_subplot()).patches) == 4
