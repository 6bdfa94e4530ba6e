"""The recursion over a finite horizon that pruning, alpha-min and epsilon-min share.

If a period's vectors are within e of the backup of the next period's, and those are within E of
the optimum, these are within e + d E of it (Gröger, lemma 6.5).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.core.options import SolveOptions
from maintmodels.pomdp.dynamics import Beliefs, Layer, Plans, distinct
from maintmodels.pomdp.fallback import reached_beliefs
from maintmodels.pomdp.fully_observed import ceilings_of
from maintmodels.pomdp.model import POMDP
from maintmodels.pomdp.policy import ValueFunction
from maintmodels.pomdp.pruning import OutOfReach

#: From a block and the next period's plans: the block's plans, and how far below the backup.
Backup = Callable[[int, Layer], tuple[Plans, float]]
#: For each period, the blocks to solve; None for all. They must hold every block that they lead to.
Wanted = Sequence[Sequence[int]] | None

#: Up to this many states, a model is solved over all beliefs at once.
_MOST_UNSPLIT = 16
#: After a stop, each remaining period is backed up at so many witnesses, and corners.
_FEW = 32
#: For bounds on both sides of 0, tolerances are relative to this share of the smallest reward.
_NEAR_ZERO = 1e-4
STALLED = "The bounds stopped closing, as rounding errors keep them apart."


@dataclass(frozen=True)
class Solved:
    function: ValueFunction
    iterations: int
    stopped_early: bool = False
    solver: str | None = None
    notes: tuple[str, ...] = ()
    #: For each round of an iteration: bounds on the start belief's reward.
    history: list[tuple[float, float]] = field(default_factory=list)


def beliefs_of(model: POMDP, split: bool | None) -> Beliefs:
    return Beliefs(model, model._sizes[0] > _MOST_UNSPLIT if split is None else split)


def horizon_weight(model: POMDP) -> float:
    """What a reward of 1 in every period is worth."""
    if model.periods is None:
        return 1 / (1 - model.discount)
    return float((model.discount ** np.arange(model.periods)).sum())


def near_zero(model: POMDP) -> float:
    rewards = model._gains
    if not rewards.any():
        return 0.0
    smallest = _NEAR_ZERO * float(np.abs(rewards[rewards != 0]).min())
    if rewards.min() < 0 < rewards.max():  # they may cancel, with a rounding error in each period
        return smallest * horizon_weight(model)
    return smallest


def size_within(model: POMDP, bounds: Bounds) -> float:
    """What a tolerance is relative to, for a value within these bounds."""
    return near_zero(model) if bounds.lower <= 0 <= bounds.upper else min(map(abs, bounds))


def is_closed(model: POMDP, bounds: Bounds, tolerance: float) -> bool:
    return bounds.upper - bounds.lower <= tolerance * size_within(model, bounds)


def blind_values(beliefs: Beliefs) -> Floats:
    """By state and action, what taking that action in every period earns."""
    model, columns = beliefs.model, []
    for moves, gains in zip(model.transitions, beliefs.gains.T, strict=True):
        values = gains
        for _ in range(1, model.periods or 1):
            values = gains + model.discount * (moves @ values)
        if model.periods is None:
            system = sparse.eye_array(len(gains)) - model.discount * moves
            values = spsolve(sparse.csc_array(system), gains)
        columns.append(values)
    return np.column_stack(columns)


def size_of_value(beliefs: Beliefs) -> float:
    """A first guess, on the small side, from seeing all states and from never changing action."""
    model, blind = beliefs.model, blind_values(beliefs)
    least = float((model.start @ blind).max())
    most = float(model.start @ ceilings_of(model, beliefs.gains)[0])
    size = min(abs(least), abs(most)) if least * most > 0 else 0.0
    return max(size, 0.05 * abs(most or least), near_zero(model))


def work_back(
    beliefs: Beliefs, back_up: Backup, goal: SolveOptions, label: str, wanted: Wanted
) -> Solved:
    """If time runs out, the earlier periods get a few plans each, so that there is a policy."""
    model, ceilings = beliefs.model, ceilings_of(beliefs.model, beliefs.gains)
    periods, everything = len(ceilings) - 1, range(len(beliefs.members))
    layers, errors, solved = [beliefs.nothing_left], np.append(np.full(periods, np.inf), 0.0), 0
    reached = cache(partial(reached_beliefs, beliefs, goal.seed))
    for period in reversed(range(periods)):
        blocks, layer = everything if wanted is None else wanted[period], None
        try:
            if solved == len(layers) - 1:
                layer, loss = back_up_all(back_up, blocks, layers[-1])
                errors[period], solved = loss + model.discount * errors[period + 1], solved + 1
        except OutOfReach:
            pass
        except KeyboardInterrupt:
            goal.timer.interrupted = True
        layer = layer or _at_few_beliefs(beliefs, blocks, layers[-1], layers[solved], reached())
        layers.append(layer)
        count = sum(len(plans.actions) for plans in layers[-1].values())
        goal.timer.show(label, periods - period, periods, f"{count:,} vectors")
    function = ValueFunction(beliefs, layers[::-1], errors, ceilings)
    if solved >= periods - 1:  # looking ahead from period 0 needs no vectors of its own
        return Solved(function, periods)
    note = f"The first {periods - solved} periods were backed up at a few beliefs only."
    return Solved(function, solved, stopped_early=True, notes=(why_stopped(goal), note))


def back_up_all(back_up: Backup, blocks: Sequence[int], following: Layer) -> tuple[Layer, float]:
    found = {block: back_up(block, following) for block in blocks}
    layer = {block: plans for block, (plans, _) in found.items()}
    return layer, max(loss for _, loss in found.values())


def _at_few_beliefs(
    beliefs: Beliefs,
    blocks: Sequence[int],
    following: Layer,
    last: Layer,
    reached: dict[int, list[Floats]],
) -> Layer:
    """At the start, beliefs that it reaches, corners, and witnesses of the last solved period."""
    layer = {}
    for block in blocks:
        start = beliefs.model.start[beliefs.members[block]]
        witnesses = last.get(block, beliefs.nothing_left[block]).witnesses
        points = [
            witnesses[:: -(-len(witnesses) // _FEW)],
            np.eye(min(_FEW, len(start)), len(start)),
        ]
        points += [start[None] / start.sum()] if start.any() else []
        layer[block] = distinct(
            beliefs.back_project(block, np.vstack(points + reached[block]), following)
        )
    return layer


def why_stopped(goal: SolveOptions) -> str:
    if goal.timer.expired:
        return goal.timer.stop_note
    return "The vectors grew too many. Raise the tolerance, or try the method alpha-min."
