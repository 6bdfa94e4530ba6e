"""Solver files are read back by the solvers themselves."""

import re

import highspy
import pyomo.environ as pyo
import pytest

from maintmodels import export
from maintmodels.errors import InputError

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


def read_with_highs(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    return highs.getObjectiveValue(), [*highs.getLp().col_names_, *highs.getLp().row_names_]


def read_with_gurobi(path):
    gurobipy = pytest.importorskip("gurobipy")
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.read(str(path), env) as model:
        model.optimize()
        return model.ObjVal, model.getAttr("VarName") + model.getAttr("ConstrName")


@pytest.mark.parametrize("read", [read_with_highs, read_with_gurobi])
@pytest.mark.parametrize("sign", [1, -1], ids=["min", "max"])
@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_the_optimum_survives_any_names(tmp_path, suffix, sign, read):
    path = tmp_path / f"model.{suffix}"
    export(awkward(sign), path)
    objective, names = read(path)
    assert objective == pytest.approx(sign * OPTIMUM)
    assert len(set(names)) == len(names)
    assert {"x(main_seal)", "x(Oljy)", "part(a_b).y"} <= set(names)
    assert all(re.fullmatch(r"[A-Za-z_][\w(),.#]{0,99}", name) for name in names)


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


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_model_with_no_objective_is_refused(tmp_path, suffix):
    m = awkward()
    m.goal.deactivate()
    with pytest.raises(InputError, match="needs one active objective"):
        export(m, tmp_path / f"model.{suffix}")
