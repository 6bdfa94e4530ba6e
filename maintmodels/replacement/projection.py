"""From the set that a rule wishes for to a set that the model allows, without listing all sets."""

from collections.abc import Callable

import numpy as np

from maintmodels.core.arrays import Floats, Sets
from maintmodels.core.monte_carlo import DeadEndError
from maintmodels.core.validation import brief
from maintmodels.replacement.dynamics import States, Tables
from maintmodels.replacement.situation import all_sets

#: As a last resort, all sets of up to so many parts are tried.
_MOST_SEARCHED = 12


def allowed_near(now: Tables, states: States, wish: Sets, urgency: Floats | None = None) -> Sets:
    """The wish, with what the constraints demand, less what they forbid.

    Where the crew can't do it all, the parts of least `urgency` wait; by default, the least worn.
    """
    plant = now.plant
    needed = now.is_due[states]
    sets = wish | needed
    if plant.model.maintain == "on_failure":
        sets &= now.may_maintain(states)[:, None]
    if plant.is_plain and plant.crew == plant.parts:
        return sets
    if (rows := np.flatnonzero(np.isinf(now.costs(states, sets)))).size:
        scores = plant.badness[states[rows]] if urgency is None else urgency[rows]
        sets[rows] = _bent(now, states[rows], needed[rows], sets[rows], scores)
    return sets


def _bent(now: Tables, states: States, needed: Sets, wish: Sets, urgency: Floats) -> Sets:
    """For wishes that are not allowed: the first of several attempts that is."""

    def with_wishes(rows: States) -> Sets:
        return _completed(now, states[rows], _filled(now, needed[rows], wish[rows], urgency[rows]))

    def needs_first(rows: States) -> Sets:
        return _filled(now, needs_alone(rows), wish[rows], urgency[rows])

    def needs_alone(rows: States) -> Sets:
        return _completed(now, states[rows], needed[rows])

    def by_search(rows: States) -> Sets:
        return np.array([_searched(now, states[row], wish[row]) for row in rows])

    attempts: list[Callable[[States], Sets]] = [with_wishes, needs_first, needs_alone, by_search]
    rows, sets = np.arange(len(states)), wish.copy()
    for attempt in attempts:
        sets[rows] = attempt(rows)
        if not (rows := rows[np.isinf(now.costs(states[rows], sets[rows]))]).size:
            break
    return sets


def _filled(now: Tables, needed: Sets, wish: Sets, urgency: Floats) -> Sets:
    """What is needed, and the most urgent wishes that the crew has room for."""
    if now.plant.crew == now.plant.parts:
        return needed | wish
    extra = wish & ~needed
    ranks = np.argsort(np.where(extra, -urgency, np.inf), axis=1, kind="stable").argsort(axis=1)
    return needed | (extra & (ranks < now.plant.crew - needed.sum(axis=1, keepdims=True)))


def _completed(now: Tables, states: States, sets: Sets) -> Sets:
    """With the fewest further parts that restore the floor, and those in the way of any."""
    plant, sets = now.plant, sets.copy()
    for _ in range(2 if plant.links and plant.model.min_reliability else 1):
        if plant.model.min_reliability:
            logs = now.log_reliability[plant.replaced(states, sets)]
            gains = np.maximum(now.log_reliability[plant.fresh] - logs, 0.0)
            order = np.argsort(-gains, axis=1, kind="stable")
            ranked = np.take_along_axis(gains, order, axis=1)
            before = logs.sum(axis=1, keepdims=True) + ranked.cumsum(axis=1) - ranked
            is_added = (before < plant.model.log_floor) & (ranked > 0)
            sets |= np.take_along_axis(is_added, order.argsort(axis=1), axis=1)
        for link, prices in zip(plant.links, now.link_prices, strict=True):
            link.open_up(prices, sets)
    return sets


def _searched(now: Tables, state: States, wish: Sets) -> Sets:
    parts = now.plant.parts
    sets = all_sets(parts) if parts <= _MOST_SEARCHED else np.ones((1, parts), dtype=bool)
    sets = sets[np.isfinite(now.costs(np.tile(state, (len(sets), 1)), sets))]
    if not len(sets):
        raise DeadEndError(
            f"The policy has come to the state {brief(now.described(state))}, and finds no allowed "
            "set there: more parts must be replaced at once than max_replacements allows. The "
            "model may still be feasible, and an exact method plans round such states. Otherwise "
            "raise max_replacements, or relax max_age or min_reliability."
        )
    return sets[(sets != wish).sum(axis=1).argmin()]
