"""Steer clear of states in which more parts must be replaced than the crew can take.

The feasibility lookahead works at any size. It supposes that nothing fails, which is the worst that
can happen, and accepts a set if a crew that then works without rest by a simple order of priority
keeps the constraints for some periods. That proves nothing. Where the safe states are known, they
have the last word.
"""

import math

import numpy as np

from maintmodels.core.arrays import Floats, Sets
from maintmodels.core.jit import kernel
from maintmodels.replacement.chain import NEVER
from maintmodels.replacement.dynamics import States, Tables
from maintmodels.replacement.projection import allowed_near
from maintmodels.replacement.safe_states import safe_costs, safe_states_of

#: The slots that one look ahead may read, and its fewest periods.
_WORK, _LEAST_AHEAD = 30_000, 3
#: The slots that are held at once while safe sets are searched for.
_CHUNK = 2**21


def safe_near(
    now: Tables, period: int, states: States, wish: Sets, urgency: Floats | None = None
) -> Sets:
    """Like `allowed_near`, but the crew starts early where it would else fall behind."""
    if not now.plant.has_dead_ends:
        return allowed_near(now, states, wish, urgency)
    return kept_safe(now, period, states, _by_lookahead(now, period, states, wish, urgency))


def kept_safe(now: Tables, period: int, states: States, sets: Sets) -> Sets:
    """With the nearest safe set in place of each that is known to risk a dead end.

    A state that has no safe set keeps its own.
    """
    plant = now.plant
    if (safe := safe_states_of(plant)) is None:
        return sets
    unsafe = np.flatnonzero(~safe.contain(now, period, plant.replaced(states, sets)))
    sets, at_once = sets.copy(), max(_CHUNK // safe.sets.size, 1)
    for begin in range(0, len(unsafe), at_once):
        rows = unsafe[begin : begin + at_once]
        repeated = states[rows].repeat(len(safe.sets), axis=0)
        costs = safe_costs(now, period, repeated, np.tile(safe.sets, (len(rows), 1)))
        is_safe = np.isfinite(costs).reshape(len(rows), -1)
        changes = (safe.sets != sets[rows, None]).sum(axis=2)
        nearest = safe.sets[np.where(is_safe, changes, np.inf).argmin(axis=1)]
        sets[rows] = np.where(is_safe.any(axis=1, keepdims=True), nearest, sets[rows])
    return sets


def _by_lookahead(
    now: Tables, period: int, states: States, wish: Sets, urgency: Floats | None
) -> Sets:
    plant = now.plant
    left = (plant.model.periods or NEVER) - period - 1
    pressed = _pressing(now, states, left)
    urgency = np.where(pressed, np.inf, plant.badness[states] if urgency is None else urgency)
    sets = allowed_near(now, states, wish | pressed, urgency)
    ahead = 2 * math.ceil(plant.parts / plant.crew) + 4
    if plant.model.maintain == "on_failure":  # the next chance may be a life away
        ahead += plant.lifespan
    ahead = int(min(ahead, max(_WORK / (plant.parts * (plant.crew + 2)), _LEAST_AHEAD), left))
    lasts = _periods_kept(now, plant.replaced(states, sets), ahead)
    for priority in _priorities(now):
        for count in sorted({plant.crew, 1}, reverse=True):
            if not (rows := np.flatnonzero(lasts < ahead)).size:
                return sets
            own, scores = states[rows], priority[states[rows]]
            ranks = np.argsort(-scores, axis=1, kind="stable").argsort(axis=1)
            rescue = allowed_near(now, own, (ranks < count) & (scores > -np.inf), scores)
            longer = _periods_kept(now, plant.replaced(own, rescue), ahead)
            is_better = longer > lasts[rows]
            sets[rows[is_better]], lasts[rows[is_better]] = rescue[is_better], longer[is_better]
    return sets


def _pressing(now: Tables, states: States, left: float) -> Sets:
    """The parts to replace now so that the crew can meet each `max_age`: earliest due first."""
    plant = now.plant
    if now.deadline.min() == NEVER:
        return np.zeros(states.shape, dtype=bool)
    deadlines = np.where(now.deadline > left, NEVER, now.deadline)[states]
    order = np.argsort(deadlines, axis=1, kind="stable")
    deadlines = np.take_along_axis(deadlines, order, axis=1)
    behind = (np.arange(1, plant.parts + 1) - plant.crew * deadlines).max(axis=1)
    return order.argsort(axis=1) < np.minimum(behind, plant.crew)[:, None]


def _priorities(now: Tables) -> list[Floats]:
    """Orders for the crew to work by, as scores by slot: by risk, by deadline, by wear."""
    if "priorities" not in now.derived:
        plant, scores = now.plant, []
        if plant.model.min_reliability:
            hazards = np.minimum(-now.log_reliability, NEVER)
            gains = hazards - hazards[plant.fresh][plant.owner]
            scores += [gains, gains + gains[plant.aged]]
        if now.deadline.min() < NEVER:
            scores.append(-now.deadline)
        is_ageing = plant.has_life[plant.owner] & ~plant.is_spent
        is_ageing[plant.fresh] = False
        now.derived["priorities"] = [
            np.where(now.is_due, np.inf, np.where(is_ageing, score, -np.inf))
            for score in (*scores, plant.wear)
        ]
    return now.derived["priorities"]


def _periods_kept(now: Tables, post: States, ahead: int) -> States:
    """For how many of the periods `ahead` the best of the orders keeps the constraints."""
    plant, lasts = now.plant, np.zeros(len(post), dtype=np.int64)
    scratch = np.empty(plant.parts, dtype=np.int64), np.empty(plant.parts)
    for priority in _priorities(now):
        _work_ahead(
            *(post, plant.aged, plant.fresh, now.log_reliability, now.permits, priority),
            *(plant.crew, plant.model.log_floor, ahead, lasts, *scratch),
        )
    return lasts


@kernel
def _work_ahead(
    post: States, aged: States, fresh: States, logs: Floats, occasion: Sets, priority: Floats,
    crew: int, floor: float, ahead: int, lasts: States, slots: States, scores: Floats,
) -> None:  # fmt: skip
    """Raises `lasts` to the periods that this order keeps. A part that is due scores infinity."""
    parts = post.shape[1]
    for row in range(len(post)):
        kept = ahead if lasts[row] == ahead else 0
        for part in range(parts):
            slots[part] = post[row, part]
        while kept < ahead:
            log, is_occasion = 0.0, False
            for part in range(parts):
                slot = slots[part] = aged[slots[part]]
                scores[part] = priority[slot]
                log += logs[slot]
                is_occasion |= occasion[slot]
            for _ in range(crew if is_occasion or log < floor else 0):
                most, best = -np.inf, -1
                for part in range(parts):
                    if scores[part] > most:
                        most, best = scores[part], part
                if best >= 0:
                    slots[best], scores[best] = fresh[best], -np.inf
            log, is_overdue = 0.0, False
            for part in range(parts):
                log += logs[slots[part]]
                is_overdue |= scores[part] == np.inf
            if is_overdue or log < floor:
                break
            kept += 1
        lasts[row] = max(lasts[row], kept)
