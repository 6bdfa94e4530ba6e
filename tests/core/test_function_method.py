"""A user's own function as a method, in `solve`, `compare` and `sweep`."""

import dataclasses
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module

import pytest
from matplotlib.figure import Figure
from small_models import MODELS

import maintmodels as mm
from maintmodels.core.bounds import Bounds
from maintmodels.core.protocols import OptimumBounds
from maintmodels.core.registry import load_kind

T1, RUN_TO_FAILURE = 173.889448, 258.2299
#: For each small model, a policy that is not optimal.
POOR = {
    "finite": "run-to-failure",
    "infinite": lambda state: [name for name, age in state.items() if age == mm.FAILED],
    "fixed-lives": {1: ["2"]},
    "mdp": [0, 0],
    "finite-mdp": [1, 1],
    "outage": "run-to-failure",
    "interval": 50.0,
    "inspection": "run-to-failure",
    "pomdp": "blind",
    "group": "run-to-failure",
    "semi-markov": [0, 0],
    "renewal": lambda wear: "renew",
}


def by_auto(model):
    return mm.solve(model)


def age_rule(model, limit=4):
    return mm.make_policy(model, "age", opportunistic_limits=limit)


def draw_all(result):
    for module in result.plot_modules():
        for picture in import_module(f"maintmodels.{module}").pictures(result):
            result.plot(picture, ax=Figure().add_subplot())


def saved_again(result, path):
    mm.save_result(result, path)
    again = mm.load_result(path)
    assert again.to_dict() == result.to_dict()
    assert again.policy.decide() == result.policy.decide()
    return again


@pytest.mark.parametrize("name", MODELS)
def test_an_optimal_policy_is_shown_to_be_so(name, tmp_path):
    make, optimum = MODELS[name]
    model = make()
    result, own = mm.solve(model, by_auto), mm.solve(model)
    assert (result.method, result.sense) == ("by_auto", own.sense)
    assert (result.decision, result.bounds_are) == (own.decision, own.bounds_are)
    assert result.value == pytest.approx(
        optimum, abs=2e-4 * abs(optimum) + 4 * (result.stderr or 0)
    )
    assert (result.status == "optimal") == (own.status == "optimal" and result.stderr is None)
    assert "another model" not in str(result)
    draw_all(result)
    if name != "renewal":
        saved_again(result, tmp_path / "result")


@pytest.mark.parametrize("name", MODELS)
def test_a_poor_policy_has_its_own_value_and_true_bounds(name, tmp_path):
    make, optimum = MODELS[name]
    model, slack = make(), 2e-6 * abs(optimum)
    result = mm.solve(model, lambda model: POOR[name], seed=3)
    evaluated = mm.evaluate(model, POOR[name], seed=3)
    assert (result.value, result.stderr) == (evaluated.value, evaluated.stderr)
    assert result.status == "feasible"
    assert result.lower is None or result.lower <= optimum + slack
    assert result.upper is None or result.upper >= optimum - slack
    bound = result.lower if result.sense == "min" else result.upper
    assert bound is None or bound == pytest.approx(optimum, rel=2e-4)
    assert ("no bound" if bound is None else "bound on the optimum comes from") in str(result)

    draw_all(result)
    if name in ("finite", "fixed-lives", "outage", "interval", "group", "mdp", "finite-mdp"):
        again = saved_again(result, tmp_path / "result")
        assert mm.evaluate(again.model, again).value == pytest.approx(result.value)
    else:
        with pytest.raises(mm.InputError, match=r"can't (keep|be saved)"):
            mm.save_result(result, tmp_path / "result")
        assert not list(tmp_path.iterdir())


def test_what_the_function_claims_is_not_believed():
    def boastful(model):
        poor = mm.make_policy(model, "run-to-failure")
        return dataclasses.replace(mm.solve(model), policy=poor, value=1.0, lower=1.0, upper=1.0)

    result = mm.solve("t1", boastful)
    assert result.status == "feasible"
    assert (result.lower, result.upper) == pytest.approx((T1, RUN_TO_FAILURE))
    assert result.details["gap"] == pytest.approx(1 - T1 / RUN_TO_FAILURE)
    assert mm.solve("t1", boastful, tolerance=0.5).status == "optimal"


@pytest.mark.parametrize("method", ["value-iteration", "modified-policy-iteration"])
def test_a_policy_from_a_loose_solve_is_evaluated_in_full(method):
    loose = mm.solve("t1-infinite", method, tolerance=0.2)
    result = mm.solve("t1-infinite", lambda model: loose)
    asked = mm.evaluate("t1-infinite", lambda state: loose.policy.decide(state))
    assert result.value == pytest.approx(asked.value, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("t1", {"system.setup_cost": 0}),
        ("inspection-601", {"system.setup_cost": 1}),
        ("age-replacement", {"system.setup_cost": 1}),
    ],
)
def test_a_policy_of_another_model_is_evaluated_here_and_not_saved(name, changes, tmp_path):
    other = mm.solve(mm.load_model(name, changes))
    result = mm.solve(name, lambda model: other)
    assert result.value == mm.evaluate(name, other).value != other.value
    assert "made for another model" in str(result)
    with pytest.raises(mm.InputError, match="made for another model"):
        mm.save_result(result, tmp_path / "result")


@pytest.mark.parametrize("name", ["outage-3", "interval-2"])
def test_a_plan_of_another_model_becomes_one_of_this_model(name, tmp_path):
    other = mm.solve(mm.load_model(name, {"system.revenue_rate": 1e-3}))
    result = mm.solve(name, lambda model: other)
    assert result.value == mm.evaluate(name, other).value != other.value
    assert result.policy.cost_to_go()[result.policy.decide()] == pytest.approx(-result.value)
    assert saved_again(result, tmp_path / "result").decision == other.decision


def test_a_kind_may_have_its_own_bound_and_a_wrong_one_proves_nothing(monkeypatch):
    def claim(lower):
        found = OptimumBounds(Bounds(lower, float("inf")), "a relaxation")
        monkeypatch.setattr(load_kind("replacement"), "optimum_bounds", lambda *_: found)
        return mm.solve("t1", by_auto)

    result = claim(100.0)
    assert (result.lower, result.status, result.bounds_are) == (100.0, "feasible", "proven")
    assert "comes from a relaxation" in result.notes[0]
    result = claim(200.0)
    assert (result.upper, result.status, result.bounds_are) == (None, "feasible", "estimated")


def test_the_policy_is_not_lost_if_there_is_no_bound(monkeypatch):
    def refuse(model, goal):
        raise mm.TooLargeError("Too many states.")

    monkeypatch.setattr(load_kind("replacement"), "optimum_bounds", refuse)
    result = mm.solve("t1", lambda model: "run-to-failure")
    assert (result.lower, result.status) == (None, "feasible")
    assert result.value == pytest.approx(RUN_TO_FAILURE)
    assert "no bound on the optimum. Too many states." in result.notes[0]


def test_options_and_named_settings_reach_the_function():
    seen = []

    def method(model, passes, seed, tolerance=0.5, time_limit=None, **options):
        seen.append((type(model), passes, seed, tolerance, time_limit, options))
        return "run-to-failure"

    mm.solve("t1", method, passes=2)
    mm.solve("t1", method, passes=3, seed=7, tolerance=0.1, time_limit=50, threads=1, runs=9)
    mm.compare("t1", [partial(method, passes=4)], seed=8, runs=2)
    mm.make_policy("t1", method, passes=5)
    assert seen == [
        (mm.Replacement, 2, 0, 0.5, None, {}),
        (mm.Replacement, 3, 7, 0.1, 50, {"runs": 9}),
        (mm.Replacement, 4, 8, 0.5, None, {}),
        (mm.Replacement, 5, 0, 0.5, None, {}),
    ]


def test_the_seconds_and_the_time_limit_are_the_functions_own():
    def slow(model):
        time.sleep(1.1)
        return "run-to-failure"

    mm.solve("t1")  # loads the kernels
    result = mm.solve("t1", slow, time_limit=1)
    assert result.seconds >= 1.1
    assert (result.status, result.lower) == ("feasible", pytest.approx(T1))
    assert (
        mm.solve("t1-infinite", lambda model: "run-to-failure", time_limit=1e-9).status == "limit"
    )


def test_any_callable_will_do():
    class Learner:
        def __call__(self, model):
            return age_rule(model)

    methods = {"Learner": Learner(), "age_rule": partial(age_rule, limit=4)}
    for name, method in methods.items():
        result, evaluated = mm.solve("t1", method), mm.evaluate("t1", method)
        assert (result.method, result.value) == (name, evaluated.value)
        assert evaluated.policy == name


@pytest.mark.parametrize("error", [KeyError("mine"), MemoryError(), mm.TooLargeError("mine")])
def test_the_users_exception_is_left_as_it_is(error):
    def broken(model):
        raise error

    for call in (mm.solve, mm.evaluate, mm.compare):
        with pytest.raises(type(error)) as caught:
            call("t1", broken)
        assert caught.value is error
        assert not hasattr(error, "__notes__")


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (lambda model: None, {}, "returned no policy"),
        (lambda model: 3.5, {}, "<lambda> returned 3.5. policy: must be"),
        (lambda model: "aje", {}, "Did you mean 'age'"),
        (age_rule, {"limt": 3}, "limt: is no option of age_rule. Did you mean 'limit'"),
        (lambda model, passes: None, {}, "missing a required argument: 'passes'"),
        (lambda: None, {}, "can't be called as"),
        (lambda state: [], {}, "Give it to `evaluate`"),
    ],
)
def test_a_wrong_method_is_explained(method, options, message):
    with pytest.raises(mm.InputError, match=message):
        mm.solve("t1", method, **options)


def test_methods_and_policies_are_told_apart():
    def annotated(plant: "mm.Replacement | None"):
        return "run-to-failure"

    def policy(s):
        return [name for name, age in s.items() if age == mm.FAILED]

    rows = mm.compare("t1", ["optimal", by_auto, annotated, policy], runs=2).policies
    assert [row.policy for row in rows] == ["optimal", "by_auto", "annotated", "policy"]
    assert [row.exact for row in rows] == pytest.approx([T1, T1, RUN_TO_FAILURE, RUN_TO_FAILURE])

    unnamed = {"solves": lambda m: mm.solve(m), "reads": lambda m: m.periods and "run-to-failure"}
    rows = mm.compare("t1", unnamed, runs=2).policies
    assert {row.policy: row.exact for row in rows} == pytest.approx(
        {"solves": T1, "reads": RUN_TO_FAILURE}
    )
    with pytest.raises(mm.InputError, match="name its first parameter `model`"):
        mm.simulate("t1", lambda m: "run-to-failure", runs=2)
    with pytest.raises(AttributeError, match="periods") as caught:
        mm.evaluate("t1", lambda state: state.periods)
    assert not hasattr(caught.value, "__notes__")


def test_a_sweep_takes_functions_beside_names():
    methods = ["auto", age_rule, partial(age_rule, limit=2), lambda model: 1 / 0]
    with ThreadPoolExecutor(1) as pool:
        rows = mm.sweep("t1", methods=methods, executor=pool)
    assert list(rows["method"]) == ["auto", "age_rule", "age_rule(limit=2)", "<lambda>"]
    assert list(rows["status"]) == ["optimal", "feasible", "feasible", "error"]
    assert rows["value"][2] == mm.solve("t1", age_rule, limit=2).value
    assert "ZeroDivisionError" in rows["error"][3]


def test_a_sweep_ships_a_scripts_function_and_never_reuses_its_rows(tmp_path):
    script = """
import maintmodels as mm
def mine(model):
    return NAME
for NAME in ("run-to-failure", "optimal"):
    print(mm.sweep("t1", methods=[mine], workers=1, output="rows.jsonl")["value"][0])
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert list(map(float, done.stdout.split())) == pytest.approx([RUN_TO_FAILURE, T1]), done.stderr
