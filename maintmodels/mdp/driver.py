"""Run an exact method on a model, and put the result together."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import TooLargeError
from maintmodels.core.options import SolveOptions
from maintmodels.core.reports import Table
from maintmodels.core.result import Result, Status
from maintmodels.mdp.methods import ExactMethod
from maintmodels.mdp.problem import Problem, problem_of
from maintmodels.mdp.solution import Solution

#: The part of the tolerance that the iteration may use; the capped ages get the rest.
_ITERATION_SHARE = 0.8
_MOST_ATTEMPTS = 3
#: A finite horizon's value is given as exact if its rounding error is below this share of it.
_LAST_DIGITS = 1e-12


def inner_goal(problem: Problem, goal: SolveOptions) -> SolveOptions:
    """What each piece must reach, for their sum to meet `goal`."""
    weight = problem.weighted([1.0] * len(problem.pieces))
    absolute = _ITERATION_SHARE * goal.tolerance * problem.near_zero() / weight
    return replace(goal, tolerance=_ITERATION_SHARE * goal.tolerance, absolute=absolute)


def solve(model: Any, method: ExactMethod, goal: SolveOptions) -> Result:
    """Solve, and again more finely in the rare case that the bounds come out too wide.

    That happens when the value is tiny beside the costs: a profit near 0, or a failure cost far
    above all else.
    """
    run = method.load().solve
    problem = problem_of(model, method, goal)
    inner = inner_goal(problem, goal)
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        solutions = [run(piece.process, inner) for piece in problem.pieces]
        errors = problem.tail_errors([solution.spread for solution in solutions], inner)
        result = assemble(problem, method.name, solutions, errors, goal)
        if result.status != "feasible" or attempt == _MOST_ATTEMPTS or goal.timer.expired:
            break
        allowed = goal.tolerance * max(abs(result.value), problem.near_zero())
        tail = 2 * problem.weighted(errors)
        cost = abs(problem.weighted([solution.value for solution in solutions]))
        tolerance = _ITERATION_SHARE * allowed / max(cost, allowed)
        if tail > (1 - _ITERATION_SHARE) * allowed:
            try:
                problem = problem.refined(min(0.01 * allowed / tail, 1e-4))
            except TooLargeError:
                break
        elif tolerance >= 0.99 * inner.tolerance:
            break
        inner = replace(inner, tolerance=min(tolerance, inner.tolerance))
    return result


def assemble(
    problem: Problem,
    method: str,
    solutions: Sequence[Solution],
    errors: Sequence[float],
    goal: SolveOptions,
) -> Result:
    pairs = list(zip(solutions, errors, strict=True))
    lower = problem.total([solution.bounds.lower - error for solution, error in pairs])
    upper = problem.total([solution.bounds.upper + error for solution, error in pairs])
    costs = [solution.value for solution in solutions]
    value = problem.total(costs)
    lower, upper = Bounds(lower, upper).widened(problem.rounding_error(problem.weighted(costs)))
    is_exact = problem.pieces[0].process.finite and not any(errors)
    if is_exact and Bounds(lower, upper).are_within(_LAST_DIGITS):
        lower = upper = value
    lower, value, upper = (max(figure, problem.least_cost) for figure in (lower, value, upper))
    notes = [*problem.notes(), *(note for solution in solutions for note in solution.notes)]
    status = status_of(problem, Bounds(lower, upper), goal)
    if any(solution.is_doubtful for solution in solutions):
        status = "feasible"
    if status != "optimal" and any(solution.stopped_early for solution in solutions):
        status = "limit"
        notes.append(goal.timer.stop_note)
    elif status == "feasible" and 2 * problem.weighted(errors) > (upper - lower) / 2:
        notes.append("The bounds are wide as a part may grow very old. A `max_age` closes them.")
    optimum = problem.sign * value + 0.0 if status == "optimal" else None
    policy = problem.policy(solutions, goal, optimum)
    lower, upper = sorted([problem.sign * lower + 0.0, problem.sign * upper + 0.0])
    return Result(
        sense=problem.sense,
        value=problem.sign * value + 0.0,
        lower=lower,
        upper=upper,
        bounds_are="proven" if all(solution.proven for solution in solutions) else "estimated",
        status=status,
        method=" and ".join(dict.fromkeys(solution.method or method for solution in solutions)),
        solver=solutions[0].solver,
        states=problem.states(),
        iterations=max(solution.iterations for solution in solutions),
        decision=policy.as_decision(policy.decide()),
        seconds=goal.timer.seconds,
        notes=tuple(dict.fromkeys(notes)),
        policy=policy,
        model=problem.model,
        tables=_history(problem, solutions, errors),
    )


def _history(
    problem: Problem, solutions: Sequence[Solution], errors: Sequence[float]
) -> dict[str, Table]:
    """The bounds by round. A piece that has finished counts with its last ones."""
    if not all(solution.history for solution in solutions):
        return {}
    latest = [Bounds(-math.inf, math.inf)] * len(solutions)
    table: Table = {"iteration": [], "lower": [], "upper": []}
    for number in sorted({number for solution in solutions for number in solution.history}):
        latest = [s.history.get(number, old) for s, old in zip(solutions, latest, strict=True)]
        pairs = list(zip(latest, errors, strict=True))
        lower = problem.total([bounds.lower - error for bounds, error in pairs])
        upper = problem.total([bounds.upper + error for bounds, error in pairs])
        row = number, *sorted([problem.sign * lower, problem.sign * upper])
        for column, entry in zip(table.values(), row, strict=True):
            column.append(entry)
    return {"history": table}


def status_of(problem: Problem, bounds: Bounds, goal: SolveOptions) -> Status:
    goal = replace(goal, absolute=goal.tolerance * problem.near_zero())
    return "optimal" if goal.is_met(bounds) else "feasible"
