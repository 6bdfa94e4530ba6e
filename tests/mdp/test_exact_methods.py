"""Each exact method runs its own algorithm: they reach one optimum, but by different rounds."""

import numpy as np
import pytest

import maintmodels as mm

DISCOUNT, AGES = 0.95, 30
# A machine ages by a period with 0.9. Running it costs its age, and a new one costs 60.
KEEP = 0.1 * np.eye(AGES) + 0.9 * np.eye(AGES)[np.minimum(np.arange(AGES) + 1, AGES - 1)]
MOVES = np.stack([KEEP, np.eye(AGES)[[0] * AGES]], axis=1)
COSTS = np.column_stack([np.arange(AGES), np.full(AGES, 60.0)])
MACHINE = mm.MDP(MOVES, costs=COSTS, discount=DISCOUNT)


def totals(values):
    return COSTS + DISCOUNT * MOVES @ values


def value_step(values):
    return totals(values).min(axis=1)


def policy_step(values):
    taken = np.arange(AGES), totals(values).argmin(axis=1)
    return np.linalg.solve(np.eye(AGES) - DISCOUNT * MOVES[taken], COSTS[taken])


@pytest.mark.parametrize(
    ("method", "step"), [("value-iteration", value_step), ("policy-iteration", policy_step)]
)
def test_the_rounds_are_those_of_the_textbook(method, step):
    history, values = mm.solve(MACHINE, method).tables["history"], np.zeros(AGES)
    assert len(history["lower"]) > 3
    for lower in history["lower"][:50]:
        after = value_step(values)
        macqueen = after[0] + DISCOUNT / (1 - DISCOUNT) * (after - values).min()
        assert lower == pytest.approx(macqueen, abs=1e-8)
        values = step(values)


def test_modified_policy_iteration_lies_between_the_two():
    methods = "policy-iteration", "modified-policy-iteration", "value-iteration"
    fewest, between, most = (mm.solve(MACHINE, method).iterations for method in methods)
    assert fewest < between < most / 4


def test_auto_needs_no_linear_solve_where_its_sweeps_converge():
    result = mm.solve(MACHINE)
    assert result.method == "modified-policy-iteration"
    assert result.value == pytest.approx(mm.solve(MACHINE, "policy-iteration").value)


def test_backward_recursion_is_that_of_the_textbook():
    values = np.zeros(AGES)
    for _ in range(25):
        values = value_step(values)
    result = mm.solve(mm.MDP(MOVES, costs=COSTS, discount=DISCOUNT, periods=25), "backward")
    assert result.value == pytest.approx(values[0], rel=1e-12)
