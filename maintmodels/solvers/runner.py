"""Choose a back end, run it, and turn its answer into a loaded solution or a clear error."""

import math
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from maintmodels.core.errors import InfeasibleError, InputError, UnboundedError
from maintmodels.core.options import Settings
from maintmodels.solvers import adapters
from maintmodels.solvers.adapters import Answer, BadOption, Unusable
from maintmodels.solvers.catalog import candidates, is_automatic, refusal, unsuited
from maintmodels.solvers.lock import LOCK
from maintmodels.solvers.options import Plan
from maintmodels.solvers.profiles import Configuration, configuration
from maintmodels.solvers.records import Outcome

if TYPE_CHECKING:
    from maintmodels.solvers.problem import Problem


def run(model: Any, solver: str | None = None, settings: Settings = Settings()) -> Outcome:  # noqa: B008
    """Solve a Pyomo model and load the solution into it, and fill the suffixes that it imports.

    With no solution it leaves the model as it was and raises: `InfeasibleError`, `InputError` for
    an unbounded model or a wrong option, `KeyboardInterrupt`, or else `SolverError`.
    Threads take turns, and the time limit starts with one's turn.
    """
    with LOCK:
        return _run(model, solver, settings)


def _run(model: Any, solver: str | None, settings: Settings) -> Outcome:
    from maintmodels.solvers import retries, suffixes
    from maintmodels.solvers.problem import read

    started = time.monotonic()
    config = configuration()
    problem = read(model)
    if not problem.discrete:
        wants_duals = problem.has_duality or suffixes.wants_multipliers(model)
        problem = replace(problem, wants_duals=wants_duals)

    reasons: dict[str, str] = {}
    tried: dict[str, tuple[Answer, Plan]] = {}
    for name in candidates(solver, config):
        profile = config.profile(name)
        if any(_are_one_solver(name, other, config) for other in tried):
            continue
        try:
            if reason := unsuited(profile, problem.needs):
                raise Unusable(reason)
            plan = Plan(name, profile, settings, started)
            answer = _solve(name, problem, plan)
        except Unusable as error:
            reasons[name] = str(error)
            continue
        except BadOption as error:
            source = ""
            if error.key not in settings.options and config.user_file:
                source = f" Check its profile in {config.user_file}."
            raise InputError(f"{name}: option {error.key!r}: {error.reason}{source}") from None
        if answer.values is None and not any(seen.values is not None for seen, _ in tried.values()):
            _raise_if_final(name, answer)
        tried[name] = answer, plan
        reasons[name] = _why_not(answer, plan)
        if answer.is_settled:
            break
        if settings.options and is_automatic(solver):
            reasons[name] += " The raw options went to it alone."
            settings = replace(settings, options={}, time_limit=plan.time_limit)

    answers = [answer for answer, _ in tried.values()]
    if all(answer.values is None for answer in answers):
        raise refusal(reasons, config, problem.needs)
    best = retries.best_of(problem, answers)
    name = next(name for name, (answer, _) in tried.items() if answer.values is best.values)
    notes = [
        f"Passed over {other}: {reason}"
        for other, reason in reasons.items()
        # That a linear solver takes no NLP is not news.
        if other != name and (problem.kind != "nlp" or "nlp" in config.profile(other).solves)
    ]
    return _load(name, problem, best, notes + tried[name][1].notes)


def _are_one_solver(name: str, other: str, config: Configuration) -> bool:
    return any({name, other} <= set(family.stands_for) for family in config.profiles.values())


def _solve(name: str, problem: "Problem", plan: Plan) -> Answer:
    import numpy as np

    from maintmodels.solvers import retries
    from maintmodels.solvers.attempts import Attempts

    if problem.columns:
        return retries.solve(Attempts(name, plan), problem)
    # Back ends disagree about a model in which every variable is fixed.
    adapters.load(plan.profile).probe(name, plan.profile)
    if (problem.row_lower > 1e-9).any() or (problem.row_upper < -1e-9).any():
        return Answer("infeasible", "no free variables")
    duals = np.zeros(len(problem.rows))
    return Answer("optimal", "no free variables", np.zeros(0), duals, problem.offset)


def _raise_if_final(name: str, answer: Answer) -> None:
    """Raise for an ending with no solution, where no other solver would do better."""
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


def _why_not(answer: Answer, plan: Plan) -> str:
    """Why this answer would not do."""
    if answer.doubt is not None:
        return f"ended with {answer.raw_status!r}, but {answer.doubt}."
    if answer.status == "limit":
        cure = "Raise it."
        if plan.seconds_left() <= 0:  # a method passes on only what is left of the user's limit
            cure = f"Raise time_limit, which left it {plan.time_limit:.3g} s."
        elif plan.time_limit < math.inf:
            cure = "Raise that limit, or time_limit."
        return f"reached a limit before it had a solution ({answer.raw_status}). {cure}"
    return f"failed ({answer.raw_status})."


def _load(name: str, problem: "Problem", answer: Answer, notes: list[str]) -> Outcome:
    from maintmodels.solvers import suffixes

    assert answer.values is not None
    status: Literal["optimal", "feasible", "limit"] = "feasible"
    if answer.is_stopped:
        status = "limit"
    elif answer.doubt is not None:
        notes.append(
            f"The solution may not be optimal: {name} ended with {answer.raw_status!r}, but "
            f"{answer.doubt}. Bring the model's coefficients closer to each other in size."
        )
    elif answer.status == "optimal":
        status = "optimal"
    if answer.status == "interrupted":
        notes.append("Interrupted; this is the best solution found so far.")

    objective = problem.load(answer.values)
    cause = "The model is discrete" if problem.discrete else f"{name} gave no optimal duals"
    notes += [
        f"{cause}, so the suffix `{empty}` is empty." for empty in suffixes.fill(problem, answer)
    ]

    bound = answer.bound
    if objective is None or bound is None or not math.isfinite(bound):
        bound = None
    else:  # rounding can put the bound a hair past the objective
        bound = float(max(bound, objective) if problem.maximise else min(bound, objective))
    return Outcome(status, name, objective, bound, answer.raw_status, tuple(notes))
