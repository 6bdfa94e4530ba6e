"""Solve a file with each of four solvers' own readers, all on their default settings."""

import re
import subprocess
from typing import NamedTuple

import gurobipy
import highspy


class Reading(NamedTuple):
    #: None if the solver found no optimum.
    objective: float | None
    values: dict[str, float]


def _run(*words):
    return subprocess.run(words, capture_output=True, text=True, timeout=60, check=True).stdout


def cbc(path):
    answer = path.with_suffix(".cbc")
    answer.unlink(missing_ok=True)
    log = _run("cbc", path, "solve", "printingOptions", "all", "solution", answer)
    assert not re.search(r"[1-9]\d* errors|ERROR|###", log), log
    head, *lines = answer.read_text().splitlines()
    if not head.startswith("Optimal"):
        return Reading(None, {})
    rows = [line.removeprefix("**").split() for line in lines]
    first_column = max(i for i, row in enumerate(rows) if row[0] == "0")
    return Reading(float(head.split()[-1]), {row[1]: float(row[2]) for row in rows[first_column:]})


def glpk(path):
    answer, problem = path.with_suffix(".glpk"), path.with_suffix(".names")
    _run("glpsol", "--lp" if path.suffix == ".lp" else "--freemps", path, "-w", answer,
         "--wglp", problem)  # fmt: skip
    names = dict(re.findall(r"^n j (\d+) (\S+)", problem.read_text(), re.MULTILINE))
    rows = [line.split() for line in answer.read_text().splitlines()]
    (head,) = [row for row in rows if row[0] == "s"]
    if head[4:-1] not in (["o"], ["f", "f"]):
        return Reading(None, {})
    at = 2 if head[1] == "mip" else 3
    return Reading(float(head[-1]), {names[r[1]]: float(r[at]) for r in rows if r[0] == "j"})


def highs(path):
    solver = highspy.Highs()
    solver.silent()
    assert solver.readModel(str(path)) != highspy.HighsStatus.kError
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return Reading(None, {})
    values = zip(solver.getLp().col_names_, solver.getSolution().col_value, strict=True)
    return Reading(solver.getObjectiveValue(), dict(values))


def gurobi(path):
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.read(str(path), env) as model:
        model.optimize()
        if model.Status != gurobipy.GRB.OPTIMAL:
            return Reading(None, {})
        return Reading(model.ObjVal, {v.VarName: v.X for v in model.getVars()})


READERS = (cbc, glpk, highs, gurobi)
