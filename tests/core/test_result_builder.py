"""The one builder of results: the user's terms, the status and the notes."""

import math

import pytest

from maintmodels.core.bounds import Bounds
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import build_result, history_table


def built(**findings):
    return build_result(None, None, SolveOptions(0.01), method="m", sense="max", **findings)


def profit(cost):
    return 100 - cost


def test_bounds_on_a_cost_become_bounds_on_a_profit():
    result = built(value=30, bounds=Bounds(20, math.inf), convert=profit)
    assert (result.lower, result.value, result.upper) == (None, 70, 80)
    table = history_table({3: Bounds(10, 40)}, profit)
    assert table == {"iteration": [3], "lower": [60], "upper": [90]}
    assert str(built(value=0.0, convert=lambda cost: -cost).value) == "0.0"


@pytest.mark.parametrize(
    ("findings", "status"),
    [
        ({}, "feasible"),
        ({"bounds": Bounds(99, 99.5)}, "optimal"),
        ({"bounds": Bounds(99, 99.5), "convert": profit}, "feasible"),
        ({"bounds": Bounds(99, 99.5), "stopped": True}, "optimal"),
        ({"bounds": Bounds(99, 99.5), "is_optimal": False}, "feasible"),
        ({"bounds": Bounds(90, 99.5), "stopped": True}, "limit"),
    ],
)
def test_the_status_follows_from_the_bounds_in_the_users_terms(findings, status):
    result = built(value=99.5, **findings)
    assert result.status == status
    assert result.notes == (("Stopped at the limit.",) if status == "limit" else ())


def test_each_note_is_given_once():
    notes = ["Rounded.", "Stopped at max_iterations.", "Rounded."]
    assert built(value=1, stopped=True, notes=notes).notes == tuple(notes[:2])
