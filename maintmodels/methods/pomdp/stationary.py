"""Value iteration over beliefs, for a discounted infinite horizon.

Whatever the vectors V are, let their backup exceed them by between m and M over all beliefs; the
witness program finds both. Then the optimum lies between V + m / (1 - d) and V + M / (1 - d), and
looking ahead to V earns at least the first (MacQueen's bounds). That leaves two freedoms:

- Pruning may be coarse while the bounds are wide, which keeps the early sets small.
- Between exact backups, the vectors may leap ahead by many cheap ones, at the witnesses alone.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from maintmodels.arrays import Floats
from maintmodels.methods.goal import Goal
from maintmodels.methods.pomdp.fallback import controller_from, overtime, raised, reached_beliefs
from maintmodels.methods.pomdp.pruning import OutOfReach, Pruner
from maintmodels.methods.pomdp.recursion import (
    Solved,
    back_up_all,
    blind_values,
    near_zero,
    why_stopped,
)
from maintmodels.methods.pomdp.witness import Witnesses
from maintmodels.policies.pomdp.base import ValueFunction, VectorPolicy
from maintmodels.processes.beliefs import Beliefs, Layer, distinct
from maintmodels.processes.process import Bounds
from maintmodels.watch import Watch

#: What pruning may lose, as a share of the last M - m.
_COARSENESS = 0.3
#: Cheap backups go on until they change the values by this share of the last M - m.
_REDUCTION, _MOST_CHEAP_BACKUPS = 0.02, 200
#: Rounds without a smaller M - m after which rounding errors must be the cause.
_PATIENCE = 60
#: Leaps pause if so many in a row have not halved M - m.
_LEAPS_TO_HALVE = 6
#: Leaps also visit the beliefs at which the vectors lagged most in so many earlier rounds.
_REMEMBERED = 30
_FEW_BLOCKS, _INWARD = 8, 1e-6
_MOST_SWEEPS = 2000
_STALLED = "The bounds stopped closing, as rounding errors keep them apart."


class _Round(NamedTuple):
    values: Layer
    after: Layer
    #: m, and M - m.
    least: float
    span: float


def iterate(beliefs: Beliefs, pruner: Pruner, goal: Goal) -> Solved:
    model, blind = beliefs.model, blind_values(beliefs)
    goal = replace(goal, absolute=goal.tolerance * near_zero(model))
    ceilings = np.tile(seen_values(beliefs), (2, 1))
    first = beliefs.flat(blind[:, (model.start @ blind).argmax()])
    best = _unproven(beliefs, first, ceilings)
    bounds, history = _start_bounds(best), list[tuple[float, float]]()
    try:
        for now in _rounds(beliefs, pruner, first, goal):
            level, error = now.least / (1 - model.discount), now.span / (1 - model.discount)
            layers = [raised(now.after, model.discount * level), raised(now.values, level)]
            latest = ValueFunction(beliefs, layers, np.full(2, error), ceilings)
            if np.ptp(ends := _start_bounds(latest)) <= np.ptp(bounds):
                best, bounds = latest, ends
            history.append(bounds)
            # The error holds for every belief, where the ceiling may close the start's gap alone.
            if model.discount * float(best.errors[1]) <= goal.allowance(bounds):
                return Solved(best, len(history), history=history)
            shown = "{:.8g} to {:.8g}".format(*sorted(model._sign * end for end in bounds))
            goal.watch.show("incremental pruning", len(history), detail=shown)
    except (OutOfReach, KeyboardInterrupt) as stop:
        goal.watch.interrupted |= isinstance(stop, KeyboardInterrupt)
        if not goal.watch.interrupted:
            other = _unproven(beliefs, _near_the_start(beliefs, first, goal), ceilings)
            best = other if np.ptp(_start_bounds(other)) < np.ptp(bounds) else best
        return Solved(best, len(history), True, notes=(why_stopped(goal),), history=history)
    notes = () if goal.is_met(bounds) else (_STALLED,)
    return Solved(best, len(history), notes=notes, history=history)


def _unproven(beliefs: Beliefs, values: Layer, ceilings: Floats) -> ValueFunction:
    """From values that some policy earns. Only the ceilings bound the optimum."""
    after = {b: beliefs.back_project(b, own.witnesses, values) for b, own in values.items()}
    return ValueFunction(beliefs, [after, values], np.full(2, np.inf), ceilings)


def _near_the_start(beliefs: Beliefs, values: Layer, goal: Goal) -> Layer:
    reached = reached_beliefs(beliefs, goal.seed)
    points = {b: np.vstack([own.witnesses, *reached[b]]) for b, own in values.items()}
    enough = _REDUCTION * near_zero(beliefs.model)
    values = _leap(beliefs, values, points, enough, overtime(goal.watch))
    return controller_from(beliefs, values, overtime(goal.watch))


def _rounds(beliefs: Beliefs, pruner: Pruner, values: Layer, goal: Goal) -> Iterator[_Round]:
    """Leaps can lose vectors. Once some fail to halve M - m, they pause, each time for longer."""
    slack = _COARSENESS * float(np.ptp(beliefs.gains.max(axis=1)))
    best, best_at = _Round(values, values, 0.0, np.inf), 0
    to_halve, halved_at, pause, paused_until = np.inf, 0, _LEAPS_TO_HALVE, 0
    lagging: deque[dict[int, Floats]] = deque(maxlen=_REMEMBERED)
    for number in count(1):
        back_up = partial(pruner.back_up, beliefs, slack=slack)
        after, loss = back_up_all(back_up, range(len(beliefs.members)), values)
        least = -_most_above(pruner.witnesses, values, after)[0]
        most, worst = _most_above(pruner.witnesses, after, values)
        span = max(most + loss - least, 0.0)
        lagging.append(worst)
        yield (now := _Round(values, after, least, span))
        if span < best.span:
            best, best_at = now, number
        elif number - best_at > _PATIENCE:
            return
        slack = min(_COARSENESS * span, slack * (0.9 if best_at == number else 0.5))
        if span <= to_halve / 2 or number <= paused_until:
            to_halve, halved_at = best.span, number
        if number - halved_at > _LEAPS_TO_HALVE:
            values, pause, paused_until = best.after, 2 * pause, number + 2 * pause
        elif number < paused_until:
            values = after
        else:
            points = {
                b: np.vstack([p.witnesses, *(own[b] for own in lagging)]) for b, p in after.items()
            }
            values = _leap(beliefs, after, points, _REDUCTION * span, goal.watch)


def seen_values(beliefs: Beliefs) -> Floats:
    """For each state, at least what could be earned if states were seen."""
    discount, values = beliefs.model.discount, np.zeros(len(beliefs.block_of))
    for _ in range(_MOST_SWEEPS):
        before, values = values, beliefs.seen_optimum(values).max(axis=1)
        if np.ptp(values - before) <= 1e-12 * np.abs(values).max():
            break
    return np.asarray(values + discount / (1 - discount) * (values - before).max())


def _start_bounds(function: ValueFunction) -> Bounds:
    sign = function.beliefs.model._sign
    return Bounds(*sorted(sign * end for end in VectorPolicy(function).bounds()))


def _most_above(
    witnesses: Witnesses, upper: Layer, lower: Layer
) -> tuple[float, dict[int, Floats]]:
    """The most by which one value function exceeds another, and where it does so in each block."""
    found = {b: witnesses.exact_margins(upper[b].vectors, lower[b].vectors) for b in upper}
    places = {block: own.beliefs[own.lower.argmax()] for block, own in found.items()}
    return float(max(own.upper.max() for own in found.values())), places


def _leap(
    beliefs: Beliefs, layer: Layer, points: dict[int, Floats], enough: float, watch: Watch
) -> Layer:
    """Backups at some points of each block, until they change all values there about alike.

    Many blocks are swept in place from the last. Where they stand for ages, that carries values
    back over a whole life at once.
    """
    # At the edge of the simplex some observations can't occur, and their links would be arbitrary.
    points = {b: (1 - _INWARD) * own + _INWARD / own.shape[1] for b, own in points.items()}
    layer, heights = dict(layer), None
    for _ in range(_MOST_CHEAP_BACKUPS):
        following = layer if len(layer) > _FEW_BLOCKS else dict(layer)
        for block in reversed(layer):
            layer[block] = beliefs.back_project(block, points[block], following)
        before = heights
        heights = np.concatenate([(p.vectors * p.witnesses).sum(axis=1) for p in layer.values()])
        if watch.expired or (before is not None and np.ptp(heights - before) <= enough):
            break
    return {block: distinct(plans) for block, plans in layer.items()}
