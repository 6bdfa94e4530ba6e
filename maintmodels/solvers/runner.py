"""Read the model, try the back ends in turn, and load the best answer or raise a clear error."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from maintmodels.core.errors import InfeasibleError, InputError, UnboundedError
from maintmodels.core.options import Settings
from maintmodels.solvers import adapters, catalog, retries, solution
from maintmodels.solvers.adapters import Answer, BadOption, Unusable
from maintmodels.solvers.attempts import Attempts
from maintmodels.solvers.problem import Problem
from maintmodels.solvers.profiles import Configuration, configuration
from maintmodels.solvers.reader import read
from maintmodels.solvers.records import Outcome


def solve(model: Any, solver: str | None, settings: Settings) -> Outcome:
    started = time.monotonic()
    config = configuration()
    problem = read(model)
    if not problem.discrete:
        wants_duals = problem.has_duality or solution.wants_multipliers(model)
        problem = replace(problem, wants_duals=wants_duals)

    answers: dict[str, Answer] = {}
    notes: dict[str, list[str]] = {}
    reasons: dict[str, str] = {}  # why each back end would not do
    for name in catalog.candidates(solver, config):
        if any(_are_one_solver(name, other, config) for other in answers):
            continue
        profile = config.profile(name)
        try:
            if reason := catalog.unsuited(profile, problem.needs):
                raise Unusable(reason)
            attempts = Attempts(name, profile, settings, started)
            answer = _answer(attempts, problem)
        except Unusable as error:
            reasons[name] = str(error)
            continue
        except BadOption as error:
            source = ""
            if error.key not in settings.options and config.user_file:
                source = f" Check its profile in {config.user_file}."
            raise InputError(f"{name}: option {error.key!r}: {error.reason}{source}") from None
        answers[name] = answer
        notes[name] = attempts.notes
        if all(seen.values is None for seen in answers.values()):
            _raise_if_final(name, answer)
        reasons[name] = _why_not(answer, attempts)
        if answer.is_settled:
            break
        if settings.options and catalog.is_automatic(solver):
            reasons[name] += " The raw options went to it alone."
            settings = replace(settings, options={}, time_limit=attempts.time_limit)

    if all(answer.values is None for answer in answers.values()):
        raise catalog.refusal(reasons, config, problem.needs)
    best = retries.best_of(problem, list(answers.values()))
    name = next(name for name, answer in answers.items() if answer.values is best.values)
    passed_over = [
        f"Passed over {other}: {reason}"
        for other, reason in reasons.items()
        # That a linear solver takes no NLP is not news.
        if other != name and (problem.kind != "nlp" or "nlp" in config.profile(other).solves)
    ]
    return solution.load(name, problem, best, passed_over + notes[name])


def _are_one_solver(name: str, other: str, config: Configuration) -> bool:
    return any({name, other} <= set(family.stands_for) for family in config.profiles.values())


def _answer(attempts: Attempts, problem: Problem) -> Answer:
    if problem.columns:
        return retries.solve(attempts, problem)
    # Back ends disagree about a model in which every variable is fixed.
    adapters.load(attempts.profile).probe(attempts.name, attempts.profile)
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


def _why_not(answer: Answer, attempts: Attempts) -> str:
    if answer.doubt is not None:
        return f"{answer.ending}."
    if answer.status == "limit":
        cure = "Raise it."
        if attempts.seconds_left() <= 0:  # a method passes on only what is left of the user's limit
            cure = f"Raise time_limit, which left it {attempts.time_limit:.3g} s."
        elif attempts.time_limit < math.inf:
            cure = "Raise that limit, or time_limit."
        return f"reached a limit before it had a solution ({answer.raw_status}). {cure}"
    return f"failed ({answer.raw_status})."
