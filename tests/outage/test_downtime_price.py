"""Downtime at the rate of the outage's period, or at the rates of the periods that it covers."""

import json
import math
import re
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import outage_oracle as oracle
import pyomo.environ as pyo
import pytest

import maintmodels as mm
from maintmodels.formulations import outage_nlp

METHODS = ["auto", "backward", "search", "nlp"]
RATES = [10, 10, 10, 10, 1, 50, 50, 4, 4, 4, 10, 10]
PART = mm.Component("rotor", life=mm.Weibull(shape=2, scale=1e9), max_age=8, duration=3)
START = mm.Outage(components=[PART], periods=12, revenue_rate=RATES)
COVERED = START.updated(downtime_price="covered")
FILE = """
format = 1
kind = "outage"
time = { periods = 12 }
system = { revenue_rate = { file = "prices.csv", column = "price" } }

[[components]]
name = "rotor"
life = { type = "weibull", shape = 2, scale = 1e9 }
max_age = 8
duration = 3
"""


def earnings(answer):
    """What each note on the key says that the plan earns."""
    notes = [note for note in answer.notes if 'downtime_price = "covered"' in note]
    return [float(re.search(r"earns (\S+)\. ", note)[1]) for note in notes]


@pytest.fixture
def model_file(command):
    Path("prices.csv").write_text("\n".join(["price", *map(str, RATES), "1000"]))
    Path("model.toml").write_text(FILE)
    return "model.toml"


@pytest.mark.parametrize("method", METHODS)
def test_a_cheap_period_before_dear_ones(method):
    result = mm.solve(START, method)
    assert (list(result.policy.outages), result.value) == ([4], pytest.approx(170))
    assert earnings(result) == [72]
    result = mm.solve(COVERED, method)
    assert (list(result.policy.outages), result.value) == ([7], pytest.approx(161))
    assert result.tables["outages"]["lost_revenue"] == [12]
    assert earnings(result) == []


def test_a_given_plan_is_priced_and_noted():
    plan = {4: "rotor"}
    assert mm.evaluate(COVERED, plan).value == pytest.approx(72)
    assert mm.evaluate(COVERED, mm.solve(START)).value == pytest.approx(72)
    assert mm.simulate(COVERED, plan, runs=10).mean == 72
    assert earnings(mm.simulate(START, plan, runs=10)) == [72]
    assert earnings(mm.simulate(START, plan, runs=10, horizon=5)) == [41 - 101]
    assert earnings(mm.simulate(START, plan, runs=10, horizon=4)) == []
    assert earnings(mm.compare(START, [plan, {8: "rotor"}], runs=10)) == [72, 155]
    assert mm.solve(COVERED).policy.cost_to_go(period=7)["rotor",] == pytest.approx(12 - 32)


def test_the_baselines_are_tuned_and_priced_by_the_key():
    exact = {row.policy: row.exact for row in mm.compare(COVERED, runs=10).policies}
    assert exact == pytest.approx({"optimal": 161, "fixed-interval": 161, "run-to-failure": 155})
    fixed = mm.solve(COVERED.updated(fixed_outages={4: "rotor"}, only_fixed=True))
    assert (fixed.value, fixed.details["fixed_interval_value"]) == pytest.approx((72, 161))


def test_there_is_no_note_where_the_two_prices_cannot_differ():
    assert earnings(mm.solve(START.updated(revenue_rate=7))) == []
    lid = mm.Operation("lid", duration=0.1)
    part = PART.updated(duration=0.2, max_age=2.4, after={"lid": 0})
    assert earnings(mm.solve(START.updated(components=[part], operations=[lid], step=0.3))) == []


def test_past_the_horizon_the_last_rate_holds_even_for_a_cycle():
    part = PART.updated(max_age=None, duration=7)
    model = COVERED.updated(components=[part], periods=4, step=2, revenue_rate=mm.Cycle([1, -5, 9]))
    result = mm.solve(model.updated(fixed_outages={1: "rotor"}, only_fixed=True))
    assert result.tables["outages"]["lost_revenue"] == [2 * -5 + 2 * 9 + 3 * 1]


@pytest.mark.parametrize("seed", range(24))
def test_covered_downtime_against_enumeration(seed):
    keys = oracle.random_model(seed, *[(1, 8), (2, 5), (3, 3), (2, 4)][seed % 4], odd=seed % 5 > 2)
    keys = oracle.with_long_outages(keys, seed, "covered")
    if (expected := oracle.best_value(keys)) == -math.inf:
        with pytest.raises(mm.InfeasibleError):
            mm.solve(mm.Outage(**keys))
        return
    for method in ("backward", "search"):
        result = mm.solve(mm.Outage(**keys), method)
        assert result.value == pytest.approx(expected, rel=1e-10)
        assert oracle.best_value(keys, result.policy.outages) == pytest.approx(expected, rel=1e-10)
    released = mm.solve(mm.Outage(**keys | {"downtime_price": "start"}))
    is_long = max(released.tables["outages"]["downtime"], default=0) > keys["step"] * 1.001
    really = oracle.best_value(keys, released.policy.outages)
    assert earnings(released) == pytest.approx([really] if is_long else [], rel=1e-6)


@pytest.mark.parametrize("seed", range(9))
def test_at_whole_controls_the_nlp_charges_covered_downtime(seed):
    keys = oracle.with_long_outages(oracle.random_model(seed, 3, 8), seed, "covered")
    lp, rng = mm.formulate(mm.Outage(**keys)), np.random.default_rng(seed)
    layout = lp.maintmodels_origin.layout
    plan = {
        k: lp.maintmodels_origin.dynamics.with_access(int(rng.integers(1, 8))) for k in (0, 2, 3, 7)
    }
    outage_nlp.load(lp, layout.point(plan))
    named = {k: lp.maintmodels_origin.dynamics.scope(mask) for k, mask in plan.items()}
    assert pyo.value(lp.profit) == pytest.approx(oracle.best_value(keys, named), rel=1e-9)


def test_an_edited_formulation_keeps_the_key_and_the_note():
    lp = mm.formulate(COVERED)
    lp.not_then = pyo.Constraint(expr=lp.outage[7] == 0)
    result = mm.solve(lp)
    assert (list(result.policy.outages), result.value) == ([8], pytest.approx(155))
    assert pyo.value(lp.lost_revenue[8]) == pytest.approx(18)
    assert earnings(mm.solve(mm.formulate(START))) == [72]


@pytest.mark.filterwarnings("ignore:prices.csv")
def test_the_key_is_set_saved_and_swept(model_file, command):
    key = "system.downtime_price"
    _, output, _ = command("solve", model_file, f"--set={key}=covered", "--output=a.zip", "--json")
    assert json.loads(output)["value"] == pytest.approx(161)
    saved = mm.load_result("a.zip")
    assert mm.evaluate(saved.model, saved).value == pytest.approx(161)
    assert "earns 72." in command("solve", model_file, "--output=b.zip")[1]
    assert earnings(mm.load_result("b.zip")) == [72]
    with zipfile.ZipFile("b.zip") as archive:
        assert "downtime_price" not in json.loads(archive.read("header.json"))["model"]["system"]
    for model in (model_file, START):
        with ThreadPoolExecutor(1) as pool:
            table = mm.sweep(model, {key: ["start", "covered"]}, executor=pool)
        assert list(table["value"]) == pytest.approx([170, 161])


def test_a_wrong_word_or_kind_is_refused():
    with pytest.raises(mm.InputError, match=r"downtime_price.*'start' or 'covered'"):
        START.updated(downtime_price="end")
    for example in ("two-parts", "interval-1", "group-3", "inspection-601"):
        with pytest.raises(mm.InputError, match=r"system\.downtime_price"):
            mm.load_model(example, {"system.downtime_price": "covered"})
        with pytest.raises(mm.InputError, match="downtime_price"):
            mm.load_model(example).updated(downtime_price="covered")


def test_the_timeline_shows_the_covered_stretch():
    from matplotlib.figure import Figure

    ax = mm.solve(COVERED).plot(ax=Figure().add_subplot())
    band = next(shape for shape in ax.collections if shape.get_label() == "Downtime")
    assert set(band.get_paths()[0].vertices[:, 0]) == {7, 10}
    mm.solve(COVERED.updated(periods=4, revenue_rate=1)).plot(ax=Figure().add_subplot())
