"""Value iteration over beliefs, for a discounted infinite horizon.

Whatever the vectors V are, let their backup exceed them by between m and M over all beliefs; the
witness program finds both. Then the optimum lies between V + m / (1 - d) and V + M / (1 - d), and
looking ahead to V earns at least the first (MacQueen's bounds). That leaves two freedoms:

- Pruning may be coarse while the bounds are wide, which keeps the early sets small.
- Between exact backups, the vectors may leap ahead by many cheap ones, at the witnesses alone.
"""

from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.core.options import SolveOptions
from maintmodels.core.timer import Timer
from maintmodels.pomdp.dynamics import Beliefs, Layer, distinct
from maintmodels.pomdp.fallback import controller_from, levels, overtime, raised, reached_beliefs
from maintmodels.pomdp.fully_observed import action_values, ceilings_of
from maintmodels.pomdp.policy import ValueFunction, VectorPolicy
from maintmodels.pomdp.pruning import OutOfReach, Pruner
from maintmodels.pomdp.recursion import (
    STALLED,
    Solved,
    back_up_all,
    blind_values,
    is_closed,
    near_zero,
    size_within,
    why_stopped,
)
from maintmodels.pomdp.witness import Witnesses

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


class _Round(NamedTuple):
    values: Layer
    after: Layer
    #: m, and M - m.
    least: float
    span: float


def iterate(beliefs: Beliefs, pruner: Pruner, goal: SolveOptions) -> Solved:
    model, ceilings = beliefs.model, ceilings_of(beliefs.model, beliefs.gains)
    first = _best_blind(beliefs)
    best = _unproven(beliefs, first, ceilings)
    bounds, history = _start_bounds(best), list[tuple[float, float]]()
    fine_rounds = 0
    try:
        for now in _rounds(beliefs, pruner, first, goal):
            level, top = levels(beliefs, now.least, now.least + now.span)
            layers = [raised(now.after, model.discount * level), raised(now.values, level)]
            latest = ValueFunction(beliefs, layers, np.full(2, top - level), ceilings)
            is_final = _is_final(latest, goal.tolerance)
            if np.ptp(ends := _start_bounds(latest)) <= np.ptp(bounds) or is_final:
                best, bounds = latest, ends
            history.append(bounds)
            # A value far below the rewards gets only so many rounds more than a value of 0 would.
            fine_rounds += model.discount * (top - level) <= goal.tolerance * near_zero(model)
            if is_final or fine_rounds > _PATIENCE:
                break
            shown = "{:.8g} to {:.8g}".format(*sorted(model._sign * end for end in bounds))
            goal.timer.show("incremental pruning", len(history), detail=shown)
    except (OutOfReach, KeyboardInterrupt) as stop:
        goal.timer.interrupted |= isinstance(stop, KeyboardInterrupt)
        if not goal.timer.interrupted:
            other = _unproven(beliefs, _near_the_start(beliefs, first, goal), ceilings)
            best = other if np.ptp(_start_bounds(other)) < np.ptp(bounds) else best
        return Solved(best, len(history), True, notes=(why_stopped(goal),), history=history)
    notes = () if is_closed(model, bounds, goal.tolerance) else (STALLED,)
    return Solved(best, len(history), notes=notes, history=history)


def _is_final(function: ValueFunction, tolerance: float) -> bool:
    """Whether the error is as small as was asked for, or as rounding lets it be.

    The error holds for every belief, where the ceiling may close the start's gap alone.
    """
    model, rounding = function.beliefs.model, function.beliefs.rounding
    bounds, error = _start_bounds(function), model.discount * float(function.errors[1])
    size = size_within(model, bounds)
    if error > size * max(tolerance, rounding.share / (1 - model.discount)):
        return False
    is_lost_in_rounding = error <= rounding.of_all_backups(model.start, np.array(size), 0)
    return bool(is_lost_in_rounding) or is_closed(model, bounds, tolerance)


def _best_blind(beliefs: Beliefs) -> Layer:
    """At most what the best single action earns. The linear solve is checked by its residual."""
    model, blind = beliefs.model, blind_values(beliefs)
    action = (model.start @ blind).argmax()
    values = blind[:, action]
    change = action_values(model, beliefs.gains, values)[:, action] - values
    return beliefs.flat(values + levels(beliefs, float(change.min()), float(change.max())).lower)


def _unproven(beliefs: Beliefs, values: Layer, ceilings: Floats) -> ValueFunction:
    """From values that some policy earns. Only the ceilings bound the optimum."""
    after = {b: beliefs.back_project(b, own.witnesses, values) for b, own in values.items()}
    return ValueFunction(beliefs, [after, values], np.full(2, np.inf), ceilings)


def _near_the_start(beliefs: Beliefs, values: Layer, goal: SolveOptions) -> Layer:
    reached = reached_beliefs(beliefs, goal.seed)
    points = {b: np.vstack([own.witnesses, *reached[b]]) for b, own in values.items()}
    enough = _REDUCTION * near_zero(beliefs.model)
    values = _leap(beliefs, values, points, enough, overtime(goal.timer))
    return controller_from(beliefs, values, overtime(goal.timer))


def _rounds(
    beliefs: Beliefs, pruner: Pruner, values: Layer, goal: SolveOptions
) -> Iterator[_Round]:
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
        # Values that are far too low would be rounded too coarsely.
        rise = beliefs.model.discount * levels(beliefs, least, most).lower
        after = raised(after, max(rise, 0.0))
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
            values = _leap(beliefs, after, points, _REDUCTION * span, goal.timer)


def _start_bounds(function: ValueFunction) -> Bounds:
    return VectorPolicy(function)._reward_bounds()


def _most_above(
    witnesses: Witnesses, upper: Layer, lower: Layer
) -> tuple[float, dict[int, Floats]]:
    """The most by which one value function exceeds another, and where it does so in each block."""
    found = {b: witnesses.exact_margins(upper[b].vectors, lower[b].vectors) for b in upper}
    places = {block: own.beliefs[own.lower.argmax()] for block, own in found.items()}
    return float(max(own.upper.max() for own in found.values())), places


def _leap(
    beliefs: Beliefs, layer: Layer, points: dict[int, Floats], enough: float, timer: Timer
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
        if timer.expired or (before is not None and np.ptp(heights - before) <= enough):
            break
    return {block: distinct(plans) for block, plans in layer.items()}
