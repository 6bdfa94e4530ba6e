"""The loop that the infinite-horizon methods share.

Each round applies the Bellman operator T to the values v. The residual Tv - v bounds both the
optimum and the cost of the policy that is greedy for v, whatever v is; the round is the last if
those bounds meet. The methods differ only in how they get the next v.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import InfeasibleError
from maintmodels.core.options import SolveOptions
from maintmodels.core.timer import Timer
from maintmodels.mdp.finish import (
    RARE_EVENTS,
    finish,
    finish_at_rounding,
    finish_with_several_gains,
)
from maintmodels.mdp.process import NO_POLICY, Process
from maintmodels.mdp.round import Round, round_from
from maintmodels.mdp.several_gains import are_settled, may_reach
from maintmodels.mdp.solution import Solution

#: Gives the next values, or None if it can make no more progress.
Advance = Callable[[Round], Floats | None]

#: After a stop, pricing the policy may take this share of the time so far, or this many seconds.
_GRACE, _LEAST_GRACE = 0.1, 0.2
_STALLED = (
    "The bounds stopped closing, as some states are hardly ever left. "
    "The method policy-iteration, or lp, may close them."
)


def iterate(
    process: Process,
    goal: SolveOptions,
    label: str,
    advance: Advance,
    first: Floats | None = None,
    patience: int = 50_000,
) -> Solution:
    """Run rounds until the bounds meet, rounding errors keep them apart, or time is up.

    It also gives up when `patience` rounds have not narrowed them by a tenth.
    """
    history: dict[int, Bounds] = {}
    solution = _rounds(process, goal, label, advance, first, patience, history)
    return replace(solution, history=history | {solution.iterations: solution.bounds})


def _rounds(
    process: Process,
    goal: SolveOptions,
    label: str,
    advance: Advance,
    first: Floats | None,
    patience: int,
    history: dict[int, Bounds],
) -> Solution:
    if first is None:
        first = process.blank_values()
    if np.isinf(first[process.start]):
        raise InfeasibleError(NO_POLICY)
    now = best = round_from(process, first)
    rounds, best_at, before, width_to_beat = 1, 1, None, np.inf
    try:
        for rounds in count(1):
            if rounds % 10 ** max(len(str(rounds)) - 2, 0) == 0:  # 90 for each power of ten
                history[rounds] = now.bounds
            if now.width < best.width:
                best, best_at = now, rounds
            if goal.is_met(now.bounds):
                return finish(now, rounds, goal.timer)
            if process.is_average and before is not None and are_settled(now, before):
                last = finish_with_several_gains(now, rounds, goal)
                if goal.is_met(last.bounds) or not may_reach(now, before, last.value):
                    return last
            if rounds - best_at >= 20 and best.span <= 1e-11 * best.magnitude:
                return finish_at_rounding(best, rounds, goal)
            if rounds % patience == 1:
                if best.width > width_to_beat:
                    return _stalled(now, rounds, goal, _STALLED)
                width_to_beat = 0.9 * best.width
            if goal.timer.expired:
                break
            goal.timer.show(label, rounds, detail="{:.8g} to {:.8g}".format(*now.bounds))
            if (values := advance(now)) is None:
                return _stalled(now, rounds, goal, RARE_EVENTS)
            before, now = now.residual, round_from(process, values)
    except KeyboardInterrupt:
        goal.timer.interrupted = True
    latest = min(now, best, key=lambda candidate: candidate.bounds.upper)
    grace = Timer(max(_GRACE * goal.timer.seconds, _LEAST_GRACE))
    return replace(finish(latest, rounds, grace), stopped_early=True)


def _stalled(now: Round, rounds: int, goal: SolveOptions, note: str) -> Solution:
    last = finish(now, rounds, goal.timer)
    return last if goal.is_met(last.bounds) else replace(last, notes=(note, *last.notes))
