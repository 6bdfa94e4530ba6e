"""What to answer with when exact backups are cut short: plans for beliefs that the start reaches.

Backups at a few beliefs prove nothing by themselves. But their plans link to one another, and what
that closed controller earns is a true lower bound, which looking ahead to it can only improve.
"""

from collections import defaultdict

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.core.timer import Timer
from maintmodels.pomdp.dynamics import Beliefs, Layer

_WALKS, _STEPS = 4, 32
#: No walks are taken in a model with more states than this.
_MOST_STATES = 20_000
#: Each step that follows a stop may take this share of the time limit, or so many seconds.
_OVERTIME_SHARE, _LEAST_OVERTIME = 0.05, 0.4
_MOST_SWEEPS = 2000


def overtime(timer: Timer) -> Timer:
    """The clock for one step of making a stopped run's answer."""
    limit = timer.time_limit
    return Timer(None if limit is None else max(_OVERTIME_SHARE * limit, _LEAST_OVERTIME))


def reached_beliefs(beliefs: Beliefs, seed: int) -> dict[int, list[Floats]]:
    """By block, those met on some random walks from the start."""
    model, rng, found = beliefs.model, np.random.default_rng(seed), defaultdict(list)
    for _ in range(_WALKS if len(model.start) <= _MOST_STATES else 0):
        belief = model.start
        for action in rng.integers(len(beliefs.actions), size=_STEPS).tolist():
            seen = belief @ model.transitions[action] @ model.observations[action]
            belief = model.update(belief, action, int(rng.choice(len(seen), p=seen / seen.sum())))
            block = int(beliefs.block_of[belief.argmax()])
            found[block].append(belief[beliefs.members[block]])
    return found


def controller_from(beliefs: Beliefs, layer: Layer, timer: Timer) -> Layer:
    """A plan at each witness, linked to the others, with at most what it then earns for ever."""
    plans = {b: beliefs.back_project(b, own.witnesses, layer) for b, own in layer.items()}
    for _ in range(_MOST_SWEEPS):
        layer, plans = plans, {b: beliefs.revalued(b, own, plans) for b, own in plans.items()}
        change = np.concatenate([(plans[b].vectors - layer[b].vectors).ravel() for b in plans])
        if timer.expired or np.ptp(change) <= 1e-9 * np.abs(beliefs.gains).max():
            break
    return raised(layer, levels(beliefs, float(change.min()), float(change.max())).lower)


def levels(beliefs: Beliefs, least: float, most: float) -> Bounds:
    """How far a fixed point lies above values that its backup raises by `least` to `most`.

    Values that are far from it are rounded more coarsely than it would be, and that counts too.
    """
    weight = 1 / (1 - beliefs.model.discount)
    share = weight * beliefs.rounding.share
    return Bounds(weight * (least - share * abs(least)), weight * (most + share * abs(most)))


def raised(layer: Layer, amount: float) -> Layer:
    return {block: own._replace(vectors=own.vectors + amount) for block, own in layer.items()}
