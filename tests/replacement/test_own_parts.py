"""A part of the user's own: its checks, its file, and the plants and pictures that it is in."""

import math

import numpy as np
import pytest

import maintmodels as mm
from maintmodels.replacement.exact import subsystem
from maintmodels.replacement.exact.tensor import TensorStage

KEEP = [[0.8, 0.2, 0, 0], [0, 0.7, 0.25, 0.05], [0, 0, 0.6, 0.4], [0, 0, 0, 1]]
SERVICE = [[1, 0, 0, 0], [0.9, 0.1, 0, 0], [0.2, 0.7, 0.1, 0], [0, 0, 0, 1]]
TRANSITIONS = {"keep": KEEP, "service": SERVICE, "replace": "good"}
COSTS = {"keep": [0, 1, 4, 30], "service": [3, 3, 5, math.inf], "replace": [12, 12, 12, 20]}
PUMP = {
    "states": ["good", "worn", "bad", "failed"],
    "transitions": TRANSITIONS,
    "costs": COSTS,
    "failed": ["failed"],
}
FILE = f"""
format = 1
kind = "replacement"
[time]
discount = 0.9
[system]
setup_cost = 4
[[components]]
name = "pump"
count = 2
[components.chain]
states = ["good", "worn", "bad", "failed"]
failed = ["failed"]
transitions = {{ keep = {KEEP}, service = {SERVICE}, replace = "good" }}
costs = {{ keep = [0, 1, 4, 30], service = [3, 3, 5, inf], replace = [12, 12, 12, 20] }}
"""


def pumps(count, **keys):
    pump = mm.Component("pump", chain=mm.Chain(**PUMP), count=count)
    return mm.Replacement(components=[pump], **({"discount": 0.9} | keys))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": []}, "states: must list 1 to 1,000"),
        ({"states": ["a", "b", "a", "failed"]}, "'a' is used twice"),
        ({"failed": ["faild"]}, "no state 'faild'. Did you mean 'failed'"),
        ({"terminal_costs": [1]}, "terminal_costs: has 1 entries"),
        ({"transitions": {"run": KEEP, "replace": "good"}}, 'no action "keep"'),
        ({"transitions": {"keep": KEEP}}, "2 to 16 actions"),
        ({"transitions": TRANSITIONS | {"replace": "new"}}, "replace: there is no state 'new'"),
        ({"transitions": TRANSITIONS | {"keep": KEEP[:3]}}, "keep: has the shape"),
        ({"transitions": TRANSITIONS | {"keep": [0.5, 0.4, 0, 0]}}, "'good' sums to 0.9"),
        ({"transitions": TRANSITIONS | {"keep": [1.5, -0.5, 0, 0]}}, "negative entry"),
        ({"transitions": TRANSITIONS | {"keep": [math.nan, 1, 0, 0]}}, "keep"),
        ({"transitions": TRANSITIONS | {"keep": np.eye(1001)}}, "more than 1,000 states"),
        ({"costs": {"keep": 0, "replace": 1}}, "no entry for the action 'service'"),
        ({"costs": COSTS | {"keep": [1, 2]}}, "costs.keep: has 2 entries"),
        ({"costs": COSTS | {"keep": "low"}}, "a number, or a list by state"),
        ({"costs": COSTS | {"keep": -math.inf}}, "costs.keep"),
        ({"costs": COSTS | {"service": math.inf}}, "bars it in every state"),
        ({"costs": dict.fromkeys(COSTS, (0, 0, math.inf, 0))}, "bar every action in 'bad'"),
    ],
)
def test_a_bad_chain_is_refused_by_its_key(change, message):
    with pytest.raises(mm.InputError, match=message):
        mm.Chain(**(PUMP | change))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"max_age": 3}, "max_age: has no meaning for a part with a chain"),
        ({"state": "new"}, "state: there is no state 'new'"),
        ({"life": mm.Fixed(length=2)}, "both a life and a chain"),
    ],
)
def test_keys_that_a_chain_would_ignore_are_refused(keys, message):
    with pytest.raises(mm.InputError, match=message):
        mm.Component("pump", chain=mm.Chain(**PUMP), **keys)


def test_a_chain_in_a_model_file(tmp_path):
    (tmp_path / "pumps.toml").write_text(FILE)
    model = mm.load_model(tmp_path / "pumps.toml")
    assert model == pumps(2, setup_cost=4)
    mm.save_result(mm.solve(model), tmp_path / "pumps.zip")
    assert mm.load_result(tmp_path / "pumps.zip").model == model


def test_a_large_plant_of_chains_lies_above_its_pumps_on_their_own():
    alone = mm.solve(pumps(1)).value
    paying_for_each_stop = mm.solve(pumps(1, setup_cost=4)).value
    result = mm.solve(pumps(40, setup_cost=4), time_limit=2)
    assert result.bounds_are == "proven"
    assert 40 * alone < result.lower < result.value + 4 * result.stderr < 40 * paying_for_each_stop
    state = {f"pump {i}": "good" for i in range(1, 41)} | {"pump 1": "bad", "pump 2": "failed"}
    assert result.policy.decide(state) == (("pump 1", "service"), "pump 2")


def test_the_picture_of_a_policy_names_states_and_actions():
    axes = mm.solve(pumps(2, setup_cost=4)).plot()
    assert [label.get_text() for label in axes.get_xticklabels()] == PUMP["states"]
    assert any("service" in text.get_text() for text in axes.get_legend().get_texts())


@pytest.mark.parametrize("name", ["t1", "t1-infinite", "t2", "fleet-coupled", "wind-turbine"])
def test_the_engine_for_any_actions_equals_the_fused_one(name, monkeypatch):
    fused = mm.solve(name)
    monkeypatch.setattr(subsystem, "FusedStage", lambda layer, threads: TensorStage(layer))
    general = mm.solve(name)
    assert general.value == pytest.approx(fused.value, rel=1e-9)
    assert general.policy.cost_to_go() == pytest.approx(fused.policy.cost_to_go(), rel=1e-6)
