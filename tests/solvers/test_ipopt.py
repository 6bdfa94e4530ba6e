"""One suite over the routes to Ipopt, against answers known in closed form."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pyomo.common import Executable
from test_solvers import SENSES, blend, ctrl_c_after, optimise, values

import maintmodels as mm
from maintmodels.solvers import Settings, run, survey
from maintmodels.solvers.adapters import casadi

# Stands in for the executable: it reads an NL file and writes the solution as AMPL's solvers do.
PROGRAM = """
import sys
if sys.argv[1] == "-v":
    sys.exit(print("Ipopt 3.14.0"))
import casadi
nl = casadi.NlpBuilder()
nl.import_nl(sys.argv[1])
end = casadi.nlpsol("s", "ipopt", nl)(
    x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub
)
x, duals = end["x"].elements(), (-end["lam_g"]).elements()
lines = ["Ipopt: Optimal Solution Found", "", "Options", 3, 1, 1, 0, *[len(duals)] * 2]
lines += [len(x), len(x), *duals, *x, "objno 0 0"]
print(*lines, sep="\\n", file=open(sys.argv[1].removesuffix(".nl") + ".sol", "w"))
"""


@pytest.fixture(params=["cyipopt", "casadi"])
def route(request):
    pytest.importorskip(request.param)
    return request.param


def curved(sign=1):
    """The least of exp(x) + exp(y) with x + y >= 2 is 2e, and rises by e with the bound."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-5, 5))
    m.total = pyo.Constraint(expr=m.x[0] + m.x[1] >= 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return optimise(m, pyo.exp(m.x[0]) + pyo.exp(m.x[1]), sign)


def endless():
    """A narrow valley that takes thousands of iterations. Every point is feasible."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(14), initialize=1)
    x[0] = -1
    walls = sum((x[i + 1] - 2 * x[i] ** 2 + 1) ** 2 for i in range(13))
    return optimise(m, (x[0] - 1) ** 2 / 4 + 400 * walls, 1)


@SENSES
def test_a_local_optimum_is_feasible_with_the_usual_duals_and_no_banner(route, sign, capfd):
    m, e = curved(sign), pyo.exp(1)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.goal] = 10
    result = mm.solve(m, solver=route)
    assert (result.status, result.solver) == ("feasible", route)
    assert (result.lower if sign > 0 else result.upper) is None
    assert (result.value, m.dual[m.total]) == pytest.approx((sign * 2 * e, sign * e))
    assert m.scaling_factor.active
    assert capfd.readouterr() == ("", "")


@SENSES
def test_the_duals_of_an_lp_are_those_of_the_other_solvers(route, sign):
    m = blend(sign)
    assert run(m, route).objective == pytest.approx(sign * 17)
    duals = [m.dual[row] for row in (m.demand, m.supply, m.exact, m.band, m.slack)]
    assert duals == pytest.approx([sign * dual for dual in (3, -1, 4, -1, 0)], abs=1e-6)


def test_no_objective_no_rows_and_rows_with_no_variable(route):
    m = curved()
    m.y = pyo.Var()
    m.y.fix(1)
    m.settled = pyo.Constraint(expr=m.y <= 2)
    m.goal.deactivate()
    assert run(m, route).objective is None
    assert sum(values(m.x)) >= 2
    m.goal.activate()
    m.total.deactivate()
    assert run(m, route).objective == pytest.approx(2 * pyo.exp(-5), rel=1e-5)
    m.y.fix(3)
    with pytest.raises(mm.InfeasibleError):
        run(m, route)


def test_infeasible_unbounded_and_unreadable_models_are_told_apart(route):
    m = curved()
    m.x[0].setub(-4)
    with pytest.raises(mm.InfeasibleError, match="local search"):
        run(m, route)
    assert values(m.x) == [None, None]
    m.x[1].setub(None)
    m.goal.expr = pyo.exp(m.x[0]) - m.x[1] ** 2
    with pytest.raises(mm.InputError, match="unbounded"):
        run(m, route)
    m.goal.expr = pyo.asinh(m.x[1])
    with pytest.raises(mm.SolverError, match="can't read an expression"):
        run(m, route)


def test_limits_keep_a_feasible_point(route):
    assert run(endless(), route, Settings(options={"max_iter": "3"})).status == "limit"
    patient = {"max_iter": 10**9, "tol": 1e-300, "acceptable_iter": 0}
    assert run(endless(), route, Settings(time_limit=0.4, options=patient)).status == "limit"
    if sys.platform != "win32":
        with ctrl_c_after(0.6):
            outcome = run(endless(), route, Settings(time_limit=30, options=patient))
        assert (outcome.status, "Interrupted" in outcome.notes[-1]) == ("limit", True)


def test_ipopt_is_not_set_up_once_the_time_has_gone_on_translation(route, monkeypatch):
    run(curved(), route)  # the imports are done
    translate = casadi._translate
    monkeypatch.setattr(casadi, "_translate", lambda p: time.sleep(0.2) or translate(p))
    monkeypatch.setattr(f"maintmodels.solvers.adapters.{route}._run", pytest.fail)
    assert run(endless(), route, Settings(time_limit=0.2)).status == "limit"  # a feasible start
    with pytest.raises(mm.SolverError, match="Raise time_limit"):
        run(curved(), route, Settings(time_limit=0.2))


@pytest.mark.parametrize("wrong", [{"no_such_thing": 1}, {"tol": "small"}, {"max_iter": -1}])
def test_a_wrong_option_is_named(route, wrong, capfd):
    with pytest.raises(mm.InputError, match=f"option '{next(iter(wrong))}'"):
        run(curved(), route, Settings(options={"mu_init": "1"} | wrong))
    assert capfd.readouterr().out == ""


def test_ipopt_is_cyipopt_if_that_is_there_and_else_casadi(monkeypatch):
    pytest.importorskip("cyipopt")
    for name in (None, "ipopt"):
        outcome = run(curved(), name)
        assert (outcome.solver, outcome.notes) == ("cyipopt", ())
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    monkeypatch.delitem(sys.modules, "maintmodels.solvers.adapters.cyipopt")
    assert run(curved(), "ipopt").solver == "casadi"
    assert next(b.detail for b in survey() if b.name == "ipopt") == "Here, this is casadi."
    with pytest.raises(mm.SolverError, match=r"(?s)conda install.*ready:.*casadi"):
        run(curved(), "cyipopt")


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in is a script")
def test_the_executable_runs_when_asked_for(tmp_path, monkeypatch):
    (tmp_path / "ipopt").write_text(f"#!{sys.executable}{PROGRAM}")
    (tmp_path / "ipopt").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(Executable("ipopt"), "_status", None)  # Pyomo remembers where it looked
    m, e = curved(-1), pyo.exp(1)
    outcome = run(m, "ipopt-executable")
    assert (outcome.status, outcome.bound) == ("feasible", None)
    assert (outcome.objective, m.dual[m.total]) == pytest.approx((-2 * e, -e))


def test_threads_of_one_process_take_turns(route, capfd):
    model = mm.load_model("outage-3", {"time.periods": 12})

    def solved(_):
        return mm.solve(model, "nlp", solver=route, start="cold", polish=False).details

    with ThreadPoolExecutor(4) as pool:
        found = [details["relaxed_value"] for details in pool.map(solved, range(6))]
    print("still heard")
    assert found == [solved(None)["relaxed_value"]] * 6
    assert capfd.readouterr().out == "still heard\n"
