"""Each approximate method must improve on its start, by exact evaluation."""

from functools import cache

import pytest

import maintmodels as mm
from maintmodels.core.options import SolveOptions
from maintmodels.replacement.approximate import automatic as large
from maintmodels.replacement.approximate.search import Search


@cache
def start_policy(name):
    return Search(mm.load_model(name), SolveOptions()).start_policy


@cache
def start_and_optimum(name):
    return mm.evaluate(name, start_policy(name)).value, mm.solve(name).value


def share_closed(name, result):
    """Of the gap between the start and the optimum."""
    start, optimum = start_and_optimum(name)
    assert start > 1.1 * optimum
    assert result.stderr is None
    return (start - result.value) / (start - optimum)


@pytest.mark.parametrize(
    ("name", "method", "options", "share"),
    [
        ("transport", "adp", {"passes": 5}, 0.9),
        ("transport", "adp", {"passes": 5, "variant": "post-decision"}, 0.9),
        ("t2", "adp", {"passes": 10}, 0.4),
        ("t2", "adp", {"passes": 10, "variant": "post-decision"}, 0.4),
        ("t2", "lstd", {"trajectories": 60}, 0.4),
        ("transport", "approximate-lp", {"rounds": 6}, 0.5),
        ("transport", "interpolation", {}, 0.5),
    ],
)
def test_a_method_closes_much_of_the_gap_from_its_start(name, method, options, share):
    assert share_closed(name, mm.solve(name, method, **options)) > share


def test_so_does_a_rollout_of_the_start():
    result = mm.solve("t2", "rollout", base=start_policy("t2"), samples=16)
    assert share_closed("t2", result) > 0.25


def test_so_does_auto_for_large_plants():
    assert share_closed("t2", large.solve(mm.load_model("t2"), SolveOptions(), "Say so.")) > 0.8
