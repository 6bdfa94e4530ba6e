"""The inspection model: reference values, a plain recursion, and its POMDP."""

import json
import pickle

import numpy as np
import pytest
from inspection_cases import CRACK, nested, nested_access, part, plant, recursion

import maintmodels as mm

MODELS = {
    "no age limit": plant(part(max_age=None, age=1500, last_inspection=1500)),
    "past its limit": plant(part(age=5000)),
    "one period": plant(part(failed=True), periods=1),
    "may wait": plant(part(failed=True, down_cost=16)),
    "copies": plant(part(count=2, max_age=1500), periods=4),
    "by period": plant(
        part(
            usage_rate=[1, 2, 0, 0.5, 1],
            inspect_cost=[1, 0, 1, 0.1, 1],
            finding_cost=[1, 2, 3, 4, 5],
        ),
        setup_cost=[0, 0, 3, 0, 1],
    ),
    "nested": nested(),
}


@pytest.mark.parametrize("name", MODELS)
def test_all_methods_equal_a_plain_recursion(name):
    model = MODELS[name]
    exact = recursion(model, nested_access if name == "nested" else None)
    for method in ("backward", "incremental-pruning", "alpha-min")[: 4 - len(model.parts)]:
        result = mm.solve(model, method)
        assert (result.value, result.status) == (pytest.approx(exact), "optimal")
    assert mm.solve(mm.to_pomdp(model), split=True).value == pytest.approx(exact)
    runs = mm.simulate(model, result, runs=3000)
    assert runs.mean == pytest.approx(exact, abs=4 * runs.stderr + 1e-9)


@pytest.mark.parametrize(
    ("name", "value", "states"),
    [("inspection-601", 21.0623103, 601), ("inspection-2353", 20.9057454, 2353)],
)
def test_reference_values(name, value, states):
    assert mm.solve(name).value == pytest.approx(value)
    result = mm.solve(name, "incremental-pruning")
    assert (result.value, result.lower, result.upper) == pytest.approx([value] * 3)
    assert result.states == states + 1  # the new part of period 0


def test_a_time_limit_leaves_a_priced_policy():
    result = mm.solve(plant(), "incremental-pruning", time_limit=1e-9)
    assert result.status == "limit"
    assert result.lower <= mm.solve(plant()).value <= result.value + 1e-12
    assert result.value == pytest.approx(mm.evaluate(plant(), result).value)


def test_baselines():
    names = ["optimal", "periodic", "never-inspect", "age", "run-to-failure"]
    rows = mm.compare("inspection-601", names, runs=1000).policies
    exact = [row.exact for row in rows]
    assert exact == sorted(exact, reverse=True)
    assert exact[2] == pytest.approx(18.2679286)
    assert all(abs(row.mean - row.exact) < 4 * row.stderr for row in rows)


def test_a_function_is_priced_like_the_rule_that_it_spells_out():
    def rule(state, period):
        due = [n for n, s in state.items() if s != mm.FAILED and s[0] - s[1] >= 1000]
        return {"inspect": due, "replace": [n for n, s in state.items() if s == mm.FAILED]}

    model = nested()
    same = mm.make_policy(model, "periodic", every=2)
    assert mm.evaluate(model, rule).value == pytest.approx(mm.evaluate(model, same).value)


def test_infinite_horizons():
    cycling = plant(
        part(usage_rate=mm.Cycle([1, 0.5])),
        periods=None,
        discount=0.6,
        revenue_rate=mm.Cycle([1, 2, 3]),
    )
    endless = plant(part(max_age=None), periods=None, discount=0.6)
    for model in (cycling, endless):
        result, long = mm.solve(model), mm.solve(model.updated(periods=45))
        assert (result.value, result.status) == (pytest.approx(long.value), "optimal")
        assert result.policy.cost_to_go({"blade": 500}, 2) == pytest.approx(
            long.policy.cost_to_go({"blade": 500}, 2)
        )
    small = plant(periods=None, discount=0.6)
    assert mm.solve(small, "incremental-pruning").value == pytest.approx(mm.solve(small).value)


def test_the_long_run_average_is_the_slope_of_the_finite_horizon():
    model = plant(part(count=2, max_age=1500), periods=None, discount=None)
    short, long = (mm.solve(model.updated(periods=n)).value for n in (240, 480))
    assert mm.solve(model).value == pytest.approx((long - short) / (240 * 500), rel=1e-6)
    with pytest.raises(mm.InputError, match="no long-run average"):
        mm.to_pomdp(model)


def test_a_field_of_stresses_has_the_same_value_as_its_pomdp():
    field = CRACK.updated(
        stress=[500, 800], volumes=[4, 1], critical_length=None, fracture_toughness=200
    )
    model = plant(part(crack=field))
    assert mm.solve(model, "epsilon-min").upper == pytest.approx(mm.solve(mm.to_pomdp(model)).value)
    assert mm.solve(model).value == pytest.approx(mm.solve(mm.to_pomdp(model)).value)


@pytest.mark.parametrize("unit", [0, 1e-9, 1e12])
def test_the_unit_of_money_does_not_matter(unit):
    def priced(unit):
        keys = ("replace_cost", "failure_cost", "inspect_cost", "finding_cost")
        return plant(part(**{key: unit * getattr(part(), key) for key in keys}), setup_cost=0)

    for method in ("auto", "incremental-pruning", "alpha-min"):
        result = mm.solve(priced(unit), method)
        assert result.status == "optimal"
        assert result.value == pytest.approx(unit * mm.solve(priced(1)).value, rel=1e-9, abs=0)


def test_the_calendar_is_what_decide_says():
    result = mm.solve("inspection-601")
    table, crack = result.tables["calendar"], result.model.components[0].crack
    assert result.details == {"inspect_in_periods": "7, 12", "replace_in_periods": "none"}
    for period, age, last, action in zip(
        *(table[k] for k in ("period", "age", "last_inspection", "action")), strict=True
    ):
        assert bool(result.policy.decide({"blade": (age, last)}, period).inspect) == (
            action == "inspect"
        )
    assert table["finding_chance"][12] == pytest.approx(crack.finding_chance(1800, 1050))
    assert np.prod(1 - np.array(table["failure_chance"][:7])) == pytest.approx(
        1 - crack.failure_chance(1050)
    )


def test_a_policy_answers_for_states_that_its_start_can_not_reach():
    policy = pickle.loads(pickle.dumps(mm.solve(plant()).policy))
    later = mm.solve(plant(part(age=1500, last_inspection=500), periods=4))
    costs = policy.cost_to_go({"blade": (1400, 500)}, 1)
    assert next(iter(costs.values())) == pytest.approx(later.value)
    assert policy.decide({"blade": "1500,500"}, 1) == later.policy.decide() == next(iter(costs))


def test_a_policy_from_another_model_is_priced_again_or_refused():
    result, dearer = mm.solve(plant()), plant(part(inspect_cost=5))
    assert mm.evaluate(dearer, result).value > mm.solve(dearer).value
    for other in (
        plant(step=400),
        plant(part(age=1000)),
        plant(part(max_age=500)),
        plant(periods=6),
    ):
        with pytest.raises(mm.InputError, match="Solve"):
            mm.evaluate(other, result)


def test_the_command_line(command):
    assert command("solve", "inspection-601", "--output", "r.zip", "--plot", "r.png")[0] == 0
    for state, decision in [("1800,1050", "inspect"), ("failed", "replace"), ("3600", "replace")]:
        output = command("decide", "r.zip", "--period", 12, "--state", f"blade={state}", "--json")[
            1
        ]
        assert json.loads(output)["decision"] == {"replace": [], "inspect": []} | {
            decision: ["blade"]
        }
    assert command("decide", "r.zip", "--state", "blade=100,200")[0] == 2
    assert command("export", "inspection-601", "m.pomdp", "--set", "time.step=900")[0] == 0
    again = mm.solve(mm.load_model("m.pomdp", {"time.periods": 20}))
    assert again.value == pytest.approx(
        mm.solve(mm.load_model("inspection-601", {"time.step": 900})).value
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: plant(part(inspect_after={"casin": 1})), "inspect_after: no component"),
        (lambda: plant(part(last_inspection=5)), "at most `age`"),
        (lambda: plant(part(finding_cost=[1, 2])), "finding_cost: lists 2 entries"),
        (lambda: plant(part(count=9)), "past the limit of 8"),
        (lambda: plant(part(crack=None, life=mm.Fixed(length=1))), "life: has no meaning"),
        (lambda: plant(failures="first"), "must be 'independent'"),
        (lambda: plant(min_reliability=0.9, step=2000), "even new parts miss"),
        (lambda: plant(part(count=2), max_replacements=1), "down_cost: is missing"),
        (lambda: plant(part(count=8, max_age=None), periods=50), "GB of memory"),
        (lambda: plant(part(max_age=None), periods=None, discount=0.99999, step=1), "`max_age`"),
    ],
)
def test_bad_models(make, words):
    with pytest.raises(mm.InputError, match=words):
        mm.solve(make())
