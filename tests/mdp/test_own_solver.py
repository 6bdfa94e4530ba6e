"""Formulated models that go to another process, or to a solver that the user calls."""

import pickle

import cloudpickle
import pyomo.environ as pyo
import pytest
from loky import ProcessPoolExecutor
from small_models import COSTS, MODELS, MOVES, fixed_lives
from test_formulations import HORIZONS, follow, seal

import maintmodels as mm


def outage():
    part = mm.Component("blade", life=mm.Weibull(shape=3, scale=12), replace_cost=2)
    return mm.Outage(components=[part], periods=12, revenue_rate=5, loss_cost=20)


#: A model, its method, and a row that changes the solution.
PROGRAMS = {
    "lp": (lambda: seal(discount=0.9), "lp", lambda lp: lp.value[0, "seal=0"] <= 1),
    "dual-lp": (lambda: seal(periods=8), "dual-lp", lambda lp: lp.expected_failures <= 0.9),
    "mdp": (MODELS["mdp"][0], "dual-lp", lambda lp: lp.frequency[0, 1, 1] <= 0.5),
    "milp": (fixed_lives, "milp", lambda lp: lp.stop[2] == 0),
    "nlp": (outage, "nlp", lambda lp: lp.replace["blade", 1] == 1),
    "approximate-lp": (
        lambda: seal(discount=0.9),
        "approximate-lp",
        lambda lp: lp.objective.expr <= 1,
    ),
    "semi-markov": (MODELS["semi-markov"][0], "lp", lambda lp: lp.gain[0, 0] <= 0.5),
}


def edited(name):
    make, method, row = PROGRAMS[name]
    lp = mm.formulate(make(), method)
    lp.added = pyo.Constraint(rule=row)
    return lp


def values(lp):
    return [variable.value for variable in lp.component_data_objects(pyo.Var)]


def solve_pickled(data):
    return mm.solve(pickle.loads(data))


@pytest.mark.parametrize("module", [pickle, cloudpickle])
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_pickled_program_gives_the_same_policy(name, module):
    lp = edited(name)
    unsolved = module.dumps(lp)
    result = mm.solve(lp)
    for data in (unsolved, module.dumps(lp.clone())):
        again = solve_pickled(data)
        assert (again.value, again.status) == (pytest.approx(result.value), result.status)
        assert again.policy.decide() == result.policy.decide()


def test_programs_are_solved_in_a_worker_process():
    programs = [edited(name) for name in PROGRAMS]
    with ProcessPoolExecutor(1) as pool:
        results = list(pool.map(solve_pickled, map(pickle.dumps, programs)))
    for lp, result in zip(programs, results, strict=True):
        assert result.value == pytest.approx(mm.solve(lp).value)
        assert mm.evaluate(result.model, result.policy).value == pytest.approx(result.value)


@pytest.mark.parametrize("solver", ["appsi_highs", "glpk", "cbc"])
@pytest.mark.parametrize("name", [name for name in PROGRAMS if name != "nlp"])
def test_a_solution_from_pyomo_becomes_a_policy(name, solver):
    make, method, _ = PROGRAMS[name]
    model = make()
    lp, optimum = mm.formulate(model, method), mm.solve(model).value
    pyo.SolverFactory(solver).solve(lp)
    held = values(lp)
    result = mm.to_result(lp)
    assert (result.solver, values(lp)) == ("external", held)
    assert mm.evaluate(model, result.policy).value == pytest.approx(result.value)
    assert result.lower is None or result.lower <= optimum * (1 + 1e-9)
    if name != "approximate-lp":
        assert result.value == pytest.approx(optimum)
        assert result.status == ("feasible" if name == "milp" else "optimal")
    assert mm.solve(lp).value == pytest.approx(mm.solve(mm.formulate(model, method)).value)


@pytest.mark.parametrize("horizon", HORIZONS)
def test_a_constrained_solution_is_called_optimal_only_with_duals_that_prove_it(horizon):
    lp = mm.formulate(seal(**horizon), "dual-lp")
    free = mm.solve(lp)
    cap = 0.7 * pyo.value(lp.expected_failures)
    lp.cap = pyo.Constraint(expr=lp.expected_failures <= cap)
    pyo.SolverFactory("glpk").solve(lp)
    result = mm.to_result(lp)
    assert follow(result.policy, **horizon)[:2] == pytest.approx([result.value, cap])
    assert (result.status, result.lower) == ("feasible", pytest.approx(free.value))

    lp.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("glpk").solve(lp)
    assert mm.to_result(lp).status == "optimal"
    lp.dual[lp.cap] *= 3
    assert mm.to_result(lp).lower < result.value * (1 - 1e-3)


def test_a_poor_solution_gives_its_own_policy_and_is_not_called_optimal():
    lp = mm.formulate(fixed_lives(), "milp")
    lp.objective.sense = pyo.maximize
    pyo.SolverFactory("appsi_highs").solve(lp)
    lp.objective.sense = pyo.minimize
    result = mm.to_result(lp)
    assert (result.status, result.value, result.lower) == ("feasible", 8 * 12, None)

    lp = mm.formulate(mm.MDP(MOVES, costs=COSTS, layout="by_state", discount=0.9), "dual-lp")
    lp.objective.sense = pyo.maximize
    pyo.SolverFactory("appsi_highs").solve(lp)
    lp.objective.sense = pyo.minimize
    result = mm.to_result(lp)
    assert (result.status, result.value) == ("feasible", pytest.approx(5 / (1 - 0.9)))


def test_the_controls_of_an_outage_program_become_its_plan():
    model = outage()
    lp = mm.formulate(model)
    lp.replace["blade", 2].fix(1)
    for k in set(lp.periods) - {2}:
        lp.replace["blade", k].fix(0)
    mm.solve(lp)
    lp.replace.unfix()  # the values are now a poor solution, which a search would improve
    result = mm.to_result(lp)
    assert result.decision == {"outages": [{"period": 2, "replace": ["blade"]}]}
    assert (result.status, result.value) == ("feasible", pytest.approx(pyo.value(lp.profit)))
    assert result.value < mm.solve(model).value - 0.1


@pytest.mark.parametrize("name", PROGRAMS)
def test_values_that_are_no_solution_are_refused(name):
    make, method, row = PROGRAMS[name]
    lp = mm.formulate(make(), method)
    with pytest.raises(mm.InputError, match="holds no solution"):
        mm.to_result(lp)
    mm.solve(lp)
    lp.added = pyo.Constraint(rule=row)
    with pytest.raises(mm.InputError, match="added is violated by"):
        mm.to_result(lp)


@pytest.mark.parametrize("thing", ["t1", None, pyo.ConcreteModel()])
def test_only_a_formulated_model_has_a_policy(thing):
    with pytest.raises(mm.InputError, match="that `formulate` gave"):
        mm.to_result(thing)
