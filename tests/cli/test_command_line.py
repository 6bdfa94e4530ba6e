"""The commands: their output, their flags and their exit status."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import maintmodels as mm


def answer(command, *words):
    status, out, err = command(*words, "--json")
    assert (status, err) == (0, "")
    return json.loads(out)


def test_solve_prints_the_agreed_keys(command):
    result = answer(command, "solve", "two-parts")
    assert result.pop("seconds") > 0
    assert result == {
        "sense": "min", "value": 22, "stderr": None, "lower": 22, "upper": 22,
        "bounds_are": "proven", "status": "optimal", "method": "backward", "solver": None,
        "states": 9, "iterations": 3, "decision": {"replace": ["first", "second"]}, "notes": [],
        "details": {}, "tables": {},
    }  # fmt: skip


def test_the_planners_view(command):
    status, out, _ = command("solve", "wind-turbine", "--baseline")
    assert status == 0
    for text in ("552.050888", "proven", "565.312612", "13.2617 (2.35%)", "Replace now"):
        assert text in out


def test_a_baseline_that_does_not_fit_is_simulated(command, monkeypatch):
    monkeypatch.setenv("MAINTMODELS_MEMORY_GB", "0.05")
    status, out, _ = command("solve", "wind-turbine", "--baseline", "--output", "kept.zip")
    assert (status, "552.050888" in out, "Run to failure" in out) == (0, True, True)
    assert mm.load_result("kept.zip").status == "optimal"


def test_a_profit_is_reported_as_one(command):
    _, out, _ = command("solve", "t1", "--baseline", "--set", "system.revenue_rate=10")
    assert "Expected profit  136.110552" in out
    assert "84.3405" in out


def test_keys_can_be_overridden(command):
    changes = [
        "system.setup_cost=1.",
        "components.first.life.hazard=[0, 1]",
        "system.maintain=none",
    ]
    words = [word for change in changes for word in ("--set", change)]
    assert answer(command, "solve", "two-parts", "--periods", 2, *words)["value"] == 1 + 2 + 4


def test_fewer_periods_shorten_the_lists(command):
    assert command("examples", "two-parts")[0] == 0
    text = command("examples", "two-parts")[1].replace("setup_cost = 10", "setup_cost = [7, 8, 9]")
    Path("plant.toml").write_text(text)
    assert answer(command, "solve", "plant.toml", "--periods", 1)["value"] == 7 + 4


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_settings_reach_the_solver(command, solver):
    settings = ["--time-limit", 60, "--gap", 1e-6, "--threads", 1, "--seed", 7]
    raw = {"highs": "presolve=off", "gurobi": "Presolve=0"}[solver]
    result = answer(
        command,
        "solve",
        "fleet-6",
        "--method",
        "lp",
        "--solver",
        solver,
        *settings,
        "--solver-option",
        raw,
    )
    assert (result["solver"], result["value"]) == (solver, pytest.approx(369.642239))
    status, _, err = command(
        "solve", "fleet-6", "--method", "lp", "--solver", solver, "--solver-option", "nonsense=1"
    )
    assert status == 2
    assert "nonsense" in err


def test_a_solver_that_is_not_used_is_noted(command):
    assert "needs no solver" in answer(command, "solve", "t1", "--solver", "highs")["notes"][0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["t1", "--solver", "gurobbi"], "Did you mean 'gurobi'"),
        (["t1-infinite", "--solver", "gurobi"], "too large for the size-limited licence"),
    ],
)
def test_a_missing_or_failing_solver_exits_with_3(command, words, message):
    status, out, err = command("solve", *words, "--method", "lp", "--json")
    assert (status, out) == (3, "")
    assert message in err


def test_decide_answers_from_the_file(command):
    assert command("solve", "t1", "--output", "t1.zip")[0] == 0
    costs = mm.solve("t1").policy.cost_to_go({"a": mm.FAILED, "b": 5, "c": 5}, 5)
    one_flag = answer(
        command, "decide", "t1.zip", "--period", 5, "--state", "a=failed", "b=5", "c=5"
    )
    flags = ["--state", "a=failed", "--state", "b=5", "--state", "c=5.0", "--period", 5]
    assert answer(command, "decide", "t1.zip", *flags) == one_flag
    assert one_flag["decision"] == {"replace": list(next(iter(costs)))}
    assert {tuple(row["replace"]): row["cost"] for row in one_flag["cost_to_go"]} == costs
    assert "Replace in period 5: a, b" in command("decide", "t1.zip", *flags)[1]


def test_decide_with_too_many_sets_compares_the_nearest(command):
    command("solve", "fleet-6", "--set", "components.machine.count=20", "--output", "fleet.zip")
    state = [f"machine {i}={9 * (i == 2)}" for i in range(1, 21)]
    advice = answer(command, "decide", "fleet.zip", "--state", *state)
    assert (advice["decision"], len(advice["cost_to_go"])) == ({"replace": ["machine 2"]}, 21)


def test_decide_for_an_mdp(command):
    mm.save_result(mm.solve(mm.to_mdp("fleet-3")), "arrays.zip")
    assert answer(command, "decide", "arrays.zip", "--state", 0)["decision"] == {"action": "{}"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--state", "a=1", "b=1"], "leaves out 'c'"),
        (["--state", "a=1", "b=1", "C=1"], "Did you mean 'c'"),
        (["--state", "a=1", "b=1", "c=-1"], "state['c']: must not be negative"),
        (["--state", "a=1", "b=1", "c=broken"], "must be an age or 'failed'"),
        (["--state", "a=1", "b=1", "c=nan"], "NaN"),
        (["--state", "a=1", "a=2"], "twice"),
        (["--state", "a"], "NAME=VALUE"),
        (["--period", 31], "0 to 30"),
    ],
)
def test_a_wrong_state_exits_with_2(command, words, message):
    command("solve", "t1", "--output", "t1.zip")
    status, _, err = command("decide", "t1.zip", *words)
    assert status == 2
    assert message in err


@pytest.mark.parametrize(("suffix", "mark"), [("lp", "bellman("), ("mps", "COLUMNS"), ("nl", "g3")])
def test_export(command, suffix, mark):
    assert command("export", "two-parts", "--output", f"plant.{suffix}")[0] == 0
    assert mark in Path(f"plant.{suffix}").read_text()
    assert [path.name for path in Path().iterdir()] == [f"plant.{suffix}"]


def test_the_model_file_is_never_overwritten(command):
    text = command("examples", "t1")[1]
    Path("plant.toml").write_text(text)
    assert command("solve", "plant.toml", "--output", "plant.toml")[0] == 2
    assert Path("plant.toml").read_text() == text


def test_solvers_and_examples_are_listed(command):
    usable = {row["name"] for row in answer(command, "solvers")["solvers"] if row["usable"]}
    assert {"highs", "gurobi"} <= usable
    assert "highs" in command("solvers")[1]
    assert "wind-turbine" in command("examples")[1]


def test_a_name_that_the_terminal_cannot_show():
    words = [sys.executable, "-m", "maintmodels", "solve", "two-parts", '--set=name="\\u00eb"']
    done = subprocess.run(
        words, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"\xeb" in done.stdout


@pytest.mark.parametrize(
    ("words", "unused"), [(["--help"], ["numpy", "pydantic"]), (["solve", "t1"], ["pyomo", "tqdm"])]
)
def test_only_what_is_needed_is_imported(words, unused):
    words = [sys.executable, "-X", "importtime", "-m", "maintmodels", *words]
    log = subprocess.run(words, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "typer" in imported
    assert not imported & set(unused)
