"""Run one back end again, in other ways, until its answer passes the checks."""

from dataclasses import replace
from typing import Any

from maintmodels.solvers import branching, no_optimum, scaling
from maintmodels.solvers.adapters import Answer
from maintmodels.solvers.attempts import Attempts
from maintmodels.solvers.feasibility import violation_at
from maintmodels.solvers.no_optimum import NO_OPTIMUM
from maintmodels.solvers.optimality import GAP
from maintmodels.solvers.problem import Problem
from maintmodels.solvers.verification import minimised, verified

Options = dict[str, Any]


def solve(attempts: Attempts, problem: Problem) -> Answer:
    """An answer whose values are feasible and whose bound holds. See `Answer.doubt`."""
    profile, notes = attempts.profile, attempts.plan.notes
    if problem.basis is not None and problem.kind == "lp" and profile.from_basis:
        answer = _checked(attempts, problem, profile.from_basis)
        if answer.is_settled:
            notes.append(f"{attempts.name} started from the basis in the model's suffix `basic`.")
            return answer
    problem = replace(problem, basis=None)

    answers = _with_fallbacks(attempts, problem)
    best = best_of(problem, answers)
    claim = next((answer for answer in answers if answer.status in NO_OPTIMUM), None)
    if best.values is None and not best.is_stopped and claim is not None:
        return _after_claim(attempts, problem, claim)
    if best.status == "interrupted" or attempts.plan.seconds_left() <= 0:
        return best
    has_diverged = best.status == "limit" and profile.is_local and problem.has_duality
    if best.status == "failed" or best.doubt or has_diverged:
        return no_optimum.unnoticed(attempts, problem, best) or best
    if best.status == "optimal" and not problem.has_duality and scaling.is_badly_scaled(problem):
        return _with_second_opinion(attempts, problem, best)
    return best


def _with_fallbacks(attempts: Attempts, problem: Problem) -> list[Answer]:
    """The answers under the tuned options, and then under each fallback until one is settled."""
    profile = attempts.profile
    tuned = profile.defaults.get(problem.kind, {})
    if problem.is_warm:
        tuned = tuned | profile.from_start
    answers = [_checked(attempts, problem, tuned)]
    fallbacks = profile.fallbacks.get(problem.kind, [])
    if not fallbacks and answers[0].status == "failed" and profile.no_presolve:
        fallbacks = [tuned | profile.no_presolve]
    # Tight tolerances can make a sound model look infeasible, so that answer is retried too.
    for fallback in fallbacks:
        last = answers[-1]
        if last.is_settled or (last.doubt and not problem.has_duality):
            break
        _note_retry(attempts, last, fallback)
        if last.doubt:  # another algorithm may give better duals, but one try is enough
            return [*answers, _after_doubt(attempts, problem, last, fallback)]
        answers.append(_checked(attempts, problem, fallback))
    return answers


def _after_doubt(
    attempts: Attempts, problem: Problem, doubted: Answer, tuned: Options, **how: Any
) -> Answer:
    """An extra run, which counts only if it finishes."""
    again = attempts.run(problem, tuned, is_extra=True, **how)
    if again.status == "limit":
        return doubted
    return best_of(problem, [doubted, verified(attempts.plan, problem, again)])


def best_of(problem: Problem, answers: list[Answer]) -> Answer:
    """The last answer, unless it settles nothing and an earlier one has a better solution."""
    last = answers[-1]
    found = [answer for answer in answers if answer.values is not None]
    if not found or (last.values is not None and last.is_settled and not last.is_stopped):
        return last
    best = min(found, key=lambda answer: minimised(problem, answer))
    if last.is_stopped:
        return replace(best, status=last.status, raw_status=last.raw_status)
    return best


def _note_retry(attempts: Attempts, answer: Answer, tuned: Options) -> None:
    spelled = ", ".join(f"{key}={value}" for key, value in tuned.items()) or "its own defaults"
    ending = repr(answer.raw_status) + (f", but {answer.doubt}" if answer.doubt else "")
    attempts.plan.notes.append(f"{attempts.name} ended with {ending}; ran it again with {spelled}.")


def _after_claim(attempts: Attempts, problem: Problem, claim: Answer) -> Answer:
    """Confirm that the problem is infeasible or unbounded, or else solve it without presolve."""
    profile = attempts.profile
    point = no_optimum.feasible_point(attempts, problem, claim)
    if point.values is not None and violation_at(problem, point.values) is not None:
        point = _checked(attempts, problem.without_objective(), profile.no_presolve, insists=True)
        if point.values is None and not point.is_stopped:
            is_confirmed = point.status in NO_OPTIMUM or claim.status == "infeasible"
            point = replace(claim, status="infeasible") if is_confirmed else point
    if point.values is None:
        return point
    if no_optimum.has_rays(problem) and no_optimum.is_unbounded(attempts, problem):
        return Answer("unbounded", claim.raw_status)
    tuned = profile.defaults.get(problem.kind, {}) | profile.no_presolve
    _note_retry(attempts, claim, tuned)
    with problem.lent(problem.rounded(point.values)):  # a local search starts from there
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
    if first.bound is None:
        return first
    notes = attempts.plan.notes
    is_finished = second.status == "optimal" and second.bound is not None and not second.doubt
    if second.values is not None and minimised(problem, second) < problem.sign * first.bound:
        notes.append(
            f"The model is badly scaled, and {attempts.name} missed a better solution until it "
            "ran with tighter tolerances and no presolve."
        )
        doubt = None if is_finished else "the search that found this solution did not finish"
        return replace(second, status=first.status, raw_status=first.raw_status, doubt=doubt)
    if not is_finished or second.bound is None:
        notes.append(
            f"The model is badly scaled, and the bound rests on {attempts.name}'s presolve and "
            f"tolerances: a run to confirm it ended with {second.raw_status!r}."
        )
        return first
    bound = problem.sign * min(problem.sign * first.bound, problem.sign * second.bound)
    better = min(first, second, key=lambda answer: minimised(problem, answer))
    return replace(better, bound=bound)


def _checked(attempts: Attempts, problem: Problem, tuned: Options, insists: bool = False) -> Answer:
    """One run, and if its solution fails a check, another with tighter tolerances."""
    first = attempts.run(problem, tuned, insists=insists)
    answer = verified(attempts.plan, problem, first)
    if first.values is None or first.status == "interrupted":
        return answer
    if answer.is_settled and (answer.values is not None or not problem.discrete):
        return answer
    strict = tuned | attempts.profile.strict
    _note_retry(attempts, answer, attempts.profile.strict)
    if answer.values is not None:
        factor = scaling.second_factor(problem, problem.sign * minimised(problem, answer))
        return _after_doubt(attempts, problem, answer, strict, factor=factor, insists=insists)

    def run(node: Problem) -> Answer:
        return attempts.run(node, strict, insists=insists)

    root = first if first.status == "limit" else run(problem)
    if root.values is None and problem.discrete and root.status != "interrupted":
        root = first
    return _mended(attempts, problem, root, run)


def _mended(attempts: Attempts, problem: Problem, root: Answer, run: branching.Solve) -> Answer:
    """The verified answer, after branching if its integers can't simply be rounded."""
    if root.values is not None and branching.is_rough(problem, root.values):
        root = branching.mended(problem, root, run, max(attempts.plan.gap, GAP))
    return verified(attempts.plan, problem, root)
