"""What couples the parts of an inspection model, and solving apart those that nothing does."""

import pytest
from inspection_cases import nested, part, plant, recursion

import maintmodels as mm

PAIR = part(max_age=1500, age=500, down_cost=30), part("disc", down_cost=20)
CONSTRAINTS = [{"min_reliability": 0.96}, {"maintain": "on_failure"}, {"max_replacements": 1}]


@pytest.mark.parametrize("keys", CONSTRAINTS, ids=lambda keys: next(iter(keys)))
def test_a_constraint_binds_as_in_a_plain_recursion(keys):
    model = plant(*PAIR, periods=4, **keys)
    exact = recursion(model)
    assert exact > mm.solve(plant(*PAIR, periods=4)).value + 1e-3
    for row in mm.compare(model, ["optimal", "run-to-failure"], runs=1000).policies:
        assert row.mean == pytest.approx(row.exact, abs=4 * row.stderr)
        assert row.exact == pytest.approx(exact) if row.policy == "optimal" else row.exact > exact
    endless = model.updated(periods=None, discount=0.3)
    result = mm.solve(endless)
    assert result.value == pytest.approx(mm.solve(endless.updated(periods=16)).value)
    assert result.value == pytest.approx(mm.evaluate(endless, result).value)
    assert result.tables["history"]["lower"][-1] == pytest.approx(result.value)


@pytest.mark.parametrize("keys", [{"min_reliability": 0.99}, {"maintain": "on_failure"}])
def test_the_pomdp_keeps_the_constraints(keys):
    model = plant(**keys)
    assert mm.solve(mm.to_pomdp(model), split=True).value == pytest.approx(recursion(model))


def test_a_crew_too_small_for_what_falls_due():
    model = plant(part(count=2, down_cost=1), max_replacements=1)
    with pytest.raises(mm.InputError, match="No policy can keep"):
        mm.solve(model).policy.decide({"blade 1": 2000, "blade 2": 2000}, 4)
    with pytest.raises(mm.InputError, match="breaks a constraint"):
        mm.evaluate(model, "run-to-failure")


def test_uncoupled_parts_are_solved_apart(tmp_path):
    model = plant(*PAIR, periods=4, setup_cost=0, revenue_rate=0.1)
    exact = 50 * sum(0.95**period for period in range(4)) - recursion(model)
    assert mm.solve(model, "incremental-pruning").value == pytest.approx(exact)
    mm.save_result(mm.solve(model), tmp_path / "r.zip")
    result = mm.load_result(tmp_path / "r.zip")
    assert (result.value, mm.evaluate(model, result).value) == pytest.approx([exact] * 2)

    nearly, state = model.updated(setup_cost=1e-12), {"blade": (1000, 500), "disc": "failed"}
    together = mm.solve(nearly)
    assert result.states < together.states
    assert result.tables["calendar"] == together.tables["calendar"]
    assert result.policy.cost_to_go(state, 1) == pytest.approx(together.policy.cost_to_go(state, 1))
    assert mm.evaluate(nearly, result).value == pytest.approx(exact)
    assert mm.simulate(model, result, runs=50).values == pytest.approx(
        mm.simulate(nearly, together, runs=50).values
    )


def test_many_copies_are_solved_once():
    one, many = (plant(part(count=n), setup_cost=0, periods=None) for n in (1, 30))
    single, result = mm.solve(one), mm.solve(many)
    assert (result.value, result.status) == (pytest.approx(30 * single.value), "optimal")
    assert result.states == single.states
    state = {own.name: 0 for own in many.parts} | {"blade 17": "failed"}
    assert result.policy.decide(state).replace == ("blade 17",)
    best, second, *_ = result.policy.cost_to_go().values()
    own_best, own_second, *_ = single.policy.cost_to_go().values()
    assert (best, second - best) == pytest.approx((result.value, own_second - own_best), rel=1e-5)


def test_access_for_an_inspection_couples_parts():
    parts = [part(name, inspect_cost=None, inspect_after={"casing": 0}) for name in "ab"]
    model = plant(*parts, part("c"), operations=nested().operations, setup_cost=0, periods=4)
    assert mm.solve(model).value == pytest.approx(mm.solve(model.updated(setup_cost=1e-12)).value)
    assert "2 groups" in mm.solve(model).notes[-1]
