"""The method "incremental-pruning": exact, over a finite or a discounted infinite horizon."""

from dataclasses import replace
from functools import partial

from maintmodels.methods.goal import Goal
from maintmodels.methods.pomdp import recursion, results, stationary
from maintmodels.methods.pomdp.pruning import Pruner
from maintmodels.methods.pomdp.recursion import Solved, Wanted
from maintmodels.methods.pomdp.witness import names_a_solver, witnesses_for
from maintmodels.methods.result import Result
from maintmodels.models.pomdp import POMDP
from maintmodels.policies.pomdp.base import VectorPolicy
from maintmodels.processes.beliefs import Beliefs
from maintmodels.validation import Description, Flag

_OWN_SIMPLEX = "No solver was named, so the built-in simplex method solved any witness programs."


class Options(Description):
    #: Whether to solve each observed part of the state apart. By default, in a large model.
    split: Flag | None = None


def solve(model: POMDP, goal: Goal, options: Options) -> Result:
    results.check_horizon(model)
    solved = run(recursion.beliefs_of(model, options.split), goal)
    return results.result_of(solved, "incremental-pruning", goal)


def run(beliefs: Beliefs, goal: Goal, wanted: Wanted = None) -> Solved:
    with witnesses_for(goal) as witnesses:
        pruner = Pruner(witnesses, goal.watch)
        if beliefs.model.periods is None:
            solved = stationary.iterate(beliefs, pruner, goal)
        else:
            solved = _finite(beliefs, pruner, goal, wanted)
    notes = solved.notes if names_a_solver(goal) else (*solved.notes, _OWN_SIMPLEX)
    return replace(solved, solver=witnesses.solver, notes=notes)


def _finite(beliefs: Beliefs, pruner: Pruner, goal: Goal, wanted: Wanted) -> Solved:
    """Pruning may lose what the tolerance allows. If the value was guessed too large, repeat."""
    model = beliefs.model

    def attempt(size: float) -> Solved:
        slack = goal.tolerance * size / recursion.horizon_weight(model)
        back_up = partial(pruner.back_up, beliefs, slack=slack)
        return recursion.work_back(beliefs, back_up, goal, "incremental pruning", wanted)

    solved = attempt(guess := recursion.size_of_value(beliefs))
    while not solved.stopped_early:
        bounds = VectorPolicy(solved.function)._reward_bounds()
        size = 0.5 * recursion.size_within(model, bounds)
        if recursion.is_closed(model, bounds, goal.tolerance):
            break
        if size > 0.9 * guess:
            return replace(solved, notes=(recursion.STALLED,))
        finer = attempt(guess := size)
        if finer.stopped_early:
            return replace(solved, stopped_early=True, notes=finer.notes[:1])
        solved = finer
    return solved
