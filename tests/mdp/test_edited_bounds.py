"""What the bounds of `lp`, `dual-lp` and `milp` claim, where a solver's word would mislead."""

import itertools
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from small_models import COSTS, MOVES, fixed_lives
from test_formulations import HORIZONS, follow, seal

import maintmodels as mm
from maintmodels import solvers
from maintmodels.mdp import programs


def assert_holds(result, optimum):
    slack = 1e-9 * abs(optimum)
    assert result.lower is None or result.lower <= optimum + slack
    assert result.upper is None or result.upper >= optimum - slack
    assert result.status != "optimal" or result.value == pytest.approx(optimum, rel=1e-7)


def rare_windfall(costs=((1, 2), (-1e12, -1e12))):
    """From state 0: pay 1 and stay, or pay 2 for a probability of 1e-11 of earning 1e12."""
    moves = np.zeros((2, 2, 2))
    moves[:, :, 0] = 1
    moves[0, 1] = 1 - 1e-11, 1e-11
    return mm.MDP(moves, costs=costs, layout="by_state", discount=0.5)


def test_a_probability_too_small_for_the_solver_does_not_make_a_false_bound():
    optimum = (2 - 0.5 * 10) / (1 - 0.5)
    for method in ("lp", "dual-lp"):
        assert_holds(mm.solve(rare_windfall(), method), optimum)
        lp = mm.formulate(rare_windfall(), method)
        assert_holds(mm.solve(lp), optimum)
    lp.cap = pyo.Constraint(expr=lp.frequency[0, 0, 1] <= 1)
    result = mm.solve(lp)
    assert result.bounds_are == "proven"
    assert_holds(result, 1 + (2 - 0.5 * 10))
    lp.switch = pyo.Var(within=pyo.Binary)
    lp.switched = pyo.Constraint(expr=lp.frequency[0, 0, 1] <= lp.switch)
    assert mm.solve(lp).bounds_are == "estimated"


def test_a_cap_that_only_the_cleaned_program_meets_is_reported_as_broken():
    lp = mm.formulate(rare_windfall(costs=[[2, 1], [0, 0]]), "dual-lp")
    lp.cap = pyo.Constraint(expr=lp.frequency[0, 1, 0] + lp.frequency[0, 1, 1] <= 1e-13)
    result = mm.solve(lp)
    assert (result.status, result.upper) == ("feasible", None)
    assert "The policy does not meet cap." in result.notes


def test_a_policy_that_costs_what_the_frequencies_do_may_still_break_a_row():
    """State 0 can stay for ever or go to 1 for ever. No rule does each half of the time."""
    lp = mm.formulate(
        mm.MDP(np.eye(2)[[[0, 1], [1, 1]]], costs=np.ones((2, 2)), layout="by_state"), "dual-lp"
    )
    lp.half = pyo.Constraint(expr=lp.frequency[0, 0, 0] == 0.5)
    result = mm.solve(lp)
    assert (result.status, result.value, result.upper) == ("feasible", pytest.approx(1), None)
    assert "The policy does not meet half." in result.notes


def test_a_random_choice_between_recurrent_classes_meets_its_row():
    moves = np.eye(3)[[[1, 2], [1, 1], [2, 2]]]
    lp = mm.formulate(mm.MDP(moves, costs=[[0, 0], [1, 1], [5, 5]]), "dual-lp")
    lp.cap = pyo.Constraint(expr=lp.frequency[0, 1, 0] + lp.frequency[0, 1, 1] <= 0.25)
    result = mm.solve(lp)
    assert (result.status, result.value) == ("optimal", pytest.approx(0.25 + 0.75 * 5))
    assert result.policy.chances(0) == pytest.approx({0: 0.25, 1: 0.75})


@pytest.mark.parametrize("horizon", HORIZONS)
def test_a_loose_solver_does_not_make_a_false_bound(horizon):
    lp = mm.formulate(seal(**horizon), "dual-lp")
    mm.solve(lp)
    lp.cap = pyo.Constraint(expr=lp.expected_failures <= 0.7 * pyo.value(lp.expected_failures))
    optimum = mm.solve(lp).value
    lp.objective.set_value(1e-12 * lp.expected_cost)  # any basis is optimal within the tolerances
    result = mm.solve(lp, solver="gurobi")
    assert result.lower is not None
    assert_holds(result, optimum)


@pytest.mark.parametrize("scale", [1e-3, 1, -40])
def test_a_multiple_of_the_cost_is_still_the_cost(scale):
    lp = mm.formulate(seal(discount=0.9), "dual-lp")
    lp.cap = pyo.Constraint(expr=lp.expected_failures <= 1.2)
    optimum = mm.solve(lp).value
    lp.objective.set_value(scale * lp.expected_cost + 7)
    lp.objective.sense = pyo.minimize if scale > 0 else pyo.maximize
    result = mm.solve(lp)
    assert (result.status, result.lower) == ("optimal", pytest.approx(optimum))
    assert not hasattr(lp, "dual")


def test_a_penalty_that_is_not_paid_still_changes_the_objective():
    lp = mm.formulate(mm.MDP(MOVES, layout="by_state", costs=COSTS, discount=0.9), "dual-lp")
    lp.expected_cost += 100 * lp.frequency[0, 1, 1]
    assert mm.solve(lp).lower is None

    lp = mm.formulate(fixed_lives(), "milp")
    lp.objective.expr += 1e4 * lp.stop[2]
    result = mm.solve(lp)
    assert (result.status, result.lower) == ("feasible", None)
    assert result.value > 36


def block_replacement_cost(part, months):
    """By month in the long run, if a Weibull part is replaced in these months and at failure."""
    survival = np.exp(-((np.arange(14) / part.life.scale) ** part.life.shape))
    lasts = survival[1:] / survival[:-1]
    ages, failed, total = np.zeros(13), 0.0, 0.0
    for t in range(min(months), min(months) + 13):
        replaced = 1.0 if t % 12 in months else failed
        if t > min(months):
            total += replaced * part.replace_cost.cycle[t % 12]
            total += failed * part.failure_cost.cycle[t % 12]
        ages *= t % 12 not in months
        ages[0] = replaced
        failed = ages @ (1 - lasts)
        ages = np.roll(ages * lasts, 1)
    return total / 12


def test_seasons_in_which_every_working_part_is_replaced_or_none_is():
    model = mm.load_model("seasonal")
    lp = mm.formulate(model, "dual-lp")
    lp.y = pyo.Var(lp.periods, within=pyo.Binary)
    lp.block = pyo.ConstraintList()
    for t, state, action in lp.choices:
        if "failed" not in state:
            lp.block.add(
                lp.frequency[t, state, action] <= (lp.y[t] if action != "{}" else 1 - lp.y[t])
            )
    result = mm.solve(lp)
    assert (result.status, result.bounds_are) == ("optimal", "proven")
    assert 12 * result.value == pytest.approx(38.4665, abs=5e-5)
    months = {t for t in lp.periods if lp.y[t].value == 1}
    assert block_replacement_cost(model.parts[0], months) == pytest.approx(result.value)
    assert mm.evaluate(model, result.policy).value == pytest.approx(result.value)


@pytest.mark.parametrize("gap", [None, 0.5])
def test_integer_variables_give_the_best_deterministic_policy(gap):
    model = seal(discount=0.9)
    lp = mm.formulate(model, "dual-lp")
    lp.cap = pyo.Constraint(expr=lp.expected_failures <= 1.2)
    lp.taken = pyo.Var(lp.choices, within=pyo.Binary)
    lp.used = pyo.Constraint(lp.choices, rule=lambda lp, *c: lp.frequency[c] <= 10 * lp.taken[c])
    lp.one = pyo.Constraint(
        lp.states, rule=lambda lp, *s: sum(lp.taken[c] for c in lp.choices if c[:2] == s) == 1
    )
    totals = []
    for ages in itertools.product([False, True], repeat=4):

        def chances(state, period, ages=ages):
            return {state["seal"] == mm.FAILED or ages[state["seal"]]: 1.0}

        totals.append(follow(SimpleNamespace(chances=chances), discount=0.9))
    optimum = min(cost for cost, failures, _ in totals if failures <= 1.2)
    result = mm.solve(lp, gap=gap)
    assert_holds(result, optimum)
    assert gap or result.status == "optimal"


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("horizon", HORIZONS)
@pytest.mark.parametrize("method", ["lp", "dual-lp"])
def test_the_policy_is_read_from_the_solvers_answer(method, horizon, warm, monkeypatch):
    """A solver that is kept from one choice gives other values, and other frequencies."""
    if warm:
        monkeypatch.setattr(programs, "WARM_START_FROM", 0)
    model = seal(**horizon)
    optimum = follow(mm.solve(model).policy, **horizon)[0]
    result = mm.solve(model, method)
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum))
    assert not any("not the optimal" in note for note in result.notes)

    real_run = solvers.run

    def run_without_keeping(lp, *settings):
        for choice in (c for c in lp.choices if c[1:] == ("seal=1", "{}") or c[1:] == (2, 0)):
            if method == "lp":
                lp.bellman[choice].set_value(lp.bellman[choice].body <= 100)
            else:
                lp.frequency[choice].fix(0)
        return real_run(lp, *settings)

    monkeypatch.setattr(solvers, "run", run_without_keeping)
    misled = mm.solve(model, method)
    if method == "lp":
        assert any("not the optimal" in note for note in misled.notes)
    else:
        assert misled.status == "feasible"
        assert misled.value > 1.1 * optimum


@pytest.mark.parametrize("solver", ["highs", "gurobi", "cbc", "glpk"])
def test_a_huge_penalty_does_not_hide_the_other_costs_from_the_milp(solver):
    parts = [
        mm.Component(f"{n}", life=mm.Fixed(length=n), replace_cost=n / 3, failure_cost=1e15)
        for n in (3, 4, 6)
    ]
    model = mm.Replacement(components=parts, setup_cost=2, periods=14)
    optimum = mm.solve(model, "backward").value
    for result in (
        mm.solve(model, "milp", solver=solver),
        mm.solve(mm.formulate(model, "milp"), solver=solver),
    ):
        assert (result.status, result.value) == ("optimal", pytest.approx(optimum))
        assert_holds(result, optimum)


def test_a_heavy_discount_does_not_hide_late_costs_from_the_milp():
    parts = [mm.Component(f"{n}", life=mm.Fixed(length=n), replace_cost=1) for n in (18, 20)]
    model = mm.Replacement(components=parts, setup_cost=50, periods=24, discount=0.2)
    optimum = mm.solve(model, "backward").value
    result = mm.solve(model, "milp")
    assert (result.status, result.value / optimum) == ("optimal", pytest.approx(1))


def test_a_plan_that_the_model_does_not_allow_is_not_called_optimal():
    lp = mm.formulate(fixed_lives(), "milp")
    lp.covered.deactivate()
    result = mm.solve(lp)
    assert (result.status, result.upper) == ("feasible", None)
    assert any("may break" in note for note in result.notes)


def test_a_stop_that_replaces_nothing_leaves_the_plan_without_a_bound():
    lp = mm.formulate(fixed_lives().updated(setup_cost=1e-3), "milp")
    lp.stop[0].fix(1)
    lp.idle = pyo.Constraint(lp.parts, rule=lambda lp, name: lp.replace[name, 0] == 0)
    result = mm.solve(lp)
    assert (result.status, result.lower) == ("feasible", None)


@pytest.mark.parametrize(
    ("method", "name"), [("lp", "value"), ("dual-lp", "frequency"), ("milp", "replace")]
)
def test_a_removed_variable_is_an_error_that_says_so(method, name):
    lp = mm.formulate(fixed_lives(), method)
    lp.del_component(name)
    with pytest.raises(mm.MaintModelsError):
        mm.solve(lp)


def test_a_solvers_optimum_counts_only_within_the_tolerance_or_the_users_gap(monkeypatch):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(within=pyo.Binary)
    model.cost = pyo.Objective(expr=10 + model.x)
    stopped = solvers.Outcome("optimal", "highs", 10.0, 9.0, "Optimal")
    monkeypatch.setattr(solvers, "run", lambda *_: stopped)
    assert mm.solve(model, solver_options={"mip_abs_gap": 2}).status == "feasible"
    result = mm.solve(model, gap=0.5)
    assert (result.status, result.lower) == ("optimal", 9)
    assert "within the gap of 0.5" in result.notes[0]
