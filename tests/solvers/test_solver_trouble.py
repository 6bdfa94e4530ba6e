"""Each method that calls a solver, when that solver can't serve; and ties under rounding."""

import json
import sys

import numpy as np
import pytest
from pomdp_cases import tiger
from test_solvers import need, need_small_gurobi

import maintmodels as mm

MODELS = {
    "lp": ["two-parts"],
    "dual-lp": ["two-parts"],
    "milp": ["fixed-lives-10"],
    "approximate-lp": ["two-parts"],
    "nlp": ["outage-3"],
}
OVERWORKED = mm.Replacement(
    components=[
        mm.Component("a", count=3, life=mm.Fixed(length=3), max_age=1, down_cost=1, replace_cost=1)
    ],
    max_replacements=1,
    periods=6,
)


@pytest.fixture(params=["not installed", "not licensed"])
def trouble(request, monkeypatch, tmp_path):
    """What is wrong with Gurobi."""
    if request.param == "not installed":
        monkeypatch.setitem(sys.modules, "gurobipy", None)
        monkeypatch.delitem(sys.modules, "maintmodels.solvers.adapters.gurobi", raising=False)
    else:
        need("gurobi")
        (tmp_path / "gurobi.lic").write_text("not a licence\n")
        monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "gurobi.lic"))
    return request.param


@pytest.mark.parametrize("method", MODELS)
def test_a_named_solver_that_is_not_ready_is_not_swapped(command, trouble, method):
    status, output, error = command(
        "solve", *MODELS[method], "--method", method, "--solver", "gurobi"
    )
    assert (status, output) == (3, "")
    assert trouble in error


@pytest.mark.parametrize("method", ["incremental-pruning", "alpha-min", "epsilon-min"])
def test_nor_is_it_for_a_pomdp(trouble, method):
    with pytest.raises(mm.SolverError, match=trouble):
        mm.solve(tiger(periods=3), method, solver="gurobi")


@pytest.mark.parametrize(
    ("method", "solver"), [("nlp", "highs"), ("nlp", "appsi_highs"), ("milp", "ipopt")]
)
def test_a_solver_of_the_wrong_class(command, method, solver):
    status, _, error = command("solve", *MODELS[method], "--method", method, "--solver", solver)
    assert status == 3
    assert f"can't take a model of class {method}" in error


def test_a_model_past_a_small_licence(command):
    need_small_gurobi()
    words = ["--method", "milp", "--solver", "gurobi", "--periods", 200]
    status, _, error = command("solve", "fixed-lives-10", *words)
    assert status == 3
    assert "size-limited" in error


@pytest.mark.parametrize("method", ["lp", "dual-lp", "milp", "approximate-lp"])
def test_an_infeasible_model_is_explained_in_its_own_keys(method):
    with pytest.raises(mm.InputError, match="max_replacements"):
        mm.solve(OVERWORKED, method)


@pytest.mark.parametrize("method", MODELS)
def test_no_time_is_a_limit_or_a_clear_error(command, method):
    words = ["--method", method, "--time-limit", 1e-9, "--json"]
    status, output, error = command("solve", *MODELS[method], *words)
    if method in ("approximate-lp", "nlp"):  # these start from a policy
        assert (status, json.loads(output)["status"]) == (0, "limit")
    else:
        assert status == 3
        assert "time limit" in error


@pytest.mark.parametrize("discount", [0.9, 0.99999, None])
def test_policy_iteration_does_not_cycle_on_ties_that_rounding_breaks(discount):
    """The costs are made so that every policy has the same values, but for the last digits."""
    rng = np.random.default_rng(0)
    moves, values = rng.dirichlet(np.ones(30), (30, 4)), rng.uniform(0, 1, 30)
    costs = 1 + values[:, None] - (discount or 1) * moves @ values
    result = mm.solve(mm.MDP(moves, costs=costs, discount=discount), "policy-iteration")
    assert result.status == "optimal"
    assert result.value == pytest.approx(values[0] + 1 / (1 - discount) if discount else 1)
    assert result.iterations <= 3
