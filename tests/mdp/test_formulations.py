"""Pyomo models that the user changes."""

from collections import defaultdict

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

import maintmodels as mm
from maintmodels.mdp import programs

HAZARD = [0.05, 0.15, 0.3, 0.5]
HORIZONS = [{"periods": 8}, {"periods": 8, "discount": 0.9}, {"discount": 0.9}, {}]


def seal(**horizon):
    part = mm.Component("seal", life=mm.Discrete(hazard=HAZARD), replace_cost=3, failure_cost=1)
    return mm.Replacement(components=[part], **horizon)


def follow(policy, periods=None, discount=None):
    """The cost, failures and replacements of a policy for `seal`, by pushing chances forward."""
    chances, totals = {0: 1.0}, np.zeros(3)
    for t in range(periods or 300):
        following, here = defaultdict(float), np.zeros(3)
        for state, chance in chances.items():
            for action, share in policy.chances({"seal": state}, t).items():
                age, mass = 0 if action else state, chance * share
                cost = (3 + (state == mm.FAILED)) * bool(action)
                here += mass * np.array([cost, HAZARD[age], bool(action)])
                following[mm.FAILED] += mass * HAZARD[age]
                following[min(age + 1, 3)] += mass * (1 - HAZARD[age])
        chances, weight = following, (discount or 1) ** t
        totals += here * (np.array([weight, 1, 1]) if periods else weight)
    return totals if periods or discount else here


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize("horizon", HORIZONS)
def test_a_cap_on_failures_gives_a_randomised_policy_that_keeps_it(
    horizon, solver, warm, monkeypatch
):
    if warm:
        monkeypatch.setattr(programs, "WARM_START_FROM", 0)
    lp = mm.formulate(seal(**horizon), "dual-lp")
    free = mm.solve(lp, solver=solver)
    named = [lp.expected_cost, lp.expected_failures, lp.expected_replacements]
    assert follow(free.policy, **horizon) == pytest.approx([pyo.value(e) for e in named])

    cap = 0.7 * pyo.value(lp.expected_failures)
    lp.cap = pyo.Constraint(expr=lp.expected_failures <= cap)
    result = mm.solve(lp, solver=solver)
    cost, failures, _ = follow(result.policy, **horizon)
    assert (result.status, result.solver) == ("optimal", solver)
    assert (cost, failures) == pytest.approx((result.value, cap))
    assert result.lower > free.upper
    assert any("basis" in note for note in result.notes) == (warm and solver == "highs")
    periods = range(horizon.get("periods", 1))
    mixes = [result.policy.chances({"seal": age}, t) for age in range(4) for t in periods]
    assert sum(len(mix) > 1 for mix in mixes) == 1  # one added row, one randomised state


def test_the_constrained_optimum_equals_its_lagrangian_dual():
    lp = mm.formulate(seal(discount=0.9), "dual-lp")
    lp.cap = pyo.Constraint(expr=lp.expected_failures <= 1.2)

    def bound(price):
        part = seal(discount=0.9).components[0].updated(failure_cost=1 + price / 0.9)
        model = mm.Replacement(components=[part], discount=0.9)
        return 1.2 * price - mm.solve(model, tolerance=1e-11).value

    best = optimize.minimize_scalar(bound, bracket=(0, 10), method="golden", tol=1e-10)
    assert mm.solve(lp).value == pytest.approx(-best.fun, rel=1e-7)


def test_a_budget_ties_parts_that_nothing_else_couples():
    lp = mm.formulate(mm.load_model("fleet-3", {"time.periods": 6}), "dual-lp")
    free = mm.solve(lp)
    assert pyo.value(lp.expected_spending) == pytest.approx(
        sum(0.95**t * pyo.value(lp.spending[t]) for t in range(6))
    )
    lp.budget = pyo.Constraint(lp.periods, rule=lambda lp, t: lp.spending[t] <= 5)
    result = mm.solve(lp)
    assert (result.status, result.value) == ("optimal", pytest.approx(pyo.value(lp.expected_cost)))
    assert result.value > free.value
    assert max(map(pyo.value, lp.spending.values())) == pytest.approx(5)
    assert pyo.value(lp.expected_replacements) == pytest.approx(
        sum(map(pyo.value, lp.spending.values())) / 7
    )


def test_counts_of_parts_that_share_an_axis():
    parts = [
        mm.Component("a", life=mm.Discrete(hazard=[0.1]), replace_cost=2, failed=True),
        mm.Component("b", life=mm.Discrete(hazard=[0.3]), replace_cost=5, failure_cost=9),
    ]
    lp = mm.formulate(mm.Replacement(components=parts, setup_cost=1, periods=4), "dual-lp")
    result = mm.solve(lp)
    occasions = 1 + 3 * (1 - 0.9 * 0.7)
    assert [pyo.value(lp.failures[name]) for name in "ab"] == pytest.approx([0.4, 1.2])
    assert [pyo.value(lp.replacements[name]) for name in "ab"] == pytest.approx([1.3, 0.9])
    assert pyo.value(lp.expected_occasions) == pytest.approx(occasions)
    assert pyo.value(lp.expected_spending) == pytest.approx(occasions + 2 * 1.3 + 5 * 0.9)
    assert result.value == pytest.approx(pyo.value(lp.expected_spending) + 9 * 0.9)


def test_a_randomised_policy_is_saved_and_draws_from_a_seed(tmp_path):
    lp = mm.formulate(seal(discount=0.9), "dual-lp")
    lp.cap = pyo.Constraint(expr=lp.expected_failures <= 1.2)
    result = mm.solve(lp, seed=4)
    mm.save_result(result, tmp_path / "mixed.zip")
    (state,) = [{"seal": a} for a in range(4) if len(result.policy.chances({"seal": a})) > 1]
    first, second = (mm.load_result(tmp_path / "mixed.zip").policy for _ in range(2))
    assert first.chances(state) == result.policy.chances(state)
    draws = [first.decide(state) for _ in range(1000)]
    assert draws[:50] == [second.decide(state) for _ in range(50)]
    assert draws.count(()) / 1000 == pytest.approx(first.chances(state)[()], abs=0.05)
    assert first.decide(state, seed=1) == second.decide(state, seed=1)


def test_a_changed_objective_gives_the_policys_own_cost_and_no_bounds():
    lp = mm.formulate(seal(discount=0.9), "dual-lp")
    lp.objective.set_value(lp.expected_failures)
    result = mm.solve(lp)
    assert (result.lower, result.upper) == (None, None)
    assert result.value == pytest.approx(follow(result.policy, discount=0.9)[0])
    assert result.policy.decide({"seal": 1}) == ("seal",)


def test_a_mixture_of_long_runs_is_not_called_optimal():
    """Half the budget buys "keep it up" half of the time and "let it go for ever" otherwise."""
    wear = mm.Condition(transitions=[[0.5, 0.5], [0, 1]], operating_cost=[0, 10])
    model = mm.Replacement(components=[mm.Component("m", condition=wear, replace_cost=3)])
    lp = mm.formulate(model, "dual-lp")
    lp.frequency[0, "m=0", "{m}"].fix(0)
    lp.budget = pyo.Constraint(expr=lp.expected_spending <= 0.5)
    assert mm.solve(lp).value == pytest.approx(5.5)  # here one randomised rule does it

    mdp = mm.MDP(np.eye(2)[[[0, 1], [1, 0]]], costs=[[0, 9], [1, 9]])
    lp = mm.formulate(mdp, "dual-lp")
    lp.cap = pyo.Constraint(expr=lp.frequency[0, 0, 0] <= 0.5)
    result = mm.solve(lp)
    assert result.status == "feasible"
    assert any("may break" in note for note in result.notes)


def test_a_penalty_inside_the_named_cost_counts_as_a_changed_objective():
    lp = mm.formulate(seal(discount=0.9), "dual-lp")
    lp.expected_cost += 50 * lp.expected_failures
    assert mm.solve(lp).lower is None
    lp.objective.deactivate()
    assert mm.solve(lp).lower is None


def test_frequencies_from_another_start_are_not_called_optimal():
    lp = mm.formulate(seal(discount=0.9), "dual-lp")
    for state, arrivals in (((0, "seal=0"), 0), ((0, "seal=failed"), 1)):
        lp.balance[state].set_value(lp.balance[state].body == arrivals)
    result = mm.solve(lp)
    assert result.status == "feasible"
    assert "own rows were changed" in result.notes[0]


@pytest.mark.parametrize("horizon", HORIZONS)
def test_forbidding_a_choice_means_the_same_in_both_programs(horizon):
    model = seal(**horizon)
    values, frequencies = mm.formulate(model, "lp"), mm.formulate(model, "dual-lp")
    for choice in values.choices:
        if choice[1:] == ("seal=2", "{}"):
            values.bellman[choice].deactivate()
            frequencies.frequency[choice].fix(0)
    result = mm.solve(values)
    assert (result.status, result.value) == ("optimal", pytest.approx(mm.solve(frequencies).value))
    assert result.policy.decide({"seal": 2}, 4) == ("seal",)
    assert result.value > mm.solve(model).upper


@pytest.mark.parametrize(("horizon", "periods"), list(zip(HORIZONS, [8, 8, 10, 1], strict=True)))
def test_a_cap_out_of_reach_is_named_with_the_nearest_figure(horizon, periods):
    lp = mm.formulate(seal(**horizon), "dual-lp")
    lp.cap = pyo.Constraint(expr=lp.expected_failures <= 0.01)
    with pytest.raises(mm.InfeasibleError, match=f"cap: the least .* is {0.05 * periods:g},"):
        mm.solve(lp)
    lp.cap.set_value(lp.expected_replacements >= 11)
    with pytest.raises(mm.InfeasibleError, match=f"cap: the most .* is {periods},"):
        mm.solve(lp)


def test_caps_that_are_impossible_together_are_infeasible():
    lp = mm.formulate(seal(discount=0.9), "dual-lp")
    lp.cap = pyo.Constraint(expr=lp.expected_failures <= 0.6)
    lp.budget = pyo.Constraint(expr=lp.expected_replacements <= 3)
    with pytest.raises(mm.InfeasibleError, match="Relax"):
        mm.solve(lp)


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("horizon", HORIZONS)
def test_the_program_over_values_holds_the_optimum_itself(horizon, warm, monkeypatch):
    if warm:
        monkeypatch.setattr(programs, "WARM_START_FROM", 0)
    lp = mm.formulate(seal(**horizon)).clone()
    result = mm.solve(lp)
    own = (lp.value if horizon else lp.gain)[0, "seal=0"].value
    assert own == pytest.approx(follow(mm.solve(seal(**horizon)).policy, **horizon)[0])
    assert (result.status, result.method, result.value) == ("optimal", "lp", pytest.approx(own))


def test_changed_values_give_their_greedy_policy_at_its_true_cost():
    lp = mm.formulate(seal(discount=0.9))
    lp.low = pyo.Constraint(expr=lp.value[0, "seal=0"] <= -50)
    result = mm.solve(lp)
    assert "not the optimal ones" in result.notes[0]
    assert result.value == pytest.approx(follow(result.policy, discount=0.9)[0])
    assert result.lower <= mm.solve(seal(discount=0.9)).upper


def test_any_pyomo_model_can_be_solved():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(within=pyo.NonNegativeIntegers, bounds=(0, 7.5))
    model.profit = pyo.Objective(expr=2 * model.x, sense=pyo.maximize)
    result = mm.solve(model, time_limit=10, gap=1e-6, threads=1, seed=3)
    assert (result.sense, result.status, result.value, result.policy) == (
        "max",
        "optimal",
        14,
        None,
    )


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_an_exported_program_has_the_same_optimum(suffix, tmp_path):
    odd = seal().components[0].updated(name='ö "x" \\ <= 1', count=2)
    model = mm.Replacement(components=[odd], setup_cost=2, discount=0.9)
    mm.export(mm.formulate(model, "dual-lp"), tmp_path / f"plant.{suffix}")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / f"plant.{suffix}"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(mm.solve(model).value)
