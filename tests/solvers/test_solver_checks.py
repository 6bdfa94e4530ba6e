"""Models on which a solver's own word is wrong, and random ones, against known optima."""

import math
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
import random_programs
from test_feasibility import violation
from test_solvers import PROFILED, SENSES, blend, knapsack, optimise, values

import maintmodels as mm
from maintmodels.core.errors import InfeasibleError, SolverError, UnboundedError
from maintmodels.solvers import Settings, attempts, branching, run
from maintmodels.solvers.adapters import Answer, highs

IPOPT = ["cyipopt", "casadi"]


def variables(*bounds):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(bounds)), bounds=lambda _, j: bounds[j])
    m.rows = pyo.ConstraintList()
    return m, *m.x.values()


def big_m(size, sign=1):
    """Opening costs 100 + 5, and doing without costs 250."""
    m, x, z = variables((0, None), (0, None))
    m.b = pyo.Var(domain=pyo.Binary)
    m.rows.add(x <= size * m.b)
    m.rows.add(x + z >= 5)
    return optimise(m, 100 * m.b + x + 50 * z, sign)


def assert_holds(case, outcome, gap=0.0):
    """The bound is true, the solution is feasible, and "optimal" is within the gap."""
    size = abs(case.least) + case.unit
    assert violation(case.model) is None
    assert case.sign * outcome.bound <= case.least + 1e-9 * size
    assert outcome.status == "optimal"
    assert case.sign * outcome.objective == pytest.approx(case.least, abs=(gap + 2e-6) * size)


@pytest.mark.parametrize("spread", [0, 8])
@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("lp", [*PROFILED, "ipopt"]),
        ("milp", PROFILED),
        ("qp", ["auto", "gurobi", "ipopt"]),
        ("nonconvex", ["gurobi"]),
    ],
)
def test_random_programs_against_enumeration(kind, names, spread):
    for seed in (0, 1, 2, 5, 14, 19, 22, 34, 48):
        case = random_programs.general(seed, kind, spread)
        for name in names:
            if math.isfinite(case.least):
                assert_holds(case, run(case.model, name))
            else:
                with pytest.raises(InfeasibleError if case.least > 0 else UnboundedError):
                    run(case.model, name)


def test_cbcs_preprocessing_loses_no_optimum():
    case = random_programs.general(242, "milp", spread=3)
    assert_holds(case, run(case.model, "cbc"))


@pytest.mark.parametrize("name", ["highs", "ipopt"])
def test_infeasible_is_confirmed_where_simplex_alone_fails(name):
    case = random_programs.general(216, "qp", spread=3)
    assert case.least == math.inf
    with pytest.raises(InfeasibleError):
        run(case.model, name)


def test_programs_whose_coefficients_span_ten_digits():
    case = random_programs.general(109, "nonconvex", spread=10)  # presolve cuts off its optimum
    assert_holds(case, run(case.model, "gurobi"))
    case = random_programs.general(114, "milp", spread=10)  # infeasible without its tiny terms
    assert case.least == -math.inf
    with pytest.raises(UnboundedError):
        run(case.model, "highs")


@pytest.mark.parametrize("name", PROFILED)
def test_random_fixed_charges_with_a_huge_m(name):
    for seed in (0, 1, 4):
        case = random_programs.fixed_charge(seed, spread=8)
        assert_holds(case, run(case.model, name))


@pytest.mark.parametrize("name", PROFILED)
@pytest.mark.parametrize("unit", [3e-5, 1e-12, 1e15])
def test_a_knapsack_in_any_unit(name, unit):
    """At 3e-5 the objective is near 0.009, and CBC ignores gains below 1e-5."""
    for seed in (3, 9, 11):
        case = random_programs.knapsack(seed)
        case.model.goal.expr *= unit
        case = case._replace(least=unit * case.least, unit=unit)
        assert_holds(case, run(case.model, name))


def test_cbcs_bound_holds_where_the_objective_may_not_be_scaled():
    for seed in (3, 9, 11):
        case = random_programs.knapsack(seed)
        case.model.goal.expr *= 3e-5
        outcome = run(case.model, "cbc", Settings(options={"allowableGap": 0}))
        assert case.sign * outcome.bound <= 3e-5 * case.least
        assert outcome.status == "feasible"


@pytest.mark.parametrize("name", ["highs", "gurobi", "cbc"])
def test_a_wide_gap_leaves_a_true_bound(name):
    for seed in (6, 42):
        case = random_programs.knapsack(seed, spread=8)
        assert_holds(case, run(case.model, name, Settings(gap=0.05)), gap=0.05)


@pytest.mark.parametrize(("gap", "constant"), [(0.5, 0), (None, 1e7)])
def test_a_nonconvex_qp_has_gurobis_bound_and_not_its_incumbent(gap, constant):
    """It is concave in each variable, so its least is at a corner of the box."""
    stopped_short = 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        square, line = rng.normal(size=(14, 14)), rng.normal(size=14)
        np.fill_diagonal(square, -abs(square.diagonal()))
        corners = 2.0 * (np.arange(2**14)[:, None] >> np.arange(14) & 1) - 1
        least = constant + (((corners @ square) * corners).sum(axis=1) + corners @ line).min()
        m, *x = variables(*[(-1, 1)] * 14)
        x = np.array(x)
        optimise(m, x @ square @ x + line @ x + constant, 1)
        result = mm.solve(m, solver="gurobi", gap=gap)
        assert result.lower <= least <= result.upper + 1e-7
        stopped_short += result.lower < least - 0.01
    assert stopped_short


@SENSES
@pytest.mark.parametrize("name", ["highs", "gurobi", *IPOPT])
def test_a_qp_with_a_far_optimum_along_a_flat_direction(name, sign):
    m, x, y = variables((None, None), (0, 1e8))
    m.rows.add(x + y >= 1)
    outcome = run(optimise(m, (x - 3) ** 2 - y, sign), name)
    assert outcome.status == "optimal"
    assert (outcome.objective, outcome.bound) == pytest.approx((-sign * 1e8,) * 2, rel=1e-12)


@pytest.mark.parametrize("name", ["gurobi", *IPOPT])
def test_a_barriers_solution_is_polished_until_it_is_proven(name):
    """The bound on x is active with a multiplier of 0, so a barrier stays well off it."""
    m, x, y = variables((0, None), (None, None))
    m.rows.add(x + y <= 5)
    outcome = run(optimise(m, x**2 + (x - y) ** 2, 1), name)
    assert (outcome.status, outcome.notes) == ("optimal", ())
    assert values(m.x) == pytest.approx([0, 0], abs=1e-12)


def test_highs_does_not_cycle_for_ever_on_a_qp():
    m, x, y = variables((None, None), (0, 1e8))
    m.rows.add(x + y >= 1)
    optimise(m, (x - 3) ** 2 - y, 1)
    cycling = Settings(options={"qp_regularization_value": 1e-7})
    assert run(m, "auto", cycling).objective == pytest.approx(-1e8)


@pytest.mark.parametrize("name", [*PROFILED, "auto"])
def test_a_small_cost_on_a_long_range_counts(name):
    m, x, y = variables((1, 2), (0, 1e12))
    m.rows.add(x + y >= 1)
    outcome = run(optimise(m, x - 1e-11 * y, 1), name)
    assert (outcome.objective, outcome.bound) == pytest.approx((-9, -9))


def test_a_false_optimum_is_doubted_and_auto_goes_on(monkeypatch):
    solve = highs.solve
    poor = np.array([0.0, 4, 2, 5])
    monkeypatch.setattr(highs, "solve", lambda job: replace(solve(job), values=poor))
    monkeypatch.setattr("maintmodels.solvers.checks._polished", lambda *_: None)
    m = blend()
    m.x.setlb(0)
    outcome = run(m, "highs")
    assert (outcome.status, outcome.objective) == ("feasible", 20)
    assert outcome.bound == pytest.approx(17)
    assert "may not be optimal" in outcome.notes[-1]
    outcome = run(m)
    assert (outcome.status, outcome.solver, outcome.objective) == ("optimal", "gurobi", 17)
    assert outcome.notes[0].startswith("Passed over highs")


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (Answer("failed", "Solve error"), "Solve error"),
        (Answer("optimal", "Optimal", np.array([3.0, 0, 2, 5])), "demand is violated by 1"),
        (Answer("optimal", "Optimal", np.full(4, np.nan)), "has no value"),
    ],
)
def test_auto_goes_on_after_a_failure_even_with_raw_options(monkeypatch, answer, reason):
    monkeypatch.setattr(highs, "solve", lambda job: answer)
    m = blend()
    with pytest.raises(SolverError, match=reason):
        run(m, "highs")
    assert values(m.x) == [None] * 4
    outcome = run(m, "auto", Settings(options={"random_seed": 1}))
    assert (outcome.solver, outcome.objective) == ("gurobi", 17)
    assert reason in outcome.notes[0]


@SENSES
@pytest.mark.parametrize("size", [1e8, 1e11])
@pytest.mark.parametrize("name", PROFILED)
def test_a_big_m_row_holds_after_rounding(name, size, sign):
    m = big_m(size, sign)
    result = mm.solve(m, solver=name)
    assert (result.status, m.b.value, values(m.x)) == ("optimal", 1, pytest.approx([5, 0]))
    assert result.lower - 1e-9 <= sign * 105 <= result.upper + 1e-9


def test_branching_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(branching, "_MOST_NODES", 0)
    m = big_m(1e8)
    outcome = run(m, "glpk")
    assert (outcome.status, outcome.objective, violation(m)) == ("feasible", 250, None)
    assert outcome.bound <= 105
    assert "not quite whole" in outcome.notes[-1]


@pytest.mark.parametrize("name", PROFILED)
def test_a_model_that_is_feasible_only_before_rounding_is_infeasible(name):
    m = big_m(1e8)
    m.x[1].setub(0)
    m.c = pyo.Var(domain=pyo.Binary)
    m.rows.add(m.b + m.c <= 1)
    m.rows.add(m.x[0] <= 1e8 * m.c)
    with pytest.raises(InfeasibleError):
        run(m, name)


def test_infeasible_is_confirmed_without_presolve():
    """The best plan by calendar month, which HiGHS's presolve calls infeasible."""
    lp = mm.formulate("seasonal", method="dual-lp")
    lp.y = pyo.Var(range(12), domain=pyo.Binary)
    lp.by_month = pyo.ConstraintList()
    for (month, state, action), frequency in lp.frequency.items():
        if "failed" not in state:
            lp.by_month.add(frequency <= (1 - lp.y[month] if action == "{}" else lp.y[month]))
    result = mm.solve(lp, solver="highs")
    assert result.status == "optimal"
    assert result.value == pytest.approx(38.4665 / 12, rel=2e-6)


def test_a_badly_scaled_milp_is_searched_twice(monkeypatch):
    solve = highs.solve
    poor = Answer("optimal", "Optimal", np.array([0.0, 0, 5]), bound=4000)

    def faulty(job):
        return solve(job) if job.options.get("presolve") == "off" else poor

    monkeypatch.setattr(highs, "solve", faulty)
    outcome = run(big_m(1e6), "highs")
    assert (outcome.status, outcome.objective) == ("optimal", pytest.approx(105))
    assert "missed a better solution" in outcome.notes[0]


@pytest.mark.parametrize("claim", ["infeasible", "infeasible or unbounded"])
@pytest.mark.parametrize(("model", "least"), [(blend, 17), (knapsack, 79)])
def test_presolve_is_not_believed_even_if_the_user_asks_for_it(monkeypatch, claim, model, least):
    solve = highs.solve

    def faulty(job):
        return solve(job) if job.options.get("presolve") == "off" else Answer(claim, claim)

    monkeypatch.setattr(highs, "solve", faulty)
    assert run(model(), "highs", Settings(options={"presolve": "on"})).objective == least


def test_unbounded_needs_a_direction(monkeypatch):
    solve = highs.solve

    def faulty(job):
        return solve(job) if job.problem.objective is None else Answer("unbounded", "Unbounded")

    monkeypatch.setattr(highs, "solve", faulty)
    with pytest.raises(SolverError, match="did not confirm"):
        run(blend(), "highs")


def test_a_confirmation_that_does_not_finish_is_named(monkeypatch):
    monkeypatch.setattr(attempts, "_PATIENCE", 0)
    m = knapsack()
    m.more = pyo.Constraint(expr=sum(m.x.values()) >= 4)
    with pytest.raises(InfeasibleError, match="without presolve did not finish"):
        run(m, "highs")


@pytest.mark.parametrize("name", IPOPT)
@pytest.mark.parametrize("objective", [lambda x, y: x, lambda x, y: x + pyo.sin(y)])
def test_ipopt_calls_no_infeasible_model_unbounded(name, objective):
    m, x, y = variables((None, None), (None, None))
    m.rows.add(x + y >= 1)
    m.rows.add(x + y <= 0)
    with pytest.raises(InfeasibleError, match="linear constraints have no solution"):
        run(optimise(m, objective(x, y), 1), name)


@pytest.mark.parametrize("name", IPOPT)
def test_ipopts_infeasible_is_local_if_a_nonlinear_row_is_the_cause(name):
    m, x = variables((None, None))
    m.rows.add(pyo.exp(x) + x**2 <= 0.1)
    with pytest.raises(InfeasibleError, match="unless the model is convex"):
        run(optimise(m, x, 1), name)


@pytest.mark.parametrize("name", [*PROFILED, *IPOPT])
def test_a_range_whose_ends_cross(name):
    m, x = variables((None, None))
    m.low = pyo.Param(initialize=2, mutable=True)
    m.band = pyo.Constraint(expr=(m.low, 2 * x, 0.3))
    with pytest.raises(InfeasibleError, match="band"):
        run(optimise(m, x, 1), name)
    m.low = 0.1 + 0.2  # above 0.3 by a rounding error
    assert run(m, name).objective == pytest.approx(0.15)


@pytest.mark.parametrize("name", PROFILED)
@pytest.mark.parametrize(("sign", "best"), [(1, 1), (-1, 3)])
def test_an_integer_with_fractional_bounds(name, sign, best):
    m, x = variables((0.45, 3.7))
    x.domain = pyo.Integers
    m.goal = pyo.Objective(expr=x, sense=sign)
    assert run(m, name).objective == best
    assert x.bounds == (0.45, 3.7)


def with_suffixes(m, names=("dual", "rc", "slack")):
    for name in names:
        m.del_component(name)
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


@SENSES
@pytest.mark.parametrize("name", [*PROFILED, *IPOPT, "appsi_highs"])
def test_suffixes_are_those_of_pyomos_own_interface(name, sign):
    def model():
        m, x, y, z, w = variables((0, 3), (0, None), (1, 4), (None, None))
        for row in (x + y >= 4, y <= 9, x + z >= -2, (0, z, 7), (-9, y, 2), (1, w, 5)):
            m.rows.add(row)
        return with_suffixes(optimise(m, 2 * x + 3 * y + 4 * z - w, sign))

    ours, theirs = model(), model()
    assert run(ours, name).notes == ()
    with pyo.SolverFactory("gurobi_direct", manage_env=True) as peer:
        peer.solve(theirs)
    for suffix in ("dual", "rc", "slack"):
        found, wanted = (
            {part.name: value for part, value in m.component(suffix).items()}
            for m in (ours, theirs)
        )
        assert found == pytest.approx(wanted, abs=1e-6)


@SENSES
@pytest.mark.parametrize("name", IPOPT)
def test_ipopts_bound_multipliers_are_the_slopes_at_the_bounds(name, sign):
    m, x, y, z = variables((1, 5), (1, 2), (-9, 9))
    m.rows.add(pyo.exp(z) <= 3)
    optimise(m, pyo.exp(x) - pyo.log(y) + z**2, sign)
    run(with_suffixes(m, ("rc", "slack", "ipopt_zL_out", "ipopt_zU_out")), name)
    lower, upper = sign * np.array([math.e, 0, 0]), sign * np.array([0, -0.5, 0])
    for suffix, slopes in ((m.ipopt_zL_out, lower), (m.ipopt_zU_out, upper), (m.rc, lower + upper)):
        assert [suffix[variable] for variable in (x, y, z)] == pytest.approx(slopes, abs=1e-6)
    assert m.slack[m.rows[1]] == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("name", IPOPT)
def test_a_pole_at_a_bound_costs_ipopt_no_digits(name):
    m, x = variables((0, None))
    run(optimise(m, x - pyo.log(x), 1), name)
    assert x.value == pytest.approx(1, abs=1e-7)


def test_a_milp_has_slacks_but_no_reduced_costs():
    m = with_suffixes(knapsack(), ("rc", "slack"))
    m.weight.set_value(m.weight.body <= 14.5)
    assert "`rc` is empty" in run(m).notes[-1]
    assert (len(m.rc), m.slack[m.weight]) == (0, 0.5)


@pytest.mark.parametrize("name", [*PROFILED, *IPOPT])
def test_duals_are_in_the_models_units_however_it_is_scaled(name):
    m, x = variables((None, None))
    m.rows.add(1e-13 * x >= 2e-13)
    outcome = run(with_suffixes(optimise(m, 3e-11 * x, 1)), name)
    assert (outcome.status, x.value) == ("optimal", pytest.approx(2))
    assert m.dual[m.rows[1]] == pytest.approx(300)


def test_an_option_in_the_objectives_units_keeps_its_meaning():
    m = knapsack()
    m.goal.expr *= 1e-3
    assert run(m, "gurobi", Settings(options={"Cutoff": 0.08})).objective == pytest.approx(0.079)


NAMED = """
import pyomo.environ as pyo
from maintmodels.solvers import run

for name in "highs gurobi cbc glpk cyipopt casadi appsi_highs gurobi_persistent".split():
    m = pyo.ConcreteModel("\\u0394t model")
    m.add_component("\\u00e5r", x := pyo.Var(["\\u6cf5"], bounds=(0.5, 9)))
    m.add_component("\\u2265", pyo.Constraint(expr=x["\\u6cf5"] >= 1))
    cost = pyo.exp(x["\\u6cf5"] - 1) if name in ("cyipopt", "casadi") else x["\\u6cf5"]
    m.add_component("\\u20ac", pyo.Objective(expr=cost))
    assert abs(run(m, name).objective - 1) < 1e-6
"""


def test_names_need_not_be_ascii_in_an_ascii_locale():
    locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    root = Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-c", NAMED], env=os.environ | locale, cwd=root, capture_output=True
    )
    assert done.returncode == 0, done.stderr
