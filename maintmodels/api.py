"""The functions that users call."""

import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from maintmodels import solvers
from maintmodels.core import dispatch, evaluation, function_method
from maintmodels.core.dispatch import kind_of
from maintmodels.core.errors import InputError, SolverError
from maintmodels.core.functions import NotAModelError
from maintmodels.core.limits import usable_cores
from maintmodels.core.options import DEFAULT_TOLERANCE, SolveOptions
from maintmodels.core.policy import Policy
from maintmodels.core.registry import KINDS
from maintmodels.core.result import Comparison, Evaluation, Result, Simulation
from maintmodels.core.subclasses import refuse_overrides
from maintmodels.core.timer import Timer
from maintmodels.core.validation import (
    FieldError,
    brief,
    checked,
    counting,
    non_negative,
    positive,
    whole,
)
from maintmodels.core.workers import executor_of
from maintmodels.io.model_file import read_model

if TYPE_CHECKING:
    from maintmodels.mdp.engine import DecisionProcess
    from maintmodels.mdp.model import MDP

Source = str | PathLike[str]


def load_model(source: Source, changes: Mapping[str, Any] | None = None) -> Any:
    """Read a model file, a `.pomdp` file, or the bundled example of that name.

    `changes` overrides keys by their paths, such as `{"system.setup_cost": 30}`.
    """
    if Path(source).suffix.lower() == ".pomdp":
        from maintmodels.io.pomdp.reader import read_pomdp

        return read_pomdp(Path(source), changes or {})
    return read_model(source, changes)


def solve(
    model: Any,
    method: str | Callable[..., Any] = "auto",
    *,
    solver: str | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    gap: float | None = None,
    threads: int | None = None,
    seed: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Find the best policy, with bounds on the optimum.

    Args:
        model: A model of any kind, its file, an example's name, or any Pyomo model.
        method: "auto", or one that applies to the model; a wrong name lists them. Or your own
            function `method(model, **options)`, which returns what `evaluate` takes as a policy.
        solver: The back end for a Pyomo model: "highs", "gurobi", "ipopt", or any of Pyomo's.
        tolerance: How close the bounds must come, relative to the value. By default 1e-7, and
            1e-4 where ages are continuous.
        time_limit: Seconds. At the limit, or Ctrl-C, the best so far has the status "limit".
        gap: The relative gap at which a back end may stop on a model with integer variables.
        threads: At most so many; by default, all cores where the model is large enough.
        seed: For all that is random: a back end, a simulation, a randomised policy's draws.
        solver_options: Passed to the back end under its own names.
        progress: Whether long runs show progress; by default, on a terminal or in a notebook.
        options: The method's own, as its page in the manual lists them.
    """
    if not isinstance(solver_options or {}, Mapping):
        raise FieldError("solver_options", f"must be a dict, not {brief(solver_options)}.")
    model = model if _is_pyomo(model) else as_model(model)
    usual = DEFAULT_TOLERANCE if _is_pyomo(model) else kind_of(model).tolerance
    settings = solvers.Settings(
        gap=_optional("gap", non_negative, gap),
        threads=_optional("threads", counting, threads),
        seed=_optional("seed", whole, seed),
        options=dict(solver_options or {}),
    )
    goal = SolveOptions(
        tolerance=_optional("tolerance", positive, tolerance) or usual,
        timer=Timer(_optional("time_limit", positive, time_limit), progress),
        threads=settings.threads or usable_cores(),
        seed=settings.seed or 0,
        solver=solver,
        settings=settings,
    )
    if _is_pyomo(model):
        from maintmodels.solvers import backend

        if method != "auto" or options:
            key = "method" if method != "auto" else next(iter(options))
            raise FieldError(key, "is fixed by a Pyomo model. Leave it out; choose a solver.")
        with goal.timer.running():
            return backend.solve(model, goal)
    if solver is not None:
        solvers.check(solver)
    if callable(method):
        given = {
            "solver": solver,
            "tolerance": tolerance,
            "time_limit": time_limit,
            "gap": gap,
            "threads": threads,
            "seed": seed,
            "solver_options": solver_options,
            "progress": progress,
        }
        given = {key: value for key, value in given.items() if value is not None}
        return function_method.solve(model, method, goal, options, given)
    chosen = dispatch.choose(method, model)
    own = chosen.prepare(options, goal)
    with goal.timer.running():
        return dispatch.run(model, chosen, goal, own)


def formulate(model: Any, method: str = "auto", **options: Any) -> Any:
    """A method's Pyomo model: by default "lp", and for an outage model "nlp".

    Change it as you like, and pass it to `solve` to get a result with a policy.
    """
    from maintmodels.solvers import backend

    return backend.hand_out(dispatch.formulate(as_model(model), method, options))


def to_result(program: Any, *, tolerance: float | None = None, seed: int = 0) -> Result:
    """The result, with a policy, of a model from `formulate` that you have solved yourself.

    The values in its variables are checked against its rows, and their policy is evaluated. The
    status is "optimal" only where the package's own bounds show it.
    """
    from maintmodels.solvers import backend

    goal = SolveOptions(
        tolerance=_optional("tolerance", positive, tolerance) or DEFAULT_TOLERANCE,
        threads=usable_cores(),
        seed=checked("seed", whole, seed),
    )
    with goal.timer.running():
        return backend.result_of(program, goal)


def make_policy(
    model: Any, policy: Any, *, seed: int = 0, progress: bool | None = None, **options: Any
) -> Policy[Any]:
    """A policy from a baseline's name with its options, from your own function, or from a plan."""
    model = as_model(model)
    goal = _plain_goal(model, seed, progress)
    with goal.timer.running():
        return evaluation.policy_of(model, policy, goal, **options)


def evaluate(
    model: Any,
    policy: Any = "run-to-failure",
    *,
    runs: int = evaluation.DEFAULT_RUNS,
    seed: int = 0,
    progress: bool | None = None,
) -> Evaluation:
    """The value of a policy: exact where that is in reach, and else over `runs` simulated runs.

    `policy` is a result, a policy, "optimal", a method, or what `make_policy` takes.
    """
    model, runs = as_model(model), checked("runs", counting, runs)
    goal = _plain_goal(model, seed, progress)
    with goal.timer.running():
        use = partial(evaluation.evaluate, model, goal=goal, runs=runs)
        return evaluation.with_policy(model, policy, goal, use)


def simulate(
    model: Any,
    policy: Any = "optimal",
    *,
    runs: int = evaluation.DEFAULT_RUNS,
    seed: int = 0,
    horizon: float | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run a policy many times: the spread of its cost, and the failures and work to plan for.

    Args:
        policy: As for `evaluate`.
        horizon: Where to cut off an infinite horizon: periods, or time if that is continuous.
        executor: A `concurrent.futures` executor, a Dask client or a scheduler's address, to
            share the runs. The numbers are the same with any number of workers.
        workers: In its place, so many local processes. With neither, the runs stay in this one.
    """
    model, runs = as_model(model), checked("runs", counting, runs)
    goal, horizon = _plain_goal(model, seed, progress), _optional("horizon", positive, horizon)
    with _shared(executor, workers) as pool, goal.timer.running():
        use = partial(
            evaluation.simulate, model, goal=goal, runs=runs, horizon=horizon, executor=pool
        )
        return evaluation.with_policy(model, policy, goal, use)


def compare(
    model: Any,
    policies: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    runs: int = evaluation.DEFAULT_RUNS,
    seed: int = 0,
    horizon: float | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Simulate policies on the same random numbers, and give their exact values where in reach.

    `policies` is a list, or a dict by the names to show; by default, "optimal" and the baselines.
    """
    model, runs = as_model(model), checked("runs", counting, runs)
    goal, horizon = _plain_goal(model, seed, progress), _optional("horizon", positive, horizon)
    with _shared(executor, workers) as pool, goal.timer.running():
        return evaluation.compare(model, policies, goal, runs, horizon, pool)


def process(model: Any, *, seed: int = 0) -> "DecisionProcess":
    """A replacement model or an MDP on the engine of the exact methods, for a method of your own.

    It has the Bellman operator, policy evaluation, greedy policies, the states as a table, and a
    simulator of single periods, whose random stream starts at `seed`.
    """
    model = as_model(model)
    return kind_of(model).process(model, checked("seed", whole, seed))


def environment(model: Any, *, horizon: int | None = None) -> Any:
    """A replacement model of any size, or an MDP, as a `gymnasium.Env`.

    A reward is minus the cost, plus any revenue. An episode ends with the model's last period, or
    is truncated after `horizon` periods.
    """
    model = as_model(model)
    try:
        import_module("gymnasium")
    except ImportError:
        cure = 'Run: pip install "maintmodels[gymnasium]"'
        raise SolverError(f"Gymnasium is not installed. {cure}") from None
    return kind_of(model).environment(model, _optional("horizon", counting, horizon))


def to_mdp(model: Any) -> "MDP":
    """A replacement model as sparse arrays with the same value, for other tools to work on.

    Digit i of an action is that of part i: bit i, where all parts are kept or replaced. Where
    anything varies by period, the period is part of the state. For a long-run average, costs are
    per unit of time.
    """
    from maintmodels.replacement.exact import export

    return export.to_mdp(_of_kind("replacement", model))


def to_pomdp(model: Any) -> Any:
    """An inspection model as a sparse `POMDP` with the same value."""
    from maintmodels.inspection import as_pomdp

    return as_pomdp.to_pomdp(_of_kind("inspection", model))


def export(program: Any, path: Source, format: str | None = None, **options: Any) -> str | None:
    """Write a file for another program; by default, the path's ending says which format.

    "lp", "mps" and "nl" take a Pyomo model; "pomdp" a POMDP or an inspection model; "alpha" and
    "pg" a POMDP's result; "csv" and "xlsx" a result, simulation, comparison, fit or DataFrame.

    Where the file's objective is negated or scaled, returns the note that says so in the file.
    """
    from maintmodels.io import exports

    return exports.write(program, Path(path), format, **options)


def save_result(result: Result, path: Source) -> None:
    """Write a result, with its model and policy, to one file."""
    from maintmodels.io.result_file import write_result

    write_result(result, path)


def load_result(path: Source) -> Result:
    """Read what `save_result` or `maintmodels solve --output` wrote."""
    from maintmodels.io.result_file import read_result

    return read_result(path)


def as_model(model: Any) -> Any:
    if isinstance(model, str | PathLike):
        return load_model(model)
    if isinstance(model, type) or getattr(model, "kind_name", None) not in KINDS:
        raise NotAModelError(f"Expected a model, a file or an example's name, not {brief(model)}.")
    refuse_overrides(model)
    return model


def _of_kind(kind: str, model: Any) -> Any:
    if (model := as_model(model)).kind_name != kind:
        raise InputError(f"Expected a model of the kind {kind!r}, not {model.kind_name!r}.")
    return model


def _is_pyomo(model: Any) -> bool:
    blocks = sys.modules.get("pyomo.core.base.block")
    return blocks is not None and isinstance(model, blocks.BlockData)


def _optional(key: str, check: Any, value: Any) -> Any:
    return None if value is None else checked(key, check, value)


def _shared(executor: Any, workers: int | None) -> AbstractContextManager[Any]:
    return nullcontext() if executor is None and workers is None else executor_of(executor, workers)


def _plain_goal(model: Any, seed: int, progress: bool | None) -> SolveOptions:
    return SolveOptions(
        tolerance=kind_of(model).tolerance,
        timer=Timer(progress=progress),
        threads=usable_cores(),
        seed=checked("seed", whole, seed),
    )
