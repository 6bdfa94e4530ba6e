"""Run one back end again, in other ways, until its answer passes the checks.

    What went wrong                  The remedy
    a solution is infeasible         tighter tolerances; branching, if rounding is the cause
    its optimality is in doubt       tighter tolerances, with the objective scaled up
    no run is settled                the profile's fallbacks, in turn
    branch and bound, badly scaled   a second search, with no presolve
    "infeasible" or "unbounded"      confirm it, or else solve with no presolve

A feasible LP, MILP or convex (MI)QP, min c'x + x'Hx / 2, is unbounded exactly when a ray d in the
recession cone of its rows and bounds has Hd = 0 and c'd <= -1. An LP looks for one.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from maintmodels.solvers import branching, scaling
from maintmodels.solvers.adapters import Answer
from maintmodels.solvers.attempts import Attempts
from maintmodels.solvers.checks import RELATIVE, rounding_matters, violation_at
from maintmodels.solvers.problem import INFINITE, Problem, Vector
from maintmodels.solvers.profiles import GAP, Options
from maintmodels.solvers.reader import linear_relaxation

_BY_LP = "an LP shows that the linear constraints have no solution"


def solve(attempts: Attempts, problem: Problem) -> Answer:
    """An answer whose values are feasible and whose bound holds. See `Answer.doubt`."""
    profile = attempts.profile
    if problem.basis is not None and problem.kind == "lp" and profile.from_basis:
        answer = _checked_run(attempts, problem, profile.from_basis)
        if answer.is_settled:
            note = f"{attempts.name} started from the basis in the model's suffix `basic`."
            attempts.notes.append(note)
            return answer
    problem = replace(problem, basis=None)

    answers = _with_fallbacks(attempts, problem)
    best = best_of(problem, answers)
    claims = [answer for answer in answers if answer.claims_no_optimum]
    if best.values is None and not best.is_stopped and claims:
        return _confirm_no_optimum(attempts, problem, claims[0])
    if best.status == "interrupted" or attempts.seconds_left() <= 0:
        return best
    has_diverged = best.status == "limit" and profile.is_local and problem.has_duality
    if best.status == "failed" or best.doubt or has_diverged:
        return _detect_no_optimum(attempts, problem, best)
    if best.status == "optimal" and not problem.has_duality and scaling.is_badly_scaled(problem):
        return _confirm_bound(attempts, problem, best)
    return best


def best_of(problem: Problem, answers: list[Answer]) -> Answer:
    """The last answer, unless it settles nothing and an earlier one has a better solution."""
    last = answers[-1]
    found = [answer for answer in answers if answer.values is not None]
    if not found or (last.is_settled and not last.is_stopped):
        return last
    best = min(found, key=partial(_minimised, problem))
    return best.with_status_of(last) if last.is_stopped else best


def _minimised(problem: Problem, answer: Answer) -> float:
    return math.inf if answer.values is None else problem.minimised_at(answer.values)


def _with_fallbacks(attempts: Attempts, problem: Problem) -> list[Answer]:
    """The answers under the tuned options, and then under each fallback until one is settled."""
    profile = attempts.profile
    tuned = profile.defaults.get(problem.kind, {})
    if problem.is_warm:
        tuned = tuned | profile.from_start
    answers = [_checked_run(attempts, problem, tuned)]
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
        answers.append(_checked_run(attempts, problem, fallback))
    return answers


def _checked_run(
    attempts: Attempts, problem: Problem, tuned: Options, no_presolve: bool = False
) -> Answer:
    """One run, and if its solution fails a check, another with tighter tolerances."""
    first = attempts.run(problem, tuned, no_presolve=no_presolve)
    answer = attempts.verified(problem, first)
    if first.values is None or first.status == "interrupted":
        return answer
    if answer.is_settled and (answer.values is not None or not problem.discrete):
        return answer
    strict = tuned | attempts.profile.strict
    _note_retry(attempts, answer, attempts.profile.strict)
    if answer.values is not None:
        factor = scaling.second_factor(problem, problem.sign * _minimised(problem, answer))
        return _after_doubt(
            attempts, problem, answer, strict, factor=factor, no_presolve=no_presolve
        )

    run = partial(attempts.run, tuned=strict, no_presolve=no_presolve)
    root = first if first.status == "limit" else run(problem)
    if root.values is None and problem.discrete and root.status != "interrupted":
        root = first
    return _repaired(attempts, problem, root, run)


def _after_doubt(
    attempts: Attempts, problem: Problem, doubted: Answer, tuned: Options, **how: Any
) -> Answer:
    """An extra run, which counts only if it finishes."""
    again = attempts.run(problem, tuned, is_extra=True, **how)
    if again.status == "limit":
        return doubted
    return best_of(problem, [doubted, attempts.verified(problem, again)])


def _repaired(attempts: Attempts, problem: Problem, root: Answer, run: partial[Answer]) -> Answer:
    """The verified answer, after branching if its integers can't simply be rounded."""
    if root.values is not None and rounding_matters(problem, root.values):
        root = branching.Tree(problem, run, max(attempts.gap, GAP)).search(root)
    return attempts.verified(problem, root)


def _note_retry(attempts: Attempts, answer: Answer, tuned: Options) -> None:
    spelled = ", ".join(f"{key}={value}" for key, value in tuned.items()) or "its own defaults"
    attempts.notes.append(f"{attempts.name} {answer.ending}; ran it again with {spelled}.")


def _confirm_bound(attempts: Attempts, problem: Problem, first: Answer) -> Answer:
    """Nothing can check the bound of branch and bound but another search.

    This one has tight tolerances and no presolve. The better solution and weaker bound are kept.
    """
    profile = attempts.profile
    if not profile.no_presolve or problem.objective is None:
        return first
    tuned = profile.defaults.get(problem.kind, {}) | profile.strict
    run = partial(attempts.run, tuned=tuned, is_extra=True, no_presolve=True)
    second = _repaired(attempts, problem, run(problem), run)
    if second.status == "interrupted":
        return best_of(problem, [first, second])
    if first.bound is None:
        return first
    is_finished = second.status == "optimal" and second.bound is not None and not second.doubt
    if _minimised(problem, second) < problem.sign * first.bound:
        attempts.notes.append(
            f"The model is badly scaled, and {attempts.name} missed a better solution until it "
            "ran with tighter tolerances and no presolve."
        )
        doubt = None if is_finished else "the search that found this solution did not finish"
        return replace(second.with_status_of(first), doubt=doubt)
    if not is_finished or second.bound is None:
        attempts.notes.append(
            f"The model is badly scaled, and the bound rests on {attempts.name}'s presolve and "
            f"tolerances: a run to confirm it ended with {second.raw_status!r}."
        )
        return first
    bound = problem.sign * min(problem.sign * first.bound, problem.sign * second.bound)
    return replace(min(first, second, key=partial(_minimised, problem)), bound=bound)


def _confirm_no_optimum(attempts: Attempts, problem: Problem, claim: Answer) -> Answer:
    """Confirm that the problem is infeasible or unbounded, or else solve it without presolve."""
    profile = attempts.profile
    find_point = _feasible_point_locally if profile.is_local else _feasible_point
    point = find_point(attempts, problem, claim)
    if point.values is not None and violation_at(problem, point.values) is not None:
        point = _checked_run(attempts, problem.without_objective(), {}, no_presolve=True)
        is_confirmed = point.claims_no_optimum or claim.status == "infeasible"
        if point.values is None and not point.is_stopped and is_confirmed:
            return replace(claim, status="infeasible")
    if point.values is None:
        return point
    if _has_improving_ray(attempts, problem):
        return Answer("unbounded", claim.raw_status)
    tuned = profile.defaults.get(problem.kind, {}) | profile.no_presolve
    _note_retry(attempts, claim, tuned)
    with problem.holding(problem.rounded(point.values)):  # a local search starts from there
        answer = _checked_run(attempts, problem, tuned, no_presolve=True)
    if not answer.claims_no_optimum:
        return answer
    if answer.status == "infeasible" or _is_decided_by_rays(problem):
        return Answer("failed", f"{answer.raw_status}, which a check did not confirm")
    return replace(answer, status="unbounded")


def _feasible_point(attempts: Attempts, problem: Problem, claim: Answer) -> Answer:
    """A point that meets the constraints, or else how far it is known that there is none."""
    plain = problem.without_objective()
    point = attempts.run(plain, {}, is_extra=True, no_presolve=True)
    if point.status == "failed" and problem.has_duality:
        point = attempts.check_by_lp(linear_relaxation(problem))
    if point.claims_no_optimum:
        return Answer("infeasible", claim.raw_status)
    if point.values is not None or point.status == "interrupted":
        return point
    if claim.status != "infeasible":
        point = attempts.run(plain, {})
        if not point.claims_no_optimum:
            return point
    elif point.status == "failed":
        return Answer("failed", f"{claim.raw_status}, but without presolve: {point.raw_status}")
    return Answer("infeasible", f"{claim.raw_status}; a run without presolve did not finish")


def _feasible_point_locally(attempts: Attempts, problem: Problem, claim: Answer) -> Answer:
    """A local search proves nothing, so the linear rows go to an LP solver."""
    linear = linear_relaxation(problem)
    point = attempts.check_by_lp(linear)
    if point.claims_no_optimum:
        return Answer("infeasible", f"{claim.raw_status}, by a local search; {_BY_LP}")
    if len(linear.rows) == len(problem.rows):
        return point
    point = attempts.run(problem.without_objective(), {})
    if point.status == "interrupted":
        return point
    if point.claims_no_optimum or (point.values is None and claim.status == "infeasible"):
        said = (point if point.claims_no_optimum else claim).raw_status
        local = "by a local search: unless the model is convex, another start may find a solution"
        return Answer("infeasible", f"{said}, {local}")
    return point


def _detect_no_optimum(attempts: Attempts, problem: Problem, answer: Answer) -> Answer:
    """An answer that proved nothing, unless an LP shows that the problem has no optimum."""
    is_feasible = answer.values is not None
    if attempts.profile.is_local:
        point = attempts.check_by_lp(linear_relaxation(problem))
        if point.claims_no_optimum:
            return Answer("infeasible", f"{answer.raw_status}; {_BY_LP}")
        is_feasible = point.values is not None
    if is_feasible and _has_improving_ray(attempts, problem):
        return Answer("unbounded", f"{answer.raw_status}; an LP shows a direction with no end")
    return answer


def _is_decided_by_rays(problem: Problem) -> bool:
    """Whether this problem, if feasible, is unbounded exactly when it has an improving ray."""
    return problem.kind in ("lp", "milp", "qp", "miqp") and problem.is_convex and not problem.sos


def _has_improving_ray(attempts: Attempts, problem: Problem) -> bool:
    """Whether some direction improves the objective linearly and meets no bound or row."""
    if not _is_decided_by_rays(problem) or not problem.cost.any():
        return False
    slope = problem.sign * problem.cost / abs(problem.cost).max()
    flat = problem.hessian[np.flatnonzero(abs(problem.hessian).sum(axis=0))]
    level = np.zeros(flat.shape[0])
    matrix = sparse.csr_array(sparse.vstack([problem.matrix, flat, slope[None]]))
    cone = replace(
        problem.without_objective(),
        kind="lp",
        integer=np.zeros_like(problem.integer),
        lower=_recession(problem.lower),
        upper=_recession(problem.upper),
        rows=[None] * matrix.shape[0],
        matrix=matrix,
        row_lower=np.concatenate([_recession(problem.row_lower), level, [-math.inf]]),
        row_upper=np.concatenate([_recession(problem.row_upper), level, [-1.0]]),
    )
    if (ray := attempts.check_by_lp(cone).values) is None:
        return False
    ray = cone.rounded(ray)
    ray[abs(ray) < 1e-14 * abs(ray).max()] = 0.0
    change = matrix @ ray
    misses = np.maximum(cone.row_lower - change, change - cone.row_upper)
    return bool((misses <= RELATIVE * (cone.magnitudes @ abs(ray))).all())


def _recession(bounds: Vector) -> Vector:
    """The bounds of the recession cone."""
    return np.where(abs(bounds) < INFINITE, 0.0, np.copysign(math.inf, bounds))
