"""Choose a back end, run it, and turn its answer into a loaded solution or a clear error."""

import math
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from maintmodels.errors import InfeasibleError, InputError, UnboundedError
from maintmodels.solvers import adapters
from maintmodels.solvers.adapters import Answer, BadOption, Job, Unusable
from maintmodels.solvers.catalog import candidates, refusal, unsuited
from maintmodels.solvers.lock import LOCK
from maintmodels.solvers.options import Plan
from maintmodels.solvers.profiles import configuration
from maintmodels.solvers.records import Outcome, Settings

if TYPE_CHECKING:
    from maintmodels.solvers.problem import Problem


def run(model: Any, solver: str | None = None, settings: Settings = Settings()) -> Outcome:  # noqa: B008
    """Solve a Pyomo model and load the solution into it, with duals if it has a `dual` suffix.

    With no solution it leaves the model as it was and raises: `InfeasibleError`, `InputError` for
    an unbounded model or a wrong option, `KeyboardInterrupt`, or else `SolverError`.
    Threads take turns, and the time limit starts with one's turn.
    """
    with LOCK:
        return _run(model, solver, settings)


def _run(model: Any, solver: str | None, settings: Settings) -> Outcome:
    from maintmodels.solvers.problem import read

    started = time.monotonic()
    config = configuration()
    problem = read(model)
    passed_over: dict[str, str] = {}
    for name in candidates(solver, config):
        profile = config.profile(name)
        try:
            if reason := unsuited(profile, problem.needs):
                raise Unusable(reason)
            plan = Plan(name, profile, settings, started)
            answer = _solve(name, problem, plan)
        except Unusable as error:
            passed_over[name] = str(error)
            continue
        except BadOption as error:
            source = ""
            if error.key not in settings.options and config.user_file:
                source = f" Check its profile in {config.user_file}."
            raise InputError(f"{name}: option {error.key!r}: {error.reason}{source}") from None
        if answer.values is None:
            raise refusal({name: _why_not(name, answer, plan)}, config, problem.needs)
        notes = [
            f"Passed over {other}: {reason}"
            for other, reason in passed_over.items()
            # That a linear solver takes no NLP is not news.
            if problem.kind != "nlp" or "nlp" in config.profile(other).solves
        ]
        return _load(name, problem, answer, notes + plan.notes)
    raise refusal(passed_over, config, problem.needs)


def _solve(name: str, problem: "Problem", plan: Plan) -> Answer:
    """Try the tuned options, and then each fallback while the answer is in doubt."""
    if not problem.columns:
        adapters.load(plan.profile).probe(name, plan.profile)
        return _constant(problem)
    if problem.basis is not None and problem.kind == "lp" and plan.profile.from_basis:
        answer = _attempt(name, problem, plan, plan.profile.from_basis)
        if answer.values is not None or answer.status in ("limit", "interrupted", "infeasible"):
            plan.notes.append(f"{name} started from the basis in the model's suffix `basic`.")
            return answer
    problem = replace(problem, basis=None)
    tuned = plan.profile.defaults.get(problem.kind, {})
    if problem.is_warm:
        tuned = tuned | plan.profile.from_start
    answer = _attempt(name, problem, plan, tuned)
    for fallback in plan.profile.fallbacks.get(problem.kind, []):
        # Tight tolerances can make a sound model look infeasible, so that verdict is retried too.
        if answer.values is not None or answer.status in ("limit", "interrupted"):
            break
        tuned = fallback
        spelled = ", ".join(f"{key}={value}" for key, value in tuned.items()) or "its own defaults"
        plan.notes.append(f"{name} ended with {answer.raw_status!r}; ran it again with {spelled}.")
        answer = _attempt(name, problem, plan, tuned)
    if answer.status == "infeasible or unbounded":
        point = _attempt(name, problem.without_objective(), plan, tuned)
        if point.values is not None:
            return replace(answer, status="unbounded")
        if point.status == "infeasible or unbounded":
            return replace(answer, status="infeasible")
        return point
    return answer


def _attempt(name: str, problem: "Problem", plan: Plan, tuned: dict[str, Any]) -> Answer:
    adapter = adapters.load(plan.profile)
    seconds = plan.seconds_left()
    if seconds <= 0:
        adapter.probe(name, plan.profile)
        return Answer("limit", "time limit reached before the solver started")
    answer = adapter.solve(Job(name, plan.profile, problem, plan.options(tuned, seconds), seconds))
    if answer.status in ("feasible", "failed") and plan.seconds_left() <= 0:
        return replace(answer, status="limit")  # some solvers don't say why they stopped
    return answer


def _constant(problem: "Problem") -> Answer:
    """The answer when every variable is fixed; back ends disagree about such a model."""
    import numpy as np

    if (problem.row_lower > 1e-9).any() or (problem.row_upper < -1e-9).any():
        return Answer("infeasible", "no free variables")
    return Answer("optimal", "no free variables", np.zeros(0), np.zeros(len(problem.rows)))


def _why_not(name: str, answer: Answer, plan: Plan) -> str:
    """Why the solver gave no solution. Raises where no other solver would do better."""
    said = f"{name} says: {answer.raw_status}"
    if answer.status == "interrupted":
        raise KeyboardInterrupt
    if answer.status == "infeasible":
        raise InfeasibleError(f"The model is infeasible ({said}). Relax or remove a constraint.")
    if answer.status == "unbounded":
        raise UnboundedError(
            f"The model is unbounded ({said}). Add the bound or constraint that is missing, "
            "or check the sense of the objective."
        )
    if answer.status == "limit":
        cure = "Raise it."
        if plan.seconds_left() <= 0:  # a method passes on only what is left of the user's limit
            cure = f"Raise time_limit, which left it {plan.time_limit:.3g} s."
        elif plan.time_limit < math.inf:
            cure = "Raise that limit, or time_limit."
        return f"reached a limit before it had a solution ({answer.raw_status}). {cure}"
    return f"failed ({answer.raw_status})."


def _load(name: str, problem: "Problem", answer: Answer, notes: list[str]) -> Outcome:
    assert answer.values is not None
    status: Literal["optimal", "feasible", "limit"] = "feasible"
    if answer.status == "optimal":
        status = "optimal"
    elif answer.status in ("limit", "interrupted"):
        status = "limit"
    if answer.status == "interrupted":
        notes.append("Interrupted; this is the best solution found so far.")

    duals = answer.duals if problem.wants_duals and status != "limit" else None
    if problem.dual_suffix is not None and duals is None:
        cause = "The model is discrete" if problem.discrete else f"{name} gave no optimal duals"
        notes.append(f"{cause}, so the suffix `dual` is empty.")
    objective = problem.load(answer.values, duals)

    bound = answer.bound
    if bound is None and status == "optimal" and not problem.discrete:
        bound = objective
    if objective is None or bound is None or not math.isfinite(bound):
        bound = None
    else:  # rounding can put the bound a hair past the objective
        bound = max(bound, objective) if problem.maximise else min(bound, objective)
    return Outcome(status, name, objective, bound, answer.raw_status, tuple(notes))
