"""Get an answer from one back end that has been checked, with as many runs as that takes."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from maintmodels.solvers import branching, no_optimum, optimality, scaling
from maintmodels.solvers.adapters import Answer
from maintmodels.solvers.attempts import Attempts
from maintmodels.solvers.feasibility import ROUNDING, lent, violation_at
from maintmodels.solvers.no_optimum import NO_OPTIMUM
from maintmodels.solvers.optimality import GAP
from maintmodels.solvers.problem import Problem

Options = dict[str, Any]
_STOPPED = ("limit", "interrupted")


def solve(attempts: Attempts, problem: Problem) -> Answer:
    """An answer whose values are feasible and whose bound holds. See `Answer.doubt`."""
    profile, notes = attempts.profile, attempts.plan.notes
    if problem.basis is not None and problem.kind == "lp" and profile.from_basis:
        answer = _checked(attempts, problem, profile.from_basis)
        if answer.is_settled:
            notes.append(f"{attempts.name} started from the basis in the model's suffix `basic`.")
            return answer
    problem = replace(problem, basis=None)

    answers: list[Answer] = []
    for tuned in _option_sets(attempts, problem):
        if answers:
            _note_retry(attempts, answers[-1], tuned)
        answers.append(_checked(attempts, problem, tuned))
        doubts = sum(answer.doubt is not None for answer in answers)
        # Another algorithm may give better duals, but its tolerances are the same.
        if answers[-1].is_settled or doubts >= (2 if problem.has_duality else 1):
            break
    if len(answers) == 1 and answers[0].status == "failed" and profile.no_presolve:
        _note_retry(attempts, answers[0], profile.no_presolve)
        answers.append(_checked(attempts, problem, tuned | profile.no_presolve))
    best = best_of(problem, answers)
    claim = next((answer for answer in answers if answer.status in NO_OPTIMUM), None)
    if best.values is None and best.status not in _STOPPED and claim is not None:
        return _after_claim(attempts, problem, claim)
    if best.status == "interrupted" or attempts.plan.seconds_left() <= 0:
        return best
    has_diverged = best.status == "limit" and profile.is_local and problem.has_duality
    if best.status == "failed" or best.doubt or has_diverged:
        return no_optimum.unnoticed(attempts, problem, best) or best
    if best.status == "optimal" and problem.discrete and scaling.is_badly_scaled(problem):
        return _with_second_opinion(attempts, problem, best)
    return best


def best_of(problem: Problem, answers: list[Answer]) -> Answer:
    """The last answer, unless it settles nothing and an earlier one has a better solution."""
    last = answers[-1]
    found = [answer for answer in answers if answer.values is not None]
    if not found or (last.values is not None and last.is_settled and last.status not in _STOPPED):
        return last
    best = min(found, key=lambda answer: _minimised(problem, answer))
    if last.status in _STOPPED:
        return replace(best, status=last.status, raw_status=last.raw_status)
    return best


def _minimised(problem: Problem, answer: Answer) -> float:
    assert answer.values is not None
    point = problem.rounded(answer.values)
    with lent(problem, point):
        return problem.sign * problem.objective_at(point)


def _option_sets(attempts: Attempts, problem: Problem) -> Iterator[Options]:
    profile = attempts.profile
    tuned = profile.defaults.get(problem.kind, {})
    yield tuned | profile.from_start if problem.is_warm else tuned
    # Tight tolerances can make a sound model look infeasible, so that answer is retried too.
    yield from profile.fallbacks.get(problem.kind, [])


def _note_retry(attempts: Attempts, answer: Answer, tuned: Options) -> None:
    spelled = ", ".join(f"{key}={value}" for key, value in tuned.items()) or "its own defaults"
    ending = repr(answer.raw_status) + (f", but {answer.doubt}" if answer.doubt else "")
    attempts.plan.notes.append(f"{attempts.name} ended with {ending}; ran it again with {spelled}.")


def _after_claim(attempts: Attempts, problem: Problem, claim: Answer) -> Answer:
    """Confirm that the problem is infeasible or unbounded, or else solve it without presolve."""
    profile = attempts.profile
    point = no_optimum.feasible_point(attempts, problem, claim)
    if point.values is None:
        return point
    if no_optimum.has_rays(problem) and no_optimum.is_unbounded(attempts, problem):
        return Answer("unbounded", claim.raw_status)
    tuned = profile.defaults.get(problem.kind, {}) | profile.no_presolve
    _note_retry(attempts, claim, tuned)
    with lent(problem, problem.rounded(point.values)):  # a local search starts from there
        answer = _checked(attempts, problem, tuned, insists=True)
    if answer.status not in NO_OPTIMUM:
        return answer
    if answer.status == "infeasible" or no_optimum.has_rays(problem):
        return Answer("failed", f"{answer.raw_status}, which a check did not confirm")
    return replace(answer, status="unbounded")


def _with_second_opinion(attempts: Attempts, problem: Problem, first: Answer) -> Answer:
    """Nothing can check the bound of branch and bound but another search.

    This one has tight tolerances and no presolve. The better solution and weaker bound are kept.
    """
    profile = attempts.profile
    if not profile.no_presolve or problem.objective is None:
        return first
    tuned = profile.defaults.get(problem.kind, {}) | profile.no_presolve | profile.strict

    def run(node: Problem) -> Answer:
        return attempts.run(node, tuned, is_extra=True, insists=True)

    second = _mended(attempts, problem, run(problem), run)
    if second.status == "interrupted":
        return best_of(problem, [first, second])
    if second.values is None or first.bound is None:
        return first
    if _minimised(problem, second) < problem.sign * first.bound:
        attempts.plan.notes.append(
            f"The model is badly scaled, and {attempts.name} missed a better solution until it "
            "ran with tighter tolerances and no presolve."
        )
        return second
    if second.status != "optimal" or second.bound is None or second.doubt:
        return first
    bound = problem.sign * min(problem.sign * first.bound, problem.sign * second.bound)
    better = min(first, second, key=lambda answer: _minimised(problem, answer))
    return replace(better, bound=bound)


def _checked(attempts: Attempts, problem: Problem, tuned: Options, insists: bool = False) -> Answer:
    """One run, and if its solution fails a check, another with tighter tolerances."""
    first = attempts.run(problem, tuned, insists=insists)
    answer = _judged(attempts, problem, first)
    if first.values is None or first.status == "interrupted":
        return answer
    if answer.is_settled and (answer.values is not None or not problem.discrete):
        return answer
    strict = tuned | attempts.profile.strict
    _note_retry(attempts, answer, attempts.profile.strict)
    if answer.values is not None:
        factor = scaling.second_factor(problem, problem.sign * _minimised(problem, answer))
        again = attempts.run(problem, strict, factor=factor, is_extra=True, insists=insists)
        if again.status == "limit":
            return answer
        return best_of(problem, [answer, _judged(attempts, problem, again)])

    def run(node: Problem) -> Answer:
        return attempts.run(node, strict, insists=insists)

    root = first if first.status == "limit" else run(problem)
    if root.values is None and problem.discrete and root.status != "interrupted":
        root = first
    return _mended(attempts, problem, root, run)


def _mended(attempts: Attempts, problem: Problem, root: Answer, run: branching.Solve) -> Answer:
    """The judged answer, after branching if its integers can't simply be rounded."""
    if root.values is not None and branching.is_rough(problem, root.values):
        root = branching.mended(problem, root, run, max(attempts.plan.gap, GAP))
    return _judged(attempts, problem, root)


def _judged(attempts: Attempts, problem: Problem, answer: Answer) -> Answer:
    """The answer without values that are infeasible, and with a doubt if it is not proven."""
    if answer.values is None:
        return answer
    is_stopped = answer.status in _STOPPED
    if problem.has_duality and not is_stopped:
        proven = _proven(problem, answer, attempts.profile.precision)
        if proven is not None:
            return proven
    if (violation := violation_at(problem, answer.values)) is not None:
        status = answer.status if is_stopped else "failed"
        return Answer(status, f"{answer.raw_status}, but {violation}")
    if problem.has_duality or problem.objective is None:
        return replace(answer, bound=None)
    if problem.is_nonlinear:
        if not math.isfinite(_minimised(problem, answer)):
            return Answer("failed", f"{answer.raw_status}, but the objective has no value")
        return answer
    if not is_stopped and branching.is_rough(problem, answer.values):
        return Answer("failed", f"{answer.raw_status}, but rounding changes the objective")
    return _with_bound(problem, answer, attempts.plan.gap)


def _proven(problem: Problem, answer: Answer, precision: float) -> Answer | None:
    """The certified answer to an LP or a convex QP, or None if its values are infeasible."""
    assert answer.values is not None
    own = None
    if violation_at(problem, answer.values) is None:
        own = optimality.certified(problem, answer, precision)
        if own.doubt is None:
            return own
    if np.isfinite(answer.values).all() and (polished := optimality.polished(problem, answer)):
        polished = optimality.certified(problem, polished, precision)
        if polished.doubt is None:
            return polished
    return own


def _with_bound(problem: Problem, answer: Answer, gap: float) -> Answer:
    """Tighten the bound of branch and bound, and doubt it if tolerances make up much of it."""
    if answer.bound is None:
        return answer
    objective = _minimised(problem, answer)
    bound = max(problem.sign * answer.bound, problem.least_in_bounds)
    if problem.has_whole_objective and math.isfinite(bound):
        offset = problem.sign * problem.offset
        bound = offset + math.ceil(bound - offset - ROUNDING * (abs(bound) + abs(offset)))
    answer = replace(answer, bound=problem.sign * bound)
    hidden = min(answer.margin, objective - bound)
    is_zero = max(abs(objective), hidden) <= 1e-5 * problem.smallest_cost
    if answer.status != "optimal" or hidden <= max(gap, GAP) * abs(objective) or is_zero:
        return answer
    return replace(answer, doubt="its tolerances are large beside the objective")
