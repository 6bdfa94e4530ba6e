"""Solver files are read back by the solvers themselves."""

import math
import random
import re
from pathlib import Path

import pyomo.environ as pyo
import pytest
from small_models import COSTS, MODELS, MOVES, fixed_lives
from solver_programs import READERS, gurobi, highs

import maintmodels as mm
from maintmodels import export, solvers
from maintmodels.core.errors import InputError

INDICES = [
    *("main seal", "main_seal", "main-seal", "main_seal#2", "Öljy", "轴承", "密封", "", "a\nb"),
    *("it's", '"q"', "back\\slash", "a: b <= 3", "x" * 400, "x" * 401, -1, 1, "1", 1.5),
]
WORDS = [
    "end",
    "free",
    "inflow",
    "nan",
    "e1",
    "st",
    "bin",
    "RHS",
    "2nd",
    "ONE_VAR_CONSTANT",
    "NAME",
]
OPTIMUM = 2 * len(INDICES) + 1.5 * len(WORDS) - 3 + 1 + 7.5
#: The first four suit a binary too.
BOUNDS = [
    *((None, None), (0, 0), (1, 1), (0.45, 3), (0, None), (2, None), (-3, None), (None, -2)),
    *((None, 0), (None, 7.5), (-9.5, -4), (-1e25, 1e25)),
]


def awkward(sign=1):
    m = pyo.ConcreteModel(name="pump *\\ \n轴")
    m.x = pyo.Var(INDICES, domain=pyo.NonNegativeIntegers)
    m.least = pyo.Constraint(INDICES, rule=lambda m, i: (1.5, m.x[i], 9))
    for word in WORDS:
        m.add_component(word, pyo.Var(bounds=(1.5, None)))
    m.part = pyo.Block(["a b"])
    m.part["a b"].y = y = pyo.Var(domain=pyo.Integers)
    m.part["a b"].floor = pyo.Constraint(expr=y >= -3.5)
    m.forced = pyo.Var(domain=pyo.Binary, bounds=(1, 1))
    cost = sum(m.component_data_objects(pyo.Var)) + 7.5
    m.goal = pyo.Objective(expr=sign * cost, sense=pyo.minimize if sign > 0 else pyo.maximize)
    return m


def read_back(model, path, readers=READERS):
    """What each solver makes of the file, with the sign that the file's note asks for."""
    note = export(model, path)
    sign = -1 if "negated" in (note or "") else 1
    for read in readers:
        objective, values = read(path)
        yield None if objective is None else sign * objective, values


def comment(path):
    mark = "*" if path.suffix == ".mps" else "\\"
    lines = path.read_text().splitlines()
    return " ".join(line[2:] for line in lines if line.startswith(mark))


@pytest.mark.parametrize("sign", [1, -1], ids=["min", "max"])
@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_the_optimum_survives_any_names(tmp_path, suffix, sign):
    model = awkward(sign)
    for objective, values in read_back(model, tmp_path / f"model.{suffix}"):
        assert objective == pytest.approx(sign * OPTIMUM)
        assert len(values) == model.nvariables() + 1  # one is for the constant
        assert (values["x(main_seal)"], values["x(Oljy)"], values["part(a_b).y"]) == (2, 2, -3)
        assert all(re.fullmatch(r"[A-Za-z_][\w(),.#]{0,99}", name) for name in values)


def random_program(seed):
    """Variables that nothing links, each held by its bounds and a range; with the solution."""
    rng, m = random.Random(seed), pyo.ConcreteModel()
    sense = rng.choice([pyo.minimize, pyo.maximize])
    m.rows, total, solution = pyo.ConstraintList(), rng.choice([0, -7.25, 1e3]), {}
    optimum = total
    for i in range(rng.randint(1, 12)):
        domain = rng.choice([pyo.Reals, pyo.Integers, pyo.Integers, pyo.Binary])
        low, high = rng.choice(BOUNDS[:4] if domain is pyo.Binary else BOUNDS)
        name = f"v{i}".ljust(rng.randint(2, 14), "x")
        m.add_component(name, x := pyo.Var(domain=domain, bounds=(low, high)))
        low, high = (
            max(x.lb if x.has_lb() else -20.5, -20.5),
            min(x.ub if x.has_ub() else 30.5, 30.5),
        )
        if domain is not pyo.Reals:
            low, high = math.ceil(low), math.floor(high)
        weight = rng.choice([-2, -0.5, 1, 3])
        best = low if weight * sense > 0 else high
        if rng.random() < 0.15:
            x.fix(best)
        else:
            solution[name] = best
        m.rows.add((-36, 2 * x + 5, 66))
        m.rows.add(rng.choice([x - x <= 1, x - x == 0, x <= math.inf]))
        total, optimum = total + weight * x, optimum + weight * best
    m.goal = pyo.Objective(expr=total, sense=sense)
    return m, optimum, solution


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("seed", range(20))
def test_every_kind_of_bound_and_row_is_read_alike(tmp_path, seed, suffix):
    model, optimum, solution = random_program(seed)
    for objective, values in read_back(model, tmp_path / f"model.{suffix}"):
        assert objective == pytest.approx(optimum)
        assert {name: values[name] for name in solution} == pytest.approx(solution)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_model_with_no_rows_no_costs_or_an_empty_row_that_fails(tmp_path, suffix):
    m, path = pyo.ConcreteModel(), tmp_path / f"model.{suffix}"
    m.x = pyo.Var(bounds=(1, 2))
    m.goal = pyo.Objective(expr=m.x)
    assert [objective for objective, _ in read_back(m, path)] == [1] * 4
    m.goal.set_value(0)
    assert [objective for objective, _ in read_back(m, path)] == [0] * 4
    m.row = pyo.Constraint(expr=m.x >= 3)
    m.x.fix(2)
    assert [objective for objective, _ in read_back(m, path)] == [None] * 4


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_quadratic_terms_and_ordered_sets(tmp_path, suffix):
    m, path = pyo.ConcreteModel(), tmp_path / f"model.{suffix}"
    m.x = pyo.Var([1, 2], bounds=(-5, 5))
    x, y = m.x.values()
    m.goal = pyo.Objective(expr=3 * x + 3 * y - x**2 - x * y - y**2, sense=pyo.maximize)
    for objective, _ in read_back(m, path, [highs, gurobi]):
        assert objective == pytest.approx(3)
    m.goal.set_value(x + 2 * y)
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    for objective, _ in read_back(m, path, [gurobi]):
        assert objective == pytest.approx(10)
    m.one.deactivate()
    m.ellipse = pyo.Constraint(expr=x**2 + x * y + y**2 <= 4)
    for objective, _ in read_back(m, path, [gurobi]):
        assert objective == pytest.approx(4, rel=1e-5)


def dear_seal():
    part = mm.Component(
        "seal", life=mm.Discrete(hazard=[0.1, 0.5]), replace_cost=3e6, failure_cost=8e6
    )
    return mm.Replacement(components=[part], setup_cost=1e6, step=2)


FORMULATIONS = {
    "lp": (lambda: mm.load_model("two-parts"), "lp"),
    "scaled lp": (dear_seal, "lp"),
    "dual-lp": (lambda: mm.load_model("two-parts"), "dual-lp"),
    "scaled dual-lp": (dear_seal, "dual-lp"),
    "milp": (fixed_lives, "milp"),
    "approximate-lp": (lambda: mm.load_model("two-parts"), "approximate-lp"),
    "semi-markov": (MODELS["semi-markov"][0], "lp"),
}


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("name", FORMULATIONS)
def test_a_formulations_file_says_how_to_read_its_objective(tmp_path, name, suffix):
    make, method = FORMULATIONS[name]
    program, path = mm.formulate(make(), method), tmp_path / f"model.{suffix}"
    objectives = [objective for objective, _ in read_back(program, path)]
    assert objectives == pytest.approx([solvers.run(program).objective] * 4)
    said = comment(path)
    assert (export(program, path) or "") in said
    assert ("negated" in said) == (suffix == "mps" and method.removeprefix("approximate-") == "lp")
    (unit,) = re.findall(r"money_unit = (\S+)\. ", said) or [1]
    assert float(unit) == pyo.value(program.money_unit)
    if method in ("dual-lp", "milp"):
        assert float(unit) * objectives[0] == pytest.approx(mm.solve(make()).value)


def test_the_command_and_an_nl_file_give_the_note_too(command):
    status, _, err = command("export", "two-parts", "plant.mps")
    assert (status, err.startswith("note: The objective is negated")) == (0, True)
    assert command("export", "two-parts", "plant.lp") == (0, "", "")
    assert "money_unit" in command("export", "fixed-lives-10", "plant.nl", "--method", "milp")[2]
    assert "money_unit" in Path("plant.nl").read_text().partition("\n")[0]


def test_rewards_revenue_and_a_gain_per_period_are_noted(tmp_path):
    path = tmp_path / "model.lp"
    rewards = mm.MDP(MOVES, rewards=COSTS, layout="by_state", discount=0.9)
    assert "rewards are negated" in export(mm.formulate(rewards, "dual-lp"), path)
    assert "revenue" in export(mm.formulate(fixed_lives().updated(revenue_rate=9), "milp"), path)
    assert "divide it by the step, 2" in export(mm.formulate(dear_seal()), path)


@pytest.mark.parametrize("format", ["lp", "mps", "NL"])
def test_one_ascii_file_is_written_and_the_model_is_unchanged(tmp_path, format, capfd):
    m = awkward()
    before = m.name, set(vars(m))
    export(m, tmp_path / "model.txt", format)
    assert [path.name for path in tmp_path.iterdir()] == ["model.txt"]
    text = (tmp_path / "model.txt").read_text(encoding="ascii")
    assert ("main_seal" in text) == (format != "NL")
    assert (m.name, set(vars(m))) == before
    assert tuple(capfd.readouterr()) == ("", "")


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_nonlinear_model_needs_nl_and_spoils_no_earlier_file(tmp_path, suffix):
    m = awkward()
    m.curve = pyo.Constraint(expr=pyo.exp(m.inflow) <= 9)
    path = tmp_path / f"model.{suffix}"
    path.write_text("earlier")
    with pytest.raises(InputError, match=r"curve.*Write it as NL"):
        export(m, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
    export(m, path, "nl")
    assert path.read_text().startswith("g3")


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(InputError, match="lp, mps, nl"):
        export(awkward(), tmp_path / "model.xyz")
    with pytest.raises(InputError, match="table: unknown option"):
        export(awkward(), tmp_path / "model.lp", table="policy")


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_model_with_no_objective_is_refused(tmp_path, suffix):
    m = awkward()
    m.goal.deactivate()
    with pytest.raises(InputError, match="needs one active objective"):
        export(m, tmp_path / f"model.{suffix}")
