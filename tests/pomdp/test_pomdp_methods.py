"""The POMDP solvers against the belief tree, published values, and the Pyomo formulations."""

import pickle

import numpy as np
import pytest
from pomdp_cases import random_pomdp, sampled_beliefs, tiger, tree_value
from scipy import sparse
from scipy.spatial import ConvexHull

import maintmodels as mm
from maintmodels import solvers
from maintmodels.core.options import SolveOptions
from maintmodels.core.timer import Timer
from maintmodels.formulations import best_belief_milp, witness_lp
from maintmodels.pomdp.alpha_min import largest_gap_on_a_line
from maintmodels.pomdp.evaluation import evaluate
from maintmodels.pomdp.pruning import Pruner
from maintmodels.pomdp.witness import Witnesses, witnesses_for

CORPUS = [
    ("tiger.95.POMDP", 10, 6.6933684),
    ("tiger.95.POMDP", 40, 16.679939),
    ("bridge-repair.POMDP", 5, 1891.9141),
    ("machine.POMDP", 4, 3.9290217),
    ("bulkhead.A.POMDP", 5, 3131.7972),
    ("shuttle.95.POMDP", 7, 7.7895916),
    ("network.pomdp", 12, 138.18835),
    ("4x4.pomdp", 30, 2.8961471),
    ("heavenhell_1.pomdp", 10, 0.94148015),
    ("partpainting.POMDP", 20, 2.0847038),
    ("partpainting.POMDP", None, 3.293597),
]


def assert_bounds_hold(result):
    model = result.model
    for period in range(model.periods):
        for belief in sampled_beliefs(model):
            lower, upper = result.policy.bounds(belief, period)
            exact = tree_value(model, belief, model.periods - period)
            assert lower - 1e-7 <= exact <= upper + 1e-7
    assert (
        result.lower - 1e-7 <= tree_value(model, model.start, model.periods) <= result.upper + 1e-7
    )
    assert result.value == pytest.approx(mm.evaluate(model, result).value)


@pytest.mark.parametrize(("name", "periods", "value"), CORPUS)
def test_the_values_of_pomdp_solve(corpus, name, periods, value):
    result = mm.solve(mm.load_model(corpus / "pomdp" / name, {"time.periods": periods}))
    assert result.value == pytest.approx(value, rel=1e-4 if name == "4x4.pomdp" else 1e-5)
    assert (result.status, result.method) == ("optimal", "incremental-pruning")


@pytest.mark.parametrize("seed", range(12))
def test_pruning_equals_the_belief_tree(seed):
    model = random_pomdp(seed, 2 + seed % 5, 2 + seed % 2, groups=1 + seed % 3 // 2)
    for split in (False, True):
        policy = mm.solve(model, split=split).policy
        for belief in sampled_beliefs(model):
            assert policy.value(belief) == pytest.approx(tree_value(model, belief, 3), abs=1e-7)
        best = (np.min if seed % 2 else np.max)(policy.vectors()[1] @ model.start)
        assert best == pytest.approx(policy.value())


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_unit_of_money_does_not_matter(unit):
    result = mm.solve(tiger(periods=10, rewards=unit * tiger().rewards))
    assert (result.status, result.value) == ("optimal", pytest.approx(unit * 6.6933684))


def test_pruning_keeps_just_the_needed_vectors():
    # The first touches the envelope only at the middle, where three tie: the order must decide.
    vectors = np.array([[0.5, 0.5], [1, 0], [0, 1], [1, 0], [0.9, -1], [0.2, 0.7]])
    kept = Pruner(Witnesses(), Timer()).prune(vectors, np.array([[0.5, 0.5]]), 0.0)
    assert sorted(vectors[kept.rows].tolist()) == [[0, 1], [1, 0]]


@pytest.mark.parametrize("solver", [None, "highs", "gurobi"])
def test_each_route_to_the_witness_program_equals_its_formulation(solver):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    rng = np.random.default_rng(0)
    for states, count in [(2, 1), (3, 6), (7, 30)]:
        kept, candidates = rng.integers(0, 9, (count, states)) / 2, rng.random((3, states)) * 4
        with witnesses_for(SolveOptions(solver=solver)) as witnesses:
            found = witnesses.exact_margins(candidates, kept)
        programs = [witness_lp.build(candidate, kept) for candidate in candidates]
        margins = [solvers.run(lp, solver).objective for lp in programs]
        assert found.lower == pytest.approx(margins, abs=1e-8)
        assert found.upper == pytest.approx(margins, abs=1e-8)


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_a_named_solver_runs(solver):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    model = tiger(periods=3)
    for method, options in [("incremental-pruning", {}), ("alpha-min", {"vectors": 3})]:
        result = mm.solve(model, method, solver=solver, **options)
        assert (result.solver, result.value) == (solver, pytest.approx(2.3098))


def test_the_result_says_when_no_solver_ran():
    result = mm.solve(tiger(periods=2))
    assert result.solver is None
    assert "built-in simplex" in result.notes[-1]
    assert result.details["witness_programs_built_in"] > 0
    named = mm.solve(tiger(periods=4), solver="highs")
    assert named.details["witness_programs_by_solver"] > 0
    assert not named.notes


def vectors_by_source(result):
    found = {key: n for key, n in result.details.items() if key.startswith("vectors_from_")}
    assert sum(found.values()) == sum(result.tables["vectors"]["vectors"])
    return {key.removeprefix("vectors_from_"): n for key, n in found.items() if n}


@pytest.mark.parametrize("method", ["alpha-min", "epsilon-min"])
def test_the_result_says_when_no_milp_was_solved(method):
    result = mm.solve(tiger(periods=4), method)
    assert result.details["milps_solved"] == 0
    assert vectors_by_source(result).keys() == {"initial_beliefs", "candidates", "closed_form"}
    assert "No MILP was solved" in result.notes[-1]


def test_the_result_says_when_pruning_finished_a_backup():
    result = mm.solve(random_pomdp(4, 4, 3), "epsilon-min", epsilon=1e-9)
    assert result.details["backups_by_pruning"] > 0
    assert vectors_by_source(result)["pruning"] > 0
    assert "and pruning did" in result.notes[-1]


@pytest.mark.parametrize("method", ["alpha-min", "epsilon-min"])
@pytest.mark.parametrize("model", [tiger(periods=3), random_pomdp(0, 4, 3)], ids=["2", "4"])
def test_as_published_the_milp_finds_every_belief(model, method, monkeypatch):
    programs, build = [], best_belief_milp.build
    monkeypatch.setattr(best_belief_milp, "build", lambda *a: programs.append(a) or build(*a))
    result = mm.solve(model, method, published=True)
    sources = vectors_by_source(result)
    assert sources.keys() == {"initial_beliefs", "milps", "pruning"}
    assert sources["initial_beliefs"] == model.periods - 1
    assert sources["pruning"] == result.tables["vectors"]["vectors"][-1]
    assert result.details["milps_solved"] == len(programs) >= sources["milps"]
    assert "errors_from_pruning" not in result.details
    assert result.value == pytest.approx(tree_value(model, model.start, model.periods))
    assert_bounds_hold(result)


def test_as_published_the_budget_the_error_and_the_cap_hold():
    model = tiger(periods=3)
    for vectors in (1, 3):
        few = mm.solve(model, "alpha-min", published=True, vectors=vectors)
        assert list(few.tables["vectors"]["vectors"][:-1]) == [vectors] * 2
        assert_bounds_hold(few)
    close = mm.solve(model, "epsilon-min", published=True, epsilon=0.5, iterations=30)
    assert close.tables["vectors"]["error"][0] <= 0.5
    for options in ({"iterations": 1}, {"epsilon": 1e-12}):
        short = mm.solve(model, "epsilon-min", published=True, **options)
        assert short.status == "limit"
        assert_bounds_hold(short)


def test_raw_options_reach_the_solver():
    assert mm.solve(tiger(periods=2), solver_options={"presolve": "off"}).solver == "highs"
    with pytest.raises(mm.InputError, match="no such option"):
        mm.solve(tiger(periods=2), solver="highs", solver_options={"nonsense": 1})


@pytest.mark.parametrize("states", [2, 3, 4])
def test_the_milp_bounds_the_error_of_a_convex_function(states):
    rng = np.random.default_rng(states)
    vectors = rng.random((12, states)) ** 3
    vectors -= vectors.max(axis=0)
    points = np.vstack([np.eye(states), rng.dirichlet(np.ones(states), 5)])
    heights, kept = (points @ vectors.T).max(axis=1), vectors[vectors.argmax(axis=0)]
    bound = solvers.run(best_belief_milp.build(points, heights, kept)).objective
    assert bound >= Witnesses().exact_margins(vectors, kept).lower.max() - 1e-7
    planes = ConvexHull(np.column_stack([points[:, 1:], heights])).equations
    planes = planes[planes[:, -2] < -1e-9]  # those that face down
    facets = -(np.pad(planes[:, :-2], ((0, 0), (1, 0))) + planes[:, -1:]) / planes[:, -2:-1]
    assert bound == pytest.approx(Witnesses().exact_margins(facets, kept).upper.max(), abs=1e-6)
    if states == 2:
        assert bound == pytest.approx(largest_gap_on_a_line(points, heights, kept)[1])


@pytest.mark.parametrize(("seed", "states"), [(0, 2), (1, 3), (2, 4), (3, 2)])
def test_alpha_min_keeps_its_budget_and_its_bounds(seed, states):
    model = random_pomdp(seed, states, actions=3)
    for options in ({"vectors": 1}, {"vectors": 3, "iterations": 1}):
        result = mm.solve(model, "alpha-min", **options)
        assert max(result.tables["vectors"]["vectors"]) <= options["vectors"]
        assert_bounds_hold(result)


def test_epsilon_min_reaches_its_error_or_says_that_the_cap_stopped_it():
    for model in (tiger(periods=4), random_pomdp(4)):
        result = mm.solve(model, "epsilon-min", epsilon=0.01)
        assert result.upper - result.lower <= 0.01
        assert_bounds_hold(result)
    capped = mm.solve(tiger(periods=4), "epsilon-min", epsilon=0.01, iterations=1)
    assert capped.status == "limit"
    assert_bounds_hold(capped)


def test_a_huge_penalty_hides_no_error_from_the_milp():
    model = random_pomdp(140, 3, 3, periods=2)
    rewards = model.rewards.copy()
    rewards[0, 0] = -1e9
    assert_bounds_hold(mm.solve(model.updated(rewards=rewards), "alpha-min", vectors=2))


def test_the_infinite_horizon():
    result = mm.solve(tiger())
    assert result.status == "optimal"
    assert 19.3713 <= result.lower <= result.value <= result.upper <= 19.3714  # SARSOP's bounds
    assert result.tables["history"]["upper"][-1] == result.upper
    model = random_pomdp(1, periods=None, discount=0.3, groups=2, states=4)
    long = mm.solve(model.updated(periods=16)).value
    assert mm.solve(model, split=True).value == pytest.approx(long, rel=1e-6)
    with pytest.raises(mm.InputError, match="--periods"):
        mm.solve(tiger(discount=1))


@pytest.mark.parametrize(("method", "periods"), [("auto", None), ("auto", 6), ("alpha-min", 6)])
def test_a_time_limit_leaves_a_policy_and_bounds(method, periods):
    model = tiger(periods=periods, discount=0.5)
    result = mm.solve(model, method, time_limit=1e-9)
    assert result.status == "limit"
    assert result.lower - 1e-6 <= mm.solve(model).value <= result.upper
    assert result.value == pytest.approx(mm.evaluate(result.model, result).value, abs=1e-6)


@pytest.mark.parametrize("periods", [None, 60])
def test_a_stopped_run_plans_for_the_beliefs_that_the_start_reaches(periods):
    model = tiger(periods=periods, discount=0.8)
    result = mm.solve(model, time_limit=1e-9)
    assert -4 < result.lower <= mm.solve(model.updated(periods=None)).value + 1e-4  # listening: -5
    assert ("point-based backups" if periods is None else "a few beliefs") in result.notes[1]


def test_evaluation_gives_up_when_time_is_out():
    policy = mm.make_policy(model := tiger(discount=0.5), "blind")
    assert evaluate(model, policy).reward == pytest.approx(-2)
    assert evaluate(model, policy, timer=Timer(0)) is None


@pytest.mark.parametrize("states", [3, 25])
def test_the_own_simplex_closes_its_bounds_on_degenerate_and_badly_scaled_vectors(states):
    rng = np.random.default_rng(states)
    plain = rng.normal(size=(60, states))
    for vectors in (
        plain.round(),
        plain - plain.mean(axis=1, keepdims=True),  # all meet at the uniform belief
        plain[rng.integers(0, 15, 60)] + 1e-13 * plain,
        plain * 10.0 ** rng.integers(-8, 9, states),
    ):
        found = Witnesses().exact_margins(vectors[50:], vectors[:50])
        attained = np.einsum("cks,cs->ck", vectors[50:, None] - vectors[:50], found.beliefs)
        assert found.upper == pytest.approx(attained.min(axis=1), abs=1e-10 * np.ptp(vectors))


def test_belief_updates():
    model = tiger()
    once = model.update(None, "listen", "left")
    assert model.update(once, 0, 0) == pytest.approx(np.array([0.85, 0.15]) ** 2 / 0.745)
    sure = mm.POMDP([np.eye(2)], [np.eye(2)], costs=[[1], [2]])
    with pytest.raises(mm.InputError, match="can't follow"):
        sure.update(0, 0, 1)


def test_policies_are_simulated_priced_and_saved(tmp_path):
    model = random_pomdp(6, states=4, actions=3, groups=2, periods=4)
    result = mm.solve(model, split=True)
    policies = [result, "blind", "myopic", "qmdp", "random", lambda belief, period: period % 3]
    for row in mm.compare(model, policies, runs=2000).policies:
        assert row.mean == pytest.approx(row.exact, abs=4 * row.stderr + 1e-9)
        assert row.exact <= result.value + 1e-9
    mm.save_result(result, tmp_path / "result.zip")
    for policy in (
        mm.load_result(tmp_path / "result.zip").policy,
        pickle.loads(pickle.dumps(result.policy)),
    ):
        assert policy.cost_to_go({1: 0.5, 2: 0.5}, 2) == pytest.approx(
            result.policy.cost_to_go([0, 0.5, 0.5, 0], 2)
        )
    with pytest.raises(mm.InputError, match="other states or actions"):
        mm.evaluate(tiger(periods=2), result)
    with pytest.raises(mm.InputError, match="ends after 4"):
        mm.evaluate(model.updated(periods=5), result)


def test_many_states_that_look_alike_stay_sparse():
    size = 3000
    ring = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)
    rewards = (np.arange(size) == 2)[:, None] * 1.0
    model = mm.POMDP([ring], [np.full((size, 2), 0.5)], rewards=rewards, periods=3, start=0)
    result = mm.solve(model)
    assert result.value == 1
    assert sparse.issparse(result.policy.function.process.branches(0)[0][0].transitions)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"transitions": [np.eye(2)]}, "must list 3 matrices"),
        ({"transitions": [np.eye(2) / 2] * 3}, "action 0, state 0 sums to 0.5"),
        ({"observations": [[[2, -1], [0, 1]]] * 3}, "has the probability -1"),
        ({"rewards": [[np.nan] * 3] * 2}, "state 0, action 0 has nan"),
        ({"start": {"lift": 1}}, "Did you mean 'left'"),
        ({"start": [0.5, 0.4]}, "sums to 0.9"),
        ({"discount": 1.5}, "between 0 and 1"),
        ({"action_names": ["a", "a", "b"]}, "3 names that all differ"),
        ({"periods": 10**6}, "past the limit"),
    ],
)
def test_bad_arrays(change, words):
    with pytest.raises(mm.InputError, match=words):
        tiger().updated(**change)
