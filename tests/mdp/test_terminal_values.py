"""Terminal values, and costs of both signs that vary by stage, in every method."""

from dataclasses import replace

import numpy as np
import pytest

import maintmodels as mm
from maintmodels.core.bounds import Bounds
from maintmodels.core.options import SolveOptions
from maintmodels.mdp import array_problem, backward, policy_iteration
from maintmodels.mdp.dynamics import process_of, stage_of

RNG = np.random.default_rng(2)
MOVES, COSTS = RNG.dirichlet(np.ones(5) / 3, (5, 2)), RNG.random((5, 2))
TERMINAL = np.array([-30.0, 4, 0, 25, -2])


@pytest.mark.parametrize("method", ["backward", "lp", "dual-lp"])
def test_each_method_reads_the_terminal_values(method, monkeypatch):
    def with_terminal_values(model):
        return replace(process_of(model), terminal=TERMINAL)

    monkeypatch.setattr(array_problem, "process_of", with_terminal_values)
    mdp, values = mm.MDP(MOVES, costs=COSTS, discount=0.9, periods=3), TERMINAL
    for _ in range(3):
        values = (COSTS + 0.9 * MOVES @ values).min(axis=1)
    results = [mm.solve(mdp, method)]
    if method != "backward":
        results.append(mm.solve(mm.formulate(mdp, method)))
    for result in results:
        assert (result.value, result.status) == (pytest.approx(values[0]), "optimal")
        assert result.notes == ()


@pytest.mark.parametrize("finite", [True, False])
def test_the_bounds_hold_where_stages_cancel(finite):
    mdp, costs = mm.MDP([[[1.0]]], costs=[[0.0]]), [-1e12, 1e12, 0.1]
    stages = [replace(stage_of(mdp), cost=np.array([cost])) for cost in costs]
    process = replace(process_of(mdp), stage=stages.__getitem__, length=3, finite=finite)
    process = replace(process, cost_range=Bounds(-1e12, 1e12))
    solution = (backward if finite else policy_iteration).solve(process, SolveOptions())
    assert solution.bounds.lower <= (0.1 if finite else 0.1 / 3) <= solution.bounds.upper
