"""The approximate methods, the MILP and the lower bound, against brute force and exact methods."""

import json
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from brute_force import BruteForce
from random_models import random_document

import maintmodels as mm
from maintmodels.core.options import SolveOptions
from maintmodels.io.model_file import from_document
from maintmodels.replacement import evaluation
from maintmodels.replacement.approximate import tuning
from maintmodels.replacement.approximate.bound import Bound
from maintmodels.replacement.approximate.lagrangian import Multipliers, solve_parts
from maintmodels.replacement.dynamics import Dynamics

QUICK = [
    ("approximate-lp", {"rounds": 2, "samples": 40, "basis": "linear"}),
    ("lstd", {"trajectories": 4, "length": 8}),
    ("lstd", {"trajectories": 3, "length": 4, "greedy": "sampled", "differences": True}),
    ("adp", {"passes": 1, "paths": 10, "basis": "table"}),
    ("adp", {"passes": 1, "paths": 10, "basis": "logistic", "variant": "post-decision"}),
    ("interpolation", {}),
    ("rollout", {"samples": 2, "depth": 2, "base": "worst-first"}),
]


@pytest.fixture(autouse=True)
def little_work(monkeypatch):
    monkeypatch.setattr(evaluation, "_WORK", 1e6)
    monkeypatch.setattr(evaluation, "_BLOCK_WORK", 1e6)
    monkeypatch.setattr(tuning, "_WORK", 2e4)
    monkeypatch.setattr(tuning, "_SEARCH_PERIODS", 1)


def small_plant(**changes):
    parts = [
        mm.Component("a", life=mm.Discrete(hazard=[0.1, 0.4, 1]), replace_cost=2, failure_cost=6),
        mm.Component("b", life=mm.Discrete(hazard=[0, 0.3, 0.5]), replace_cost=3, failure_cost=9),
    ]
    return mm.Replacement(components=parts, setup_cost=5, **changes)


@pytest.mark.parametrize("seed", range(100, 118))
def test_no_lower_bound_is_above_the_optimum(seed):
    document = random_document(seed)
    if (truth := BruteForce(document).value) is None:
        return
    model = from_document(document)
    cost = truth if model.revenue_rate is None else model.revenue_from() - truth
    bound = Bound(Dynamics(model), SolveOptions())
    for factor in (1, 6):  # single parts, and then some pairs
        bound.tighten(factor * bound.plant.sizes.max(), rounds=1)
    assert bound.lower <= cost * (1 + 1e-7) + 1e-9


def test_the_even_split_of_plant_24_and_a_better_one():
    plant = Dynamics(mm.load_model("plant-24"))
    even = solve_parts(plant, Multipliers(np.full(24, 1 / 24))).lower.sum()
    assert even == pytest.approx(1714.656, rel=2e-6)
    assert Bound(plant, SolveOptions()).lower > 1.03 * even


@pytest.mark.parametrize("failures", ["first", "first_approx"])
def test_the_bound_under_first_failures_is_of_use(failures):
    part = mm.Component("a", life=mm.Weibull(shape=2, scale=6), replace_cost=1, failure_cost=9)
    model = mm.Replacement(components=[part.updated(count=3)], failures=failures, periods=12)
    assert 0.7 < Bound(Dynamics(model), SolveOptions()).lower / mm.solve(model).value <= 1


def test_single_parts_with_long_lives_are_solved_to_the_end():
    part = mm.Component("a", life=mm.Weibull(shape=3, scale=900), replace_cost=1, failure_cost=9)
    model = mm.Replacement(components=[part])
    assert Bound(Dynamics(model), SolveOptions()).lower == pytest.approx(
        mm.solve(model).value, rel=1e-5
    )


@pytest.mark.parametrize("method", ["approximate-lp", "adp", "lstd", "interpolation", "rollout"])
def test_a_method_that_has_no_time_still_gives_a_policy(method):
    result = mm.solve(small_plant(discount=0.9), method, time_limit=1e-6)
    assert result.status == "limit"
    assert result.lower <= result.value + 4 * result.stderr


@pytest.mark.parametrize("seed", range(300, 313))
def test_the_methods_take_every_option_and_their_results_are_kept(seed, tmp_path):
    document, (method, options) = random_document(seed), QUICK[seed % len(QUICK)]
    result, truth = mm.solve(from_document(document), method, **options), BruteForce(document).value
    slack = 1e-6 * abs(truth) + 1e-9
    assert result.method == method
    assert result.lower is None or result.lower <= truth + slack
    assert result.upper is None or result.upper >= truth - slack
    mm.save_result(result, tmp_path / "kept.zip")
    kept = mm.load_result(tmp_path / "kept.zip").policy
    again = mm.simulate(result.model, kept, runs=20).values
    assert np.array_equal(again, mm.simulate(result.model, result, runs=20).values)


@pytest.mark.parametrize("horizon", [{"discount": 0.9}, {"periods": 6}, {}])
def test_the_approximate_lp_with_a_full_basis_is_the_lp(horizon):
    model = small_plant(**horizon)
    result, exact = mm.solve(model, "approximate-lp", basis="full"), mm.solve(model, "lp").value
    assert result.details["all_constraints_checked"]
    assert (result.value, result.details["lp_bound"]) == pytest.approx((exact, exact), rel=1e-6)


def test_a_sampled_program_that_overshoots_proves_no_more_than_is_true():
    model = small_plant(discount=0.9)
    result = mm.solve(model, "approximate-lp", constraints="sampled", samples=2)
    assert result.details["lp_bound"] <= mm.solve(model).value < result.details["fitted_value"]


def test_generated_constraints_take_the_overshoot_away():
    result = mm.solve(small_plant(discount=0.9), "approximate-lp", samples=2)
    assert result.details["lp_bound"] == pytest.approx(result.details["fitted_value"], rel=1e-5)


def test_the_approximate_lp_can_be_changed():
    lp = mm.formulate(small_plant(discount=0.9), "approximate-lp", basis="linear")
    lp.weight[0, "a: wear"].fix(0)
    rows, result = len(lp.bellman), mm.solve(lp)
    assert (len(lp.bellman), result.method) == (rows, "approximate-lp")
    assert result.details["fitted_value"] <= result.lower <= result.value


@pytest.mark.parametrize("greedy", [{"policy": "run-to-failure"}, {}])
def test_lstd_with_a_full_basis_converges_to_the_policys_value(greedy):
    model = small_plant(discount=0.9)
    result = mm.solve(model, "lstd", basis="full", trajectories=100, length=10, **greedy)
    exact = mm.evaluate(model).value if greedy else mm.solve(model).value
    assert result.value == pytest.approx(exact)
    assert result.details["fitted_value"] == pytest.approx(exact, rel=1e-6 if greedy else 0.02)
    assert result.tables["weights"]["iteration"] == list(range(1, 101))


@pytest.mark.parametrize("variant", ["pre-decision", "post-decision"])
@pytest.mark.parametrize("step_size", ["harmonic", "constant", "polynomial"])
def test_adp_with_tables_finds_the_optimum(variant, step_size):
    model = small_plant(periods=5).updated(setup_cost=10)  # the start is 1.5% too dear
    result = mm.solve(model, "adp", variant=variant, step_size=step_size, passes=25, paths=400)
    assert result.value == pytest.approx(mm.solve(model).value, rel=2e-3)


def test_a_basis_of_ones_own():
    def features(state):
        return {
            f"{name} is {age}": state[name] == age for name in "ab" for age in (mm.FAILED, 1, 2)
        }

    model = small_plant(discount=0.9)
    result = mm.solve(model, "lstd", basis=features, trajectories=30, length=10)
    assert list(result.tables["weights"])[:3] == ["iteration", "constant", "a is failed"]
    assert result.value == pytest.approx(mm.solve(model).value, rel=0.02)
    with pytest.raises(mm.InputError, match="finite numbers"):
        mm.solve(model, "adp", basis=lambda state: list(state))


def test_interpolation_is_exact_with_enough_points_and_close_with_few():
    model = mm.load_model("turbine-2", {"time.periods": 40, "time.step": 2.8})
    optimum = mm.solve(model).value
    exact, rough = (mm.solve(model, "interpolation", points=points) for points in (10**4, 16))
    assert exact.value == pytest.approx(optimum, rel=1e-9)
    assert (exact.details["worst_value_error"], exact.details["policy_error"]) == (0, 0)
    assert rough.details["share_evaluated"] < 0.5
    assert rough.details["value_error"] > 0
    assert rough.value == pytest.approx(optimum, rel=0.01)


def test_a_rollout_improves_on_its_base():
    result = mm.solve("t1", "rollout", base="run-to-failure")
    assert 173.889448 <= result.value < 0.75 * 258.229907


@pytest.mark.parametrize(
    ("method", "options", "gap"), [("approximate-lp", {}, 0.05), ("lstd", {"length": 5}, 0.005)]
)
def test_the_default_basis_comes_close(method, options, gap):
    """The start is 2.3% too dear."""
    assert mm.solve("t1-infinite", method, **options).value == pytest.approx(107.756925, rel=gap)


def with_fixed_lives(seed):
    """A random model over a finite horizon, with its lives made fixed."""
    rng = random.Random(seed)
    while True:
        document = random_document(rng.randrange(10**6))
        time, parts = document.get("time", {}), document["components"]
        if time.get("periods", 0) > 3 and all("life" in part for part in parts):
            for part in parts:
                length = time.get("step", 1) * rng.choice([2.5, 3, 4, 5])
                part["life"] = {"type": "fixed", "length": length}
            document.get("system", {}).pop("failures", None)
            try:
                return from_document(document), BruteForce(document).value
            except mm.InputError:  # new parts miss the floor
                continue


@pytest.mark.parametrize("seed", range(25))
def test_the_milp_agrees_with_brute_force(seed):
    model, truth = with_fixed_lives(seed)
    if truth is None:
        with pytest.raises(mm.InfeasibleError):
            mm.solve(model, "milp")
    else:
        result = mm.solve(model, "milp")
        assert (result.status, result.value) == ("optimal", pytest.approx(truth, abs=1e-9))


def test_the_milp_ignores_age_limits_that_fall_after_the_end():
    part = mm.Component("a", life=mm.Fixed(length=9), max_age=5, replace_cost=1, down_cost=1)
    model = mm.Replacement(components=[part.updated(count=3)], max_replacements=1, periods=5)
    assert mm.solve(model, "milp").value == mm.evaluate(model, {}).value == 0


def test_a_plan_for_fixed_lives_is_priced_exactly_even_without_time():
    result = mm.solve("fixed-lives-10", time_limit=1e-6)
    assert (result.status, result.stderr, result.upper) == ("limit", None, result.value)


def test_auto_takes_the_milp_for_many_fixed_lives(tmp_path):
    result = mm.solve("fixed-lives-10")
    assert (result.method, result.status, result.value) == ("milp", "optimal", pytest.approx(615))
    mm.save_result(result, tmp_path / "kept.zip")
    assert mm.evaluate("fixed-lives-10", mm.load_result(tmp_path / "kept.zip").policy).value == 615


def test_the_milp_can_be_changed():
    part = mm.Component("a", life=mm.Fixed(length=3), replace_cost=1)
    lp = mm.formulate(mm.Replacement(components=[part], periods=9), "milp")
    assert mm.solve(lp).value == 2
    lp.holiday = pyo.Constraint(expr=lp.stop[3] == 0)
    result = mm.solve(lp)
    assert (result.value, 3 in result.tables["replacements"]["period"]) == (3, False)
    with pytest.raises(mm.InputError, match="fixed"):
        mm.solve("t1", "milp")


def test_auto_on_hundreds_of_parts(command):
    words = [f"--set=components.{name}.count=70" for name in "abc"]
    status, out, _ = command("solve", "t1", *words, "--periods", 8, "--output", "r.zip", "--json")
    result = json.loads(out)
    assert (status, result["bounds_are"], result["upper"]) == (0, "proven", None)
    assert "approximate" in result["notes"][0]
    assert 0 < result["lower"] < result["value"] + 4 * result["stderr"]
    assert result["details"]["gap"] < 0.25
    status, out, _ = command("decide", "r.zip", "--json")
    assert (status, json.loads(out)["decision"]) == (0, {"replace": []})


def test_auto_goes_approximate_when_the_time_is_too_short():
    model = mm.load_model("turbine-3", {"time.step": 0.35, "time.periods": 240})
    assert "approximate" in mm.solve(model, time_limit=0.2).notes[0]


@pytest.mark.parametrize(("method", "options"), QUICK)
def test_ctrl_c_leaves_the_best_so_far(method, options, monkeypatch):
    def interrupt(timer, label, *figures):
        if not timer.interrupted and label in ("approximate LP", method, "tuning per-part"):
            raise KeyboardInterrupt

    monkeypatch.setattr("maintmodels.core.timer.Timer.show", interrupt)
    result = mm.solve(small_plant(periods=4), method, **{} if method == "rollout" else options)
    assert (result.status, "Stopped by Ctrl-C." in result.notes) == ("limit", True)
    assert result.lower <= result.value + 4 * result.stderr
