"""One suite over every back end, against answers known in closed form."""

import itertools
import logging
import math
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pyomo.environ as pyo
import pytest

import maintmodels as mm
from maintmodels.core.errors import InfeasibleError, InputError, SolverError
from maintmodels.core.limits import usable_cores
from maintmodels.solvers import Settings, check, run, survey
from maintmodels.solvers.adapters import Answer, highs

PROFILED = ["highs", "gurobi", "cbc", "glpk"]
EVERY = [*PROFILED, "appsi_highs", "gurobi_persistent"]
SENSES = pytest.mark.parametrize("sign", [1, -1], ids=["min", "max"])


def need(name):
    """Looks for the solver itself, so that a broken adapter fails and is not skipped."""
    if "gurobi" in name:
        pytest.importorskip("gurobipy")
    elif "highs" not in name and not shutil.which({"glpk": "glpsol"}.get(name, name)):
        pytest.skip(f"{name} is not installed")
    return name


def need_small_gurobi():
    need("gurobi")
    if "size-limited" not in next(b.detail for b in survey() if b.name == "gurobi"):
        pytest.skip("the Gurobi licence has no size limit")


@pytest.fixture(params=EVERY)
def solver(request):
    return need(request.param)


@pytest.fixture(autouse=True)
def configure(tmp_path, monkeypatch):
    monkeypatch.delenv("MAINTMODELS_SOLVERS", raising=False)

    def write(text):
        (tmp_path / "mine.toml").write_text(text)
        monkeypatch.setenv("MAINTMODELS_SOLVERS", str(tmp_path / "mine.toml"))

    return write


@pytest.fixture
def without_gurobi(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    monkeypatch.delitem(sys.modules, "maintmodels.solvers.adapters.gurobi", raising=False)


def optimise(model, cost, sign):
    """Minimise the cost, or with sign -1 maximise its negative."""
    model.goal = pyo.Objective(expr=sign * cost, sense=pyo.minimize if sign > 0 else pyo.maximize)
    return model


def blend(sign=1):
    """The optimum is 17, at x = (3, 1, 2, 5)."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4))
    m.demand = pyo.Constraint(expr=x[0] + x[1] >= 4)
    m.supply = pyo.Constraint(expr=x[0] <= 3)
    m.exact = pyo.Constraint(expr=x[2] + 1 == 3)
    m.band = pyo.Constraint(expr=(1, x[3], 5))
    m.slack = pyo.Constraint(expr=x[1] <= 9)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return optimise(m, 2 * x[0] + 3 * x[1] + 4 * x[2] - x[3] + 5, sign)


def knapsack(sign=1):
    """The optimum is 100 - 21, with the last three items."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), domain=pyo.Binary)
    m.weight = pyo.Constraint(expr=5 * x[0] + 7 * x[1] + 4 * x[2] + 3 * x[3] <= 14)
    return optimise(m, 100 - 8 * x[0] - 11 * x[1] - 6 * x[2] - 4 * x[3], sign)


def market_split(sign=1, slack=True):
    """Far too hard to prove; with slack a solution is easy to find, and without it is not."""
    weights = np.random.default_rng(0).integers(100, size=(7, 60)).tolist()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(60), domain=pyo.Binary)
    m.miss = pyo.Var(range(7), [-1, 1], bounds=(0, None if slack else 0))
    m.half = pyo.ConstraintList()
    for i, row in enumerate(weights):
        share = sum(w * m.x[j] for j, w in enumerate(row))
        m.half.add(share + m.miss[i, 1] - m.miss[i, -1] == sum(row) // 2)
    return optimise(m, 1000 + sum(m.miss.values()), sign)


def wide():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2001), bounds=(1, 2))
    return optimise(m, sum(m.x.values()), 1)


def values(variable):
    return [part.value for part in variable.values()]


@SENSES
def test_lp_has_the_same_solution_and_duals_everywhere_and_is_silent(solver, sign, capfd, caplog):
    m = blend(sign)
    before = set(vars(m))
    with caplog.at_level(logging.WARNING, "pyomo"):
        outcome = run(m, solver)
    assert (outcome.status, outcome.solver, outcome.notes) == ("optimal", solver, ())
    assert outcome.objective == outcome.bound == pytest.approx(sign * 17)
    assert values(m.x) == pytest.approx([3, 1, 2, 5])
    duals = [m.dual[row] for row in (m.demand, m.supply, m.exact, m.band, m.slack)]
    assert duals == pytest.approx([sign * dual for dual in (3, -1, 4, -1, 0)])
    assert set(vars(m)) == before
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


@SENSES
def test_milp_is_loaded_clean_and_takes_all_settings(solver, sign):
    m = knapsack(sign)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual[m.weight] = 7
    outcome = run(m, solver, Settings(time_limit=60, gap=0, threads=1, seed=2**40))
    assert (outcome.status, outcome.objective) == ("optimal", sign * 79)
    assert outcome.bound == pytest.approx(sign * 79)
    assert values(m.x) == [0, 1, 1, 1]
    assert len(m.dual) == 0
    unused = [word for word in ("threads", "seed") if word in " ".join(outcome.notes)]
    assert unused == (["threads", "seed"] if solver == "glpk" else [])
    assert "discrete" in outcome.notes[-1]


def test_integers_are_rounded(monkeypatch):
    rough = Answer("optimal", "", np.array([1e-8, 1 - 1e-8, 1 + 1e-8, 1]), bound=79.0000001)
    monkeypatch.setattr(highs, "solve", lambda job: rough)
    m = knapsack()
    outcome = run(m)
    assert (values(m.x), outcome.objective, outcome.bound) == ([0, 1, 1, 1], 79, 79)


def test_nothing_is_left_from_an_earlier_solve(solver):
    m = blend()
    run(m, solver)
    m.band.deactivate()
    m.goal.expr = m.x[1]
    m.x[3].setlb(2)
    m.x[0].fix(1)
    assert run(m, solver).objective == pytest.approx(3)
    assert values(m.x) == pytest.approx([1, 3, 2, 2])
    assert m.band not in m.dual


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers], ids=["lp", "milp"])
def test_infeasible_is_told_from_unbounded(solver, domain):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=domain, initialize=7)
    m.low = pyo.Constraint(expr=m.x[0] + m.x[1] >= 2)
    optimise(m, m.x[2], 1)
    with pytest.raises(InputError, match="model is unbounded"):
        run(m, solver)
    m.high = pyo.Constraint(expr=m.x[0] + m.x[1] <= 1)
    with pytest.raises(InfeasibleError, match="model is infeasible"):
        run(m, solver)
    assert values(m.x) == [7, 7, 7]


def test_models_with_no_objective_or_no_free_variable(solver):
    m = blend()
    m.goal.deactivate()
    outcome = run(m, solver)
    assert (outcome.status, outcome.objective, outcome.bound) == ("optimal", None, None)
    assert m.x[2].value == pytest.approx(2)
    m.goal.activate()
    m.x.fix(2)
    assert run(m, solver).objective == 21
    m.x.fix(1)
    with pytest.raises(InfeasibleError):
        run(m, solver)


@pytest.mark.parametrize("name", PROFILED)
def test_a_solution_at_the_time_limit_is_kept(name):
    m = market_split(-1)
    outcome = run(m, need(name), Settings(time_limit=0.7, threads=1))
    assert outcome.status == "limit"
    assert outcome.objective == pytest.approx(pyo.value(m.goal))
    assert outcome.bound == (None if name == "glpk" else pytest.approx(-1000))
    assert set(values(m.x)) == {0, 1}
    assert all(row.body() == pytest.approx(row.ub) for row in m.half.values())


def test_a_time_limit_with_no_solution_is_an_error(solver):
    with pytest.raises(SolverError, match=r"before it had a solution.*time_limit"):
        run(market_split(slack=False), solver, Settings(time_limit=0.2, threads=1))


@contextmanager
def ctrl_c_after(seconds):
    timer = threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("name", ["highs", "gurobi", "cbc"])
def test_ctrl_c_keeps_a_solution_and_is_raised_without_one(name, capfd):
    settings = Settings(time_limit=30, threads=1)
    need(name)
    easy, hard = market_split(), market_split(slack=False)
    with ctrl_c_after(0.8):
        outcome = run(easy, name, settings)
    assert outcome.status == "limit"
    assert "Interrupted" in outcome.notes[-1]
    with pytest.raises(KeyboardInterrupt), ctrl_c_after(0.2):
        run(hard, name, settings)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    ("status", "note"), [("limit", "Stopped at the limit."), ("interrupted", "Stopped by Ctrl-C.")]
)
def test_a_result_says_what_stopped_the_solver(monkeypatch, status, note):
    monkeypatch.setattr(highs, "solve", lambda job: Answer(status, "", np.zeros(4)))
    result = mm.solve(knapsack(), solver="highs")
    assert (result.status, result.lower, result.upper) == ("limit", None, 100)
    assert result.notes[-1] == note


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_threads_can_change_between_solves(name):
    found = [run(knapsack(), name, Settings(threads=n)).objective for n in (1, 2, 1)]
    assert found == [79, 79, 79]


def test_no_more_threads_are_started_than_there_are_cores(monkeypatch):
    jobs, solve = [], highs.solve
    monkeypatch.setattr(highs, "solve", lambda job: jobs.append(job.options) or solve(job))
    assert run(knapsack(), "highs", Settings(threads=5000)).objective == 79
    assert jobs[0]["threads"] == usable_cores()


def test_pyomos_other_interfaces_take_the_classes_of_their_solver():
    with pytest.raises(SolverError, match="appsi_highs: can't take a model of class nlp"):
        check("appsi_highs", ["nlp"])
    check(need("gurobi_direct_minlp"), ["nlp"])


def test_an_unknown_option_is_named(solver):
    with pytest.raises(InputError, match="option 'no_such_thing'"):
        run(blend(), solver, Settings(options={"no_such_thing": 1}))


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("highs", "presolve", "maybe"),
        ("highs", "mip_rel_gap", "small"),
        ("highs", "random_seed", 1.5),
        ("highs", "time_limit", "soon"),
        ("gurobi", "method", 99),
        ("cbc", "maxNodes", "many"),
        ("cbc", "presolve", "maybe"),
        ("glpk", "mipgap", "small"),
    ],
)
def test_a_wrong_value_is_named(name, key, value):
    with pytest.raises(InputError, match=f"option '{key}'"):
        run(knapsack(), need(name), Settings(options={key: value}))


@pytest.mark.parametrize(
    ("name", "key"), [("highs", "mip_max_improving_sols"), ("gurobi", "solution_limit")]
)
def test_a_raw_option_given_as_text_reaches_the_solver(name, key):
    assert run(market_split(), need(name), Settings(options={key: "1"})).status == "limit"


def test_precedence_and_fallbacks_share_one_time_limit(monkeypatch):
    jobs, solve = [], highs.solve

    def fail_twice(job):
        jobs.append(job.options)
        return solve(job) if len(jobs) == 3 else Answer("failed", "Unknown")

    monkeypatch.setattr(highs, "solve", fail_twice)
    raw = {"small_matrix_value": 1e-10, "threads": 2, "time_limit": 50}
    outcome = run(blend(), settings=Settings(time_limit=100, threads=1, options=raw))
    assert outcome.objective == pytest.approx(17)
    tried = [(options["solver"], options.get("presolve")) for options in jobs]
    assert tried == [("ipm", None), ("ipm", "off"), ("simplex", "off")]
    assert {(options["small_matrix_value"], options["threads"]) for options in jobs} == {(1e-10, 1)}
    assert 50 >= jobs[0]["time_limit"] >= jobs[1]["time_limit"] >= jobs[2]["time_limit"]
    assert len(outcome.notes) == 3


def test_a_stalled_interior_point_gives_way_but_a_users_iteration_limit_holds(monkeypatch):
    monkeypatch.setattr(highs, "_STALLED", {"ipm_iteration_limit": 1})
    outcome = run(blend(), "highs", Settings(options={"presolve": "off"}))
    assert (outcome.status, outcome.objective) == ("optimal", pytest.approx(17))
    assert "stalled" in outcome.notes[0]
    with pytest.raises(SolverError, match="Iteration limit"):
        run(blend(), "highs", Settings(options={"presolve": "off", "ipm_iteration_limit": 0}))


def test_a_failure_names_the_alternatives(monkeypatch):
    need("gurobi")
    monkeypatch.setattr(highs, "solve", lambda job: Answer("failed", "Solve error"))
    with pytest.raises(SolverError, match=r"(?s)highs: failed \(Solve error\).*ready:.*gurobi"):
        run(blend(), "highs")


@pytest.mark.parametrize("name", ["highs", "gurobi"])
def test_tiny_coefficients_count(name):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(1e9, 2e9))
    m.link = pyo.Constraint(expr=m.x >= 1 + 1e-11 * m.y)
    assert run(optimise(m, m.x, 1), need(name)).objective == pytest.approx(1.01, rel=1e-9)


@pytest.mark.parametrize("name", ["highs", "gurobi"])
def test_both_lps_of_a_decision_process_match_its_value(name):
    rng, n, discount = np.random.default_rng(1), 40, 0.99
    moves = 10 ** rng.uniform(-13, 0, (n, 3, n))
    moves /= moves.sum(axis=2, keepdims=True)
    cost, states = rng.uniform(1, 100, (n, 3)), np.arange(n)
    policy = np.zeros(n, int)
    for _ in range(30):
        exact = np.linalg.solve(np.eye(n) - discount * moves[states, policy], cost[states, policy])
        policy = (cost + discount * moves @ exact).argmin(axis=1)
    pairs = list(itertools.product(range(n), range(3)))
    net = np.eye(n)[:, None, :] - discount * moves

    primal = pyo.ConcreteModel()
    primal.v = v = pyo.Var(range(n))
    primal.rows = pyo.Constraint(
        pairs, rule=lambda _, s, a: sum(net[s, a, t] * v[t] for t in v) <= cost[s, a]
    )
    run(optimise(primal, -sum(v.values()), -1), need(name))
    assert values(v) == pytest.approx(exact, rel=1e-8)

    dual = pyo.ConcreteModel()
    dual.x = x = pyo.Var(pairs, bounds=(0, None))
    dual.rows = pyo.Constraint(range(n), rule=lambda _, t: sum(net[*p, t] * x[p] for p in x) == 1)
    dual.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    run(optimise(dual, sum(cost[p] * x[p] for p in x), 1), name)
    assert [dual.dual[row] for row in dual.rows.values()] == pytest.approx(exact, rel=1e-8)


@SENSES
@pytest.mark.parametrize("name", ["highs", "gurobi"])
def test_convex_quadratic_objective(name, sign):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.total = pyo.Constraint(expr=m.x + m.y >= 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    outcome = run(optimise(m, m.x**2 + m.x * m.y + m.y**2, sign), need(name))
    assert (outcome.objective, m.dual[m.total]) == pytest.approx((sign * 3, sign * 3), rel=1e-5)


def test_auto_follows_the_class_of_the_model():
    need("gurobi")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-1, 2))
    outcome = run(optimise(m, m.x[0] * m.x[1], 1))
    assert (outcome.solver, outcome.objective) == ("gurobi", pytest.approx(-2))
    assert "convex" in outcome.notes[0]

    m.goal.expr = -m.x[0] - m.x[1]
    m.disc = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert (run(m).objective, m.dual[m.disc]) == pytest.approx((-2, -0.5), rel=1e-3)
    with pytest.raises(SolverError, match=r"(?s)class qcp.*ready:.*gurobi"):
        run(m, "highs")

    m.disc.deactivate()
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    assert run(m, "auto").objective == pytest.approx(-2)


def test_a_nonlinear_model_is_refused_unless_fixing_makes_it_linear():
    m = blend()
    m.curve = pyo.Constraint(expr=pyo.exp(m.x[2]) * m.x[1] <= 99)
    with pytest.raises(SolverError, match="class nlp"):
        run(m, "highs")
    m.x[2].fix(2)
    assert run(m, "highs").objective == pytest.approx(17)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.add_component("more", pyo.Objective(expr=m.x[0])), "Several objectives"),
        (lambda m: m.slack.set_value(math.nan * m.x[0] <= 1), "slack can't be evaluated"),
        (lambda m: m.x[0].fix(None), "can't be evaluated"),
        (lambda m: setattr(m.x[0], "bounds", (2, 1)), r"x\[0\] has no value"),
        (lambda m: m.add_component("rule", pyo.LogicalConstraintList()), "transformation"),
    ],
)
def test_a_faulty_model_is_explained(spoil, message):
    m = blend()
    spoil(m)
    with pytest.raises(InputError, match=message):
        run(m)


@pytest.mark.parametrize(
    "wrong", [{"time_limit": -1}, {"gap": math.nan}, {"threads": 0}, {"seed": 1.5}, {"options": 3}]
)
def test_wrong_settings_are_refused(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Settings(**wrong)


def test_an_unknown_solver_gets_the_same_error_early_and_late():
    for call in (check, lambda name: run(blend(), name)):
        with pytest.raises(SolverError, match=r"unknown solver\. Did you mean 'highs'"):
            call("hihgs")


@pytest.mark.usefixtures("without_gurobi")
def test_a_missing_solver_is_an_error_by_name_and_a_note_in_auto(configure):
    configure('order = ["gurobi", "highs"]')
    for call in (check, lambda name: run(blend(), name)):
        with pytest.raises(SolverError, match=r"(?s)pip install gurobipy.*ready:.*highs"):
            call("gurobi")
    outcome = run(blend())
    assert outcome.solver == "highs"
    assert "pip install gurobipy" in outcome.notes[0]
    assert [(b.name, b.usable) for b in survey()[:2]] == [("gurobi", False), ("highs", True)]


def test_a_small_licence_is_an_error_by_name_and_a_note_in_auto(configure):
    need_small_gurobi()
    configure('order = ["gurobi", "highs"]')
    assert run(blend()).solver == "gurobi"
    outcome = run(wide())
    assert (outcome.solver, outcome.objective) == ("highs", 2001)
    assert "size-limited" in outcome.notes[0]
    with pytest.raises(SolverError, match=r"(?s)2,001 variables.*ready:.*highs"):
        run(wide(), "gurobi")


def test_installed_is_not_licensed(tmp_path, monkeypatch):
    need("gurobi")
    (tmp_path / "gurobi.lic").write_text("not a licence\n")
    monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "gurobi.lic"))
    with pytest.raises(SolverError, match="not licensed"):
        run(blend(), "gurobi")
    assert not next(b.usable for b in survey() if b.name == "gurobi")


@pytest.mark.parametrize("name", ["gurobi", "gurobi_persistent"])
def test_no_gurobi_environment_outlives_a_solve(name, monkeypatch):
    need(name)
    import gurobipy
    from pyomo.solvers.plugins.solvers import gurobi_direct

    made = []

    class Recorded(gurobipy.Env):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            made.append(self)

    for module in (gurobipy, gurobi_direct.gurobipy):
        monkeypatch.setattr(module, "Env", Recorded)
    run(blend(), name)
    assert made
    for environment in made:
        with pytest.raises(gurobipy.GurobiError):
            gurobipy.Model(env=environment)


def test_a_users_file_changes_one_default_and_keeps_the_rest(configure, monkeypatch):
    configure('[highs.defaults.lp]\nsolver = "simplex"')
    jobs, solve = [], highs.solve
    monkeypatch.setattr(highs, "solve", lambda job: jobs.append(job.options) or solve(job))
    run(blend())
    assert (jobs[0]["solver"], jobs[0]["small_matrix_value"]) == ("simplex", 1e-12)


def test_a_users_file_adds_a_back_end(configure):
    configure('order = ["appsi_highs"]\n[appsi_highs]\nsolves = ["lp"]')
    assert run(blend()).solver == "appsi_highs"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("order = [", "is not valid TOML"),
        ('order = "highs"', "order: expected a list"),
        ('order = ["hihgs"]', "order: 'hihgs' has no profile. Did you mean 'highs'"),
        ('oder = ["highs"]', "oder: expected `order`"),
        ("[hihgs.defaults.lp]", "hihgs: no such profile"),
        ("[highs.default.lp]", "highs.default: unknown key. Did you mean 'defaults'"),
        ("[highs.defaults.pl]", "highs.defaults.pl: "),
        ("[highs.defaults.lp]\nsolver = [1]", "highs.defaults.lp.solver: expected a number"),
        ('[highs]\nadapter = "hi"', "highs.adapter: there is no adapter"),
    ],
)
def test_a_fault_in_a_users_file_names_file_and_key(configure, text, message):
    configure(text)
    with pytest.raises(InputError, match=f"mine.toml: {message}"):
        check(None)


def test_a_wrong_option_in_a_users_file_names_the_file(configure):
    configure("[highs.defaults.lp]\nsolvr = 1")
    with pytest.raises(InputError, match=r"'solvr'.*mine\.toml"):
        run(blend())


def test_importing_does_not_import_pyomo():
    code = "import sys, maintmodels.solvers; sys.exit('pyomo' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
